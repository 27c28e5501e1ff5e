/* ---- The bound of a sphere decoder --------------------------------------------------------------
 * Where the cost, less the price of the slacks, is quadratic in the variables, then for any centre z
 *
 *     cost(z + d) >= cost(z) + sum (g[i] d[i] + curve[i] d[i]^2) + |L d|^2
 *
 * with g its gradient at z. L is lower triangular, so the first rows of L d need only the first levels.
 * The other rows count as zero, and each free term of the sum as its least over the variable's values.
 * The bound is best where z minimizes the cost over the hull of those values, but it holds for any z.
 */
typedef struct {
    float centre[KKT_LEVELS], away[KKT_LEVELS]; /* z and d */
    float term[KKT_LEVELS][KKT_VALUES];         /* of the sum, above its least */
    float sum[KKT_LEVELS + 1];                  /* of the terms and squares of the levels before */
    float row[KKT_LEVELS];                      /* of L d, without the level's own part */
    float base;                                 /* cost(z), and the least of each term */
#if KKT_LIMITS
    kkt_multipliers limits;
#endif
} kkt_sphere;

/* The v that minimizes (v - near)^2 / 2 + bend * v^2, with v^2 drawn straight from each value to the next,
 * or from the first to the last if the bend is downward. */
KKT_INLINE float kkt_drawn_to_values(const kkt_level *level, float near, float bend) {
    const kkt_ball *value = kkt_value_table + level->first;
    float v = value[0].mid;
    KKT_FOR(KKT_VALUES, int j = 1; j < level->count; ++j) {
        const float low = value[j - 1].mid, high = value[j].mid;
        const float slope = bend * (bend > 0.0f ? low + high : 2.0f * level->span.mid);
        v += kkt_min(kkt_max(near - slope, low), high) - low;
    }
    return v;
}

/* Rounds of the alternating direction method of multipliers. `sum`, `away` and `row` are free to use. */
KKT_INLINE int kkt_find_centre(kkt_path *path, kkt_sphere *s) {
    float *const linear = s->sum, *const dual = s->away, *const push = s->row;
    KKT_FOR(KKT_LEVELS, int i = 0; i < KKT_LEVELS; ++i) {
        linear[i] = kkt_affine(path, i, 0).mid;
        dual[i] = 0.0f;
        push[i] = kkt_sphere_table[i].stiffness * kkt_level_table[i].span.mid - linear[i];
    }
#if KKT_LIMITS
    KKT_FOR(KKT_LIMITS, int r = 0; r < KKT_LIMITS; ++r) {
        s->limits.value[r] = kkt_affine(path, KKT_LEVELS + r, 0).mid;
        s->limits.multiplier[r] = 0.0f;
    }
#endif
    for (int round = 0; round < KKT_ROUNDS; ++round) {
        if (!KKT_AFFORD(path->work, KKT_ROUND_PRICE)) {
            return 0;
        }
        KKT_FOR(KKT_LEVELS, int i = 0; i < KKT_LEVELS; ++i) {
            float z = 0.0f;
            KKT_FOR(KKT_LEVELS, int j = 0; j < KKT_LEVELS; ++j) {
                z += kkt_inverse_table[i * KKT_LEVELS + j] * push[j];
            }
            s->centre[i] = z;
        }
        KKT_FOR(KKT_LEVELS, int i = 0; i < KKT_LEVELS; ++i) {
            const kkt_sphere_level *own = kkt_sphere_table + i;
            const float near = s->centre[i] + dual[i];
            const float v = kkt_drawn_to_values(kkt_level_table + i, near, own->curve / own->stiffness);
            dual[i] = near - v;
            push[i] = own->stiffness * (v - dual[i]) - linear[i];
        }
#if KKT_LIMITS
        kkt_press_limits(&s->limits, s->centre, push);
#endif
    }
    return 1;
}

/* Finds the centre, and fills `term` and `base`. Returns 0 when out of work. */
KKT_INLINE int kkt_prepare_sphere(kkt_path *path, kkt_sphere *s) {
    if (!KKT_AFFORD(path->work, KKT_CENTRE_PRICE) || !kkt_find_centre(path, s)) {
        return 0;
    }
    KKT_FOR(KKT_LEVELS, int i = 0; i < KKT_LEVELS; ++i) {
        const kkt_ball span = kkt_level_table[i].span;
        const float low = span.mid - KKT_CENTRE_REACH * span.rad, high = span.mid + KKT_CENTRE_REACH * span.rad;
        s->centre[i] = kkt_min(kkt_max(s->centre[i], low), high);
        path->u[i] = kkt_ball_of(s->centre[i], 0.0f);
        s->row[i] = 0.0f;
    }
    KKT_FOR(KKT_STEPS, int k = 0; k < KKT_STEPS; ++k) {
        if (!kkt_advance(path, k, 1)) {
            return 0;
        }
    }
    s->base = kkt_least(path->x[KKT_STEPS][KKT_COST]);
#if KKT_LIMITS
    s->base = kkt_sum_below(s->base, kkt_settle_limits(path, &s->limits, s->centre, s->row));
#endif
    KKT_FOR(KKT_LEVELS, int i = 0; i < KKT_LEVELS; ++i) {
        const kkt_level *level = kkt_level_table + i;
        const kkt_ball g = kkt_affine(path, i, s->centre);
        const float slope = g.mid + s->row[i], curve = kkt_sphere_table[i].curve;
        float least = KKT_NEVER;
        KKT_FOR(KKT_VALUES, int j = 0; j < level->count; ++j) {
            const float value = kkt_value_table[level->first + j].mid, d = value - s->centre[i];
            const float size = kkt_abs(value) + kkt_abs(d);
            const float error = g.rad + 8.0f * KKT_ROUNDOFF * (kkt_abs(slope) + kkt_abs(curve) * size);
            s->term[i][j] = d * (slope + curve * d) - error * size;
            least = kkt_min(least, s->term[i][j]);
        }
        KKT_FOR(KKT_VALUES, int j = 0; j < level->count; ++j) {
            s->term[i][j] -= least;
        }
        s->base = kkt_sum_below(s->base, least);
        path->u[i] = level->span;
    }
    s->sum[0] = 0.0f;
    return 1;
}

/* Call it on reaching a level, before any of its values is tried. */
KKT_INLINE void kkt_open_sphere(const kkt_path *path, kkt_sphere *s, int level) {
    const float *factor = kkt_factor_table + level * (level + 1) / 2;
    float row = 0.0f;
    KKT_FOR(KKT_LEVELS, int j = 0; j < level; ++j) {
        row += factor[j] * s->away[j];
    }
    s->row[level] = row;
#if KKT_LIMITS
    kkt_open_limits(path, &s->limits, s->away, level);
#else
    (void)path;
#endif
}

/* Gives a level its j-th value, and returns the bound. */
KKT_INLINE float kkt_sphere_bound(kkt_sphere *s, int level, int j) {
    const float d = kkt_value_table[kkt_level_table[level].first + j].mid - s->centre[level];
    const float row = s->row[level] + kkt_factor_table[level * (level + 3) / 2] * d;
    const float sure = kkt_max(kkt_abs(row) - kkt_sphere_table[level].rounding, 0.0f);
    float base = s->base;
#if KKT_LIMITS
    base = kkt_sum_below(base, kkt_limits_bound(&s->limits, level, d));
#endif
    s->away[level] = d;
    s->sum[level + 1] = s->sum[level] + (s->term[level][j] + sure * sure);
    return kkt_sum_below(base, s->sum[level + 1] * (1.0f - (KKT_LEVELS + 8) * KKT_ROUNDOFF));
}
