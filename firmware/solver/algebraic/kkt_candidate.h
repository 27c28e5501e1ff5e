/* ---- Candidates ---------------------------------------------------------------------------------
 * A candidate is a ball that may hold a critical point of one sub-variety. All variables are scaled
 * by powers of two, so that one radius serves them all. It is sharp if that is within the tolerance, and
 * blurred if not.
 *
 * The promised accuracy is in the caller's units. A problem is lopsided if some variable is counted in
 * such small units that its scale is far above the usual optimizer. Where that variable is near zero,
 * the promise asks more of it than the one radius can say, so a candidate has a second radius.
 */

/* An answer stands in for a rival within this many tolerances, which is still under the promised 1e-4.
 * Where a careful route can decide between them, it is asked sooner. */
#define KKT_SAME_POINT (KKT_SEARCHES ? 0.625f : 1.125f)

/* Where a candidate stands to the constraints. */
typedef struct {
    uint32_t violated; /* surely broken */
    uint32_t touched;  /* not surely kept */
    uint32_t strained; /* broken by more than rounding is likely to explain */
} kkt_standing;

typedef struct {
    float u[KKT_VARIABLES];
    float rad;
#if KKT_LOPSIDED
    float weighted_rad; /* the largest of a variable's error times its weight */
#endif
    float cost;
#if KKT_SEARCHES
    float cost_lo, cost_rad; /* cost + cost_lo is a pair of floats, and cost_rad bounds its error */
    kkt_standing standing;
    uint16_t variety;
    uint8_t route; /* which attempt at its sub-variety found it */
    uint8_t traits;
#endif
} kkt_candidate;

/* A compiler may turn an assignment of this size into a call to memcpy, which need not be there. */
KKT_OUTLINE void kkt_copy(kkt_candidate *to, const kkt_candidate *from) {
    volatile kkt_candidate *into = to;
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        into->u[i] = from->u[i];
    }
    into->rad = from->rad;
#if KKT_LOPSIDED
    into->weighted_rad = from->weighted_rad;
#endif
    into->cost = from->cost;
#if KKT_SEARCHES
    into->cost_lo = from->cost_lo;
    into->cost_rad = from->cost_rad;
    into->standing.violated = from->standing.violated;
    into->standing.touched = from->standing.touched;
    into->standing.strained = from->standing.strained;
    into->variety = from->variety;
    into->route = from->route;
    into->traits = from->traits;
#endif
}

/* Records one constraint, which is broken where `value` is positive. */
KKT_INLINE void kkt_compare(kkt_standing *standing, uint32_t constraint, float value, float rad) {
    if (!(value < -rad)) {
        standing->touched |= constraint;
        standing->strained |= value > 0.25f * rad ? constraint : 0u;
        standing->violated |= value > rad ? constraint : 0u;
    }
}

/* Whether some of the ball is within a range that is more than one value. */
KKT_INLINE int kkt_reaches(kkt_ball x, const kkt_range *range) {
    if (range->low == -range->high) {
        return range->high > 0.0f && kkt_abs(x.mid) - x.rad <= range->high;
    }
    return range->low < range->high && (range->low == -FLT_MAX || x.mid + x.rad >= range->low) &&
           (range->high == FLT_MAX || x.mid - x.rad <= range->high);
}

/* Part 4 has these. They find the expressions that kkt_range_table limits, and the cost, whose error is bounded
 * only if there is a search. A bound holds all over the ball of `a`. Unless `sharp`, it may be a rough one,
 * which is wider and takes less time. */
KKT_INLINE void kkt_limited_at(const float *p, const kkt_candidate *a, int sharp, kkt_ball *limited, int32_t *work);
static void kkt_cost_of(const float *p, kkt_candidate *a, int sharp);

/* Its caller pays KKT_STANDING_PRICE. If the budget runs out, the standing means nothing. The point is known
 * to lie on the constraints `held`, which may be left out unless they are violated. */
