/* ---- The shape of a problem in steps ------------------------------------------------------------
 * Step k has z = (x, u): its states, then its inputs. The model takes z to the next states. A static
 * problem is one step with no states. A row is a constraint, low <= c <= high, other than a bound on
 * one input. The cost and the rows come in three parts, by what they are functions of.
 */
enum {
    KKT_MOVE, /* z of each step */
    KKT_ARRIVAL, /* the states that each step leads to */
    KKT_FINAL /* the last states */
};

#define KKT_Z (KKT_X + KKT_U)
#define KKT_ROWS (KKT_MOVE_ROWS + KKT_ARRIVAL_ROWS + KKT_FINAL_ROWS)
#define KKT_STEP_ROWS (KKT_MOVE_ROWS + KKT_ARRIVAL_ROWS)
#define KKT_PART_OF(row) ((row) < KKT_MOVE_ROWS ? KKT_MOVE : (row) < KKT_STEP_ROWS ? KKT_ARRIVAL : KKT_FINAL)
/* Row r of step k has the slot k * KKT_STEP_ROWS + r. The end's rows count as the last step's. */
#define KKT_SLOTS (KKT_STEPS * KKT_STEP_ROWS + KKT_FINAL_ROWS)
/* The slots, and then the bounds of each input at each step. */
#define KKT_LIMITS (KKT_SLOTS + KKT_STEPS * KKT_U)
/* C has no empty array. */
#define KKT_ROOM(count) ((count) > 0 ? (count) : 1)

/* With few states and inputs the loops over them are unrolled, and the model's zeros cost nothing. */
#if KKT_Z <= 8
#define KKT_EACH(i, count) KKT_UNROLLED_FOR(count, int i = 0; i < (count); ++i)
#define KKT_UP_TO(i, last, count) KKT_EACH(i, count) if (i > (last)) {} else
#define KKT_LINKED(state, entry) ((KKT_LINKS >> ((state) * KKT_Z + (entry)) & 1u) != 0)
#else
#define KKT_EACH(i, count) KKT_FOR(count, int i = 0; i < (count); ++i)
#define KKT_UP_TO(i, last, count) KKT_FOR(count, int i = 0; i <= (last); ++i)
#define KKT_LINKED(state, entry) 1
#endif
#define KKT_INFINITY kkt_float_of(0x7f800000u)
/* Sums start from -0, since a compiler may drop the addition of -0 and not that of +0. */
#define KKT_EMPTY_SUM (-0.0f)

/* What the generator saw of an entry of z at sample parameters. It steers the search, and no proof. */
typedef struct {
    float size; /* its usual magnitude */
    float curvature; /* the cost's usual second derivative in it */
    float rest; /* where a plain guess puts it */
    float unit; /* in which the table of starts counts its distance from there */
    float balance; /* a change of it that costs as much as that of any other */
} kkt_habit;

typedef struct {
    float low, high;
    float slop; /* a few roundings of its terms. The search aims this far inside an inequality */
    float weight; /* of its penalty, at a stiffness of 1 */
    int affine; /* its gradient does not depend on z */
} kkt_row;

/* What the generator chose by trials at sample parameters. Every choice is sound. */
typedef struct {
    float typical; /* the usual size of an optimizer, which the tolerance is a share of */
    float noise; /* the usual rounding error of the cost */
    float stiffness; /* of the penalties, at first */
    float nearness; /* after a step of so many tolerances, the next is expected to show arrival */
    float caution[KKT_PROOFS]; /* for each try of the proof: how it prices the model's nonlinearity */
    int starts; /* how many guesses are tried while no proof holds */
    int entries; /* of the table of starts */
    int order[KKT_GUESSES]; /* the kind of each guess */
} kkt_tuning;

/* The kinds of guess. */
enum {
    KKT_HOLD, /* the states stay as they are */
    KKT_COAST, /* the states follow the model, with the inputs at rest */
    KKT_INSIDE, /* as for KKT_HOLD, and then through the interior */
    KKT_NEAREST /* the optimum at the nearest parameters in the table of starts that is not yet tried */
};
