/* ---- Statuses and limits ------------------------------------------------------------------------ */

/* The statuses of the header. */
enum { KKT_IS_OPTIMAL, KKT_IS_INFEASIBLE, KKT_IS_UNCERTAIN, KKT_IS_OUT_OF_RANGE, KKT_IS_BAD_INPUT, KKT_IS_LOCAL };

/* A parameter's served range or a variable's simple bounds, and the power of two that scales it. */
typedef struct {
    float low, high, scale;
} kkt_limits;
