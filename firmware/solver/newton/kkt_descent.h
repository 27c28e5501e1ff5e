/* ---- From a guess to a local minimum ------------------------------------------------------------
 * Newton steps with a line search. Rows are met by the method of multipliers: a quadratic penalty,
 * whose shifts move until each row is met exactly. So the penalty need not be stiff, which single
 * precision could not bear.
 */
enum {
    KKT_LOST, /* no feasible point */
    KKT_FEASIBLE, /* but not known to be a minimum */
    KKT_SETTLED, /* a local minimum: the Hessian is positive, and the Newton step is far within the tolerance */
    KKT_SHARP, /* and rounding errors of the size of their bounds leave it so */
    KKT_REFUTED /* no point at all is feasible */
};

/* Changes of an input, in tolerances. After a step under NEAR the next should be far under 1. A step under
 * STILL has arrived even where Newton's method converges slowly, as at the minimum of x^6. */
#define KKT_NEAR (0x1p-7f / KKT_TOLERANCE)
#define KKT_PROBED 0.4f
#define KKT_STILL 0.125f
#define KKT_BACKTRACKS 6
/* Penalties grow to this many times their first stiffness. Beyond it they drown the cost's curvature. */
#define KKT_STIFFEST 0x1p14f

#if KKT_ROWS
KKT_OUTLINE int kkt_refute(kkt_solver *s);

/* How the rows stand on the present trajectory. */
typedef struct {
    float broken; /* the most that one is beyond the aim, in slops */
    float residual; /* the same, or short of the aim while it has a multiplier */
    float gain; /* what moving the shifts would add to the penalised cost */
} kkt_standing;

KKT_INLINE int kkt_row_of(int slot) {
    return slot < KKT_STEPS * KKT_STEP_ROWS ? slot % KKT_ROOM(KKT_STEP_ROWS) : slot - (KKT_STEPS - 1) * KKT_STEP_ROWS;
}

KKT_OUTLINE void kkt_survey(const kkt_solver *s, kkt_standing *standing) {
    standing->broken = standing->residual = standing->gain = 0.0f;
    KKT_FOR(KKT_SLOTS, int slot = 0; slot < KKT_SLOTS; ++slot) {
        const kkt_row *row = kkt_row_table + kkt_row_of(slot);
        const float value = s->now->rows[slot], shift = s->shift[slot];
        if (kkt_is_finite(shift) && (shift != 0.0f || !(value < row->high - row->slop && value > row->low + row->slop))) {
            const float change = kkt_excess(row, value, shift) - shift, scale = 1.0f / row->slop;
            standing->broken = kkt_max(standing->broken, kkt_abs(kkt_excess(row, value, 0.0f)) * scale);
            standing->residual = kkt_max(standing->residual, kkt_abs(change) * scale);
            standing->gain += 0.5f * s->stiffness * row->weight * change * change;
        }
    }
}

/* Takes the present multipliers as the new estimates, and stiffens the penalties by a factor. */
KKT_OUTLINE void kkt_move_shifts(kkt_solver *s, float factor) {
    float penalty = 0.0f;
    const float inverse = 1.0f / factor;
    s->stiffness *= factor;
    s->now->pressed = 0;
    KKT_FOR(KKT_SLOTS, int slot = 0; slot < KKT_SLOTS; ++slot) {
        const kkt_row *row = kkt_row_table + kkt_row_of(slot);
        const float value = s->now->rows[slot], shift = s->shift[slot];
        if (kkt_is_finite(shift) && (shift != 0.0f || !(value < row->high - row->slop && value > row->low + row->slop))) {
            const float moved = s->shift[slot] = inverse * kkt_excess(row, value, shift);
            const float excess = kkt_excess(row, value, moved);
            penalty += row->weight * excess * excess;
            s->now->pressed += excess != 0.0f;
        }
    }
    s->now->penalty = 0.5f * s->stiffness * penalty;
}
#endif

/* Sets the tolerance by the size of the present inputs. An input that is small beside the others is still
 * held to a hundredth of its own size. */
