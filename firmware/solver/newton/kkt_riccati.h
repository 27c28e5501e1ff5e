/* ---- One Newton step ----------------------------------------------------------------------------
 * A sweep goes backward and minimises the quadratic model over one input at a time, within its bounds:
 * the Riccati recursion. That gives each input as a linear law. A rollout then steps the true model
 * forward under those laws, so every trajectory obeys the model and the bounds, and an unstable plant
 * stays under feedback. This is differential dynamic programming.
 */
enum {
    KKT_PLAIN,
    KKT_GUESSED, /* the trajectory is a guess, and has defects */
    KKT_PROBE, /* defects and tilts of the size of rounding show how far that moves the answer */
    KKT_KICK, /* an input in which the cost is flat or concave is pushed away */
    KKT_KICK_BACK /* the other way, where its slope is only rounding */
};

/* A curvature that has cancelled to this share of itself is rounding. The same goes for a gradient. */
#define KKT_FLAT 0x1p-20f
/* A kick, as a share of the input's size. */
#define KKT_KICK_SIZE 0x1p-3f

/* With P the Hessian in the next states, adds model' * P * model to the Hessian in z. */
KKT_INLINE void kkt_pull_back(kkt_vector *next, kkt_vector *model, kkt_vector *hessian) {
    KKT_EACH(i, KKT_Z) {
        float column[KKT_ROOM(KKT_X)];
        KKT_EACH(a, KKT_X) {
            column[a] = KKT_EMPTY_SUM;
            KKT_EACH(b, KKT_X) {
                if (KKT_LINKED(b, i)) {
                    column[a] += (a > b ? next[a][b] : next[b][a]) * model[b][i];
                }
            }
        }
        KKT_UP_TO(j, i, KKT_Z) {
            float sum = hessian[i][j];
            KKT_EACH(a, KKT_X) {
                if (KKT_LINKED(a, j)) {
                    sum += model[a][j] * column[a];
                }
            }
            hessian[i][j] = sum;
        }
    }
}

KKT_INLINE void kkt_clear(kkt_vector *matrix, int rows) {
    KKT_UP_TO(i, rows - 1, KKT_Z) {
        KKT_EACH(j, KKT_Z) {
            matrix[i][j] = KKT_EMPTY_SUM;
        }
    }
}

/* Adds weight * vector * vector' to the leading block of a symmetric matrix. */
KKT_INLINE void kkt_add_square(kkt_vector *matrix, int size, float weight, const float *vector) {
    KKT_UP_TO(i, size - 1, KKT_Z) {
        const float scaled = weight * vector[i];
        KKT_UP_TO(j, i, KKT_Z) {
            matrix[i][j] += scaled * vector[j];
        }
    }
}

/* Adds the derivatives of a part's cost and penalties. */
KKT_INLINE void kkt_add_part(const kkt_solver *s, int part, int k, const float *costate, float *gradient,
    kkt_vector *hessian, kkt_vector *rows, kkt_vector *model) {
    const kkt_limit *limits = KKT_INTERIOR ? s->limits : 0;
    const int size = part == KKT_MOVE ? KKT_Z : KKT_X;
    float y[KKT_ROOM(KKT_ROWS)];
    kkt_multipliers(s, part, k, y);
    kkt_differentiate(part, s->p, k, s->now->z[k + (part != KKT_MOVE)], y, costate, gradient, hessian, rows, model);
    KKT_EACH(r, KKT_ROWS) {
        if (KKT_PART_OF(r) == part) {
            const kkt_row *row = kkt_row_table + r;
            const int slot = k * KKT_STEP_ROWS + r;
            const int acts = limits ? limits[slot].weight != 0.0f
                : row->low < row->high ? y[r] != 0.0f : kkt_is_finite(s->shift[slot]);
            if (acts) {
                kkt_add_square(hessian, size, limits ? limits[slot].weight : s->stiffness * row->weight, rows[r]);
                KKT_UP_TO(i, limits ? size - 1 : -1, KKT_Z) {
                    gradient[i] += limits[slot].push * rows[r][i];
                }
            }
        }
    }
}

/* The change of an input in which the model has no clear minimum, given the room below and above it.
 * It is NaN where the model is concave, unless the input is kicked or a bound holds it. */
