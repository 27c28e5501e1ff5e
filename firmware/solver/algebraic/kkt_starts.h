/* ---- Forms and starts ---------------------------------------------------------------------------
 * A form is an expression that the constraints limit, or one whose square is a term of the cost. Each has
 * a multiplier y. That of a limit is positive at the upper end, and negative at the lower one.
 */

/* A square has no limits, and its equation is: value = give * y. */
typedef struct {
    float low, high, give;
} kkt_form;

/* An optimum of one cell of the parameters, with the forms that it holds at a limit. */
typedef struct {
    float u[KKT_VARIABLES], y[KKT_START_SLOTS];
    uint8_t held, form[KKT_START_SLOTS];
} kkt_start;
