/* ---- The convex shortcut ------------------------------------------------------------------------
 * The constraints are quadratic, and the cost is a quadratic plus squares of quadratics. A square lies
 * above its tangent, so with a multiplier for each of these forms the Lagrangian is a quadratic that is
 * nowhere above the cost of a feasible point. Where it is strictly convex, a KKT point is the one global
 * minimum. Newton's method looks for that point, and Krawczyk's test proves it. If either fails, nothing
 * is claimed and the search takes over.
 */

#define KKT_ORDER (KKT_VARIABLES + KKT_SLOTS)
/* A slot that holds no constraint has this form, which is zero. */
#define KKT_NO_FORM KKT_FORMS
#define KKT_PROOFS 2
/* A step is cut to this share of the point's size. After one of the second share, a proof is tried. */
#define KKT_LONGEST_STEP 0.5f
#define KKT_SETTLED 0x1p-7f
/* The factors and a solve with them are exact for a matrix that is off by this share of |L| |D| |L'|. */
#define KKT_FACTOR_ERROR ((float)(4 * KKT_ORDER + 8) * KKT_ROUNDOFF)

typedef struct {
    kkt_point at;
    kkt_model model;
    int form[KKT_SLOTS]; /* the squares, then the active constraints */
    uint32_t active;
    float factors[KKT_ORDER][KKT_ORDER]; /* L of the KKT matrix L D L', with 1 / D on its diagonal */
} kkt_newton_state;

/* L D L' in place of the lower triangle. Returns the count of pivots, from the first, that have the signs
 * of a minimum: positive for the variables, and negative after them. */
KKT_INLINE int kkt_factorize(float (*m)[KKT_ORDER], int order) {
    KKT_UNROLLED_FOR(KKT_ORDER, int j = 0; j < order; ++j) {
        float pivot = m[j][j], scaled[KKT_ORDER];
        KKT_UNROLLED_FOR(KKT_ORDER, int k = 0; k < j; ++k) {
            scaled[k] = m[j][k];
            KKT_UNROLLED_FOR(KKT_ORDER, int i = 0; i < k; ++i) {
                scaled[k] -= scaled[i] * m[k][i];
            }
            m[j][k] = scaled[k] * m[k][k];
            pivot -= scaled[k] * m[j][k];
        }
        if (!((j < KKT_VARIABLES ? pivot : -pivot) > KKT_UNDERFLOW)) {
            return j;
        }
        m[j][j] = 1.0f / pivot;
    }
    return order;
}

KKT_INLINE int kkt_factorize_model(kkt_newton_state *s) {
    KKT_UNROLLED_FOR(KKT_ORDER, int i = 0; i < KKT_ORDER; ++i) {
        const int form = i < KKT_VARIABLES ? 0 : s->form[i - KKT_VARIABLES];
        KKT_UNROLLED_FOR(KKT_ORDER, int j = 0; j <= i; ++j) {
            s->factors[i][j] = i < KKT_VARIABLES   ? s->model.bend[i][j]
                               : j < KKT_VARIABLES ? s->model.slope[form][j]
                               : j == i            ? kkt_give_table[form]
                                                   : 0.0f;
        }
    }
    return kkt_factorize(s->factors, KKT_ORDER);
}

/* Solves in place. The entries of x before `first` are zero. */
KKT_INLINE void kkt_substitute(const kkt_newton_state *s, float *x, int first) {
    KKT_UNROLLED_FOR(KKT_ORDER, int i = first + 1; i < KKT_ORDER; ++i) {
        KKT_UNROLLED_FOR(KKT_ORDER, int j = first; j < i; ++j) {
            x[i] -= s->factors[i][j] * x[j];
        }
    }
    KKT_UNROLLED_FOR(KKT_ORDER, int i = KKT_ORDER - 1; i >= 0; --i) {
        x[i] = i < first ? 0.0f : x[i] * s->factors[i][i];
        KKT_UNROLLED_FOR(KKT_ORDER, int j = i + 1; j < KKT_ORDER; ++j) {
            x[i] -= s->factors[j][i] * x[j];
        }
    }
}