KKT_OUTLINE float kkt_flat_change(kkt_solver *s, int mode, const kkt_habit *habit, float slope, float curvature,
    float least, float below, float above) {
    const float noise = least * habit->size;
    if (!(below < above) || (below >= 0.0f && slope > noise) || (above <= 0.0f && slope < -noise)) {
        return 0.0f;
    }
    if (mode >= KKT_KICK) {
        const int down = above <= 0.0f ||
            (below < 0.0f && (kkt_abs(slope) > noise ? slope > 0.0f : mode == KKT_KICK_BACK));
        return kkt_clamp((down ? -KKT_KICK_SIZE : KKT_KICK_SIZE) * habit->size, below, above);
    }
    if (!(curvature >= -least)) {
        return kkt_nan();
    }
    if (kkt_abs(slope) <= noise) {
        s->flat = 1;
        return 0.0f;
    }
    return slope > 0.0f ? kkt_max(below, -2.0f * habit->size) : kkt_min(above, 2.0f * habit->size);
}

/* Finds the Newton step. `bend` is 1 for the exact Hessian, and 0 to leave out the model's curvature, as
 * Gauss-Newton does. Returns 0 if the quadratic model has no minimum. */
KKT_OUTLINE int kkt_sweep(kkt_solver *s, int mode, float bend, float damping) {
    kkt_vector value[KKT_ROOM(KKT_X)], hessian[KKT_Z], model[KKT_ROOM(KKT_X)], rows[KKT_ROOM(KKT_ROWS)];
    kkt_vector slope, gradient, bent; /* slope and value are the gradient and Hessian of the cost to go */
    float peak[KKT_U]; /* the largest curvature in each input, before any has cancelled */
    float decrease = 0.0f;
    s->flat = 0;
    kkt_clear(value, KKT_X);
    kkt_clear(model, KKT_X);
    KKT_EACH(i, KKT_Z) {
        slope[i] = bent[i] = KKT_EMPTY_SUM;
        KKT_EACH(r, KKT_ROWS) {
            rows[r][i] = KKT_EMPTY_SUM;
        }
    }
    KKT_EACH(input, KKT_U) {
        peak[input] = KKT_EMPTY_SUM;
    }
    kkt_add_part(s, KKT_FINAL, KKT_STEPS - 1, bent, slope, value, rows, model);
    KKT_FOR(KKT_STEPS, int k = KKT_STEPS - 1; k >= 0; --k) {
        const float *z = s->now->z[k];
        float low[KKT_U], high[KKT_U], before[KKT_ROOM(KKT_X)];
        kkt_add_part(s, KKT_ARRIVAL, k, bent, slope, value, rows, model);
        if (mode == KKT_GUESSED || mode == KKT_PROBE) {
            KKT_EACH(a, KKT_X) {
                float push = KKT_EMPTY_SUM;
                KKT_EACH(b, KKT_X) {
                    push += (a > b ? value[a][b] : value[b][a]) * s->defect[k][b];
                }
                slope[a] += push;
                s->tilt[k + 1][a] += kkt_abs(push);
            }
        }
        KKT_EACH(a, KKT_X) {
            s->costate[k][a] = slope[a];
            bent[a] = bend * slope[a];
        }
        kkt_clear(hessian, KKT_Z);
        KKT_EACH(i, KKT_Z) {
            gradient[i] = KKT_EMPTY_SUM;
        }
        kkt_add_part(s, KKT_MOVE, k, bent, gradient, hessian, rows, model);
        kkt_pull_back(value, model, hessian);
        KKT_EACH(i, KKT_Z) {
            KKT_EACH(a, KKT_X) {
                if (KKT_LINKED(a, i)) {
                    gradient[i] += model[a][i] * slope[a];
                }
            }
        }
        if (mode == KKT_PROBE) {
            KKT_EACH(i, KKT_Z) {
                *(i < KKT_X ? before + i : s->pull[k] + (i - KKT_X)) = gradient[i];
                /* An input's tilt adds to what is left of its gradient, so that it cannot hide that. */
                gradient[i] += i < KKT_X ? s->tilt[k][i] : kkt_with_sign_of(s->tilt[k][i], gradient[i]);
                s->tilt[k][i] = kkt_abs(s->tilt[k][i]);
            }
        }
        kkt_bounds(s->p, k, low, high);
        KKT_EACH(input, KKT_U) {
            const int j = KKT_X + input;
            peak[input] = kkt_max(peak[input], hessian[j][j]);
            if (KKT_INTERIOR && s->limits && low[input] < high[input]) {
                const kkt_limit *limit = s->limits + KKT_SLOTS + k * KKT_U + input;
                gradient[j] += limit->dual[1] - limit->dual[0] + limit->push;
                hessian[j][j] += limit->weight;
                low[input] = -FLT_MAX;
                high[input] = FLT_MAX;
            }
        }
        KKT_EACH(n, KKT_U) {
            const int input = KKT_U - 1 - n, j = KKT_X + input;
            const kkt_habit *habit = kkt_habit_table + j;
            const float curvature = hessian[j][j] + damping * habit->curvature;
            const float below = low[input] - z[j], above = high[input] - z[j];
            float *law = s->law[k][input], change, inverse = 0.0f;
            int free = 0;
            if (curvature > KKT_FLAT * habit->curvature || curvature > KKT_FLAT * peak[input] + KKT_UNDERFLOW) {
                inverse = -1.0f / curvature;
                change = gradient[j] * inverse;
                free = KKT_BOUNDED ? change > below && change < above && !s->blocked[k][input] : 1;
            } else {
                const float least = KKT_FLAT * kkt_min(peak[input], habit->curvature) + KKT_UNDERFLOW;
                change = kkt_flat_change(s, mode, habit, gradient[j], curvature, least, below, above);
                if (!kkt_is_finite(change)) {
                    return 0;
                }
            }
            if (free) {
                KKT_UP_TO(i, j - 1, KKT_Z) {
                    const float gain = law[i] = hessian[j][i] * inverse;
                    gradient[i] += gain * gradient[j];
                    KKT_UP_TO(l, i, KKT_Z) {
                        hessian[i][l] += gain * hessian[j][l];
                    }
                }
                decrease -= 0.5f * change * gradient[j];
                law[KKT_Z - 1] = change;
            } else {
                change = KKT_BOUNDED && s->blocked[k][input] ? 0.0f : kkt_clamp(change, below, above);
                KKT_UP_TO(i, j - 1, KKT_Z) {
                    law[i] = KKT_EMPTY_SUM;
                    gradient[i] += hessian[j][i] * change;
                }
                decrease -= change * (gradient[j] + 0.5f * curvature * change);
                law[KKT_Z - 1] = change * (1.0f + 0x1p-20f); /* so that it lands on its bound */
            }
        }
        KKT_EACH(a, KKT_X) {
            slope[a] = gradient[a];
            KKT_UP_TO(b, a, KKT_X) {
                value[a][b] = hessian[a][b];
            }
        }
        if (mode == KKT_PROBE) {
            KKT_EACH(a, KKT_X) {
                s->tilt[k][a] += kkt_abs(slope[a] - before[a]);
            }
        }
    }
    s->decrease = decrease;
    return kkt_is_finite(decrease);
}

