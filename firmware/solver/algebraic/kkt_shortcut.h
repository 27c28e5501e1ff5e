/* ---- The shortcut -------------------------------------------------------------------------------
 * Newton's method looks for a KKT point, and this proves it. If either fails, nothing is claimed.
 *
 * With multipliers of the right sign, the Lagrangian is nowhere above the cost of a feasible point: a square
 * lies above its tangent. Let B be its Hessian and r its gradient. Of the moves that put each held form on
 * its limit, let d be that with the least m^2 = |d|^2 + the sum of (what a square misses)^2 / give, in the
 * norm of B. If B is positive definite and the other limits are kept, that move ends at a feasible point, and
 * any point that is no dearer lies within 2 |B^-1 r| + m. So near, the forms are as good as linear. The cost
 * cannot fall from the optimum toward that point, which narrows the distance to |B^-1 r| + (m + |d|) / 2.
 * This needs no verdict on whether a limit is active, so a switch of active sets is no harder than the rest.
 *
 * Where all forms are quadratic, B is the same everywhere, and the minimum is global. In any other problem
 * the proof is of a local minimum, and the generator has proved that there is only one.
 */

/* The relative error of the factors, entry by entry. */
#define KKT_FACTOR_ERROR ((float)(KKT_ORDER + 1) * KKT_ROUNDOFF)
/* How often a solve may try to prove its point. */
#define KKT_PROOFS 4
/* The distance is a rigorous bound, so it may take this many tolerances, which is still under the promised 1e-4. */
#define KKT_FAR 1.125f
/* The model's errors are bounded within this many tolerances of the point. */
#define KKT_REACH 2.5f

/* Bounds on the errors of a model: of the gradient, of the Hessian summed over each row, and of each form. */
typedef struct {
    float pull[KKT_VARIABLES], bend[KKT_VARIABLES], value[KKT_FORMS + 1];
} kkt_errors;

/* Part 4 has this. The errors cover what the linear model of each form, and the Hessian, miss within `reach`. */
KKT_INLINE void kkt_model_errors(const float *restrict p, const kkt_point *restrict at, float reach,
                                 kkt_errors *restrict error);

/* At least the square root, and at most 6% more. */
KKT_INLINE float kkt_root_above(float x) { return kkt_float_of((kkt_bits_of(x) >> 1) + 0x1fc00001u); }

