/* ---- Pivoting -----------------------------------------------------------------------------------
 * With just the constraints KKT_PIVOTING, the generator has proved that each sub-variety holds at most one
 * point, and that one which is feasible and has no negative multiplier is the global minimum. So constraints
 * that a point breaks are made active, and those that pull are let go. No sub-variety is visited twice.
 * The point that this leads to is the answer if it keeps any other constraints too.
 *
 * Most solves end at a point of which nothing is in doubt. At a switch of active sets, the first point that
 * may be optimal is kept instead. From then on only its neighbours are visited, which differ from it in the
 * constraints in doubt, and all that may be optimal must agree. If no point may be optimal once every
 * sub-variety of the constraints met so far has been visited, those constraints alone leave no feasible point.
 */

/* Part 4 has these. The first finds the point of a sub-variety, and returns 0 if it has none. */
KKT_COMPACT int kkt_only_point(const float *restrict p, kkt_route route, kkt_candidate *restrict a, int32_t *work);
KKT_INLINE void kkt_gradient(const float *p, const kkt_candidate *a, int sharp, kkt_ball *g, int32_t *work);
KKT_INLINE kkt_ball kkt_pull(const float *p, int code, const kkt_candidate *a, const kkt_ball *g);

/* The price of judging a point, but for its multipliers. */
#define KKT_JUDGING_PRICE (KKT_STANDING_PRICE + 10 + 10 * KKT_VARIABLES + 10 * KKT_RANGES)

/* Takes the largest of the sub-varieties that are left whose active set holds `firm` and lies within
 * `constraints`. Returns -1 if there is none. */
KKT_OUTLINE int kkt_take(uint32_t *left, uint32_t firm, uint32_t constraints, int32_t *work) {
    for (int word = KKT_WORDS - 1; word >= 0 && KKT_AFFORD(*work, 14 + 4 * KKT_GROUPS); --word) {
        uint32_t due = left[word] & kkt_varieties_within(word, constraints);
        while (due && KKT_AFFORD(*work, 20)) {
            const int bit = kkt_last_bit(due);
            if (!(firm & ~kkt_variety_table[32 * word + bit].active)) {
                left[word] ^= (uint32_t)1 << bit;
                return 32 * word + bit;
            }
            due ^= (uint32_t)1 << bit;
        }
    }
    return -1;
}

/* The standing of the multipliers: an active inequality is `violated` if it surely pulls. */
KKT_INLINE kkt_standing kkt_pulling(const float *p, int variety, const kkt_candidate *a, int sharp, int32_t *work) {
    uint32_t rest = kkt_variety_table[variety].active & ~KKT_EQUALITIES;
    kkt_standing pulling = {0, 0, 0};
    if (rest && KKT_AFFORD(*work, KKT_GRADIENT_PRICE)) {
        kkt_ball gradient[KKT_VARIABLES];
        kkt_gradient(p, a, sharp, gradient, work);
        for (int i = 0; rest && KKT_AFFORD(*work, KKT_PULL_PRICE); ++i) {
            const int use = kkt_pull_table[variety][i];
            const kkt_ball pull = kkt_pull(p, use >> 1, a, gradient);
            kkt_compare(&pulling, rest & (0u - rest), use & 1 ? -pull.mid : pull.mid, pull.rad);
            rest &= rest - 1;
        }
    }
    return pulling;
}

/* At a switch of active sets, rounding hides whether a constraint is active. The truth is then one of the
 * points that may be optimal. They must agree, and the answer is one that keeps the constraints best. */
typedef struct {
    int rank;       /* of the answer: 0 if there is none, 1 if it strains an inactive constraint, 2 if it
                     * only touches one, and 3 if it surely keeps all */
    int split;      /* some of these points is not sharp, or does not stand for another */
    uint32_t close; /* the constraints that are active or touched at any of them */
} kkt_switch;

/* Adds a point that may be optimal to the switch, and makes it the answer if its rank is the best so far. */
KKT_COMPACT void kkt_consider(kkt_switch *at, kkt_candidate *answer, const kkt_candidate *a, uint32_t active,
                              uint32_t touched, uint32_t strained) {
    const int rank = touched & ~active ? (strained & ~active ? 1 : 2) : 3;
    at->split |= !kkt_is_sharp(a, strained & active) ||
                 (at->rank && !(kkt_stands_for(answer, a) && kkt_stands_for(a, answer)));
    at->close |= active | touched;
    if (rank > at->rank) {
        at->rank = rank;
        kkt_copy(answer, a);
    }
}

