/* ---- Guesses, and the best of their minima ------------------------------------------------------ */

/* What a warm start keeps: a mark, a count of calls, the stiffness, the trajectory and the shifts. Where no
 * row has a multiplier, the stiffness is zero and the shifts are not written. */
enum { KKT_MARK_AT, KKT_TURN_AT, KKT_STIFFNESS_AT, KKT_PATH_AT, KKT_SHIFTS_AT = KKT_PATH_AT + (KKT_STEPS + 1) * KKT_Z };
/* A way through the interior starts with this share of each input's room between it and its bounds. */
#define KKT_FIRST_MARGIN 0.1f

typedef struct {
    kkt_solver solver;
    float *u, *memory;
    float cost;
    int outcome; /* that of the point in u, or -1 */
} kkt_search;

KKT_OUTLINE void kkt_offer(kkt_solver *s, int outcome) {
    kkt_search *best = (kkt_search *)(void *)s;
    const kkt_path *now = s->now;
    const int rank = outcome > KKT_SETTLED ? KKT_SETTLED : outcome;
    if (!kkt_is_finite(now->cost) || rank < best->outcome || (rank == best->outcome && !(now->cost < best->cost))) {
        return;
    }
    best->outcome = rank;
    best->cost = now->cost;
    KKT_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        best->u[i] = now->z[kkt_place_table[i] / KKT_Z][kkt_place_table[i] % KKT_Z];
    }
    if (best->memory && outcome != KKT_LOST) {
        best->memory[KKT_MARK_AT] = KKT_KEPT;
        best->memory[KKT_STIFFNESS_AT] = now->pressed ? s->stiffness : 0.0f;
        KKT_FOR(KKT_STEPS + 1, int k = 0; k <= KKT_STEPS; ++k) {
            KKT_EACH(i, KKT_Z) {
                best->memory[KKT_PATH_AT + k * KKT_Z + i] = now->z[k][i] + 0.0f; /* and no memcpy */
            }
        }
        KKT_FOR(KKT_SLOTS, int slot = 0; slot < KKT_SLOTS && now->pressed; ++slot) {
            best->memory[KKT_SHIFTS_AT + slot] = kkt_is_finite(s->shift[slot]) ? s->shift[slot] : 0.0f;
        }
    }
}

/* Sets the shifts: those of the step after from memory, or else zero. */
KKT_OUTLINE void kkt_set_shifts(kkt_solver *s, const float *memory) {
    float ratio = 0.0f;
    s->stiffness = kkt_tuning_table->stiffness;
    if (memory) {
        s->stiffness = kkt_clamp(0.5f * memory[KKT_STIFFNESS_AT], s->stiffness, KKT_STIFFEST);
        ratio = memory[KKT_STIFFNESS_AT] / s->stiffness;
    }
    KKT_FOR(KKT_STEPS, int k = 0; k < KKT_STEPS; ++k) {
        KKT_EACH(r, KKT_ROWS) {
            const int slot = k * KKT_STEP_ROWS + r, from = k + 1 < KKT_STEPS ? slot + KKT_STEP_ROWS : slot;
            if (r < KKT_STEP_ROWS || k == KKT_STEPS - 1) {
                float shift = 0.0f;
                if (memory && kkt_is_finite(memory[KKT_SHIFTS_AT + from] * ratio)) {
                    shift = memory[KKT_SHIFTS_AT + from] * ratio;
                }
                s->shift[slot] = kkt_steps_table[r][k / 32] >> k % 32 & 1u ? shift : kkt_nan();
            }
        }
    }
}

/* The entry of the table of starts that is nearest, beyond the distance of the one before. */
KKT_OUTLINE int kkt_nearest(const float *p, float *beyond) {
    float least = FLT_MAX;
    int nearest = 0;
    KKT_FOR(KKT_ENTRIES, int entry = 0; entry < KKT_ENTRIES && entry < kkt_tuning_table->entries; ++entry) {
        float distance = 0.0f;
        KKT_FOR(KKT_PARAMETERS, int i = 0; i < KKT_PARAMETERS; ++i) {
            const kkt_limits *served = kkt_parameter_table + i;
            const float place = (p[i] - served->low) / (served->high - served->low + KKT_UNDERFLOW);
            const float gap = 254.0f * place - 127.0f - (float)kkt_start_table[entry][i];
            distance += gap * gap;
        }
        distance += (float)entry; /* which parts entries that are equally far */
        if (distance > *beyond && distance < least) {
            least = distance;
            nearest = entry;
        }
    }
    *beyond = least;
    return nearest;
}

/* Writes a guess into the present trajectory: from memory one step on, or from an entry of the table of starts,
 * or else at rest. */