/* Entry i of the KKT equations, or of their errors. */
KKT_INLINE float kkt_residual(const kkt_newton_state *s, const kkt_model *model, int i) {
    return i < KKT_VARIABLES ? model->pull[i] : model->value[s->form[i - KKT_VARIABLES]];
}

/* The most that the KKT matrix anywhere in the box differs from its factors, times the box's radii. */
KKT_INLINE void kkt_drift(const kkt_newton_state *s, const kkt_model *error, const float *box, float *drift) {
    float through[KKT_ORDER];
    KKT_UNROLLED_FOR(KKT_ORDER, int i = 0; i < KKT_ORDER; ++i) {
        through[i] = box[i];
        KKT_UNROLLED_FOR(KKT_ORDER, int j = i + 1; j < KKT_ORDER; ++j) {
            through[i] += kkt_abs(s->factors[j][i]) * box[j];
        }
        drift[i] = through[i] = KKT_FACTOR_ERROR * through[i] / kkt_abs(s->factors[i][i]);
        KKT_UNROLLED_FOR(KKT_ORDER, int j = 0; j < i; ++j) {
            drift[i] += kkt_abs(s->factors[i][j]) * through[j];
        }
    }
    KKT_UNROLLED_FOR(KKT_ORDER, int i = 0; i < KKT_ORDER; ++i) {
        KKT_UNROLLED_FOR(KKT_VARIABLES, int j = 0; j < KKT_VARIABLES; ++j) {
            if (i < KKT_VARIABLES) {
                drift[i] += (j <= i ? error->bend[i][j] : error->bend[j][i]) * box[j];
            } else {
                drift[i] += error->slope[s->form[i - KKT_VARIABLES]][j] * box[j];
                drift[j] += error->slope[s->form[i - KKT_VARIABLES]][j] * box[i];
            }
        }
    }
}

/* Whether every matrix within these errors of the Lagrangian's Hessian is positive definite. */
KKT_INLINE int kkt_is_convex(const kkt_model *model, const kkt_model *error) {
    float m[KKT_VARIABLES][KKT_ORDER];
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        m[i][i] = (1.0f - KKT_VARIABLES * KKT_FACTOR_ERROR) * model->bend[i][i] - error->bend[i][i];
        KKT_UNROLLED_FOR(KKT_VARIABLES, int j = 0; j < i; ++j) {
            m[i][j] = model->bend[i][j];
            m[i][i] -= error->bend[i][j];
            m[j][j] -= error->bend[i][j];
        }
    }
    return kkt_factorize(m, KKT_VARIABLES) == KKT_VARIABLES;
}

