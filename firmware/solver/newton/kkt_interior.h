/* ---- Through the interior -----------------------------------------------------------------------
 * Where many limits bind, or curved ones, a descent creeps along them. A primal-dual interior-point method
 * sees every limit from afar. Its steps cost more, and it cannot start warm. It uses the same sweep, in which
 * each limit acts as a spring.
 */

/* The most stiffness of a row's spring, until it has proved too soft. */
#define KKT_INNER_STIFFNESS 1024.0f
/* A step leaves at least this share of each slack and multiplier. */
#define KKT_LEFT 0.01f
#define KKT_INNER_STEPS 80
#define KKT_STIFFENINGS 6
/* It gives up after so many steps with the gap closed. */
#define KKT_PATIENCE 12
/* A step that aims at no more than this share of the gap is nearly the whole way to the minimum. */
#define KKT_BRISK 0.25f
#define KKT_SLIGHT_DAMPING 0x1p-10f
#define KKT_LEAST_DAMPING (KKT_CONVEX ? 0x1p-20f : 0.0f)

KKT_INLINE float kkt_limited(const kkt_path *path, int n) {
    return n < KKT_SLOTS ? path->rows[n] : path->z[(n - KKT_SLOTS) / KKT_U][KKT_X + (n - KKT_SLOTS) % KKT_U];
}

KKT_INLINE int kkt_has_side(const kkt_limit *limit, int side) { return kkt_abs(limit->edge[side]) < FLT_MAX; }

/* An equality is an upper side with no slack, whose multiplier takes either sign. */
KKT_INLINE int kkt_has_slack(const kkt_limit *limit, int side) { return limit->slack[side] > 0.0f; }

KKT_OUTLINE void kkt_open_limit(kkt_limit *limit, float value, float low, float high, float size, float mu) {
    limit->edge[0] = low < high ? low : -FLT_MAX;
    limit->edge[1] = high;
    KKT_FOR(2, int side = 0; side < 2; ++side) {
        const int slack = low < high && kkt_has_side(limit, side);
        const float room = side ? high - value : value - low;
        limit->slack[side] = slack ? kkt_max(room, kkt_min(size, 0.5f * (high - low))) : 0.0f;
        limit->dual[side] = slack ? mu / limit->slack[side] : 0.0f;
    }
}

KKT_INLINE void kkt_open_limits(const kkt_solver *s, kkt_limit *limits, float mu) {
    KKT_FOR(KKT_STEPS, int k = 0; k < KKT_STEPS; ++k) {
        float low[KKT_U], high[KKT_U];
        KKT_FOR(KKT_ROWS, int r = 0; r < (k + 1 < KKT_STEPS ? KKT_STEP_ROWS : KKT_ROWS); ++r) {
            const kkt_row *row = kkt_row_table + r;
            const int slot = k * KKT_STEP_ROWS + r, imposed = kkt_is_finite(s->shift[slot]);
            kkt_open_limit(limits + slot, s->now->rows[slot], imposed ? row->low + kkt_inset(row) : -FLT_MAX,
                imposed ? row->high - kkt_inset(row) : FLT_MAX, 0x1p19f * row->slop, mu);
            limits[slot].slop = row->slop;
            limits[slot].give = 1.0f / (KKT_INNER_STIFFNESS * row->weight);
        }
        kkt_bounds(s->p, k, low, high);
        KKT_FOR(KKT_U, int input = 0; input < KKT_U; ++input) {
            kkt_limit *limit = limits + KKT_SLOTS + k * KKT_U + input;
            const int free = low[input] < high[input]; /* a sweep holds the others */
            kkt_open_limit(limit, s->now->z[k][KKT_X + input], free ? low[input] : -FLT_MAX,
                free ? high[input] : FLT_MAX, 0x1p-10f * kkt_habit_table[KKT_X + input].size, mu);
            limit->slop = 4.0f * KKT_ROUNDOFF * kkt_habit_table[KKT_X + input].size;
            limit->give = KKT_EMPTY_SUM;
        }
    }
}

/* Newton's equations for one side, with the slack eliminated: the multiplier changes by
 * weight * (the change of the side's value + the stretch). Returns the stretch. */
KKT_INLINE float kkt_stretch(const kkt_limit *limit, int side, float value, float mu, float *weight) {
    const float beyond = side ? value - limit->edge[1] : limit->edge[0] - value;
    const float inverse = kkt_has_slack(limit, side) ? 1.0f / limit->dual[side] : 0.0f;
    *weight = 1.0f / (limit->slack[side] * inverse + limit->give);
    return beyond + mu * inverse;
}

