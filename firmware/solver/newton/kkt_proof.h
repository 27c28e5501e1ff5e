/* ---- Proving that a local minimum is global -----------------------------------------------------
 * Let z + d be any feasible trajectory. Its cost exceeds that of z by exactly
 *
 *     the sum over the steps of  d'Md + r.d + multipliers.slacks,     where the next d of the states is S d.
 *
 * S is the model's secant slope, M is the second-order remainder of the Lagrangian, and r is its gradient,
 * which rounding keeps from being zero. Both matrices are enclosed over a tube that holds every trajectory
 * that is as cheap as z. A Riccati recursion then bounds the sum from below, for the worst M and S. If each
 * of its pivots is positive, a cheaper trajectory can only be a near neighbour of z, and there the Newton
 * step has found the minimum.
 */

/* Adds the middle of M to `curvature` and its radius to `doubt`, for changes d from z within the given
 * balls. Writes the middle and the radius of S, and the gradients of the affine rows. */
KKT_MODEL void kkt_enclose(int part, const float *p, int k, const float *z, const kkt_ball *d, const float *y,
    const float *costate, kkt_vector *curvature, kkt_vector *doubt, kkt_vector *model, kkt_vector *spread,
    kkt_vector *rows);

/* Each matrix of the recursion is lowered by this share of its terms, which is far more than they round. */
#define KKT_MARGIN 0x1p-15f
/* Beyond this share of an entry's size, r.d is outweighed by a square that the recursion pays for. */
#define KKT_NEIGHBOUR 0x1p-7f
/* The tube holds trajectories that are dearer by this share of the cost's terms. */
#define KKT_HEADROOM 0x1p-10f

/* Adds a lower bound of a part's M and of its rows' slacks. Writes the changes that its box allows. */
KKT_INLINE void kkt_add_remainder(const kkt_solver *s, int part, int k, const kkt_box *box, const float *balance,
    kkt_ball *d, kkt_vector *curvature, kkt_vector *model, kkt_vector *spread, kkt_vector *rows) {
    const int size = part == KKT_MOVE ? KKT_Z : KKT_X;
    const float *z = s->now->z[k + (part != KKT_MOVE)];
    float y[KKT_ROOM(KKT_ROWS)];
    kkt_vector doubt[KKT_Z];
    KKT_UP_TO(i, size - 1, KKT_Z) {
        const float below = kkt_min(box->low[i] - z[i], 0.0f), above = kkt_max(box->high[i] - z[i], 0.0f);
        d[i] = kkt_ball_of(0.5f * (above + below), (0.5f + 0x1p-20f) * (above - below));
    }
    kkt_clear(doubt, size);
    kkt_multipliers(s, part, k, y);
    kkt_enclose(part, s->p, k, z, d, y, s->costate[k], curvature, doubt, model, spread, rows);
    KKT_UP_TO(i, size - 1, KKT_Z) {
        KKT_UP_TO(j, i, KKT_Z) {
            if (j == i) {
                curvature[i][i] -= doubt[i][i];
            } else if (doubt[i][j] != 0.0f) {
                /* 2 |a b| <= t a^2 + b^2 / t */
                curvature[i][i] -= doubt[i][j] * (balance[j] / balance[i]);
                curvature[j][j] -= doubt[i][j] * (balance[i] / balance[j]);
            }
        }
    }
    /* A slack of at most w is at least slack^2 / w. That of an equality is zero, so any multiple will do. */
    KKT_EACH(r, KKT_ROWS) {
        const kkt_row *row = kkt_row_table + r;
        if (KKT_PART_OF(r) == part && row->affine && row->low < row->high && y[r] != 0.0f) {
            float width = 0.0f, centre = 0.0f;
            KKT_UP_TO(i, size - 1, KKT_Z) {
                if (rows[r][i] != 0.0f) {
                    centre += rows[r][i] * d[i].mid;
                    width += kkt_abs(rows[r][i]) * d[i].rad;
                }
            }
            width = kkt_min(width + (y[r] > 0.0f ? -centre : centre), row->high - row->low) + 4.0f * row->slop;
            kkt_add_square(curvature, size, kkt_min(0.99f * kkt_abs(y[r]) / width, 64.0f * row->weight), rows[r]);
        } else if (KKT_PART_OF(r) == part && row->affine && !(row->low < row->high) &&
                   kkt_is_finite(s->shift[k * KKT_STEP_ROWS + r])) {
            kkt_add_square(curvature, size, 64.0f * row->weight, rows[r]);
        }
    }
}

