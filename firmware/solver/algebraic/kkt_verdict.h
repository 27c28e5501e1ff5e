/* ---- The verdict -------------------------------------------------------------------------------- */

/* The terms of the cost that hold no variable. They move no optimizer, so candidates leave them out. */
KKT_INLINE kkt_ball kkt_offset(const float *p) {
    kkt_ball offset = {0.0f, 0.0f};
    (void)p;
#if KKT_OFFSETS
    offset.mid = KKT_OFFSET_SCALE * p[KKT_INPUTS - 2];
    offset.rad = KKT_OFFSET_SCALE * p[KKT_INPUTS - 1];
#endif
    return offset;
}

#if KKT_SEARCHES
KKT_INLINE int kkt_cost_is_vague(const float *p, const kkt_candidate *a) {
    const kkt_ball offset = kkt_offset(p);
    return a->cost_rad + offset.rad > KKT_COST_SHARE * kkt_abs(a->cost + offset.mid) + KKT_COST_FLOOR;
}

/* The answer's whole cost. Where its terms cancel, it is computed again in pairs of floats. */
KKT_OUTLINE float kkt_reprice(const float *p, kkt_candidate *a, int32_t *work) {
    kkt_careful w;
    a->rad = 0.0f;
    kkt_assess(p, a, 0);
    if (kkt_cost_is_vague(p, a)) {
        KKT_FOR(KKT_PARAMETERS + KKT_VARIABLES, int i = 0; i < KKT_PARAMETERS + KKT_VARIABLES; ++i) {
            w.registers[i] = kkt_widen(i < KKT_PARAMETERS ? p[i] : a->u[i - KKT_PARAMETERS]);
        }
        w.work = work;
        if (kkt_run(&w, 0, KKT_ASSESS_STEPS)) {
            return KKT_OFFSETS ? kkt_wide_add(w.outputs[0], w.outputs[KKT_OFFSETS + KKT_CONSTRAINTS]).hi
                               : w.outputs[0].hi;
        }
    }
    return a->cost + kkt_offset(p).mid;
}
#endif

KKT_INLINE int kkt_decide(float *p, kkt_candidate *answer) {
    int32_t work = (KKT_GRANT_REFUSALS(), KKT_BUDGET());
    int status = KKT_IS_UNCERTAIN;
    if (!kkt_prepare(p)) {
        return KKT_IS_INFEASIBLE;
    }
#if KKT_PIVOTS
    status = kkt_pivot(p, answer, &work);
#endif
#if KKT_SHORTCUTS
    status = kkt_shortcut(p, answer, &work) ? KKT_IS_OPTIMAL : KKT_IS_UNCERTAIN;
#endif
#if KKT_SEARCHES
    if (status == KKT_IS_UNCERTAIN) {
        status = kkt_minimize(p, answer, &work);
    }
    /* Pivoting gives no bound on the cost's error. */
    if (status == KKT_IS_OPTIMAL && (KKT_PIVOTS || kkt_cost_is_vague(p, answer))) {
        answer->cost = kkt_reprice(p, answer, &work);
        return status;
    }
#endif
    if (KKT_OFFSETS && answer->cost < FLT_MAX) {
        answer->cost += kkt_offset(p).mid;
    }
    return status;
}

KKT_INLINE int kkt_verdict(float *p, float *u, float *cost, float *memory) {
    kkt_candidate answer;
    int status;
    (void)memory;
    answer.cost = FLT_MAX;
    status = kkt_decide(p, &answer);
    if (kkt_abs(answer.cost) < FLT_MAX) {
        *cost = answer.cost;
        KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
            u[i] = answer.u[i];
        }
    }
    return status;
}
