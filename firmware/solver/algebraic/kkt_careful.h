/* ---- The careful route --------------------------------------------------------------------------
 * It solves one sub-variety again within one candidate's ball, in pairs of floats. Each variable
 * has one or more relations, so that where one vanishes another can serve. Where an eliminant itself
 * vanishes, its limit along one direction takes its place: a limit of optimizers is an optimizer.
 */

/* A relation whose roots are this sharp makes the others needless. */
#define KKT_SHARP_RELATION 0x1p-26f

/* The limit is taken one rounding away, which is allowed to change it by this share. */
#define KKT_LIMIT_ERROR 0x1p-22f
/* Powers of a smaller parameter may underflow, and then the eliminant only seems to vanish. */
#define KKT_TINY_PARAMETER 0x1p-12f

typedef struct {
    kkt_wide registers[KKT_REGISTERS]; /* the parameters, the variables, the window's centre and ball, and more */
    kkt_wide outputs[KKT_OUTPUTS];
    kkt_wide roots[KKT_VARIABLES][KKT_ROOTS];
    const float *p;
    const kkt_candidate *window;
    int32_t *work;
    int vanished; /* every relation of some variable was zero throughout */
    int limited;  /* the limit of an eliminant was taken */
} kkt_careful;

/* Returns 0 if the budget does not allow it. */
KKT_INLINE int kkt_run(kkt_careful *w, uint32_t first, uint32_t count) {
    return kkt_run_tape(first, count, w->registers, w->outputs, w->work);
}

/* The largest coefficient, or 0 if all are lost in their errors. */
KKT_OUTLINE float kkt_coefficients(kkt_careful *w, const kkt_factor *factor) {
    float largest = 0.0f;
    if (!kkt_run(w, factor->first, factor->count)) {
        return 0.0f;
    }
    for (int k = 0; k <= factor->degree && KKT_AFFORD(*w->work, 14); ++k) {
        const float size = kkt_abs(w->outputs[k].hi);
        largest = size > 0x1p10f * (w->outputs[k].rad + KKT_UNDERFLOW) ? kkt_max(largest, size) : largest;
    }
    return largest;
}

/* The same, for an eliminant whose coefficients all vanish. They are found again with the parameters moved by
 * one rounding. */
KKT_COMPACT float kkt_limit_coefficients(kkt_careful *w, const kkt_factor *factor) {
    float largest;
    if (!KKT_AFFORD(*w->work, 90 + 60 * KKT_PARAMETERS + 10 * KKT_DEGREE)) {
        return 0.0f;
    }
    KKT_FOR(KKT_PARAMETERS, int i = 0; i < KKT_PARAMETERS; ++i) {
        if (w->p[i] != 0.0f && kkt_abs(w->p[i]) < KKT_TINY_PARAMETER) {
            return 0.0f;
        }
    }
    KKT_FOR(KKT_PARAMETERS, int i = 0; i < KKT_PARAMETERS; ++i) {
        /* Steps of the golden ratio, so that the direction has no symmetry. */
        const float share = (float)((uint32_t)(i + 1) * 40503u & 0xffffu) * 0x1p-17f + 0.5f;
        w->registers[i] = kkt_wide_add(kkt_widen(w->p[i]), kkt_widen(share * KKT_ROUNDOFF));
        w->registers[i].rad = 0.0f;
    }
    largest = kkt_coefficients(w, factor);
    KKT_FOR(KKT_PARAMETERS, int i = 0; i < KKT_PARAMETERS; ++i) {
        w->registers[i] = kkt_widen(w->p[i]);
    }
    KKT_FOR(KKT_DEGREE + 1, int k = 0; k <= factor->degree; ++k) {
        w->outputs[k].rad += KKT_LIMIT_ERROR * largest;
    }
    w->outputs[factor->degree + 1].rad += KKT_LIMIT_ERROR;
    w->limited = 1;
    return largest;
}

/* Adds the roots of one factor within `span` to `roots`. Returns their count, or -1 if it says nothing. */
KKT_OUTLINE int kkt_factor_roots(kkt_careful *w, const kkt_factor *factor, kkt_ball span, kkt_wide *roots, int room) {
    const kkt_wide *c = w->outputs;
    kkt_wide shift, back;
    const float largest = kkt_coefficients(w, factor);
    int count;
    if (*w->work < 0) {
        return -1;
    }
    if (factor->degree == 0) {
        roots[0] = c[0];
        return 1;
    }
    if (room < 1 || !KKT_AFFORD(*w->work, 110) ||
        (largest == 0.0f && (!factor->alone || kkt_limit_coefficients(w, factor) == 0.0f))) {
        return -1;
    }
    /* The factor is a polynomial in the variable minus this shift. */
    back = shift = c[factor->degree + 1];
    back.hi = -back.hi;
    back.lo = -back.lo;
    roots[0] = kkt_wide_add(kkt_widen(span.mid), back);
    roots[0].rad += 1.25f * span.rad + 0x1p-20f * (kkt_abs(roots[0].hi) + kkt_abs(span.mid) + 1.0f);
    count = kkt_wide_roots(c, factor->degree, roots, room, w->work);
    for (int i = 0; i < count && KKT_AFFORD(*w->work, 24); ++i) {
        roots[i] = kkt_wide_add(roots[i], shift);
    }
    return count;
}

