/* ---- From a guess to a local minimum ------------------------------------------------------------
 * Newton steps with a line search. Nothing here vouches for an answer but the tests that end a descent.
 */
enum {
    KKT_LOST, /* no feasible point */
    KKT_FEASIBLE, /* but not known to be a minimum */
    KKT_SETTLED, /* a local minimum: the Hessian is positive, and Newton's steps are well within the tolerance */
    KKT_SHARP, /* and rounding errors of the size of their bounds leave it so */
    KKT_REFUTED, /* no point at all is feasible */
    KKT_GOING /* the descent has not ended */
};

/* Changes of an input, in tolerances. After a step under NEAR the next should be far under 1. A step under
 * STILL has arrived even where Newton's method converges slowly, as at the minimum of x^6. */
#define KKT_NEAR (0x1p-7f / KKT_TOLERANCE)
#define KKT_PROBED 0.4f
#define KKT_STILL 0.125f
#define KKT_BACKTRACKS 6
/* A step must save this share of what its quadratic model promises. */
#define KKT_ENOUGH 0.02f
/* The first damping, as a share of each input's usual curvature. */
#define KKT_DAMPING 0x1p-5f
/* Gauss-Newton steps get near a minimum cheaply, but converge slowly. After so many, damping takes over. */
#define KKT_STRAIGHT_STEPS 3
/* So many steps of a descent may go uphill, where they run into rows. */
#define KKT_BOLD_STEPS 4

typedef struct {
    int mode; /* of the next sweep */
    float bend, damping;
    float last; /* the step before, if it was a whole one with the exact Hessian, and otherwise FLT_MAX */
    int hasty; /* the step before that was too long to blame a failed probe on rounding */
    int blocking; /* how many line searches in a row have blocked inputs */
    int kicks; /* how many are left */
    int straight; /* how many Gauss-Newton steps were taken */
    int still; /* how many steps in a row were well within the tolerance */
    int bold; /* how many more steps may go uphill */
    int shifted; /* a shift may be other than zero */
    int stalls; /* how many moves of the shifts in a row gained little */
    float former; /* the residual at the last of them */
    kkt_standing standing;
} kkt_course;

/* Keeps the present inputs if they are the best so far. */
KKT_OUTLINE void kkt_offer(kkt_solver *s, int outcome);

/* Sets the tolerance by the size of the present inputs. An input that is small beside the others is still
 * held to a hundredth of its own size. */
