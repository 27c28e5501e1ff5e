/* ---- The quadratic program, and the state of one solve ------------------------------------------
 * The generator has completed the squares in the cost, from the last step to the first, which is the
 * Riccati recursion. What is left is
 *
 *     minimize |w|^2 / 2 + given . price    subject to    low <= row <= high.
 *
 * All of these are nodes. First come the given ones: 1, the parameters, terms in them, and the centres of
 * the proximal steps. Then the free ones, w. Each later node is a sum of multiples of earlier ones: the
 * variables and states step by step, each input with its optimal feedback, and last the prices.
 * A row is a variable, or another node with limits. Its gradient in w has a length of at most 1.
 *
 * Multipliers m on the rows move them by -G m, where G holds the products of those gradients.
 */
#define KKT_FIRST_FREE KKT_GIVEN
#define KKT_FIRST_SUM (KKT_GIVEN + KKT_VARIABLES)
#define KKT_FIRST_PRICE (KKT_NODES - KKT_GIVEN)
#define KKT_FIRST_TERM (1 + KKT_PARAMETERS)
#define KKT_FIRST_CENTRE (KKT_GIVEN - KKT_FLAT)
/* One row more than can be independent. */
#define KKT_SLOTS (KKT_VARIABLES + 1)
/* The first base comes from a table. */
#define KKT_LOOKS_UP (KKT_TABULATED && !KKT_FLAT)
/* The factors of a full working set fit only in floats. */
#define KKT_CRAMPED (KKT_FACTORS < KKT_SLOTS * (KKT_SLOTS + 1))
/* Stands for no limit. */
#define KKT_FAR 0x1p100f
/* Beyond this, a given node is far out of range, and drowns the limits in its rounding. */
#define KKT_LARGEST_GIVEN 0x1p20f

/* Of a node, a row or a weight. */
#if KKT_NODES < 256 && KKT_WEIGHTS <= 256
typedef uint8_t kkt_ordinal;
#else
typedef uint16_t kkt_ordinal;
#endif

/* One term of a sum. Steps share their weights, so it has the index of one. */
typedef struct {
    kkt_ordinal node, weight;
} kkt_link;

typedef struct {
    kkt_pair low, high;
    float gain[2]; /* its rounding error, in units of `noise`: from the table of responses, and from a sweep */
    float hold;    /* the error with which the constraints still hold to rounding, at the typical size */
    float give;    /* how far four roundings of the parameters move it */
    kkt_ordinal node;
    kkt_ordinal successor; /* the same row one step later, or else itself */
    kkt_ordinal latest;    /* for a hard limit on the states, the last variable that moves it. Else KKT_VARIABLES */
} kkt_row;

/* A variable along which the cost has no curvature. A proximal term holds it near a centre. */
typedef struct {
    float size;      /* its typical magnitude */
    float stiffness; /* the weight of that term */
    uint16_t row;
} kkt_flat;

typedef struct {
    int32_t work;
    int count;    /* rows in the working set. Each has a slot, in the order in which they came */
    int solved;   /* slots for which `forward` is up to date */
    int singular; /* the last of them depends on the others */
    int drops;    /* rows that have left since the factors were new */
    int swept;    /* the base comes from a sweep in pairs, and not from the table of responses */
    int precise;  /* the factors are in pairs */
    int in_order; /* the earliest broken row enters, and not the most broken */
    int changed;  /* the working set has changed since the last proximal step */
    float span;   /* the largest given node, which is at least 1 */
    float size;   /* of the base: the larger of `span` and |w| */
    float noise;  /* times a row's gain, it bounds the error of its base */
    float tilt;   /* bounds the error of the cost's gradient in w */
    float blur;   /* bounds the error of each shift */
    float deaf;   /* a smaller excess is probably rounding, so its row does not enter */
    float give;   /* the share of each row's `give` by which its limits are widened */
    float cost, cost_error; /* of the base */
    float ceiling;          /* a rise of the cost beyond this is worth a look for infeasibility */
    uint16_t row[KKT_SLOTS];
    int8_t side[KKT_ROWS]; /* +1 or -1 for a row that is held at its high or low limit, and otherwise 0 */
    /* A round starts from a base, the point that the `held` multipliers give, and adds a `move` to them. */
    kkt_pair held[KKT_SLOTS], move[KKT_SLOTS];
    kkt_pair step[KKT_SLOTS], forward[KKT_SLOTS];
    float low[KKT_ROWS], high[KKT_ROWS]; /* each row's limits, less its base */
    float shift[KKT_PADDED];             /* -G move */
    kkt_pair base[KKT_VARIABLES];
    kkt_pair given[KKT_GIVEN];
    float given_error[KKT_GIVEN];
    float factors[KKT_FACTORS]; /* G = L D L' on the working set, by rows, with D on the diagonal */
    kkt_pair node[KKT_NODES];
} kkt_qp;

/* A function that is compiled for size. */
#if defined(__GNUC__)
#define KKT_RARE KKT_OUTLINE __attribute__((cold))
#else
#define KKT_RARE KKT_OUTLINE
#endif

/* Every loop pays for its passes before it starts, and makes none if it cannot. So whatever was computed
 * counts only while `work` is not negative. Prices are about the cycles of a Cortex-M4F, over 1.4. */
KKT_INLINE int kkt_pay(kkt_qp *s, int32_t price) { return s->work >= 0 && KKT_PREPAY(s->work, price); }

KKT_OUTLINE int kkt_paid_passes(kkt_qp *s, int32_t price, int count) { return kkt_pay(s, price * count) ? count : 0; }

#define KKT_EACH(price, i, count) \
    for (int i = 0, i##_end = kkt_paid_passes(s, price, count); i < i##_end; ++i) if (KKT_PAID(price), 0) {} else
/* Pays for code that is no loop, such as the calls that a pass makes only now and then. */
#define KKT_SPEND(price) (kkt_pay(s, price) && (KKT_PAID(price), 1))
/* A loop that is paid for already, with a price in floats and one in pairs. */
#define KKT_PREPAID(prices, ...) \
    for (__VA_ARGS__) if (precise ? (KKT_PAID(prices##_PAIRS), 0) : (KKT_PAID(prices##_FLOATS), 0)) {} else
#define KKT_PRICE(prices) (precise ? prices##_PAIRS : prices##_FLOATS)

#define KKT_CALLS_PRICE 560 /* what adding a row, a turn of the ascent and a round take beside their loops */
#define KKT_TURN_PRICE 1100
#define KKT_ROUND_PRICE 2200
#define KKT_PRODUCT_FLOATS 11 /* one entry of the factors */
#define KKT_PRODUCT_PAIRS 56
#define KKT_LINE_FLOATS 26 /* one row of the factors, beside its entries */
#define KKT_LINE_PAIRS 78
#define KKT_LINK_FLOATS 17 /* one term of a node */
#define KKT_LINK_PAIRS 47
#define KKT_NODE_FLOATS 20 /* one node, beside its terms */
#define KKT_NODE_PAIRS 26

KKT_INLINE int kkt_is_equality(const kkt_row *row) {
    return row->low.hi == row->high.hi && row->low.lo == row->high.lo;
}

/* The shift that puts the row of a slot on its limit. */
KKT_INLINE float kkt_goal(const kkt_qp *s, int slot) {
    const int row = s->row[slot];
    return s->side[row] > 0 ? s->high[row] : s->low[row];
}

/* Its sign is right even where the parts cancel. */
KKT_INLINE float kkt_multiplier(const kkt_pair *held, const kkt_pair *move) {
    return (held->hi + move->hi) + (held->lo + move->lo);
}