/* The values of one variable, from the sharpest of its relations. One that leaves a single ball tells the
 * next where to look. */
KKT_OUTLINE int kkt_stage_roots(kkt_careful *w, const kkt_factor *factor, kkt_wide *best) {
    kkt_wide roots[KKT_ROOTS];
    float best_rad = FLT_MAX;
    int best_count = -1, count = 0;
    kkt_ball span;
    span.mid = w->window->u[factor->variable];
    span.rad = w->window->rad;
    for (; KKT_AFFORD(*w->work, 150); ++factor) {
        if (count >= 0) {
            const int more = kkt_factor_roots(w, factor, span, roots + count, KKT_ROOTS - count);
            count = more < 0 ? -1 : count + more;
        }
        if (factor->ends == KKT_ENDS_NOTHING) {
            continue;
        }
        if (count >= 0) {
            float rad = 0.0f;
            for (int i = 0; i < count && KKT_AFFORD(*w->work, 18); ++i) {
                rad = kkt_max(rad, kkt_min(roots[i].rad, FLT_MAX));
            }
            if (count == 1 && rad < span.rad) {
                span.mid = roots[0].hi;
                span.rad = rad;
            }
            if (best_count < 0 || rad < best_rad) {
                best_rad = rad;
                best_count = count;
                for (int i = 0; i < count && KKT_AFFORD(*w->work, 14); ++i) {
                    kkt_wide_copy(best + i, roots + i);
                }
            }
        }
        if (factor->ends == KKT_ENDS_STAGE || best_rad <= KKT_SHARP_RELATION) {
            break;
        }
        count = 0;
    }
    w->vanished |= best_count < 0;
    return best_count < 0 ? 0 : best_count;
}

/* Judges the point in the registers, and leaves its cost in outputs[0]. Out of budget, it reports every
 * constraint as violated. */
KKT_OUTLINE kkt_standing kkt_careful_standing(kkt_careful *w) {
    kkt_standing standing = {0, 0, 0};
    if (!kkt_run(w, 0, KKT_ASSESS_STEPS) || !KKT_AFFORD(*w->work, 18 * KKT_CONSTRAINTS + 1)) {
        standing.violated = 0xffffffffu;
        return standing;
    }
    KKT_FOR(KKT_CONSTRAINTS, int i = 0; i < KKT_CONSTRAINTS; ++i) {
        const kkt_wide *g = w->outputs + 1 + i;
        const float value = KKT_EQUALITIES >> i & 1u ? kkt_abs(g->hi) : g->hi;
        kkt_compare(&standing, (uint32_t)1 << i, value, 2.0f * g->rad + KKT_UNDERFLOW);
    }
    return standing;
}

/* Whether a few roundings of the parameters and of the point explain all that it breaks. */
KKT_COMPACT int kkt_is_nearly_feasible(kkt_careful *w) {
    float own[KKT_PARAMETERS + KKT_VARIABLES];
    uint32_t violated;
    KKT_FOR(KKT_PARAMETERS + KKT_VARIABLES, int i = 0; i < KKT_PARAMETERS + KKT_VARIABLES; ++i) {
        own[i] = w->registers[i].rad;
        w->registers[i].rad += 2.0f * KKT_ROUNDOFF * kkt_abs(w->registers[i].hi);
    }
    violated = kkt_careful_standing(w).violated;
    KKT_FOR(KKT_PARAMETERS + KKT_VARIABLES, int i = 0; i < KKT_PARAMETERS + KKT_VARIABLES; ++i) {
        w->registers[i].rad = own[i];
    }
    return !violated;
}

