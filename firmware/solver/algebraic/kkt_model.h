/* ---- Newton's method on the KKT equations -------------------------------------------------------
 * The unknowns are the variables, and a multiplier for each slot. A slot has a form that is held at one of
 * its limits, or a square. The matrix of the equations is factorized as L D L', variables first.
 */

/* The rows of that matrix: the variables, the slots for limits, and those of the squares. */
#define KKT_FIRST_SQUARE (KKT_VARIABLES + KKT_HOLDS)
#define KKT_ORDER (KKT_FIRST_SQUARE + KKT_SQUARES)
#define KKT_FORMS (KKT_RANGES + KKT_SQUARES)
/* Each row from `from` to `to` - 1 that is in use. */
#define KKT_ROWS(i, from, to) \
    KKT_UNROLLED_FOR(KKT_ORDER, int i = from; i < to; ++i) \
    if (i >= KKT_FIRST_SQUARE || (i < 2 * KKT_VARIABLES && i < KKT_VARIABLES + held))
/* A limit depends on those before it if its pivot is under this share of its diagonal entry. */
#define KKT_DEPENDENT 0x1p-14f
/* Where the Lagrangian is not convex, a step takes the size of a pivot, plus this. The usual size is 1. */
#define KKT_LEAST_BEND 0x1p-2f
/* A step is cut to this share of the point's size. */
#define KKT_LONGEST_STEP 0.5f

typedef struct {
    float u[KKT_VARIABLES], y[KKT_FORMS + 1];
} kkt_point;

/* The Lagrangian's gradient and the lower half of its Hessian, and each form's value and gradient. */
typedef struct {
    float pull[KKT_VARIABLES], bend[KKT_VARIABLES][KKT_VARIABLES];
    float value[KKT_FORMS + 1], slope[KKT_FORMS + 1][KKT_VARIABLES];
} kkt_model;

typedef struct {
    int form;
    float limit;
    float side; /* 1 at an upper limit, -1 at a lower one, and 0 for an equality */
} kkt_slot;

typedef struct {
    kkt_point at;
    kkt_model model;
    kkt_slot slot[KKT_HOLDS + 1];
    int held;                            /* the slots for limits that are in use */
    uint32_t holding;                    /* a bit for each of their forms */
    int convex;                          /* the Hessian needed no change to be positive definite */
    float factors[KKT_ORDER][KKT_ORDER]; /* L, with 1 / D on its diagonal */
    float whole[KKT_ORDER];              /* minus what the pivot of a slot would be if it came first */
} kkt_newton_state;

/* Part 4 has these. The first writes the entries of the model that depend on the parameters alone. */
KKT_INLINE void kkt_model_once(const float *restrict p, kkt_model *restrict model);
KKT_INLINE void kkt_model_at(const float *restrict p, const kkt_point *restrict at, kkt_model *restrict model);

KKT_INLINE int kkt_form_in(const kkt_newton_state *s, int row) {
    return row >= KKT_FIRST_SQUARE ? KKT_RANGES + row - KKT_FIRST_SQUARE : s->slot[row - KKT_VARIABLES].form;
}

/* By how much the equation of a row is missed. */
KKT_INLINE float kkt_residual(const kkt_newton_state *s, int row) {
    if (row < KKT_VARIABLES) {
        return s->model.pull[row];
    }
    const int form = kkt_form_in(s, row);
    return s->model.value[form] -
           (row < KKT_FIRST_SQUARE ? s->slot[row - KKT_VARIABLES].limit : kkt_form_table[form].give * s->at.y[form]);
}

/* Returns the first slot's row that depends on those before it, or KKT_ORDER. */
KKT_INLINE int kkt_factorize(kkt_newton_state *s) {
    const int held = s->held;
    s->convex = 1;
    KKT_UNROLLED_FOR(KKT_ORDER, int i = 0; i < KKT_ORDER; ++i) {
        if (i < KKT_FIRST_SQUARE && i >= KKT_VARIABLES && i >= KKT_VARIABLES + held) {
            continue;
        }
        const int form = i < KKT_VARIABLES ? 0 : kkt_form_in(s, i);
        const float *const row = i < KKT_VARIABLES ? s->model.bend[i] : s->model.slope[form];
        float pivot = i < KKT_VARIABLES ? row[i] : i < KKT_FIRST_SQUARE ? 0.0f : -kkt_form_table[form].give;
        float scaled[KKT_ORDER], whole = 0.0f;
        KKT_UNROLLED_FOR(KKT_ORDER, int j = 0; j < i; ++j) {
            scaled[j] = j < KKT_VARIABLES ? row[j] : 0.0f;
        }
        KKT_ROWS(j, 0, i) {
            KKT_ROWS(k, 0, j) {
                scaled[j] -= scaled[k] * s->factors[j][k];
            }
            s->factors[i][j] = scaled[j] * s->factors[j][j];
            pivot -= scaled[j] * s->factors[i][j];
            if (j == KKT_VARIABLES - 1) {
                s->whole[i] = whole = -pivot;
            }
        }
        if (i < KKT_VARIABLES) {
            if (!(pivot > KKT_UNDERFLOW)) {
                pivot = kkt_abs(pivot) + KKT_LEAST_BEND;
                s->convex = 0;
            }
        } else if (i >= KKT_FIRST_SQUARE ? !(pivot < -KKT_UNDERFLOW)
                                         : i == 2 * KKT_VARIABLES || !(pivot < -KKT_DEPENDENT * whole - KKT_UNDERFLOW)) {
            return i;
        }
        s->factors[i][i] = 1.0f / pivot;
    }
    return KKT_ORDER;
}