/* Whether the Newton step from here surely ends at the global minimum, which is then in `a`. */
KKT_OUTLINE int kkt_prove(const float *restrict p, const kkt_newton_state *restrict s, kkt_candidate *restrict a) {
    float inverse[KKT_ORDER][KKT_ORDER], miss[KKT_ORDER], noise[KKT_ORDER];
    float step[KKT_ORDER], rad[KKT_ORDER], box[KKT_ORDER], drift[KKT_ORDER], widest = 0.0f;
    kkt_point reach;
    kkt_model error;
    kkt_point_errors(p, &s->at, &error);
    KKT_UNROLLED_FOR(KKT_ORDER, int i = 0; i < KKT_ORDER; ++i) {
        miss[i] = kkt_residual(s, &s->model, i);
        noise[i] = kkt_residual(s, &error, i) + KKT_FACTOR_ERROR * kkt_abs(miss[i]) + KKT_UNDERFLOW;
    }
    KKT_UNROLLED_FOR(KKT_ORDER, int i = 0; i < KKT_ORDER; ++i) {
        KKT_UNROLLED_FOR(KKT_ORDER, int j = 0; j < KKT_ORDER; ++j) {
            inverse[i][j] = j == i ? 1.0f : 0.0f;
        }
        kkt_substitute(s, inverse[i], i);
        step[i] = rad[i] = 0.0f;
        KKT_UNROLLED_FOR(KKT_ORDER, int j = 0; j < KKT_ORDER; ++j) {
            step[i] -= inverse[i][j] * miss[j];
            inverse[i][j] = kkt_abs(inverse[i][j]);
            rad[i] += inverse[i][j] * noise[j];
        }
        box[i] = 2.0f * (kkt_abs(step[i]) + rad[i]);
        widest += i < KKT_VARIABLES ? box[i] : 0.0f;
    }
    KKT_FOR(KKT_FORMS, int k = 0; k < KKT_FORMS; ++k) {
        ((volatile float *)reach.y)[k] = 0.0f;
    }
    /* An entry that happens to be exact must still have room for what the others do to it. */
    KKT_UNROLLED_FOR(KKT_ORDER, int i = 0; i < KKT_ORDER; ++i) {
        if (i < KKT_VARIABLES) {
            reach.u[i] = box[i] += 0x1p-3f * widest;
        } else {
            const int form = s->form[i - KKT_VARIABLES];
            reach.y[form] = box[i] += widest * (kkt_abs(s->at.y[form]) + 0x1p-12f);
        }
    }
    kkt_box_errors(p, &s->at, &reach, &error);
    kkt_drift(s, &error, box, drift);
    a->rad = 0.0f;
#if KKT_LOPSIDED
    a->weighted_rad = 0.0f;
#endif
    KKT_UNROLLED_FOR(KKT_ORDER, int i = 0; i < KKT_ORDER; ++i) {
        KKT_UNROLLED_FOR(KKT_ORDER, int j = 0; j < KKT_ORDER; ++j) {
            rad[i] += inverse[i][j] * drift[j];
        }
        rad[i] *= 1.0625f;
        if (!(kkt_abs(step[i]) + rad[i] < box[i])) {
            return 0;
        }
        if (i < KKT_VARIABLES) {
            if (!(kkt_abs(s->at.u[i] - kkt_region_table[i].mid) + box[i] <= kkt_region_table[i].rad)) {
                return 0;
            }
            a->u[i] = s->at.u[i] + step[i];
            a->rad = kkt_max(a->rad, rad[i] + KKT_ROUNDOFF * kkt_abs(a->u[i]));
#if KKT_LOPSIDED
            a->weighted_rad =
                kkt_max(a->weighted_rad, kkt_weight_table[i] * (rad[i] + KKT_ROUNDOFF * kkt_abs(a->u[i])));
#endif
        } else if (i >= KKT_VARIABLES + KKT_SQUARES) {
            const int form = s->form[i - KKT_VARIABLES];
            if (form != KKT_NO_FORM && !(KKT_EQUALITIES >> form & 1u) && !(s->at.y[form] + step[i] > rad[i])) {
                return 0;
            }
        }
    }
    if (!kkt_is_convex(&s->model, &error)) {
        return 0;
    }
    kkt_assess(p, a, 0);
    return !(a->standing.touched & ~s->active) && kkt_is_sharp(a, a->standing.strained) &&
           kkt_abs(a->cost) < FLT_MAX;
}

KKT_INLINE void kkt_release(kkt_newton_state *s, int slot) {
    s->active &= ~((uint32_t)1 << s->form[slot]);
    s->at.y[s->form[slot]] = 0.0f;
    s->form[slot] = KKT_NO_FORM;
}

/* Of the slots with an inequality, the one whose multiplier plus `change` is least and under `least`. */
KKT_INLINE int kkt_weakest(const kkt_newton_state *s, const float *change, float least) {
    int weakest = -1;
    KKT_UNROLLED_FOR(KKT_SLOTS, int slot = KKT_SQUARES + KKT_HELD; slot < KKT_SLOTS; ++slot) {
        const float y = s->at.y[s->form[slot]] + (change ? change[slot] : 0.0f);
        if (y < least) {
            least = y;
            weakest = slot;
        }
    }
    return weakest;
}