KKT_OUTLINE void kkt_guess(kkt_solver *s, const float *memory, const signed char *entry) {
    KKT_FOR(KKT_STEPS + 1, int k = 0; k <= KKT_STEPS; ++k) {
        KKT_EACH(i, KKT_Z) {
            const kkt_habit *habit = kkt_habit_table + i;
            /* An input whose moves are held keeps its steps. */
            const int later =
                k + (i < KKT_X ? k < KKT_STEPS : k + 1 < KKT_STEPS && !(KKT_HELD >> (i - KKT_X) % 32 & 1u));
            s->now->z[k][i] = memory ? memory[KKT_PATH_AT + later * KKT_Z + i]
                : entry ? habit->rest + habit->unit * (float)entry[k * KKT_Z + i]
                : i < KKT_X ? s->first[i] : habit->rest;
        }
    }
}

/* Brings the inputs of a guess within their bounds, and finds its rows and its defects. */
KKT_OUTLINE void kkt_measure_guess(kkt_solver *s) {
    kkt_path *now = s->now;
    float next[KKT_ROOM(KKT_X)];
    KKT_EACH(a, KKT_X) {
        now->z[0][a] = s->first[a];
        s->tilt[KKT_STEPS][a] = KKT_EMPTY_SUM;
    }
    KKT_FOR(KKT_STEPS, int k = 0; k < KKT_STEPS; ++k) {
        float low[KKT_U], high[KKT_U], *rows = now->rows + k * KKT_STEP_ROWS;
        kkt_bounds(s->p, k, low, high);
        KKT_EACH(input, KKT_U) {
            now->z[k][KKT_X + input] = kkt_clamp(now->z[k][KKT_X + input], low[input], high[input]);
        }
        (void)kkt_evaluate(KKT_MOVE, s->p, k, now->z[k], rows, next);
        KKT_EACH(a, KKT_X) {
            s->defect[k][a] = next[a] - now->z[k + 1][a];
            s->tilt[k][a] = KKT_EMPTY_SUM;
        }
        (void)kkt_evaluate(KKT_ARRIVAL, s->p, k, now->z[k + 1], rows, next);
    }
    (void)kkt_evaluate(KKT_FINAL, s->p, KKT_STEPS - 1, now->z[KKT_STEPS],
        now->rows + (KKT_STEPS - 1) * KKT_STEP_ROWS, next);
}

/* Descends from a guess. One whose states need not obey the model first takes a Newton step that mends them. */
KKT_OUTLINE int kkt_attempt(kkt_solver *s, const float *memory, const signed char *entry, int kind, int lost) {
    const int inside = KKT_INTERIOR && kind == KKT_INSIDE;
    const int shifted = KKT_ROWS && memory && memory[KKT_STIFFNESS_AT] != 0.0f;
    float last = FLT_MAX;
    kkt_unblock(s);
    kkt_set_shifts(s, shifted ? memory : 0);
    kkt_guess(s, memory, entry);
    /* Where soft penalties have led to no feasible point, stiff ones keep the descent near its guess. */
    s->stiffness = inside ? 0x1p-10f : entry && lost ? kkt_max(KKT_STIFF, s->stiffness) : s->stiffness;
    if (KKT_X == 0 || kind == KKT_COAST) {
        kkt_clear_laws(s);
    } else {
        float bend = memory || entry ? 1.0f : 0.0f, damping = 0.0f;
        kkt_measure_guess(s);
        s->now->pressed = shifted || !memory;
        KKT_FOR(8, int i = 0;; ++i) {
            if (i == 7 || !KKT_AFFORD(s->work, KKT_SWEEP_PRICE)) {
                return -1;
            }
            if (kkt_sweep(s, KKT_GUESSED, bend, damping)) {
                break;
            }
            damping = KKT_CURVED && bend == 1.0f ? 0.0f : kkt_max(16.0f * damping, 0x1p-6f);
            bend = 0.0f;
        }
        last = bend == 1.0f && damping == 0.0f ? 0.0f : last;
    }
    kkt_set_tolerance(s);
    s->margin = inside ? KKT_FIRST_MARGIN : 0.0f;
    kkt_roll(s, 1.0f);
    kkt_accept(s);
    s->margin = 0.0f;
    if (!kkt_is_finite(s->now->cost + s->now->penalty)) {
        return -1;
    }
#if KKT_INTERIOR
    if (inside) {
        int outcome;
        s->stiffness = kkt_tuning_table->stiffness;
        if (!KKT_AFFORD(s->work, KKT_INNER_PRICE + KKT_ROLL_PRICE)) {
            return -1;
        }
        outcome = kkt_pass_through(s);
        if (outcome == KKT_REFUTED || (outcome == KKT_SHARP && KKT_CONVEX)) {
            return outcome;
        }
        if (outcome == KKT_SHARP && KKT_AFFORD(s->work, KKT_OFFER_PRICE)) {
            /* The proof needs the limits met exactly, which a descent may still achieve. */
            kkt_offer(s, KKT_SETTLED);
        }
    }
#endif
    return kkt_descend(s, last == 0.0f ? s->now->moved : last, shifted || inside, memory || inside);
}