/* Takes the worst change of next state a, which the spread of S allows, out of the cost to go. With e that
 * change, tau * (e^2 - its bound) is never positive, so it may be added for any tau. Returns 0 if e wins. */
KKT_INLINE int kkt_give_way(int a, const float *spread, const float *balance, float caution, int first,
    kkt_vector *value, kkt_vector *curvature) {
    float reach = KKT_EMPTY_SUM, leverage = KKT_EMPTY_SUM, tau, pivot, inverse;
    kkt_vector column;
    KKT_EACH(j, KKT_Z) {
        if (KKT_LINKED(a, j) && (j >= KKT_X || !first)) {
            reach += spread[j] * balance[j];
        }
    }
    if (reach == 0.0f) {
        return 1;
    }
    KKT_EACH(b, KKT_X) {
        column[b] = a > b ? value[a][b] : value[b][a];
        leverage += kkt_abs(column[b]) * balance[b];
    }
    leverage = caution * leverage / reach + KKT_UNDERFLOW;
    tau = kkt_max(leverage - value[a][a], 0.1f * leverage);
    pivot = (1.0f - KKT_MARGIN) * tau + value[a][a];
    inverse = -1.0f / pivot;
    kkt_add_square(value, KKT_X, inverse, column);
    KKT_EACH(b, KKT_X) {
        value[b][b] += KKT_MARGIN * (inverse * column[b] * column[b]);
    }
    KKT_EACH(j, KKT_Z) {
        if (KKT_LINKED(a, j)) {
            curvature[j][j] -= tau * reach * spread[j] * ((1.0f + KKT_MARGIN) / balance[j]);
        }
    }
    return pivot > 0.0f;
}

/* Lowers the diagonal by a share of the magnitudes that went into each row, as in Gershgorin's theorem. That
 * covers the rounding of this step's products and eliminations, and of the model's constant slopes. */
KKT_INLINE void kkt_allow_for_rounding(kkt_vector *value, kkt_vector *model, const float *balance,
    kkt_vector *curvature) {
    kkt_vector spans, masses;
    KKT_EACH(a, KKT_X) {
        spans[a] = KKT_EMPTY_SUM;
        KKT_EACH(j, KKT_Z) {
            if (KKT_LINKED(a, j)) {
                spans[a] += kkt_abs(model[a][j]) * balance[j];
            }
        }
    }
    KKT_EACH(a, KKT_X) {
        masses[a] = KKT_EMPTY_SUM;
        KKT_EACH(b, KKT_X) {
            masses[a] += kkt_abs(a > b ? value[a][b] : value[b][a]) * spans[b];
        }
    }
    KKT_EACH(j, KKT_Z) {
        float mass = KKT_EMPTY_SUM;
        KKT_EACH(i, KKT_Z) {
            mass += kkt_abs(i > j ? curvature[i][j] : curvature[j][i]) * balance[i];
            if (i < KKT_X && KKT_LINKED(i, j)) {
                mass += kkt_abs(model[i][j]) * masses[i];
            }
        }
        curvature[j][j] -= mass * (KKT_MARGIN / balance[j]);
    }
}