KKT_INLINE void kkt_set_springs(const kkt_solver *s, kkt_limit *limits, float mu) {
    KKT_FOR(KKT_LIMITS, int n = 0; n < KKT_LIMITS; ++n) {
        kkt_limit *limit = limits + n;
        limit->weight = limit->push = KKT_EMPTY_SUM;
        KKT_FOR(2, int side = 0; side < 2; ++side) {
            if (kkt_has_side(limit, side)) {
                float weight;
                const float stretch = kkt_stretch(limit, side, kkt_limited(s->now, n), mu, &weight);
                limit->weight += weight;
                limit->push += side ? weight * stretch : -weight * stretch;
            }
        }
    }
}

KKT_OUTLINE float kkt_dot(const float *a, const float *b, int size) {
    float sum = KKT_EMPTY_SUM;
    KKT_FOR(KKT_Z, int i = 0; i < size; ++i) {
        sum += a[i] * b[i];
    }
    return sum;
}

/* Follows the Newton step to first order. Leaves each limit's change in its `push`, and returns the cost's. */
KKT_OUTLINE float kkt_follow(const kkt_solver *s, kkt_limit *limits) {
    kkt_vector change, gradient, hessian[KKT_Z], model[KKT_ROOM(KKT_X)], rows[KKT_ROOM(KKT_ROWS)];
    float zeros[KKT_ROWS + KKT_Z], slope = 0.0f;
    kkt_clear(hessian, KKT_Z);
    kkt_clear(model, KKT_X);
    KKT_EACH(i, KKT_Z) {
        change[i] = zeros[i] = KKT_EMPTY_SUM;
        KKT_EACH(r, KKT_ROWS) {
            rows[r][i] = zeros[KKT_Z + r] = KKT_EMPTY_SUM;
        }
    }
    KKT_FOR(2 * KKT_STEPS + 1, int turn = 0; turn <= 2 * KKT_STEPS; ++turn) {
        const int part = turn < 2 * KKT_STEPS ? turn % 2 : KKT_FINAL, k = part == KKT_FINAL ? KKT_STEPS - 1 : turn / 2;
        const int size = part == KKT_MOVE ? KKT_Z : KKT_X;
        KKT_EACH(i, KKT_Z) {
            gradient[i] = KKT_EMPTY_SUM;
        }
        KKT_FOR(KKT_U, int input = 0; input < KKT_U && part == KKT_MOVE; ++input) {
            const float *law = s->law[k][input];
            change[KKT_X + input] = law[KKT_Z - 1] + kkt_dot(law, change, KKT_X + input);
            limits[KKT_SLOTS + k * KKT_U + input].push = change[KKT_X + input];
        }
        kkt_differentiate(part, s->p, k, s->now->z[k + (part != KKT_MOVE)], zeros, zeros, gradient, hessian, rows,
            model);
        slope += kkt_dot(gradient, change, size);
        KKT_FOR(KKT_ROWS, int r = 0; r < KKT_ROWS; ++r) {
            if (KKT_PART_OF(r) == part) {
                limits[k * KKT_STEP_ROWS + r].push = kkt_dot(rows[r], change, size);
            }
        }
        if (part == KKT_MOVE) {
            KKT_EACH(a, KKT_X) {
                gradient[a] = kkt_dot(model[a], change, KKT_Z);
            }
            KKT_EACH(a, KKT_X) {
                change[a] = gradient[a];
            }
        }
    }
    return slope;
}

/* The whole step of a side's multiplier, and that of its slack. */
KKT_OUTLINE float kkt_side_step(const kkt_limit *limit, int side, float value, float mu, float *slack) {
    float weight;
    const float stretch = kkt_stretch(limit, side, value, mu, &weight);
    const float dual = weight * (stretch + (side ? limit->push : -limit->push));
    *slack = kkt_has_slack(limit, side)
        ? (mu - limit->slack[side] * (limit->dual[side] + dual)) / limit->dual[side] : 0.0f;
    return dual;
}

typedef struct {
    float primal, dual; /* the shares of a step that keep the slacks and the multipliers positive */
    float effect; /* what it changes to first order, as a cost */
    float residual; /* the most that a row yields in it, in slops */
} kkt_stride;

