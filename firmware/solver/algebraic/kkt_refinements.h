/* ---- Refinements --------------------------------------------------------------------------------
 * Where the quick route leaves a point in doubt, a sub-variety has further routes: first any Newton steps
 * in single precision, and then careful routes, in pairs of floats. Each searches only the ball in doubt, its
 * window. A careful route finds the variables one at a time, in stages. A stage is a run of relations:
 * polynomial equations, any of which gives the variable as a root of one of its factors. A relation that
 * holds no other variable is an eliminant.
 */

/* A sub-variety's first attempt, 0, is its route in kkt_variety_table. Attempt n is
 * kkt_route_table[first + n - 1]. */
typedef struct {
    uint16_t first;
    uint8_t quick, routes; /* how many are quick, and how many there are in all */
} kkt_refinement;

/* The `code` of a careful route, which has none. It is not read: `quick` tells the two kinds apart. */
#define KKT_CAREFUL 0

/* What sets a sub-variety apart, in the problems where anything does. */
typedef struct {
    uint32_t held;  /* the constraints that hold with equality all over it: its active set, and any others */
    uint8_t piece;  /* its active set has other pieces, since an equation factors */
    uint8_t pinned; /* it holds each variable in small units at a constant */
} kkt_peculiarity;

enum { KKT_ENDS_NOTHING, KKT_ENDS_RELATION, KKT_ENDS_STAGE };

/* A polynomial in one variable minus a shift. Its steps of the tape put out the coefficients, lowest power
 * first, and then the shift. For degree 0 they put out the variable itself. */
typedef struct {
    KKT_INDEX first, count;
    uint8_t variable, degree, ends;
    uint8_t alone; /* it holds no other variable */
} kkt_factor;

/* The tape is a program for a calculator with one accumulator, x. A step is an operation and a number n.
 * Operand n is a register, or from KKT_C on a constant of kkt_wide_table. */
enum {
    KKT_DO_LOAD,  /* x = operand */
    KKT_DO_ADD,   /* x = x + operand */
    KKT_DO_SUB,   /* x = x - operand */
    KKT_DO_FROM,  /* x = operand - x */
    KKT_DO_MUL,   /* x = x * operand */
    KKT_DO_SCALE, /* the same, for a power of two */
    KKT_DO_KEEP,  /* register n = x */
    KKT_DO_OUT    /* output n = x */
};
#define KKT_DO(operation, n) (8 * (n) + KKT_DO_##operation)