/* Makes the most broken constraint active. Returns 1 if there was one, and -1 if another had to make room. */
KKT_INLINE int kkt_activate(kkt_newton_state *s) {
    float most = 0.0f;
    int broken = -1, slot = -1, full;
    KKT_UNROLLED_FOR(KKT_CONSTRAINTS, int k = 0; k < KKT_CONSTRAINTS; ++k) {
        if (s->model.value[k] > most && !(s->active >> k & 1u)) {
            most = s->model.value[k];
            broken = k;
        }
    }
    if (broken < 0) {
        return 0;
    }
    KKT_UNROLLED_FOR(KKT_SLOTS, int j = KKT_SLOTS - 1; j >= KKT_SQUARES + KKT_HELD; --j) {
        slot = s->form[j] == KKT_NO_FORM ? j : slot;
    }
    if ((full = slot < 0)) {
        if ((slot = kkt_weakest(s, 0, FLT_MAX)) < 0) {
            return 0;
        }
        kkt_release(s, slot);
    }
    s->form[slot] = broken;
    s->active |= (uint32_t)1 << broken;
    return full ? -1 : 1;
}

/* Takes a Newton step. Returns 1 if it was short, and -1 if a constraint had to be let go instead. */
KKT_INLINE int kkt_advance(kkt_newton_state *s) {
    float step[KKT_ORDER], length = 0.0f, size = KKT_TYPICAL, change = 0.0f, total = 0.0f, share = 1.0f;
    int weakest;
    KKT_UNROLLED_FOR(KKT_ORDER, int i = 0; i < KKT_ORDER; ++i) {
        step[i] = -kkt_residual(s, &s->model, i);
    }
    kkt_substitute(s, step, 0);
    if ((weakest = kkt_weakest(s, step + KKT_VARIABLES, 0.0f)) >= 0) {
        kkt_release(s, weakest);
        return -1;
    }
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        length = kkt_max(length, kkt_abs(step[i]));
        size = kkt_max(size, kkt_abs(s->at.u[i]));
    }
    if (length > KKT_LONGEST_STEP * size) {
        share = KKT_LONGEST_STEP * size / length;
    }
    KKT_UNROLLED_FOR(KKT_ORDER, int i = 0; i < KKT_ORDER; ++i) {
        if (i < KKT_VARIABLES) {
            s->at.u[i] += share * step[i];
        } else {
            change += kkt_abs(step[i]);
            total += kkt_abs(s->at.y[s->form[i - KKT_VARIABLES]] += share * step[i]);
        }
    }
    return length <= KKT_SETTLED * size && change <= 0x1p-3f * total + 0x1p-12f;
}

/* Whether it has put the global minimum in `answer`. */
KKT_OUTLINE int kkt_shortcut(const float *p, kkt_candidate *answer, int32_t *work) {
    kkt_newton_state state, *const s = &state;
    int last = 0, proofs = KKT_PROOFS;
    KKT_FOR(KKT_FORMS + 1, int k = 0; k <= KKT_FORMS; ++k) {
        ((volatile float *)s->at.y)[k] = 0.0f;
    }
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        s->at.u[i] = kkt_start_table[i];
    }
    KKT_UNROLLED_FOR(KKT_SLOTS, int slot = 0; slot < KKT_SLOTS; ++slot) {
        ((volatile int *)s->form)[slot] = kkt_slot_table[slot];
    }
    s->active = KKT_EQUALITIES;
    KKT_FOR(KKT_ITERATIONS, int i = 0; i < KKT_ITERATIONS && KKT_AFFORD(*work, KKT_ITERATION_PRICE); ++i) {
        int added, pivots;
        kkt_model_at(p, &s->at, &s->model);
        if ((added = last < 0 ? 0 : kkt_activate(s)) < 0) {
            last = -1;
        } else if ((pivots = kkt_factorize_model(s)) < KKT_VARIABLES) {
            /* With no multipliers the Lagrangian is convex, so smaller ones bring that back. */
            KKT_UNROLLED_FOR(KKT_SLOTS, int slot = 0; slot < KKT_SLOTS; ++slot) {
                s->at.y[s->form[slot]] *= 0.5f;
            }
            last = 0;
        } else if (pivots < KKT_ORDER) {
            return 0;
        } else if (last > 0 && !added && KKT_AFFORD(*work, KKT_PROOF_PRICE) && kkt_prove(p, s, answer)) {
            return 1;
        } else if (last > 0 && !added && !--proofs) {
            return 0;
        } else {
            last = kkt_advance(s);
        }
    }
    return 0;
}