/* How far the optimum can be from s->at, or FLT_MAX if that cannot be told. *way is the length of d. */
KKT_INLINE float kkt_distance(const kkt_newton_state *s, const kkt_errors *error, float reach, float *way) {
    const int held = s->held;
    float miss[KKT_ORDER], noise[KKT_ORDER], size[KKT_ORDER];
    float pull = 0.0f, move = 0.0f; /* the squares of |B^-1 r| and of m */
    float yielded = 0.0f;           /* a part of m^2 that is not in |d|^2 */
    float widest = 0.0f;            /* the largest entry of the inverse of B */
    float doubt = 0.0f;             /* the relative error of the norms that the factors give */
    KKT_UNROLLED_FOR(KKT_ORDER, int i = 0; i < KKT_ORDER; ++i) {
        miss[i] = noise[i] = size[i] = 0.0f;
    }
    KKT_ROWS(i, 0, KKT_VARIABLES) {
        float column[KKT_VARIABLES], spread = s->factors[i][i];
        KKT_ROWS(k, i + 1, KKT_VARIABLES) {
            column[k] = -s->factors[k][i];
            KKT_ROWS(j, i + 1, k) {
                column[k] -= s->factors[k][j] * column[j];
            }
            spread += column[k] * column[k] * s->factors[k][k];
        }
        widest = i ? kkt_max(widest, spread) : spread;
        doubt += spread * (error->bend[i] + KKT_VARIABLES * KKT_FACTOR_ERROR * s->model.bend[i][i]);
    }
    KKT_ROWS(i, 0, KKT_ORDER) {
        const int form = i < KKT_VARIABLES ? 0 : kkt_form_in(s, i);
        miss[i] = kkt_residual(s, i);
        noise[i] = i < KKT_VARIABLES ? error->pull[i] : error->value[form];
        size[i] = i < KKT_VARIABLES ? 0.0f : kkt_root_above(s->whole[i]);
        if (i >= KKT_VARIABLES && i < KKT_FIRST_SQUARE) {
            const float side = s->slot[i - KKT_VARIABLES].side, y = s->at.y[form];
            if (!(y * side >= 0.0f)) {
                return FLT_MAX;
            }
            /* A limit that does not pull need only be kept. */
            miss[i] = y == 0.0f && miss[i] * side < 0.0f ? 0.0f : miss[i];
        }
        KKT_ROWS(j, (i < KKT_VARIABLES ? 0 : KKT_VARIABLES), i) {
            miss[i] -= s->factors[i][j] * miss[j];
            noise[i] += kkt_abs(s->factors[i][j]) * noise[j];
            size[i] += i < KKT_VARIABLES ? 0.0f : kkt_abs(s->factors[i][j]) * size[j];
        }
        const float most = kkt_abs(miss[i]) + noise[i] + 0x1p-50f; /* whose square cannot underflow */
        if (i < KKT_VARIABLES) {
            pull += most * most * s->factors[i][i];
        } else {
            move -= most * most * s->factors[i][i];
            yielded = i < KKT_FIRST_SQUARE ? 0.0f : most * s->factors[i][i];
            yielded *= i < KKT_FIRST_SQUARE ? 0.0f : yielded * kkt_form_table[form].give;
            doubt -= KKT_FACTOR_ERROR * size[i] * size[i] * s->factors[i][i];
        }
    }
    if (!(doubt <= 0.25f && (pull + move) * widest < 1.0f)) {
        return FLT_MAX;
    }
    widest *= 1.0f + 3.0f * doubt;
    *way = kkt_root_above((KKT_SQUARES ? kkt_abs(move - (1.0f - doubt) * yielded) : move) * widest);
    pull = kkt_root_above(pull * widest);
    move = kkt_root_above(move * widest);
    if (!(2.0f * pull + move < reach)) {
        return FLT_MAX;
    }
    return pull + 0.5f * (move + *way);
}

/* The most that a form changes when no variable moves by more than 1. */
KKT_INLINE float kkt_steepness(const kkt_model *model, int form) {
    float sum = kkt_abs(model->slope[form][0]);
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 1; i < KKT_VARIABLES; ++i) {
        sum += kkt_abs(model->slope[form][i]);
    }
    return sum;
}

/* What the last round did. After KKT_TOUCHED, a limit that the point may be on has been given a slot. */
enum { KKT_STEPPED, KKT_RELEASED, KKT_TOUCHED, KKT_UNPROVED, KKT_PROVED };

/* The candidate `a` is the point of s, and this finds its radius. */
KKT_COMPACT int kkt_prove(const float *restrict p, kkt_newton_state *restrict s, kkt_candidate *restrict a,
                          float tolerance) {
    const float reach = KKT_REACH * tolerance;
    float way = 0.0f;
    kkt_errors error;
    kkt_model_errors(p, &s->at, reach, &error);
    const float rad = a->rad = kkt_distance(s, &error, reach, &way);
#if KKT_LOPSIDED
    a->weighted_rad = KKT_HEAVIEST * rad;
#endif
    if (!(rad <= KKT_FAR * tolerance) || (KKT_LOPSIDED && !kkt_is_sharp(a, 0))) {
        return KKT_UNPROVED;
    }
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        if (!(kkt_abs(a->u[i] - kkt_feasible_table[i].mid) <= kkt_feasible_table[i].rad)) {
            return KKT_UNPROVED;
        }
    }
    uint32_t near = 0;
    KKT_UNROLLED_FOR(KKT_RANGES, int form = 0; form < KKT_RANGES; ++form) {
        const float value = s->model.value[form], low = kkt_form_table[form].low, high = kkt_form_table[form].high;
        const float steepness = kkt_steepness(&s->model, form);
        /* The answer itself may break a limit that is held by an eighth of what the tolerance explains. */
        const float margin = s->holding >> form & 1u ? -0.125f * tolerance * steepness - 0.25f * error.value[form]
                                                     : way * steepness + error.value[form];
        near |= kkt_is_between(value, margin, low, high) ? 0u : (uint32_t)1 << form;
    }
    if (!near) {
        return KKT_PROVED;
    }
    if (near & s->holding || s->held == KKT_HOLDS) {
        return KKT_UNPROVED;
    }
    const int form = kkt_last_bit(near);
    kkt_hold(s, form, s->model.value[form] > 0.5f * kkt_form_table[form].low + 0.5f * kkt_form_table[form].high);
    return KKT_TOUCHED;
}