KKT_INLINE int kkt_verdict(float *p, float *u, float *cost, float *memory) {
    kkt_search best;
    kkt_solver *s = &best.solver;
    const kkt_tuning *tuning = kkt_tuning_table;
    int status, warm = memory && memory[KKT_MARK_AT] == KKT_KEPT, proved = 0, turn = 0;
    float distance = -1.0f, unproved = FLT_MAX; /* the cheapest sharp minimum so far */
    s->work = KKT_BUDGET();
    s->p = p;
    s->limits = 0;
    s->signs = 0x9e3779b9u;
    s->now = s->paths;
    s->trial = s->paths + 1;
    best.u = u;
    best.memory = memory;
    best.cost = FLT_MAX;
    best.outcome = -1;
    status = kkt_prepare(p, s->first);
    if (memory) {
        turn = (int)kkt_clamp(memory[KKT_TURN_AT], 0.0f, (float)KKT_GUESSES) % KKT_ROOM(tuning->starts);
        memory[KKT_TURN_AT] = (float)(turn + 1);
        memory[KKT_MARK_AT] = 0.0f;
    }
#if KKT_CROSSING
    if (status != KKT_IS_INFEASIBLE) {
        kkt_box tube[KKT_STEPS + 1];
        status = kkt_is_empty(s, tube) ? KKT_IS_INFEASIBLE : status;
    }
#endif
    KKT_FOR(KKT_GUESSES + 1, int i = -warm; i < KKT_GUESSES && status != KKT_IS_INFEASIBLE && !proved; ++i) {
        const int kind = i < 0 ? KKT_HOLD : tuning->order[i];
        const int enough = best.outcome == KKT_SETTLED && (i >= tuning->starts || (warm && tuning->starts < 2));
        const signed char *entry = 0;
        int outcome;
        if (kind < 0 || (enough && (!KKT_INTERIOR || unproved < FLT_MAX))) {
            break;
        }
        /* A minimum that was not sharp enough for a proof is sought again through the interior. */
        if (enough && kind != KKT_INSIDE) {
            continue;
        }
        if (kind == KKT_NEAREST && KKT_AFFORD(s->work, KKT_NEAREST_PRICE)) {
            entry = kkt_start_table[kkt_nearest(p, &distance)] + KKT_PARAMETERS;
        }
        /* After a warm start, each call tries one other guess in turn. */
        if (warm && i >= 0 && best.outcome == KKT_SETTLED && i != turn && !enough) {
            continue;
        }
        /* The offer is paid first, so that a descent which runs out of work still gives its point. */
        if (!KKT_AFFORD(s->work, KKT_GUESS_PRICE + KKT_OFFER_PRICE)) {
            break;
        }
        outcome = kkt_attempt(s, i < 0 ? memory : 0, entry, kind, best.outcome == KKT_LOST);
        if (outcome == KKT_REFUTED) {
            status = best.outcome > KKT_LOST ? KKT_IS_UNCERTAIN : KKT_IS_INFEASIBLE;
            break;
        }
        if (outcome < 0) {
            continue;
        }
        /* A minimum that is no cheaper than one that failed the proof would fail it too. */
        if (outcome == KKT_SHARP && s->now->cost < unproved - 4.0f * s->cost_error) {
            /* Stiff penalties blur the multipliers, and the proof may yet hold with better ones. */
            unproved = KKT_INTERIOR && kind != KKT_INSIDE && s->stiffness > 0.5f * KKT_STIFF ? unproved : s->now->cost;
#if KKT_PROVES
            proved = kkt_prove(s);
#else
            proved = KKT_CONVEX;
#endif
        }
        best.outcome = proved ? -1 : best.outcome;
        kkt_offer(s, outcome);
    }
    if (status == KKT_IS_INFEASIBLE) {
        return status;
    }
    if (best.outcome >= 0) {
        *cost = best.cost + kkt_constant_cost(p);
    }
    if (status == KKT_IS_UNCERTAIN || !(kkt_abs(*cost) < FLT_MAX)) {
        return KKT_IS_UNCERTAIN;
    }
    return proved ? KKT_IS_OPTIMAL : best.outcome == KKT_SETTLED && !KKT_CONVEX ? KKT_IS_LOCAL : KKT_IS_UNCERTAIN;
}
