/* ---- From the caller's units to a verdict and back ---------------------------------------------- */

/* The method. p holds the scaled parameters, which are finite but may be out of range, and has room for
 * KKT_INPUTS floats. It returns a status. If it has a point to offer, it writes that to u and its cost to
 * *cost, both scaled; otherwise it leaves *cost at FLT_MAX. memory is for a method with a warm start: it is
 * null, or holds what an earlier call left there, or zeros, or garbage. */
KKT_INLINE int kkt_verdict(float *p, float *u, float *cost, float *memory);

/* One comparison will do for symmetric limits, if the loop around this is unrolled so that they are constants. */
KKT_INLINE int kkt_is_within(float x, const kkt_limits *limits, int count) {
    if (count <= KKT_UNROLLED && limits->low == -limits->high) {
        return kkt_abs(x) <= limits->high;
    }
    return x >= limits->low && x <= limits->high;
}

/* The status where a parameter is outside its served range. If all are finite the method still gives its
 * point, but the error bounds do not hold there. */
KKT_OUTLINE int kkt_refusal(const float *params) {
    int finite = 1;
    KKT_FOR(KKT_PARAMETERS, int i = 0; i < KKT_PARAMETERS; ++i) {
        finite &= kkt_is_finite(params[i]);
    }
    return finite ? KKT_IS_OUT_OF_RANGE : KKT_IS_BAD_INPUT;
}

/* The bound that takes the place of x, which is not within them. */
KKT_OUTLINE float kkt_nearer_bound(float x, float low, float high) { return x < low ? low : high; }

/* Checks and scales the parameters, asks the method, and writes its point or else the fallback. */
KKT_INLINE int kkt_answer(const float *params, float *vars, float *cost, float *memory) {
    float p[KKT_INPUTS], u[KKT_VARIABLES], least = FLT_MAX;
    int status = KKT_IS_OPTIMAL;
    p[0] = 0.0f;
    KKT_UNROLLED_FOR(KKT_PARAMETERS, int i = 0; i < KKT_PARAMETERS; ++i) {
        p[i] = params[i] * kkt_parameter_table[i].scale;
    }
    KKT_UNROLLED_FOR(KKT_PARAMETERS, int i = 0; i < KKT_PARAMETERS; ++i) {
        if (!kkt_is_within(params[i], kkt_parameter_table + i, KKT_PARAMETERS)) {
            status = kkt_refusal(params);
            break;
        }
    }
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        u[i] = kkt_variable_table[i].scale; /* any value that no compiler fills in with memset */
    }
    if (status != KKT_IS_BAD_INPUT) {
        const int verdict = kkt_verdict(p, u, &least, memory);
        status = status == KKT_IS_OPTIMAL ? verdict : status;
    }
    const int found = kkt_abs(least) < FLT_MAX;
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        const kkt_limits *bounds = kkt_variable_table + i;
        /* Adding zero turns -0 into 0. */
        const float x = found ? u[i] * bounds->scale + 0.0f : kkt_fallback_table[i];
        const int kept = !found || kkt_is_within(x, bounds, KKT_VARIABLES);
        vars[i] = kept ? x : kkt_nearer_bound(x, bounds->low, bounds->high);
    }
    if (cost) {
        *cost = found ? least * KKT_COST_SCALE : kkt_float_of(0x7f800000u);
    }
    return status;
}
