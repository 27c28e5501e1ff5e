/* ---- The search: shapes of its tables, and prices -----------------------------------------------
 * A plan gives each listed variable one of its values. The variables are fixed one by one, in the order
 * of time, and the place of one in that order is its level. A plan is evaluated in steps: those of the
 * horizon, then one for the end. Each maps a state to the next, and gives the values of its rows, which
 * are the constraints. A state is the plant's, the slacks so far, the cost so far and the slacks' price.
 */
#define KKT_COST (KKT_STATES - 1 - (KKT_SLACKS > 0))
#define KKT_PRICE (KKT_STATES - 1)

/* No cost is as high. It is the bound of a branch that has no feasible plan. */
#define KKT_NEVER 0x1p120f

typedef struct {
    kkt_ball span;     /* holds all the values of the variable */
    uint16_t variable; /* its index in u */
    uint16_t first;    /* its first entry in kkt_value_table */
    uint16_t count;    /* of its values */
    uint16_t steps;    /* how many steps have all their inputs once it is fixed */
    uint16_t later;    /* the level of the same input one step on */
    uint16_t partial;  /* a step that has only some of its inputs is then worth evaluating */
} kkt_level;

enum { KKT_ROW_OFF, KKT_ROW_AT_MOST, KKT_ROW_EQUAL };

/* One plan, as far as it is fixed. */
typedef struct {
    const float *p;
    kkt_ball known[KKT_KNOWN];   /* terms in the parameters alone */
    kkt_ball u[KKT_LEVELS];      /* by level: the value, or the span where none is fixed */
    kkt_ball rows[KKT_ROWS + 1]; /* of the step that was taken last */
    float rest[KKT_STEPS + 1];   /* no plan pays less from each step on */
    float offset;                /* the terms of the cost that no plan changes */
    /* Before each step, and after the last. The matrix E follows each state, two entries to a ball. */
    kkt_ball x[KKT_STEPS + 1][KKT_STATES + (KKT_SPREAD + 1) / 2];
    int32_t work;
} kkt_path;

#if KKT_AXES
/* Cells of equal size over a box of states and parameters. */
typedef struct {
    float origin[KKT_AXES], density[KKT_AXES]; /* a corner, and the cells per unit */
    uint16_t count[KKT_AXES], first;           /* `first` is an index in kkt_plane_table */
} kkt_grid;

typedef struct {
    float middle;
    uint16_t slope[KKT_AXES]; /* the rise across the cell: the upper half of a float's bits */
} kkt_plane;
#endif

#if KKT_FEATURES
/* What the bound of the sphere decoder keeps for each level. */
typedef struct {
    float curve;     /* the part of the cost's curvature that is left out of L */
    float stiffness; /* the weight that holds the centre to the variable's values */
    float rounding;  /* the largest error of the level's row of L d */
} kkt_sphere_level;
#endif

#if KKT_LIMITS
/* A constraint that is linear in the variables. Its slopes follow the gradient in kkt_affine_table. */
typedef struct {
    float stiffness;         /* the weight that holds the centre to it */
    float reach;             /* the most that it changes from the centre to a plan */
    uint16_t first, level;   /* the first and the last level that it depends on */
    uint8_t slack, equality; /* the slack is KKT_SLACKS if there is none */
} kkt_limit;
#endif

/* Passes that find a slack for the centre. Each drops limits that do not reach it. */
#define KKT_BALANCING 4

/* In about the instructions of a Cortex-M4F. */
#define KKT_AROUND_A_STEP (85 + 22 * KKT_ROWS + 36 * KKT_AXES)
#define KKT_STAGE_PRICE (KKT_STAGE_OPERATIONS + KKT_AROUND_A_STEP)
#define KKT_FREE_STAGE_PRICE (KKT_FREE_STAGE_OPERATIONS + KKT_AROUND_A_STEP)
#define KKT_END_PRICE (KKT_END_OPERATIONS + KKT_AROUND_A_STEP)
#define KKT_VISIT_PRICE 80
#define KKT_LOOK_PRICE 50
#define KKT_PICK_PRICE (45 + 9 * KKT_VALUES)
#define KKT_OFFER_PRICE (60 + 12 * KKT_LEVELS)
#define KKT_ROW_PRICE (60 + 14 * KKT_LEVELS + 28 * KKT_FEATURES)
#if KKT_FEATURES
#define KKT_RANK_PRICE \
    (30 + 5 * KKT_LEVELS + KKT_LIMITS_OF_A_LEVEL * (20 + 5 * KKT_LIMIT_WIDTH) \
     + KKT_SLACKS * (50 + 6 * KKT_LIMITS) + 40 * KKT_VALUES)
#else
#define KKT_RANK_PRICE (KKT_VALUES * KKT_VISIT_PRICE)
#endif
#define KKT_ROUND_PRICE \
    (KKT_LEVELS * (50 + 6 * KKT_LEVELS + 20 * KKT_VALUES) + \
     KKT_LIMITS * (50 + 12 * KKT_LIMIT_WIDTH + 12 * KKT_BALANCING * KKT_SLACKS))
#define KKT_CENTRE_PRICE (KKT_LEVELS * (KKT_ROW_PRICE + 35 * KKT_VALUES) + KKT_LIMITS * (KKT_ROW_PRICE + 6 * KKT_LIMIT_WIDTH))