/* Evaluates a part, adds its penalties to the totals, and returns its cost. */
KKT_INLINE float kkt_charge(const kkt_solver *s, kkt_path *path, int part, int k, const float *z, float *next,
    float *penalty, int *pressed) {
    float *rows = path->rows + k * KKT_STEP_ROWS;
    float cost = kkt_evaluate(part, s->p, k, z, rows, next);
    KKT_EACH(r, KKT_ROWS) {
        if (KKT_PART_OF(r) == part) {
            const float shift = s->shift[k * KKT_STEP_ROWS + r];
            const float excess = kkt_excess(kkt_row_table + r, rows[r], shift);
            if (excess != 0.0f) {
                *penalty += kkt_row_table[r].weight * excess * excess;
                ++*pressed;
            }
            if (!kkt_row_table[r].affine && !kkt_is_finite(rows[r]) && kkt_is_finite(shift)) {
                cost = kkt_nan();
            }
        }
    }
    return cost;
}

/* Makes the trial trajectory, with this share of the Newton step. */
KKT_OUTLINE void kkt_roll(kkt_solver *s, float share) {
    kkt_path *trial = s->trial;
    kkt_vector z, change;
    float cost = 0.0f, mass = 0.0f, penalty = 0.0f, moved = 0.0f, unused = 0.0f;
    int pressed = 0;
    KKT_EACH(a, KKT_X) {
        z[a] = s->first[a];
    }
    KKT_FOR(KKT_STEPS, int k = 0; k < KKT_STEPS; ++k) {
        const float *from = s->now->z[k];
        float low[KKT_U], high[KKT_U], next[KKT_ROOM(KKT_X)], spent;
        kkt_bounds(s->p, k, low, high);
        KKT_EACH(a, KKT_X) {
            change[a] = z[a] - from[a];
        }
        KKT_EACH(input, KKT_U) {
            const int j = KKT_X + input;
            const float *law = s->law[k][input];
            float wish = share * law[KKT_Z - 1];
            KKT_UP_TO(i, j - 1, KKT_Z) {
                wish += law[i] * change[i];
            }
            moved = kkt_max(moved, kkt_abs(wish) * s->fineness[input]);
            wish += from[j];
            if (KKT_INTERIOR && s->margin > 0.0f) {
                const float reach = 2.0f * kkt_habit_table[j].size;
                const float inset = s->margin * kkt_min(high[input] - low[input], reach);
                wish = kkt_clamp(wish, from[j] - reach, from[j] + reach);
                wish = kkt_clamp(wish, low[input] + inset, high[input] - inset);
            }
            z[j] = KKT_BOUNDED ? kkt_clamp(wish, low[input], high[input]) : wish;
            change[j] = z[j] - from[j];
            if (KKT_BOUNDED && !(KKT_INTERIOR && s->limits) && share < 1.0f && change[j] == 0.0f && wish != from[j]) {
                s->blocked[k][input] = 1;
            }
        }
        KKT_EACH(i, KKT_Z) {
            trial->z[k][i] = z[i];
        }
        spent = kkt_charge(s, trial, KKT_MOVE, k, z, next, &penalty, &pressed);
        KKT_EACH(a, KKT_X) {
            z[a] = next[a];
        }
        spent += kkt_charge(s, trial, KKT_ARRIVAL, k, z, &unused, &penalty, &pressed);
        cost += spent;
        mass += kkt_abs(spent);
    }
    KKT_EACH(i, KKT_Z) {
        trial->z[KKT_STEPS][i] = z[i];
    }
    {
        const float spent = kkt_charge(s, trial, KKT_FINAL, KKT_STEPS - 1, z, &unused, &penalty, &pressed);
        /* A state that is no longer finite may be in no term of the cost. */
        KKT_EACH(a, KKT_X) {
            cost += z[a] - z[a];
        }
        trial->cost = cost + spent;
        trial->mass = mass + kkt_abs(spent);
    }
    trial->penalty = 0.5f * s->stiffness * penalty;
    trial->pressed = pressed;
    trial->moved = moved;
}

