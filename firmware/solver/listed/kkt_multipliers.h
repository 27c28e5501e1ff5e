/* ---- Multipliers for the sphere decoder's bound -------------------------------------------------
 * A limit is a constraint g <= s that is linear in the variables, where s is a slack or else zero. With any
 * multiplier m >= 0, adding m (g - s) to the cost of a feasible plan cannot raise it. The sphere decoder
 * bounds the cost with all those terms added, and takes each out again once its variables are fixed.
 */
typedef struct {
    float multiplier[KKT_LIMITS];
    float value[KKT_LIMITS];    /* g at zero while the centre is sought, and then at the centre */
    float done[KKT_LEVELS + 1]; /* the sum of m g over the limits that the levels before complete */
    float own[KKT_LEVELS];      /* its slope in the level's own variable */
    float rest[KKT_LEVELS];     /* the rest of it */
    float price[KKT_LEVELS];    /* at most the slacks' price, less the sum of m s over the other limits */
} kkt_multipliers;

/* Keeps the multipliers of a slack whose price is linear under that price, whatever they have rounded. */
#define KKT_SHADE (1.0f - 0x1p-12f)

KKT_INLINE const float *kkt_limit_slopes(int r) {
    return kkt_affine_table + (KKT_LEVELS + r) * (KKT_LEVELS + KKT_FEATURES);
}

/* The limits' share of a round that seeks the centre z: new multipliers, and what they add to `push`. */
KKT_INLINE void kkt_press_limits(kkt_multipliers *m, const float *z, float *push) {
    float near[KKT_LIMITS], slack[KKT_SLACKS + 1];
    KKT_FOR(KKT_LIMITS, int r = 0; r < KKT_LIMITS; ++r) {
        float g = m->value[r];
        KKT_FOR(KKT_LIMIT_WIDTH, int j = kkt_limit_table[r].first; j <= kkt_limit_table[r].level; ++j) {
            g += kkt_limit_slopes(r)[j] * z[j];
        }
        near[r] = g + m->multiplier[r] / kkt_limit_table[r].stiffness;
    }
    slack[KKT_SLACKS] = 0.0f;
#if KKT_SLACKS
    /* Each slack rises until the slope of its price balances the limits that press on it. */
    KKT_FOR(KKT_SLACKS, int i = 0; i < KKT_SLACKS; ++i) {
        slack[i] = 0.0f;
        KKT_FOR(KKT_BALANCING, int pass = 0; pass < KKT_BALANCING; ++pass) {
            float force = -kkt_weight_table[i][1], give = 2.0f * kkt_weight_table[i][0] + FLT_MIN;
            KKT_FOR(KKT_LIMITS, int r = 0; r < KKT_LIMITS; ++r) {
                if (kkt_limit_table[r].slack == i && near[r] >= slack[i]) {
                    force += kkt_limit_table[r].stiffness * near[r];
                    give += kkt_limit_table[r].stiffness;
                }
            }
            slack[i] = kkt_max(force / give, slack[i]);
        }
    }
#endif
    KKT_FOR(KKT_LIMITS, int r = 0; r < KKT_LIMITS; ++r) {
        const kkt_limit *limit = kkt_limit_table + r;
        const float held = limit->equality ? 0.0f : kkt_min(near[r], slack[limit->slack]);
        const float multiplier = limit->stiffness * (near[r] - held);
        const float force = limit->stiffness * (held - m->value[r]) - multiplier;
        m->multiplier[r] = multiplier;
        KKT_FOR(KKT_LIMIT_WIDTH, int j = limit->first; j <= limit->level; ++j) {
            push[j] += kkt_limit_slopes(r)[j] * force;
        }
    }
}

/* Moves `value` to the centre z, and adds the terms' slopes to `slope`. Returns their sum at z, less all
 * that rounding can do to them here and further down. */
KKT_INLINE float kkt_settle_limits(const kkt_path *path, kkt_multipliers *m, const float *z, float *slope) {
    float sum = 0.0f, error = 0.0f;
    KKT_FOR(KKT_LIMITS, int r = 0; r < KKT_LIMITS; ++r) {
        const kkt_ball g = kkt_affine(path, KKT_LEVELS + r, z);
        const float size = kkt_abs(g.mid) + kkt_limit_table[r].reach;
        float multiplier = KKT_SHADE * m->multiplier[r];
        multiplier = kkt_abs(multiplier) * (size + g.rad) < 0x1p-20f * KKT_NEVER ? multiplier : 0.0f;
        m->multiplier[r] = multiplier;
        m->value[r] = g.mid;
        sum += multiplier * g.mid;
        error += kkt_abs(multiplier) * (g.rad + 2.0f * (KKT_LEVELS + KKT_LIMITS + 8) * KKT_ROUNDOFF * size);
        KKT_FOR(KKT_LIMIT_WIDTH, int j = kkt_limit_table[r].first; j <= kkt_limit_table[r].level; ++j) {
            slope[j] += multiplier * kkt_limit_slopes(r)[j];
        }
    }
    m->done[0] = 0.0f;
    return sum - 2.0f * error;
}

/* On reaching a level. `away` is from the centre to the values of the levels before. */
KKT_INLINE void kkt_open_limits(const kkt_path *path, kkt_multipliers *m, const float *away, int level) {
    float rest = m->done[level], own = 0.0f, price = 0.0f;
    KKT_FOR(KKT_LIMITS_OF_A_LEVEL, int r = kkt_first_limit_table[level]; r < kkt_first_limit_table[level + 1]; ++r) {
        if (m->multiplier[r] != 0.0f) {
            float g = m->value[r];
            KKT_FOR(KKT_LIMIT_WIDTH, int j = kkt_limit_table[r].first; j < level; ++j) {
                g += kkt_limit_slopes(r)[j] * away[j];
            }
            rest += m->multiplier[r] * g;
            own += m->multiplier[r] * kkt_limit_slopes(r)[level];
        }
    }
#if KKT_SLACKS
    KKT_FOR(KKT_SLACKS, int i = 0; i < KKT_SLACKS; ++i) {
        const kkt_ball *x = path->x[level ? kkt_level_table[level - 1].steps : 0];
        const float weight = kkt_weight_table[i][0], linear = kkt_weight_table[i][1];
        float force = 0.0f, s = kkt_max(kkt_least(x[KKT_COST - KKT_SLACKS + i]), 0.0f);
        KKT_FOR(KKT_LIMITS, int r = kkt_first_limit_table[level + 1]; r < KKT_LIMITS; ++r) {
            force += kkt_limit_table[r].slack == i ? m->multiplier[r] : 0.0f;
        }
        force *= 1.0f + (KKT_LIMITS + 4) * KKT_ROUNDOFF;
        /* With a weight of zero this may be infinite, and the bound then says nothing. */
        s = force > linear ? kkt_max(0.5f * (force - linear) / weight, s) : s;
        price += s * (weight * s + linear - force);
        price -= (KKT_SLACKS + 8) * KKT_ROUNDOFF * (s * (weight * s + linear + force) + kkt_abs(price));
    }
#else
    (void)path;
#endif
    m->rest[level] = rest;
    m->own[level] = own;
    m->price[level] = price;
}

/* What to add to the sphere decoder's bound where a level's value is d from the centre. */
KKT_INLINE float kkt_limits_bound(kkt_multipliers *m, int level, float d) {
    m->done[level + 1] = m->rest[level] + m->own[level] * d;
    return kkt_sum_below(m->price[level], -m->done[level + 1]);
}