/* It also leaves the change of each limit's multiplier in its `weight`. */
KKT_INLINE void kkt_measure_stride(const kkt_solver *s, kkt_limit *limits, float mu, float slope, kkt_stride *stride) {
    float primal = 1.0f - KKT_LEFT, dual = 1.0f - KKT_LEFT, effect = 0.0f, residual = 0.0f;
    KKT_FOR(KKT_LIMITS, int n = 0; n < KKT_LIMITS; ++n) {
        kkt_limit *limit = limits + n;
        limit->weight = KKT_EMPTY_SUM;
        KKT_FOR(2, int side = 0; side < 2; ++side) {
            if (kkt_has_side(limit, side)) {
                float slack;
                const float change = kkt_side_step(limit, side, kkt_limited(s->now, n), mu, &slack);
                const float pull = (limit->dual[side] + change) * (side ? limit->push : -limit->push);
                if (kkt_has_slack(limit, side)) {
                    primal = kkt_max(-slack / limit->slack[side], primal);
                    dual = kkt_max(-change / limit->dual[side], dual);
                }
                limit->weight += side ? change : -change;
                slope += pull;
                effect += kkt_abs(pull);
            }
        }
        if (n >= KKT_SLOTS) {
            const float size = kkt_habit_table[KKT_X + (n - KKT_SLOTS) % KKT_U].size + kkt_abs(kkt_limited(s->now, n));
            primal = kkt_max(kkt_abs(limit->push) / (2.0f * size), primal);
        }
        residual = kkt_max(kkt_abs(limit->weight) * limit->give / limit->slop, residual);
    }
    stride->primal = (1.0f - KKT_LEFT) / primal;
    stride->dual = (1.0f - KKT_LEFT) / dual;
    stride->residual = residual;
    stride->effect = effect + kkt_abs(slope);
}

/* What the trial adds to the Lagrangian beyond first order. A step is short enough if that is less than its effect. */
KKT_INLINE float kkt_bending(const kkt_solver *s, const kkt_limit *limits, float share, float slope) {
    float sum = s->trial->cost - s->now->cost - share * slope;
    KKT_FOR(KKT_SLOTS, int n = 0; n < KKT_SLOTS; ++n) {
        const kkt_limit *limit = limits + n;
        if (kkt_has_side(limit, 0) || kkt_has_side(limit, 1)) {
            const float bent = s->trial->rows[n] - s->now->rows[n] - share * limit->push;
            if (!(kkt_abs(bent) <= limit->slop)) {
                sum += (limit->dual[1] - limit->dual[0]) * bent + share * kkt_abs(limit->weight * bent);
            }
        }
    }
    return sum;
}

/* Moves the slacks and multipliers on to the trial. With no share of the step for the slacks, it only raises the
 * multipliers to the size that the step asks for. Returns the mean product of the two. */
KKT_OUTLINE float kkt_advance(const kkt_solver *s, kkt_limit *limits, float mu, float primal, float dual) {
    float sum = 0.0f, count = 0.0f;
    KKT_FOR(KKT_LIMITS, int n = 0; n < KKT_LIMITS; ++n) {
        kkt_limit *limit = limits + n;
        KKT_FOR(2, int side = 0; side < 2; ++side) {
            if (kkt_has_side(limit, side)) {
                float slack;
                const float change = kkt_side_step(limit, side, kkt_limited(s->now, n), mu, &slack);
                if (!kkt_has_slack(limit, side)) {
                    limit->dual[side] += primal * change;
                    continue;
                }
                if (primal == 0.0f) {
                    limit->dual[side] = kkt_max(kkt_abs(limit->dual[side] + change), limit->dual[side]);
                    limit->slack[side] += n < KKT_SLOTS ? kkt_max(-slack - 2.0f * limit->slack[side], 0.0f) : 0.0f;
                } else {
                    const float room = kkt_limited(s->trial, n) - limit->edge[side];
                    limit->slack[side] =
                        kkt_max((side ? -room : room) - limit->slop, limit->slack[side] + primal * slack);
                    limit->dual[side] += dual * change;
                }
                sum += limit->slack[side] * limit->dual[side];
                count += 1.0f;
            }
        }
    }
    return sum / kkt_max(count, 1.0f);
}

/* Multiplies the give of the rows that yield more than so many slops. */
KKT_OUTLINE void kkt_scale_springs(kkt_limit *limits, float slops, float factor) {
    KKT_FOR(KKT_SLOTS, int n = 0; n < KKT_SLOTS; ++n) {
        limits[n].give *= kkt_abs(limits[n].weight) * limits[n].give > slops * limits[n].slop ? factor : 1.0f;
    }
}