/* A rollout then takes the inputs of the present trajectory as they are. */
KKT_OUTLINE void kkt_clear_laws(kkt_solver *s) {
    KKT_FOR(KKT_STEPS, int k = 0; k < KKT_STEPS; ++k) {
        kkt_clear(s->law[k], KKT_U);
    }
}

KKT_INLINE void kkt_accept(kkt_solver *s) {
    kkt_path *before = s->now;
    s->now = s->trial;
    s->trial = before;
}

/* Readies a probe: each rounding error at its bound, with a sign that follows no pattern of the problem. Nor is
 * it that of the probe before, whose step may have led to just where those errors cancel. */
KKT_OUTLINE void kkt_shake(kkt_solver *s) {
    uint32_t signs = s->signs;
    float y[KKT_ROOM(KKT_ROWS)], error;
    kkt_vector gradient;
    KKT_EACH(i, KKT_Z) {
        gradient[i] = KKT_EMPTY_SUM;
    }
    kkt_multipliers(s, KKT_FINAL, KKT_STEPS - 1, y);
    error = kkt_roundings(KKT_FINAL, s->p, KKT_STEPS - 1, s->now->z[KKT_STEPS], y, y, gradient, y);
    KKT_FOR(KKT_STEPS, int k = KKT_STEPS - 1; k >= 0; --k) {
        float next[KKT_ROOM(KKT_X)];
        signs = signs * 1664525u + 1013904223u;
        kkt_multipliers(s, KKT_ARRIVAL, k, y);
        error += kkt_roundings(KKT_ARRIVAL, s->p, k, s->now->z[k + 1], y, y, gradient, next);
        KKT_EACH(i, KKT_Z) {
            if (i < KKT_X) {
                const uint32_t sign = k + 1 < KKT_STEPS ? signs << i % 8 & 0x80000000u : 0u;
                s->tilt[k + 1][i] = kkt_float_of(kkt_bits_of(gradient[i]) ^ sign);
            }
            gradient[i] = KKT_EMPTY_SUM;
        }
        kkt_multipliers(s, KKT_MOVE, k, y);
        error += kkt_roundings(KKT_MOVE, s->p, k, s->now->z[k], y, s->costate[k], gradient, next);
        KKT_EACH(i, KKT_Z) {
            if (i < KKT_X) {
                const uint32_t sign = signs << (8 + i % 13) & 0x80000000u;
                s->defect[k][i] = kkt_float_of(kkt_bits_of(next[i]) ^ sign);
                error += next[i] * kkt_abs(s->costate[k][i]);
            } else {
                s->tilt[k][i] = gradient[i];
            }
        }
    }
    KKT_EACH(a, KKT_X) {
        s->tilt[0][a] = KKT_EMPTY_SUM;
    }
    s->signs = signs;
    s->cost_error = error + (float)KKT_STEPS * KKT_ROUNDOFF * s->now->mass;
}