/* Starts from the optimum that is stored for the cell of these parameters. */
KKT_INLINE void kkt_look_up(const float *p, kkt_newton_state *s) {
    const kkt_start *start = kkt_start_table + kkt_cell_of(kkt_fork_table, p);
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        s->at.u[i] = start->u[i];
    }
    KKT_UNROLLED_FOR(KKT_FORMS, int form = 0; form < KKT_FORMS; ++form) {
        ((volatile float *)s->at.y)[form] = form < KKT_RANGES ? 0.0f : start->y[KKT_STARTED + form - KKT_RANGES];
    }
    s->held = 0;
    s->holding = 0;
    KKT_FOR(KKT_STARTED, int i = 0; i < start->held; ++i) {
        s->at.y[start->form[i]] = start->y[i];
        kkt_hold(s, start->form[i], start->y[i] > 0.0f);
    }
}

/* Whether it has put the global minimum in `answer`. */
KKT_COMPACT int kkt_shortcut(const float *p, kkt_candidate *answer, int32_t *work) {
    kkt_newton_state state, *const s = &state;
    int last = KKT_STEPPED, proofs = KKT_PROOFS;
    kkt_look_up(p, s);
    kkt_model_once(p, &s->model);
    for (int round = 0; round < KKT_NEWTON_ROUNDS && KKT_AFFORD(*work, KKT_NEWTON_PRICE); ++round) {
        float x[KKT_ORDER], length, size = KKT_TYPICAL;
        kkt_model_at(p, &s->at, &s->model);
        if (last == KKT_STEPPED) {
            kkt_hold_broken(s);
        }
        const int row = kkt_factorize(s);
        if (row < KKT_ORDER) {
            if (row >= KKT_FIRST_SQUARE || last == KKT_TOUCHED || !KKT_AFFORD(*work, 70 + 50 * KKT_VARIABLES)) {
                return 0;
            }
            if (!kkt_exchange(s, row)) {
                /* Limits that conflict at the start may have been linearized too far away. */
                if (round || !(s->holding & KKT_CURVED_FORMS)) {
                    return 0;
                }
                kkt_release(s, s->slot + row - KKT_VARIABLES);
            }
            last = KKT_RELEASED;
            continue;
        }
        const float slide = kkt_substitute(s, x);
        length = kkt_abs(x[0]);
        KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
            length = i ? kkt_max(length, kkt_abs(x[i])) : length;
            size = kkt_max(size, kkt_min(kkt_weight_table[i], 1.0f) * kkt_abs(s->at.u[i]));
        }
        const float tolerance = KKT_SHARP * size;
        if (last == KKT_TOUCHED || (length <= 0.25f * tolerance && slide <= 0.125f * tolerance * tolerance)) {
            if (!s->convex || !proofs-- || !KKT_AFFORD(*work, KKT_PROOF_PRICE)) {
                return 0;
            }
            KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
                answer->u[i] = s->at.u[i];
            }
            if ((last = kkt_prove(p, s, answer, tolerance)) == KKT_PROVED) {
                return 1;
            }
            if (last == KKT_TOUCHED) {
                continue;
            }
            if (slide + length * length < 0x1p-20f * tolerance * tolerance) { /* no step can help */
                return 0;
            }
        }
        last = kkt_advance(s, x, length, size) ? KKT_STEPPED : KKT_RELEASED;
    }
    return 0;
}
