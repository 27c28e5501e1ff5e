/* ---- Pivoting -----------------------------------------------------------------------------------
 * The generator has proved that each sub-variety of this problem holds at most one point, and that
 * one which is feasible and has no negative multiplier is the global minimum. So constraints that a
 * point breaks are made active, and those that pull are let go. No sub-variety is visited twice.
 */

/* Takes the largest sub-variety within these constraints from those that are left, or returns -1. */
KKT_OUTLINE int kkt_take(uint32_t *left, uint32_t constraints) {
    KKT_FOR(KKT_WORDS, int word = KKT_WORDS - 1; word >= 0; --word) {
        const uint32_t due = left[word] & kkt_varieties_within(word, constraints);
        if (due) {
            const int bit = kkt_last_bit(due);
            left[word] ^= (uint32_t)1 << bit;
            return 32 * word + bit;
        }
    }
    return -1;
}

/* The standing of the multipliers: an active inequality is `violated` if it surely pulls. */
KKT_INLINE kkt_standing kkt_pulling(const float *p, int variety, const kkt_candidate *a) {
    uint32_t rest = kkt_variety_table[variety].active & ~KKT_EQUALITIES;
    kkt_standing pulling = {0, 0, 0};
    if (rest) {
        kkt_ball gradient[KKT_VARIABLES];
        kkt_gradient(p, a, gradient);
        KKT_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES && rest; ++i) {
            const int use = kkt_pull_table[variety][i];
            const kkt_ball pull = kkt_pull(p, use >> 1, a, gradient);
            kkt_compare(&pulling, rest & (0u - rest), use & 1 ? -pull.mid : pull.mid, pull.rad);
            rest &= rest - 1;
        }
    }
    return pulling;
}

/* Returns a status. The answer's cost is FLT_MAX if there is no point to offer. */
KKT_INLINE int kkt_pivot(const float *p, kkt_candidate *answer, int32_t *work) {
    uint32_t left[KKT_WORDS];
    uint32_t working = KKT_ALWAYS; /* every constraint that a point so far did not surely keep */
    uint32_t close = 0;            /* those that are active or touched at a point that may be optimal */
    int status = KKT_LEVEL_PROVED ? KKT_IS_INFEASIBLE : KKT_IS_UNCERTAIN, held = 0, variety = 0;
    kkt_candidate rival, *a = answer;
    KKT_FOR(KKT_WORDS, int word = 0; word < KKT_WORDS; ++word) {
        ((volatile uint32_t *)left)[word] = word ? 0xffffffffu : 0xfffffffeu;
    }
    while (variety >= 0) {
        const uint32_t active = kkt_variety_table[variety].active;
        const kkt_route *way = kkt_route_table + kkt_variety_table[variety].first;
        uint32_t next = active;
        if (!KKT_AFFORD(*work, KKT_PIVOT_PRICE)) {
            status = KKT_IS_UNCERTAIN;
            variety = -1;
            break;
        }
        if (kkt_only_point(p, way->code, kkt_constant_table + way->data, a, work) && kkt_within_region(a)) {
            const kkt_standing standing = kkt_standing_at(p, a);
            const kkt_standing pulling = kkt_pulling(p, variety, a);
            kkt_weight_radius(a, variety);
            working |= standing.touched;
            next = (active & ~pulling.violated) | standing.violated;
            if (!(standing.violated | pulling.violated)) {
                const int sharp = kkt_is_sharp(a, standing.strained & active);
                const int feasible = !(standing.touched & ~active);
                if (feasible && !pulling.touched) {
                    status = sharp ? KKT_IS_OPTIMAL : KKT_IS_UNCERTAIN;
                    held = 1;
                    break;
                }
                /* At a switch of active sets, the truth is one of the points that may be optimal. They
                 * must agree, and the answer is one that keeps the constraints best. */
                if (!held) {
                    status = sharp ? KKT_IS_OPTIMAL : KKT_IS_UNCERTAIN;
                } else if (!sharp || !kkt_stands_for(answer, a) || !kkt_stands_for(a, answer)) {
                    status = KKT_IS_UNCERTAIN;
                }
                if (held <= 2 && held < (standing.strained & ~active ? 1 : 2) + feasible) {
                    held = (standing.strained & ~active ? 1 : 2) + feasible;
                    kkt_copy(answer, a);
                }
                close |= active | standing.touched;
                a = &rival;
            }
        }
        variety = kkt_take(left, held ? close : next);
        if (variety < 0 && !held) {
            variety = kkt_take(left, working);
        }
    }
    if (!held) {
        answer->cost = FLT_MAX;
        return status;
    }
    if (variety >= 0 && a != answer) {
        kkt_copy(answer, a);
    }
    kkt_price(p, answer);
    /* With no point that is surely feasible, the feasible set may have closed: the search can tell. */
    if (variety < 0 && held < (KKT_SEARCHES ? 3 : 2)) {
        return KKT_IS_UNCERTAIN;
    }
    return answer->cost < KKT_LEVEL ? status : KKT_IS_UNCERTAIN;
}