static void kkt_stand(const float *p, const kkt_candidate *a, int sharp, uint32_t held, kkt_standing *result,
                      int32_t *work) {
    kkt_ball limited[KKT_RANGES + 1];
    kkt_standing standing = {0, 0, 0};
    uint32_t near = 0;
    kkt_limited_at(p, a, sharp, limited, work);
    KKT_UNROLLED_FOR(KKT_RANGES, int i = 0; i < KKT_RANGES; ++i) {
        const kkt_range *range = kkt_range_table + i;
        if (!kkt_is_between(limited[i].mid, limited[i].rad, range->low, range->high) &&
            !(held & (range->below | range->above) && kkt_reaches(limited[i], range))) {
            near |= (uint32_t)1 << i;
        }
    }
    while (KKT_RANGES && near && KKT_AFFORD(*work, 37)) {
        const int i = kkt_last_bit(near);
        const kkt_range *range = kkt_range_table + i;
        kkt_compare(&standing, range->below, range->low - limited[i].mid, limited[i].rad);
        kkt_compare(&standing, range->above, limited[i].mid - range->high, limited[i].rad);
        near ^= (uint32_t)1 << i;
    }
    result->violated = standing.violated;
    result->touched = standing.touched;
    result->strained = standing.strained;
}

/* The size counts each variable with its weight, but with no more than `most`. */
KKT_INLINE float kkt_tolerance_by(const kkt_candidate *a, float most) {
    float size = KKT_TYPICAL;
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        size = kkt_max(size, kkt_min(kkt_weight_table[i], most) * kkt_abs(a->u[i]));
    }
    return KKT_SHARP * size;
}

KKT_OUTLINE float kkt_tolerance(const kkt_candidate *a) { return kkt_tolerance_by(a, 1.0f); }

/* Sets `weighted_rad` after a quick route of this sub-variety. It does nothing unless KKT_LOPSIDED. */
KKT_INLINE void kkt_weight_radius(kkt_candidate *a, int variety) {
#if KKT_LOPSIDED
    a->weighted_rad = kkt_peculiarity_table[variety].pinned ? a->rad : KKT_HEAVIEST * a->rad;
#else
    (void)a;
    (void)variety;
#endif
}

/* Whether it is good enough to be the answer. One that strains an active constraint must be sharper. */
KKT_INLINE int kkt_is_sharp(const kkt_candidate *a, uint32_t strained) {
    const float rad = strained ? 5.0f * a->rad : a->rad;
#if KKT_LOPSIDED
    if (!(a->weighted_rad <= kkt_tolerance_by(a, KKT_HEAVIEST))) {
        return 0;
    }
#endif
    return rad <= KKT_SHARP * KKT_TYPICAL || rad <= kkt_tolerance(a);
}

/* Whether `a` will do as the answer if the truth is in b. */
KKT_OUTLINE int kkt_stands_for(const kkt_candidate *a, const kkt_candidate *b) {
    const float room = KKT_SAME_POINT * kkt_tolerance(a) - b->rad;
    int near = 1;
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        near &= kkt_abs(a->u[i] - b->u[i]) <= room;
    }
#if KKT_LOPSIDED
    {
        const float weighted_room = KKT_SAME_POINT * kkt_tolerance_by(a, KKT_HEAVIEST) - b->weighted_rad;
        KKT_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
            near &= kkt_weight_table[i] * kkt_abs(a->u[i] - b->u[i]) <= weighted_room;
        }
    }
#endif
    return near;
}

/* Whether the ball reaches the region that holds every optimum. If so, a coordinate outside moves to the
 * region's centre, and the radius grows to cover it. The generator's error bounds hold only in the region. */
KKT_INLINE int kkt_within_region(kkt_candidate *a) {
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        const kkt_ball *region = kkt_region_table + i;
        const float offset = kkt_abs(a->u[i] - region->mid);
        if (!(offset <= region->rad)) {
            if (offset - region->rad > a->rad) {
                return 0;
            }
            a->u[i] = region->mid;
            a->rad += region->rad;
        }
    }
    return 1;
}

/* Of the sub-varieties 32 * word onward, those whose active sets lie within these constraints. */
KKT_INLINE uint32_t kkt_varieties_within(int word, uint32_t constraints) {
    uint32_t within = 0xffffffffu;
    KKT_UNROLLED_FOR(KKT_GROUPS, int group = 0; group < KKT_GROUPS; ++group) {
        const uint32_t own = constraints >> KKT_GROUP_BITS * group & ((1u << KKT_GROUP_BITS) - 1u);
        within &= kkt_allowed_table[word * KKT_GROUPS + group][own];
    }
    return within;
}
