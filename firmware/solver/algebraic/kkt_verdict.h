/* ---- The verdict -------------------------------------------------------------------------------- */

#if KKT_SEARCHES
KKT_INLINE int kkt_cost_is_vague(const kkt_candidate *a) {
    return a->cost_rad > 0x1p-14f * kkt_abs(a->cost) + KKT_COST_FLOOR;
}

/* Where the terms of the cost cancel, the answer's is computed again in pairs of floats. */
KKT_OUTLINE void kkt_reprice(const float *p, kkt_candidate *a, int32_t *work) {
    kkt_careful w;
    a->rad = 0.0f;
    kkt_assess(p, a, 0);
    if (kkt_cost_is_vague(a)) {
        KKT_FOR(KKT_PARAMETERS + KKT_VARIABLES, int i = 0; i < KKT_PARAMETERS + KKT_VARIABLES; ++i) {
            w.registers[i] = kkt_widen(i < KKT_PARAMETERS ? p[i] : a->u[i - KKT_PARAMETERS]);
        }
        w.work = work;
        a->cost = kkt_run(&w, 0, KKT_ASSESS_STEPS) ? w.outputs[0].hi : a->cost;
    }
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
    if (status == KKT_IS_OPTIMAL && (KKT_PIVOTS || kkt_cost_is_vague(answer))) {
        kkt_reprice(p, answer, &work);
    }
#endif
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