KKT_OUTLINE void kkt_set_tolerance(kkt_solver *s) {
    float own[KKT_U], size = kkt_tuning_table->typical;
    KKT_EACH(input, KKT_U) {
        uint32_t largest = 0u; /* the bits of magnitudes are in their order */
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
    KKT_FOR(KKT_STEPS, int k = 0; k < KKT_STEPS && KKT_BOUNDED; ++k) {
        KKT_EACH(input, KKT_U) {
            *(volatile unsigned char *)&s->blocked[k][input] = 0; /* no compiler makes a memset of this */
        }
    }
}

#if KKT_WATCHED
/* Writes the arguments of a part's roots, logarithms, divisions and the like, and returns their number. Each has a
 * scale: the change of it over which that function's curvature is no longer the same. */
KKT_OUTLINE int kkt_watch(int part, const float *p, int k, const float *z, float *arguments, float *scales);

/* Whether the curvature is much the same at the trial. Only then does a short step show that a minimum is near. */
KKT_OUTLINE int kkt_is_steady(kkt_solver *s) {
    int steady = KKT_AFFORD(s->work, KKT_WATCH_PRICE);
    KKT_FOR(2 * KKT_STEPS + 1, int turn = 0; turn <= 2 * KKT_STEPS && steady; ++turn) {
        const int part = turn < 2 * KKT_STEPS ? turn % 2 : KKT_FINAL, k = part == KKT_FINAL ? KKT_STEPS - 1 : turn / 2;
        float before[KKT_WATCHED], after[KKT_WATCHED], scales[KKT_WATCHED];
        const int count = kkt_watch(part, s->p, k, s->trial->z[k + (part != KKT_MOVE)], after, scales);
        (void)kkt_watch(part, s->p, k, s->now->z[k + (part != KKT_MOVE)], before, scales);
        KKT_FOR(KKT_WATCHED, int i = 0; i < count; ++i) {
            steady &= kkt_abs(after[i] - before[i]) <= 0.125f * kkt_abs(scales[i]);
        }
    }
    return steady;
}
#else
#define kkt_is_steady(s) 1
#endif

KKT_INLINE float kkt_merit(const kkt_path *path) { return path->cost + path->penalty; }

KKT_INLINE float kkt_noise(const kkt_path *path) {
    return 0x1p-21f * (path->mass + path->penalty) + kkt_tuning_table->noise;
}

/* After a sweep that found no minimum. Where the steps have come to rest, that is a saddle. */
KKT_INLINE void kkt_convexify(kkt_course *c) {
    if (c->last <= KKT_NEAR && c->kicks > 0) {
        c->mode = --c->kicks % 2 ? KKT_KICK : KKT_KICK_BACK;
    } else if (KKT_CURVED && c->bend == 1.0f && c->straight < KKT_STRAIGHT_STEPS) {
        c->mode = KKT_PLAIN;
        c->bend = 0.0f;
    } else {
        c->mode = KKT_PLAIN;
        c->damping = kkt_max(8.0f * c->damping, KKT_CONVEX ? 0x1p-14f : KKT_DAMPING);
    }
    c->last = FLT_MAX;
}

/* Backtracks from the whole step, which is the trial. Returns the share that is good enough, or 0. */
KKT_INLINE float kkt_search_line(kkt_solver *s, kkt_course *c) {
    const float merit = kkt_merit(s->now), noise = kkt_noise(s->now);
    float share = 1.0f;
    KKT_FOR(KKT_BACKTRACKS, int j = 0; j < KKT_BACKTRACKS; ++j) {
        const kkt_path *trial = s->trial;
        const float saved = merit - kkt_merit(trial);
        if (c->mode >= KKT_KICK ? saved > noise : saved >= KKT_ENOUGH * share * s->decrease - noise) {
            return share;
        }
        if (j == 0 && c->mode < KKT_KICK && kkt_is_finite(saved)) {
            /* Rounding may hide the gain of a tiny step. One that runs into rows teaches most if taken whole. */
            if (trial->moved <= 1.0f && trial->pressed == 0) {
                return share;
            }
            if (KKT_ROWS && c->bold > 0 && trial->pressed > 0 && trial->cost < merit) {
                --c->bold;
                return share;
            }
        }
        if (j == KKT_BACKTRACKS - 1 || !KKT_AFFORD(s->work, KKT_ROLL_PRICE)) {
            break;
        }
        c->blocking += KKT_BOUNDED && j == 0;
        share *= j < 2 ? 0.4f : 0.2f;
        kkt_roll(s, share);
    }
    return 0.0f;
}

#if KKT_ROWS
/* After a step that saved `surprise` more or less than it should: moves the shifts if the step has done its work. */
KKT_INLINE int kkt_attend_to_rows(kkt_solver *s, kkt_course *c, float surprise) {
    kkt_standing *standing = &c->standing;
    const int was_feasible = standing->broken <= KKT_MET;
    standing->broken = standing->residual = standing->gain = 0.0f;
    if (!c->shifted && !s->now->pressed) {
        return KKT_GOING;
    }
    if (!KKT_AFFORD(s->work, KKT_SURVEY_PRICE)) {
        return KKT_LOST;
    }
    kkt_survey(s, standing);
    if (was_feasible && standing->broken > KKT_MET && KKT_AFFORD(s->work, KKT_OFFER_PRICE)) {
        kkt_accept(s);
        kkt_offer(s, KKT_FEASIBLE);
        kkt_accept(s);
    }
    if (standing->residual > KKT_MET && surprise <= 0.03f * standing->gain + kkt_noise(s->now)) {
        const int slow = standing->residual > 0.1f * c->former && standing->residual > 4.0f;
        c->stalls = standing->residual > 0.8f * c->former ? c->stalls + 1 : 0;
        if (c->stalls > 0 && standing->broken > 4.0f && kkt_refute(s)) {
            return KKT_REFUTED;
        }
        if (c->stalls > 12 || !KKT_AFFORD(s->work, KKT_SURVEY_PRICE)) {
            return standing->broken <= KKT_MET ? KKT_FEASIBLE : KKT_LOST;
        }
        kkt_move_shifts(s, slow && s->stiffness < KKT_STIFFEST ? 4.0f : 1.0f);
        c->former = standing->residual;
        c->shifted = 1;
    }
    return KKT_GOING;
}
#endif

/* One sweep, and the step that it gives. */
KKT_INLINE int kkt_step(kkt_solver *s, kkt_course *c) {
    const int exact = c->bend == 1.0f && c->damping == 0.0f && !c->blocking && c->mode < KKT_KICK;
    float share, surprise;
    if (c->mode < KKT_KICK) {
        const int arrived = exact && c->last <= kkt_tuning_table->nearness && c->standing.residual <= KKT_MET;
        c->mode = arrived && (c->mode == KKT_PLAIN || c->hasty) ? KKT_PROBE : KKT_PLAIN;
        c->hasty = c->last > KKT_NEAR;
    }
    if (c->mode == KKT_PROBE && KKT_AFFORD(s->work, KKT_SHAKE_PRICE)) {
        kkt_set_tolerance(s);
        kkt_shake(s);
    }
    if (!KKT_AFFORD(s->work, KKT_SWEEP_PRICE + KKT_ROLL_PRICE)) {
        return c->standing.broken <= KKT_MET ? KKT_FEASIBLE : KKT_LOST;
    }
    if (!kkt_sweep(s, c->mode, c->bend, c->damping)) {
        kkt_convexify(c);
        return KKT_GOING;
    }
    kkt_roll(s, 1.0f);
    if (s->trial->moved <= 1.0f && !kkt_is_steady(s)) {
        s->trial->moved = 2.0f;
    }
    if (c->mode == KKT_PROBE && kkt_is_finite(kkt_merit(s->trial)) && s->trial->moved <= KKT_PROBED &&
        (c->last <= KKT_STILL || 8.0f * s->trial->moved <= c->last)) {
        if (!s->flat || c->kicks == 0) {
            return KKT_SHARP;
        }
        /* A flat point of a problem that is not convex may be an inflection, so it is kicked both ways. */
        c->mode = --c->kicks % 2 ? KKT_KICK : KKT_KICK_BACK;
        return KKT_GOING;
    }
    share = kkt_search_line(s, c);
    if (share == 0.0f && c->mode < KKT_KICK) {
        /* The inputs that the step pushed against their bounds are left out of the next one. */
        c->damping = c->blocking % 4 ? c->damping : kkt_max(8.0f * c->damping, KKT_DAMPING);
        c->last = FLT_MAX;
        c->mode = KKT_PLAIN;
        return KKT_GOING;
    }
    if (c->blocking) {
        kkt_unblock(s);
        c->blocking = 0;
    }
    if (share == 0.0f) {
        c->mode = KKT_PLAIN;
        return KKT_GOING;
    }
    surprise = share < 1.0f ? kkt_abs(s->decrease) : kkt_abs(kkt_merit(s->now) - kkt_merit(s->trial) - s->decrease);
    kkt_accept(s);
    c->last = exact && share == 1.0f ? s->now->moved : FLT_MAX;
    c->straight += c->bend == 0.0f;
    c->bend = 1.0f;
    if (c->mode >= KKT_KICK) {
        c->mode = KKT_PLAIN;
        c->kicks = 2;
    } else if (!exact && share == 1.0f && s->now->moved <= 1.0f && c->kicks > 0) {
        c->last = KKT_NEAR; /* if the exact Hessian is still indefinite, this is a saddle */
        c->mode = KKT_PROBE;
        c->damping = 0.0f;
    } else if (share < 0.1f) {
        c->damping = kkt_max(4.0f * c->damping, KKT_DAMPING);
    } else if (share == 1.0f) {
        c->damping = c->damping > 0.1f * KKT_DAMPING ? 0.25f * c->damping : 0.0f;
    }
#if KKT_ROWS
    {
        const int outcome = kkt_attend_to_rows(s, c, surprise);
        if (outcome != KKT_GOING) {
            return outcome;
        }
    }
#endif
    (void)surprise;
    if (c->standing.residual > KKT_MET || c->last == FLT_MAX) {
        c->still = 0;
    } else if (c->mode == KKT_PLAIN) {
        c->still = c->last <= 2.0f * KKT_STILL ? c->still + 1 : 0;
    }
    return c->still > 3 ? KKT_SETTLED : KKT_GOING;
}

/* Descends from the present trajectory, which obeys the model. `last` and `shifted` are as in kkt_course. */
KKT_OUTLINE int kkt_descend(kkt_solver *s, float last, int shifted, int warm) {
    kkt_course c;
    c.mode = KKT_PLAIN;
    c.bend = 1.0f;
    c.damping = KKT_EMPTY_SUM;
    c.last = last;
    c.hasty = c.blocking = c.straight = c.still = c.stalls = 0;
    c.kicks = KKT_CONVEX ? 0 : 2;
    c.bold = KKT_BOLD_STEPS;
    c.shifted = shifted;
    c.former = FLT_MAX;
    c.standing.broken = c.standing.residual = c.standing.gain = KKT_EMPTY_SUM;
#if KKT_ROWS
    c.standing.broken = FLT_MAX;
    if (kkt_attend_to_rows(s, &c, FLT_MAX) != KKT_GOING) {
        return KKT_LOST;
    }
#endif
    /* A warm start that has not arrived in half the sweeps is given up for a cold one. */
    KKT_FOR(KKT_ITERATIONS, int i = 0; i < KKT_ITERATIONS; i += 1 + warm) {
        const int outcome = kkt_step(s, &c);
        if (outcome != KKT_GOING) {
            return outcome;
        }
    }
    return c.standing.broken <= KKT_MET ? KKT_FEASIBLE : KKT_LOST;
}
