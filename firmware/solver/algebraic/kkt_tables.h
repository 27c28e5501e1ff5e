/* ---- The shapes of the tables ------------------------------------------------------------------- */

/* A sub-variety: the critical points of the cost on one active set. */
typedef struct {
    uint32_t active;
    uint16_t first;        /* its routes are kkt_route_table[first] onward */
    uint8_t quick, routes; /* the eliminant, then any Newton steps, are quick; the rest are careful */
} kkt_variety;

/* What sets a sub-variety apart, in the problems where anything does. */
typedef struct {
    uint32_t held;  /* the constraints that hold with equality all over it: its active set, and any others */
    uint8_t piece;  /* its active set has other pieces, since an equation factors */
    uint8_t pinned; /* it holds each variable in small units at a constant */
} kkt_peculiarity;

/* A quick route is a case of a generated switch with its constants, from kkt_constant_table[data]. A
 * careful one has a stage for each variable, from kkt_stage_table[data]. */
typedef struct {
    uint16_t code, data;
} kkt_route;

/* The limits of one expression, and the constraint that sets each. */
typedef struct {
    float low, high;
    uint32_t below, above;
} kkt_range;

/* For each active inequality: twice its case of kkt_pull, plus one if that has the multiplier's sign. */
typedef uint16_t kkt_pulls[KKT_VARIABLES];

/* A stage is a run of relations, and a relation is a run of factors. */
enum { KKT_ENDS_NOTHING, KKT_ENDS_RELATION, KKT_ENDS_STAGE };

/* Its steps of the tape give the coefficients and then the shift; for degree 0, the value itself. */
typedef struct {
    uint16_t first, count;
    uint8_t variable, degree, ends;
    uint8_t alone; /* it holds no other variable */
} kkt_factor;

enum { KKT_ADD, KKT_SUB, KKT_MUL, KKT_OUT };
/* Operands from here on are constants. */
#define KKT_FIRST_CONSTANT 256

/* registers[to] = a op b, or outputs[to] = a. */
typedef struct {
    uint16_t a, b;
    uint8_t op, to;
} kkt_step;