KKT_INLINE int kkt_keeps_rows(const kkt_path *path, const kkt_limit *limits) {
    int within = 1;
    KKT_FOR(KKT_SLOTS, int n = 0; n < KKT_SLOTS; ++n) {
        const kkt_limit *limit = limits + n;
        const float low = kkt_has_side(limit, 1) && !kkt_has_slack(limit, 1) ? limit->edge[1] : limit->edge[0];
        within &= !(kkt_max(path->rows[n] - limit->edge[1], low - path->rows[n]) > KKT_MET * limit->slop);
    }
    return within;
}

/* How a way through the interior stands. */
typedef struct {
    float gap; /* the mean product of a slack and its multiplier */
    float centring; /* the share of the gap that the next step aims at */
    float bend, damping; /* as in a descent */
    float residual; /* that of the step before */
    int stalls; /* how many steps have not halved it */
    int softenings;
    int opened; /* the multipliers have their first sizes */
    int calm; /* how many steps in a row found the gap closed */
} kkt_passage;

/* Backtracks from the longest step that the slacks allow. Returns the share that is short enough, or 0. */
KKT_INLINE float kkt_search_inside(kkt_solver *s, const kkt_limit *limits, const kkt_stride *stride, float slope,
    float noise) {
    float share = stride->primal;
    KKT_FOR(KKT_BACKTRACKS, int j = 0; j < KKT_BACKTRACKS; ++j) {
        if (!KKT_AFFORD(s->work, KKT_ROLL_PRICE + KKT_SURVEY_PRICE)) {
            break;
        }
        kkt_roll(s, share);
        if (kkt_bending(s, limits, share, slope) <= 0.8f * share * stride->effect + 2.0f * noise) {
            return share;
        }
        share *= 0.3f;
    }
    return 0.0f;
}

/* Whether rounding errors of the size of their bounds leave the answer within the tolerance, or where the cost
 * is flat, leave that as it is. */
KKT_INLINE int kkt_bears_rounding(kkt_solver *s, kkt_limit *limits, float damping, float tie) {
    if (!KKT_AFFORD(s->work, KKT_SHAKE_PRICE + KKT_SWEEP_PRICE + KKT_ROLL_PRICE + KKT_INNER_PRICE / 4)) {
        return 0;
    }
    kkt_set_springs(s, limits, 0.0f);
    kkt_shake(s);
    if (!kkt_sweep(s, KKT_PROBE, 1.0f, damping) || s->flat > KKT_CONVEX) {
        return 0;
    }
    kkt_roll(s, 1.0f);
    return (s->trial->moved <= KKT_PROBED || s->decrease <= tie) && kkt_is_steady(s);
}