KKT_OUTLINE void kkt_offer_carefully(kkt_search *s, kkt_careful *w) {
    kkt_candidate *a = s->list + s->count;
    const kkt_wide *u = w->registers + KKT_PARAMETERS;
    float rad = 0.0f;
#if KKT_LOPSIDED
    a->weighted_rad = 0.0f;
#endif
    KKT_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        const float own = u[i].rad + kkt_abs(u[i].lo);
        a->u[i] = u[i].hi;
        rad = kkt_max(rad, kkt_min(own, FLT_MAX));
#if KKT_LOPSIDED
        a->weighted_rad = kkt_max(a->weighted_rad, kkt_min(kkt_weight_table[i] * own, FLT_MAX));
#endif
        if (kkt_abs(u[i].hi - w->window->u[i]) > 2.0f * (own + w->window->rad) + 0x1p-18f * (kkt_abs(u[i].hi) + 1.0f)) {
            return;
        }
    }
    a->rad = rad;
    if (!kkt_within_region(a)) {
        return;
    }
    a->standing = kkt_careful_standing(w);
    a->cost = w->outputs[0].hi;
    a->cost_lo = w->outputs[0].lo;
    a->cost_rad = w->outputs[0].rad;
    if (a->standing.violated && a->cost < s->spare.cost &&
        KKT_AFFORD(s->work, 90 + 18 * (KKT_PARAMETERS + KKT_VARIABLES) + KKT_SHARP_PRICE + KKT_COPY_PRICE) &&
        kkt_is_sharp(a, 0) && kkt_is_nearly_feasible(w)) {
        kkt_copy(&s->spare, a);
    }
    if (s->work < 0) {
        return;
    }
    s->traits = w->limited ? KKT_LIMIT : 0;
    kkt_admit(s, a);
}

/* Walks the tree of the variables' values, depth first. */
KKT_INLINE void kkt_walk(kkt_search *s, kkt_careful *w, const uint16_t *stages) {
    int left[KKT_VARIABLES], depth = 0;
    KKT_FOR(KKT_PARAMETERS, int i = 0; i < KKT_PARAMETERS; ++i) {
        w->registers[i] = kkt_widen(s->p[i]);
    }
    KKT_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        kkt_wide *centre = w->registers + KKT_PARAMETERS + KKT_VARIABLES + i;
        centre[0] = centre[KKT_VARIABLES] = kkt_widen(w->window->u[i]);
        centre[KKT_VARIABLES].rad = w->window->rad;
    }
    w->vanished = w->limited = 0;
    left[0] = kkt_stage_roots(w, kkt_factor_table + stages[0], w->roots[0]);
    while (!w->vanished && KKT_AFFORD(s->work, 66 + 10 * KKT_VARIABLES)) {
        KKT_FOR(KKT_VARIABLES, ; !left[depth];) {
            if (--depth < 0) {
                return;
            }
        }
        w->registers[KKT_PARAMETERS + kkt_factor_table[stages[depth]].variable] = w->roots[depth][--left[depth]];
        if (depth + 1 < KKT_VARIABLES) {
            ++depth;
            left[depth] = kkt_stage_roots(w, kkt_factor_table + stages[depth], w->roots[depth]);
        } else if (KKT_AFFORD(s->work, 110 + 45 * KKT_VARIABLES)) {
            kkt_offer_carefully(s, w);
        }
    }
}

KKT_OUTLINE void kkt_careful_route(kkt_search *s, const uint16_t *stages, const kkt_candidate *window) {
    kkt_careful w;
    w.window = window;
    w.work = &s->work;
    w.p = s->p;
    kkt_walk(s, &w, stages);
    if (w.vanished && KKT_AFFORD(s->work, 50 + KKT_COPY_PRICE + KKT_SHARP_PRICE)) {
        /* The ball comes back blurred, so that it cannot pass for one that was settled. */
        kkt_copy(s->list + s->count, window);
        kkt_blur(s->list + s->count);
        kkt_admit(s, s->list + s->count);
        s->passed = -FLT_MAX;
    }
}

KKT_INLINE int kkt_cost_is_vague(const kkt_candidate *a, kkt_ball offset) {
    return a->cost_rad + offset.rad > KKT_COST_SHARE * kkt_abs(a->cost + offset.mid) + KKT_COST_FLOOR;
}

/* Finds the whole cost of the answer's midpoint, in pairs of floats if its terms cancel. Returns 0 if the
 * budget does not allow it. */
KKT_COMPACT int kkt_sharpen_cost(const float *p, kkt_candidate *a, kkt_ball offset, float *cost, int32_t *work) {
    kkt_careful w;
    if (!KKT_AFFORD(*work, KKT_COST_PRICE + 60 + 14 * (KKT_PARAMETERS + KKT_VARIABLES))) {
        return 0;
    }
    a->rad = 0.0f;
    kkt_cost_of(p, a, 1);
    *cost = a->cost + offset.mid;
    if (!kkt_cost_is_vague(a, offset)) {
        return 1;
    }
    KKT_FOR(KKT_PARAMETERS + KKT_VARIABLES, int i = 0; i < KKT_PARAMETERS + KKT_VARIABLES; ++i) {
        w.registers[i] = kkt_widen(i < KKT_PARAMETERS ? p[i] : a->u[i - KKT_PARAMETERS]);
    }
    w.work = work;
    if (!kkt_run(&w, 0, KKT_ASSESS_STEPS)) {
        return 0;
    }
    *cost = KKT_OFFSETS ? kkt_wide_add(w.outputs[0], w.outputs[KKT_OFFSETS + KKT_CONSTRAINTS]).hi : w.outputs[0].hi;
    return 1;
}