KKT_OUTLINE void kkt_set_tolerance(kkt_solver *s) {
    float own[KKT_U], size = kkt_tuning_table->typical;
    KKT_EACH(input, KKT_U) {
        uint32_t largest = kkt_bits_of(0.0f); /* the bits of magnitudes are in their order */
        KKT_FOR(KKT_STEPS, int k = 0; k < KKT_STEPS; ++k) {
            const uint32_t bits = kkt_bits_of(s->now->z[k][KKT_X + input]) & 0x7fffffffu;
            largest = bits > largest ? bits : largest;
        }
        own[input] = kkt_float_of(largest);
        size = kkt_max(size, own[input]);
    }
    KKT_EACH(input, KKT_U) {
        const float least = 0.01f * kkt_max(own[input], kkt_habit_table[KKT_X + input].size);
        s->fineness[input] = 1.0f / kkt_min(KKT_TOLERANCE * size, least);
    }
}

KKT_OUTLINE void kkt_unblock(kkt_solver *s) {
    KKT_FOR(KKT_STEPS, int k = 0; k < KKT_STEPS; ++k) {
        KKT_EACH(input, KKT_U) {
            *(volatile unsigned char *)&s->blocked[k][input] = 0; /* no compiler makes a memset of this */
        }
    }
}

/* Keeps the present inputs if they are the best so far. */
KKT_OUTLINE void kkt_offer(kkt_solver *s, int outcome);

/* Steps from the present trajectory, which obeys the model, for at most `steps` sweeps. `last` is the size of
 * the Newton step that led to it, if one did. */