/* Returns a status, and whether `answer` holds a point. */
KKT_INLINE int kkt_pivot(const float *p, kkt_candidate *answer, int *found, int32_t *work) {
    uint32_t left[KKT_WORDS];
    uint32_t working = KKT_ALWAYS; /* every constraint that a point so far did not surely keep */
    uint32_t firm = 0;             /* at a switch, those that stay active: no multiplier of theirs was in doubt */
    /* The active set at which `firm` was measured. Unless it is all of `at.close`, the neighbours that drop a
     * firm constraint are visited too. */
    uint32_t widest = 0;
    kkt_switch at = {0, 0, 0};
    kkt_candidate rival, *a = answer;
#if KKT_FIRST_GUESS
    int variety = kkt_guess_table[kkt_cell_of(kkt_fork_table, p)];
#else
    int variety = 0;
#endif
    KKT_UNROLLED_FOR(KKT_WORDS, int word = 0; word < KKT_WORDS; ++word) {
        const uint32_t first = KKT_WORDS == 1 || word == variety >> 5 ? (uint32_t)1 << (variety & 31) : 0u;
        ((volatile uint32_t *)left)[word] = kkt_varieties_within(word, KKT_PIVOTING) & ~first;
    }
    while (variety >= 0 && KKT_AFFORD(*work, 30 + 40 * KKT_VARIABLES + 12 * KKT_GROUPS)) {
        const uint32_t active = kkt_variety_table[variety].active;
        uint32_t next = active, pushing = 0; /* the active constraints whose multipliers are surely positive */
        working |= active;
        if (kkt_only_point(p, kkt_variety_table[variety].route, a, work) && kkt_within_region(a)) {
            kkt_standing standing = {0, 0, 0}, pulling = {0, 0, 0};
            kkt_weight_radius(a, variety);
            /* Rough bounds on the errors settle most points, and sharp ones are for the rest. */
            for (int sharp = !KKT_ROUGH; KKT_AFFORD(*work, KKT_JUDGING_PRICE); sharp = 1) {
                kkt_stand(p, a, sharp, sharp ? 0 : active, &standing, work);
                if (!KKT_ROUGH || !sharp || pulling.touched) {
                    pulling = kkt_pulling(p, variety, a, sharp, work);
                }
                if (standing.violated | pulling.violated) {
                    break;
                }
                if (!(standing.touched & ~active) && !pulling.touched &&
                    kkt_is_sharp(a, sharp ? standing.strained : active) && *work >= 0) {
                    if (a != answer) {
                        kkt_copy(answer, a);
                    }
                    *found = 1;
                    return KKT_IS_OPTIMAL;
                }
                if (sharp) {
                    break;
                }
            }
            working |= standing.touched;
            next = (active & ~pulling.violated) | standing.violated;
            pushing = active & ~pulling.touched;
            if (!((standing.violated & KKT_PIVOTING) | pulling.violated)) {
                if ((standing.touched & ~KKT_PIVOTING) || !KKT_AFFORD(*work, 115 + 30 * KKT_VARIABLES)) {
                    *found = at.rank;
                    return KKT_IS_UNCERTAIN;
                }
                if (!at.rank && widest != (active | standing.touched)) {
                    firm = pushing;
                    widest = 0;
                }
                kkt_consider(&at, answer, a, active, standing.touched, standing.strained);
                a = &rival;
            }
        }
        firm = at.rank ? firm & pushing : pushing;
        widest = at.rank && active != at.close ? widest : active;
#if KKT_LATE_GUESS
        if (!variety && !at.rank && KKT_AFFORD(*work, 14 + 11 * KKT_TREE_DEPTH)) {
            variety = kkt_guess_table[kkt_cell_of(kkt_fork_table, p)];
            left[variety >> 5] &= ~((uint32_t)1 << (variety & 31));
            continue;
        }
#endif
        variety = kkt_take(left, at.rank ? firm : 0, at.rank ? at.close : next, work);
        if (variety < 0 && (!at.rank || widest != at.close)) {
            variety = kkt_take(left, 0, at.rank ? at.close : working, work);
        }
    }
    *found = at.rank;
    if (*work < 0 || !at.rank) {
        return *work >= 0 && KKT_LEVEL_PROVED(p) ? KKT_IS_INFEASIBLE : KKT_IS_UNCERTAIN;
    }
    /* With no point that is surely feasible, the feasible set may have closed: the search can tell. */
    return !at.split && at.rank >= (KKT_SEARCHES ? 3 : 2) ? KKT_IS_OPTIMAL : KKT_IS_UNCERTAIN;
}