/* The Newton step is minus x. Returns about the square of the way that the gradient alone would lead. */
KKT_INLINE float kkt_substitute(const kkt_newton_state *s, float *x) {
    const int held = s->held;
    float norm = 0.0f, spread = 0.0f;
    KKT_UNROLLED_FOR(KKT_ORDER, int i = 0; i < KKT_ORDER; ++i) {
        x[i] = 0.0f;
    }
    KKT_ROWS(i, 0, KKT_ORDER) {
        x[i] = kkt_residual(s, i);
        KKT_ROWS(j, 0, i) {
            x[i] -= s->factors[i][j] * x[j];
        }
        if (i < KKT_VARIABLES) {
            norm += x[i] * (x[i] * s->factors[i][i]);
            spread += s->factors[i][i];
        }
    }
    KKT_ROWS(i, 0, KKT_ORDER) {
        x[i] *= s->factors[i][i];
    }
    KKT_UNROLLED_FOR(KKT_ORDER, int i = KKT_ORDER - 1; i > 0; --i) {
        KKT_ROWS(used, i, i + 1) {
            KKT_ROWS(j, 0, i) {
                x[j] -= s->factors[i][j] * x[i];
            }
        }
    }
    return norm * spread;
}

/* Holds a form at the limit on this side. There must be a free slot. */
KKT_OUTLINE void kkt_hold(kkt_newton_state *s, int form, int upper) {
    const kkt_form *limits = kkt_form_table + form;
    kkt_slot *slot = s->slot + s->held++;
    slot->form = form;
    slot->limit = upper ? limits->high : limits->low;
    slot->side = KKT_EQUAL_FORMS >> form & 1u ? 0.0f : upper ? 1.0f : -1.0f;
    s->holding |= (uint32_t)1 << form;
}

KKT_OUTLINE void kkt_release(kkt_newton_state *s, kkt_slot *slot) {
    const kkt_slot *last = s->slot + --s->held;
    s->holding &= ~((uint32_t)1 << slot->form);
    s->at.y[slot->form] = 0.0f;
    slot->form = last->form;
    slot->limit = last->limit;
    slot->side = last->side;
}

/* Holds the form that is farthest beyond a limit, if any is. */
KKT_INLINE void kkt_hold_broken(kkt_newton_state *s) {
    float most = 0.0f;
    int broken = -1;
    KKT_UNROLLED_FOR(KKT_RANGES, int form = 0; form < KKT_RANGES; ++form) {
        const float value = s->model.value[form], low = kkt_form_table[form].low, high = kkt_form_table[form].high;
        if (!(s->holding >> form & 1u) && !kkt_is_between(value, 0.0f, low, high)) {
            const float excess = low == -FLT_MAX ? value - high : kkt_max(value - high, low - value);
            if (excess > most) {
                most = excess;
                broken = form;
            }
        }
    }
    if (broken >= 0 && s->held < KKT_HOLDS) {
        kkt_hold(s, broken, s->model.value[broken] > kkt_form_table[broken].high);
    }
}

/* The limit of this row depends on those before it. As its multiplier grows theirs change, and the first
 * to reach zero is let go. If none does, it is let go itself, or this returns 0 if it is broken. */
KKT_COMPACT int kkt_exchange(kkt_newton_state *s, int row) {
    const kkt_slot *incoming = s->slot + row - KKT_VARIABLES;
    float *const share = s->factors[row];
    float least = FLT_MAX;
    int leaving = -1;
    KKT_FOR(KKT_VARIABLES, int i = row - 1; i >= KKT_VARIABLES; --i) {
        const kkt_slot *slot = s->slot + i - KKT_VARIABLES;
        const float rate = share[i] * slot->side * incoming->side, size = kkt_abs(s->at.y[slot->form]);
        KKT_FOR(KKT_VARIABLES - 1, int j = KKT_VARIABLES; j < i; ++j) {
            share[j] -= s->factors[i][j] * share[i];
        }
        if (rate > 0x1p-10f && size < least * rate) {
            least = size / rate;
            leaving = i;
        }
    }
    if (leaving < 0) {
        if (!(kkt_residual(s, row) * incoming->side < 0.0f)) {
            return 0;
        }
        leaving = row;
        least = 0.0f;
    }
    share[row] = -1.0f;
    KKT_FOR(KKT_VARIABLES + 1, int i = KKT_VARIABLES; i <= row; ++i) {
        s->at.y[s->slot[i - KKT_VARIABLES].form] -= least * incoming->side * share[i];
    }
    kkt_release(s, s->slot + leaving - KKT_VARIABLES);
    return 1;
}

/* Takes the step -x, of this length, from a point of this size. If that would give a multiplier the wrong
 * sign, its limit is let go instead, and this returns 0. */
KKT_INLINE int kkt_advance(kkt_newton_state *s, const float *x, float length, float size) {
    const int held = s->held;
    const float share = length > KKT_LONGEST_STEP * size ? KKT_LONGEST_STEP * size / length : 1.0f;
    kkt_slot *weakest = 0;
    float least = 0.0f;
    KKT_ROWS(i, KKT_VARIABLES, KKT_FIRST_SQUARE) {
        kkt_slot *slot = s->slot + i - KKT_VARIABLES;
        const float y = (s->at.y[slot->form] - x[i]) * slot->side;
        if (y < least) {
            least = y;
            weakest = slot;
        }
    }
    if (weakest) {
        kkt_release(s, weakest);
        return 0;
    }
    KKT_ROWS(i, 0, KKT_ORDER) {
        *(i < KKT_VARIABLES ? s->at.u + i : s->at.y + kkt_form_in(s, i)) -= share * x[i];
    }
    return 1;
}