KKT_OUTLINE int kkt_descend(kkt_solver *s, float last, int steps) {
    float bend = 1.0f, damping = 0.0f, residual = 0.0f, broken = 0.0f;
    int mode = KKT_PLAIN, kicks = KKT_CONVEX ? 0 : 2, still = 0, blocking = 0, plain_steps = 0;
#if KKT_ROWS
    float former = FLT_MAX;
    int bold = 12, stalls = 0, shifted = last < FLT_MAX;
    kkt_standing standing;
    residual = broken = shifted || s->now->pressed ? FLT_MAX : 0.0f;
#endif
    KKT_FOR(KKT_ITERATIONS, int i = 0; i < KKT_ITERATIONS && i < steps; ++i) {
        const kkt_path *now = s->now, *trial = s->trial;
        const float merit = now->cost + now->penalty;
        const float noise = 0x1p-21f * (now->mass + now->penalty) + kkt_tuning_table->noise;
        const int exact = bend == 1.0f && damping == 0.0f && !blocking;
        float share = 1.0f, saved = 0.0f;
        int accepted = 0;
        if (mode != KKT_KICK) {
            mode = mode == KKT_PLAIN && exact && last <= KKT_NEAR && residual <= 1.25f ? KKT_PROBE : KKT_PLAIN;
        }
        if (!KKT_AFFORD(s->work, KKT_SWEEP_PRICE) || (mode == KKT_PROBE && !KKT_AFFORD(s->work, KKT_SHAKE_PRICE))) {
            break;
        }
        if (mode == KKT_PROBE || i == 0) {
            kkt_set_tolerance(s);
        }
        if (mode == KKT_PROBE) {
            kkt_shake(s);
        }
        if (!kkt_sweep(s, mode, bend, damping)) {
            KKT_TRACE("i=%d indefinite bend=%g damping=%g\n", i, bend, damping);
            mode = last <= KKT_NEAR && kicks-- > 0 ? KKT_KICK : KKT_PLAIN;
            if (mode == KKT_PLAIN && KKT_CURVED && bend == 1.0f && plain_steps < X1) {
                bend = 0.0f;
            } else if (mode == KKT_PLAIN) {
                damping = kkt_max(8.0f * damping, KKT_CONVEX ? 0x1p-14f : X2);
            }
            last = FLT_MAX;
            continue;
        }
        KKT_FOR(KKT_BACKTRACKS, int j = 0; j < KKT_BACKTRACKS; ++j) {
            if (!KKT_AFFORD(s->work, KKT_ROLL_PRICE)) {
                break;
            }
            if (KKT_BOUNDED && j == 1) {
                blocking += !blocking;
            }
            kkt_roll(s, share);
            saved = merit - (trial->cost + trial->penalty);
            KKT_TRACE("i=%d mode=%d bend=%g damp=%g share=%g cost=%.7g pen=%g pred=%g saved=%g moved=%g pressed=%d res=%g stiff=%g\n", i, mode, bend, damping, share, trial->cost, trial->penalty, s->decrease, saved, trial->moved, trial->pressed, residual, s->stiffness);
            if (j == 0 && mode == KKT_PROBE && kkt_is_finite(saved) && trial->moved <= KKT_PROBED &&
                (last <= KKT_STILL || 8.0f * trial->moved <= last)) {
                if (!s->flat || kicks < 2) {
                    return KKT_SHARP;
                }
                /* A flat point of a problem that is not convex may be an inflection. */
                kkt_offer(s, KKT_FEASIBLE);
                mode = KKT_KICK;
                kicks = 1;
                share = 0.0f;
                break;
            }
            accepted = saved >= 0.02f * share * s->decrease - noise ||
                (kkt_is_finite(saved) && (mode == KKT_KICK || (j == 0 && trial->moved <= 1.0f)));
#if KKT_ROWS
            /* A step that runs into new rows teaches most if it is taken whole. */
            if (!accepted && j == 0 && bold > 0 && kkt_is_finite(saved) && trial->pressed > 0 && trial->cost < merit) {
                accepted = 1;
                --bold;
            }
#endif
            if (accepted) {
                break;
            }
            share *= j < 2 ? 0.4f : 0.2f;
        }
        if (share == 0.0f) {
            continue;
        }
        if (!accepted) {
            /* Inputs that the step pushes against their bounds are left out of the next one. */
            if (!KKT_BOUNDED || ++blocking > 3) {
                damping = kkt_max(8.0f * damping, 0x1p-6f);
            }
            mode = KKT_PLAIN;
            last = FLT_MAX;
            continue;
        }
        kkt_accept(s);
        last = exact && share == 1.0f && mode != KKT_KICK ? trial->moved : FLT_MAX;
        if (mode == KKT_KICK) {
            mode = KKT_PLAIN;
        } else if (!exact && share == 1.0f && trial->moved <= KKT_STILL && kicks > 0) {
            last = KKT_NEAR; /* if the exact Hessian is still indefinite, this is a saddle */
            damping = 0.0f;
        }
        if (blocking) {
            kkt_unblock(s);
            blocking = 0;
        }
        plain_steps += bend == 0.0f;
        bend = 1.0f;
        damping = share < X3 ? kkt_max(4.0f * damping, X2) : share < 1.0f ? damping : damping > X2 * X4 ? X5 * damping : 0.0f;
#if KKT_ROWS
        if (!KKT_AFFORD(s->work, KKT_SURVEY_PRICE)) {
            return KKT_LOST;
        }
        standing.broken = standing.residual = standing.gain = 0.0f;
        if (shifted || trial->pressed) {
            kkt_survey(s, &standing);
        }
        residual = standing.residual;
        broken = standing.broken;
        if (broken > 1.25f && now->pressed == 0 && !shifted) {
            kkt_accept(s); /* the trajectory before was the last one that is sure to be feasible */
            kkt_offer(s, KKT_FEASIBLE);
            kkt_accept(s);
        }
        if (residual > 1.25f && (trial->moved <= 1.0f ||
                (share == 1.0f && kkt_abs(saved - s->decrease) <= X6 * standing.gain + noise) || s->decrease <= X7 * standing.gain)) {
            const int slow = residual > X8 * former && residual > 4.0f;
            stalls = residual > 0.8f * former ? stalls + 1 : 0;
            if (stalls > 0 && broken > 4.0f && kkt_refute(s)) {
                return KKT_REFUTED;
            }
            if (stalls > 12) {
                break;
            }
            kkt_move_shifts(s, slow && s->stiffness < KKT_STIFFEST ? X9 : 1.0f);
            former = residual;
            shifted = 1;
        }
#endif
        still = residual <= 1.25f && last <= (mode == KKT_PLAIN ? 4.0f * KKT_STILL : FLT_MAX * 0.5f) ? still + (mode == KKT_PLAIN) : 0;
        if (still > 3) {
            return KKT_SETTLED;
        }
    }
    return broken <= 1.25f ? KKT_FEASIBLE : KKT_LOST;
}
