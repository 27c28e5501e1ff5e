/* ---- The verdict -------------------------------------------------------------------------------- */

/* Part 4 has this. It fills the rest of p, and returns 0 if a constraint on the parameters alone is broken. */
KKT_INLINE int kkt_prepare(float *p);

/* Tries each way that this solver has, the quickest first. The answer's cost is FLT_MAX if there is no point. */
KKT_COMPACT int kkt_decide(float *p, kkt_candidate *answer, int32_t *work) {
    int status = KKT_IS_UNCERTAIN, found = 0;
    if (!kkt_prepare(p)) {
        answer->cost = FLT_MAX;
        return KKT_IS_INFEASIBLE;
    }
#if KKT_SHORTCUTS
    found = kkt_shortcut(p, answer, work);
    status = found ? KKT_IS_OPTIMAL : KKT_IS_UNCERTAIN;
#endif
#if KKT_PIVOTS
    status = found ? status : kkt_pivot(p, answer, &found, work);
#endif
#if KKT_ELLIPSOIDS
    if (status == KKT_IS_UNCERTAIN && kkt_nearest(p, answer, work)) {
        status = KKT_IS_OPTIMAL;
        found = 1;
    }
#endif
    if (found) {
#if KKT_SEARCHES
        answer->rad = 0.0f; /* so that the cost's error is that of the midpoint */
#endif
        kkt_cost_of(p, answer, 0);
        status = answer->cost < KKT_LEVEL ? status : KKT_IS_UNCERTAIN;
    } else {
        answer->cost = FLT_MAX;
    }
#if KKT_SEARCHES
    if (status == KKT_IS_UNCERTAIN && *work >= 0) {
        status = kkt_minimize(p, answer, work);
    }
#endif
    return status;
}

KKT_INLINE int kkt_verdict(float *p, float *u, float *cost, float *memory) {
    int32_t work = KKT_BUDGET();
    kkt_candidate answer;
    kkt_ball offset = {0.0f, 0.0f}; /* the terms of the cost that hold no variable, which candidates leave out */
    (void)memory;
    int status = kkt_decide(p, &answer, &work);
    if (answer.cost == FLT_MAX) {
        return status;
    }
    if (KKT_OFFSETS) {
        offset.mid = KKT_OFFSET_SCALE * p[KKT_INPUTS - 1 - KKT_OFFSETS];
        offset.rad = KKT_SEARCHES ? KKT_OFFSET_SCALE * p[KKT_INPUTS - 1] : 0.0f;
    }
    *cost = KKT_OFFSETS ? answer.cost + offset.mid : answer.cost;
#if KKT_SEARCHES
    if (status == KKT_IS_OPTIMAL && kkt_cost_is_vague(&answer, offset)) {
        status = kkt_sharpen_cost(p, &answer, offset, cost, &work) ? status : KKT_IS_UNCERTAIN;
    }
#endif
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        u[i] = answer.u[i];
    }
    return status;
}