/* One sweep, and the step that it gives. */
KKT_INLINE int kkt_step_inside(kkt_solver *s, kkt_limit *limits, kkt_passage *c, int early) {
    const float noise = 0x1p-21f * s->now->mass + kkt_tuning_table->noise, closed = noise / (float)KKT_LIMITS;
    const float mu = kkt_max(c->centring * c->gap, 0x1p-20f * closed), damping = c->damping;
    const int exact = c->bend == 1.0f && damping == KKT_LEAST_DAMPING && c->centring <= KKT_BRISK && c->gap <= closed;
    float slope, share, moved;
    kkt_stride stride;
    kkt_set_springs(s, limits, mu);
    if (!kkt_sweep(s, KKT_PLAIN, c->bend, damping)) {
        /* In a convex problem, only springs that drown the cost's curvature can make it seem concave. */
        if (KKT_CONVEX && c->calm > 0 && c->softenings++ < KKT_STIFFENINGS) {
            kkt_scale_springs(limits, -1.0f, 4.0f);
            return KKT_GOING;
        }
        c->damping = KKT_CURVED && c->bend == 1.0f && early ? damping : kkt_max(8.0f * damping, KKT_SLIGHT_DAMPING);
        c->bend = early ? 0.0f : 1.0f;
        return KKT_GOING;
    }
    slope = kkt_follow(s, limits);
    kkt_measure_stride(s, limits, mu, slope, &stride);
    if (!c->opened) {
        c->gap = kkt_advance(s, limits, mu, 0.0f, 0.0f);
        c->opened = 1;
        c->centring = 0.3f;
        return KKT_GOING;
    }
    share = kkt_search_inside(s, limits, &stride, slope, noise);
    if (!(share > 0.0f)) {
        c->damping = kkt_max(16.0f * damping, KKT_DAMPING);
        return KKT_GOING;
    }
    c->gap = kkt_advance(s, limits, mu, share, stride.dual);
    kkt_accept(s);
    kkt_set_tolerance(s);
    moved = s->now->moved / share;
    c->calm = c->gap <= closed ? c->calm + (stride.residual <= KKT_MET) : 0;
#if KKT_ROWS
    if (share > 0.3f && stride.residual > kkt_max(0.5f * c->residual, c->gap <= closed ? KKT_MET : 2.0f * KKT_MET)) {
        if (c->stalls > 0 && !kkt_keeps_rows(s->now, limits) && kkt_refute(s)) {
            return KKT_REFUTED;
        }
        kkt_scale_springs(limits, 0.25f * stride.residual, c->stalls++ < KKT_STIFFENINGS ? 0.125f : 1.0f);
    }
#endif
    c->residual = stride.residual;
    c->bend = 1.0f;
    c->centring = kkt_clamp(1.0f - kkt_min(share, stride.dual), 0.22f, 0.9f);
    c->centring *= c->centring;
    c->damping = share < 0.1f * stride.primal ? kkt_max(4.0f * damping, KKT_SLIGHT_DAMPING)
        : damping > KKT_SLIGHT_DAMPING ? 0.25f * damping : KKT_LEAST_DAMPING;
    /* No multiplier may be about to change its sign: that would be a limit which the answer should leave. */
    if (exact && c->calm > 0 && stride.residual <= KKT_MET && stride.dual >= 0.6f && kkt_keeps_rows(s->now, limits)) {
        /* Along a flat valley of a convex cost, the slope is only rounding. */
        const int flat = KKT_CONVEX && 2 * c->calm >= KKT_PATIENCE &&
            s->decrease <= kkt_min(moved * KKT_TOLERANCE, 1.0f) * noise / (float)KKT_STEPS;
        if ((flat || moved <= 2.0f * KKT_STILL) && kkt_bears_rounding(s, limits, damping, flat ? noise : -1.0f)) {
            return KKT_SHARP;
        }
    }
    return c->calm > KKT_PATIENCE || c->stalls > KKT_STIFFENINGS + KKT_PATIENCE ? KKT_LOST : KKT_GOING;
}

/* Takes the present trajectory, which lies inside its bounds, to a minimum or near one, and sets the shifts to
 * suit. Returns KKT_SHARP at a minimum. */
KKT_OUTLINE int kkt_pass_through(kkt_solver *s) {
    kkt_limit limits[KKT_LIMITS];
    kkt_passage c;
    int outcome = KKT_GOING;
    c.gap = 0x1p21f * kkt_noise(s->now) / (float)KKT_LIMITS;
    c.centring = c.bend = 1.0f;
    c.damping = KKT_LEAST_DAMPING;
    c.residual = FLT_MAX;
    c.opened = c.calm = c.stalls = c.softenings = 0;
    kkt_open_limits(s, limits, c.gap);
    s->limits = limits;
    KKT_FOR(KKT_INNER_STEPS, int i = 0; i < KKT_INNER_STEPS && outcome == KKT_GOING; ++i) {
        if (!KKT_AFFORD(s->work, KKT_SWEEP_PRICE + KKT_INNER_PRICE)) {
            break;
        }
        outcome = kkt_step_inside(s, limits, &c, i < 4 * KKT_STRAIGHT_STEPS);
    }
    s->limits = 0;
    KKT_FOR(KKT_SLOTS, int n = 0; n < KKT_SLOTS; ++n) {
        const int r = n < KKT_STEPS * KKT_STEP_ROWS ? n % KKT_ROOM(KKT_STEP_ROWS) : n - (KKT_STEPS - 1) * KKT_STEP_ROWS;
        const float shift = (limits[n].dual[1] - limits[n].dual[0]) / (s->stiffness * kkt_row_table[r].weight);
        s->shift[n] += c.calm > 0 && kkt_is_finite(shift) ? shift : 0.0f;
    }
    /* The same trajectory, with the penalties of these shifts. */
    kkt_clear_laws(s);
    kkt_roll(s, 1.0f);
    kkt_accept(s);
    return outcome;
}