KKT_OUTLINE int kkt_is_convex_in(const kkt_solver *s, const kkt_box *tube, float caution) {
    kkt_vector value[KKT_ROOM(KKT_X)], curvature[KKT_Z], model[KKT_ROOM(KKT_X)], spread[KKT_ROOM(KKT_X)];
    kkt_vector rows[KKT_ROOM(KKT_ROWS)], balance;
    kkt_ball d[KKT_Z];
    kkt_clear(value, KKT_X);
    kkt_clear(model, KKT_X);
    kkt_clear(spread, KKT_X);
    KKT_EACH(i, KKT_Z) {
        balance[i] = kkt_habit_table[i].balance;
        KKT_EACH(r, KKT_ROWS) {
            rows[r][i] = KKT_EMPTY_SUM;
        }
    }
    kkt_add_remainder(s, KKT_FINAL, KKT_STEPS - 1, tube + KKT_STEPS, balance, d, value, model, spread, rows);
    KKT_FOR(KKT_STEPS, int k = KKT_STEPS - 1; k >= 0; --k) {
        const float *z = s->now->z[k];
        float low[KKT_U], high[KKT_U];
        kkt_add_remainder(s, KKT_ARRIVAL, k, tube + k + 1, balance, d, value, model, spread, rows);
        KKT_EACH(a, KKT_X) {
            value[a][a] -= s->tilt[k + 1][a] * (2.0f / KKT_NEIGHBOUR / kkt_habit_table[a].size);
        }
        kkt_clear(curvature, KKT_Z);
        kkt_add_remainder(s, KKT_MOVE, k, tube + k, balance, d, curvature, model, spread, rows);
        KKT_EACH(a, KKT_X) {
            if ((KKT_BENT >> a % 32 & 1u) && !kkt_give_way(a, spread[a], balance, caution, k == 0, value, curvature)) {
                return 0;
            }
        }
        kkt_pull_back(value, model, curvature);
        kkt_allow_for_rounding(value, model, balance, curvature);
        kkt_bounds(s->p, k, low, high);
        KKT_EACH(n, KKT_U) {
            const int input = KKT_U - 1 - n, j = KKT_X + input;
            const float pull = s->pull[k][input], error = 2.0f * s->tilt[k][j];
            const int held = pull > error ? z[j] <= low[input] : pull < -error && z[j] >= high[input];
            float pivot = curvature[j][j];
            if (!(low[input] < high[input])) {
                continue;
            }
            if (held) {
                pivot += 0.99f * (kkt_abs(pull) - error) / (2.0f * d[j].rad + KKT_UNDERFLOW);
            } else {
                pivot -= (kkt_abs(pull) + error) * (1.0f / KKT_NEIGHBOUR / kkt_habit_table[j].size);
            }
            if (!(pivot > 0.0f)) {
                return 0;
            }
            kkt_add_square(curvature, j, -1.0f / pivot, curvature[j]);
        }
        KKT_EACH(a, KKT_X) {
            KKT_UP_TO(b, a, KKT_X) {
                value[a][b] = curvature[a][b];
            }
        }
    }
    return 1;
}

#if KKT_REST
/* The least of the rest of a part's cost over a box. It is NaN if the weight of a square is negative. */
KKT_MODEL float kkt_least_rest(int part, const float *p, int k, const kkt_ball *range);

KKT_INLINE float kkt_rest_in(const kkt_solver *s, int part, int k, const kkt_box *box) {
    kkt_ball range[KKT_Z];
    kkt_range_of(box, range);
    return kkt_least_rest(part, s->p, k, range);
}
#endif

/* Whether the present trajectory, which has just been probed, is the global minimum. */
KKT_OUTLINE int kkt_prove(kkt_solver *s) {
    kkt_box tube[KKT_STEPS + 1];
    float spare = s->now->cost + KKT_HEADROOM * (s->now->mass + s->now->penalty) + 4.0f * s->cost_error;
    if (!KKT_AFFORD(s->work, KKT_OPENING_PRICE)) {
        return 0;
    }
    kkt_open_tube(s, tube);
#if KKT_REST
    (void)kkt_narrow_tube(s, tube, KKT_INFINITY);
    KKT_FOR(KKT_STEPS, int k = 0; k < KKT_STEPS; ++k) {
        float rest = kkt_rest_in(s, KKT_MOVE, k, tube + k);
        spare += KKT_HEADROOM * kkt_abs(rest) - rest;
        rest = kkt_rest_in(s, KKT_ARRIVAL, k, tube + k + 1);
        spare += KKT_HEADROOM * kkt_abs(rest) - rest;
        rest = k == 0 ? kkt_rest_in(s, KKT_FINAL, KKT_STEPS - 1, tube + KKT_STEPS) : 0.0f;
        spare += KKT_HEADROOM * kkt_abs(rest) - rest;
        spare -= tube[k].floor[0] + tube[k + 1].floor[1];
    }
    spare -= tube[KKT_STEPS].floor[0];
#endif
    KKT_FOR(KKT_PROOFS, int i = 0; i < KKT_PROOFS; ++i) {
        const float caution = kkt_tuning_table->caution[i];
        if (caution == 0.0f || !KKT_AFFORD(s->work, KKT_PROOF_PRICE)) {
            break;
        }
        spare = kkt_narrow_tube(s, tube, spare);
        if (kkt_is_convex_in(s, tube, caution)) {
            return 1;
        }
    }
    return 0;
}
