/* ---- The factors of G on the working set -------------------------------------------------------- */

/* A pivot under this many roundings cannot be told from zero. */
#define KKT_LEAST_PIVOT 16.0f

KKT_INLINE int kkt_triangle(int side) { return side * (side + 1) >> 1; }

KKT_INLINE float *kkt_line(int precise, kkt_qp *s, int slot) {
    return s->factors + (kkt_triangle(slot) << precise);
}

KKT_INLINE kkt_pair kkt_entry(int precise, const float *line, int i) {
    return kkt_pair_of(line[i << precise], precise ? line[2 * i + 1] : 0.0f);
}

KKT_INLINE void kkt_enter(int precise, volatile float *line, int i, kkt_pair x) {
    line[i << precise] = x.hi;
    if (precise) {
        line[2 * i + 1] = x.lo;
    }
}

KKT_INLINE float kkt_pivot(kkt_qp *s, int slot) { return kkt_line(s->precise, s, slot)[slot << s->precise]; }

/* v becomes L^-1 v in the slots from `from` on. It is zero before `first`. This is where most of the time
 * goes, so in floats it takes two lines at once. */
KKT_INLINE void kkt_lower_in(int precise, kkt_qp *s, kkt_pair *v, int first, int from) {
    const int count = s->count, products = kkt_triangle(count - 1 - first) - kkt_triangle(from - 1 - first);
    const float *line = kkt_line(precise, s, from) + (first << precise);
    int j = from;
    if (!kkt_pay(s, (count - from) * KKT_PRICE(KKT_LINE) + products * KKT_PRICE(KKT_PRODUCT))) {
        return;
    }
    KKT_PREPAID(2 * KKT_LINE, ; !precise && j + 1 < count; line += 2 * j + 3, j += 2) {
        const float *entry = line, *next_entry = line + j + 1;
        float sum = v[j].hi, next = v[j + 1].hi;
        KKT_PREPAID(2 * KKT_PRODUCT, const kkt_pair *x = v + first; x != v + j; ++x) {
            sum -= *entry++ * x->hi;
            next -= *next_entry++ * x->hi;
        }
        v[j].hi = sum;
        v[j + 1].hi = next - *next_entry * sum;
    }
    KKT_PREPAID(KKT_LINE, ; j < count; ++j, line += j << precise) {
        const float *entry = line;
        kkt_pair sum = kkt_get(precise, v + j);
        KKT_PREPAID(KKT_PRODUCT, const kkt_pair *x = v + first; x != v + j; ++x, entry += 1 << precise) {
            sum = kkt_minus(precise, sum, kkt_entry(precise, entry, 0), kkt_get(precise, x));
        }
        kkt_set(precise, v + j, sum);
    }
}

KKT_OUTLINE void kkt_solve_lower(kkt_qp *s, kkt_pair *v, int first, int from) {
    if (s->precise) {
        kkt_lower_in(1, s, v, first, from);
    } else {
        kkt_lower_in(0, s, v, first, from);
    }
}

/* step becomes L'^-1 D^-1 v. Where v is null, it becomes L'^-1 step. */
KKT_INLINE void kkt_upper_in(int precise, kkt_qp *s, const kkt_pair *v) {
    const int count = s->count;
    kkt_pair *const step = s->step;
    const float *line = kkt_line(precise, s, count);
    if (kkt_pay(s, count * 2 * KKT_PRICE(KKT_LINE) + kkt_triangle(count - 1) * KKT_PRICE(KKT_PRODUCT))) {
        KKT_PREPAID(KKT_LINE, int j = 0, at = 0; v && j < count; ++j, at += j + 1) {
            kkt_put(step + j, kkt_over(precise, kkt_get(precise, v + j), kkt_entry(precise, s->factors, at)));
        }
        KKT_PREPAID(KKT_LINE, int j = count - 1; j > 0; --j) {
            const kkt_pair x = kkt_get(precise, step + j);
            line -= (j + 1) << precise;
            KKT_PREPAID(KKT_PRODUCT, int i = 0; i != j; ++i) {
                const kkt_pair sum = kkt_get(precise, step + i);
                kkt_set(precise, step + i, kkt_minus(precise, sum, kkt_entry(precise, line, i), x));
            }
        }
    }
}

KKT_OUTLINE void kkt_solve_upper(kkt_qp *s, const kkt_pair *v) {
    if (s->precise) {
        kkt_upper_in(1, s, v);
    } else {
        kkt_upper_in(0, s, v);
    }
}

/* step becomes the multipliers that would cancel what the nodes of the working rows hold. */
KKT_INLINE void kkt_solve_for_rows(kkt_qp *s) {
    KKT_EACH(17, j, s->count) {
        kkt_put(s->step + j, kkt_value(s, s->row[j]));
    }
    kkt_solve_lower(s, s->step, 0, 0);
    kkt_solve_upper(s, s->step);
}

KKT_INLINE void kkt_note_singularity(kkt_qp *s) {
    s->singular = s->count > KKT_VARIABLES ||
                  (s->count > 0 && !(kkt_pivot(s, s->count - 1) > KKT_LEAST_PIVOT * kkt_roundoff(s)));
}

/* step becomes L^-1 times the row's entries of G, with the row's own entry after them. */
KKT_OUTLINE void kkt_project(kkt_qp *s, int row) {
    kkt_fetch_column(s, row);
    kkt_solve_lower(s, s->step, 0, 0);
}

KKT_INLINE void kkt_extend_in(int precise, kkt_qp *s) {
    const int count = s->count;
    float *const line = kkt_line(precise, s, count);
    kkt_pair pivot = kkt_get(precise, s->step + count);
    if (kkt_pay(s, count * 2 * KKT_PRICE(KKT_LINE))) {
        KKT_PREPAID(2 * KKT_LINE, int j = 0, at = 0; j < count; ++j, at += j + 1) {
            const kkt_pair x = kkt_get(precise, s->step + j);
            const kkt_pair entry = kkt_over(precise, x, kkt_entry(precise, s->factors, at));
            kkt_enter(precise, line, j, entry);
            pivot = kkt_minus(precise, pivot, entry, x);
        }
    }
    kkt_enter(precise, line, count, pivot.hi > 0.0f ? pivot : kkt_pair_of(0.0f, 0.0f));
}

/* After kkt_project, writes the next line of the factors. Returns 0 if there is no room or no work left. */
KKT_OUTLINE int kkt_extend(kkt_qp *s) {
    if (kkt_triangle(s->count + 1) << s->precise > KKT_FACTORS) {
        return 0;
    }
    if (s->precise) {
        kkt_extend_in(1, s);
    } else {
        kkt_extend_in(0, s);
    }
    return s->work >= 0;
}

/* Adds a row to a working set that is not singular. Returns 0 if it cannot. */
KKT_OUTLINE int kkt_add_row(kkt_qp *s, int row, int side) {
    const int slot = s->count;
    kkt_project(s, row);
    if (!kkt_extend(s)) {
        return 0;
    }
    kkt_put(s->held + slot, kkt_pair_of(0.0f, 0.0f));
    kkt_put(s->move + slot, kkt_pair_of(0.0f, 0.0f));
    s->side[row] = (int8_t)side;
    s->count = slot + 1;
    s->changed = 1;
    kkt_note_singularity(s);
    return 1;
}

/* The lines after the slot move up, and take its column as a change of rank one: method C1 of Gill, Golub,
 * Murray and Saunders (1974). Its vectors p and beta stand in `step` and `forward`. */
KKT_INLINE void kkt_close_in(int precise, kkt_qp *s, int slot) {
    const int count = s->count, later = count - 1 - slot;
    const int products = later * slot + 2 * kkt_triangle(later - 1);
    kkt_pair *const p = s->step, *const beta = s->forward;
    float *to = kkt_line(precise, s, slot);
    kkt_pair alpha = kkt_entry(precise, to, slot);
    if (!kkt_pay(s, later * 5 * KKT_PRICE(KKT_LINE) + products * KKT_PRICE(KKT_PRODUCT))) {
        return;
    }
    KKT_PREPAID(5 * KKT_LINE, int j = slot + 1; j < count; to += j << precise, ++j) {
        const float *const from = to + (j << precise);
        kkt_pair w = kkt_entry(precise, from, slot), weighted, pivot;
        KKT_PREPAID(KKT_PRODUCT, int i = 0; i < slot; ++i) {
            kkt_enter(precise, to, i, kkt_entry(precise, from, i));
        }
        KKT_PREPAID(2 * KKT_PRODUCT, int i = slot + 1; i < j; ++i) {
            const kkt_pair entry = kkt_entry(precise, from, i);
            w = kkt_minus(precise, w, kkt_get(precise, p + i), entry);
            kkt_enter(precise, to, i - 1, kkt_plus(precise, entry, kkt_get(precise, beta + i), w));
        }
        weighted = kkt_times(precise, alpha, w);
        pivot = kkt_plus(precise, kkt_entry(precise, from, j), weighted, w);
        kkt_enter(precise, to, j - 1, pivot);
        if (j + 1 < count) {
            kkt_set(precise, p + j, w);
            kkt_set(precise, beta + j, kkt_over(precise, weighted, pivot));
            alpha = kkt_times(precise, alpha, kkt_over(precise, kkt_entry(precise, from, j), pivot));
        }
        s->row[j - 1] = s->row[j];
        kkt_put(s->held + j - 1, s->held[j]);
        kkt_put(s->move + j - 1, s->move[j]);
    }
}

KKT_OUTLINE void kkt_drop_row(kkt_qp *s, int slot) {
    const int row = s->row[slot];
    if (s->precise) {
        kkt_close_in(1, s, slot);
    } else {
        kkt_close_in(0, s, slot);
    }
    if (s->work >= 0) {
        s->side[row] = 0;
        s->count -= 1;
        s->solved = s->solved < slot ? s->solved : slot;
        s->drops += 1;
        s->changed = 1;
        kkt_note_singularity(s);
    }
}

/* The nodes become the change of the optimum, and `step` that of its multipliers, when the given nodes are
 * nudged and the working set stays. */
KKT_OUTLINE void kkt_follow(kkt_qp *s, const kkt_pair *nudge) {
    kkt_gradient(s, 1, nudge, s->step, 0);
    kkt_respond(s, 1, nudge, KKT_FIRST_PRICE);
    if (s->count > 0) {
        kkt_solve_for_rows(s);
        kkt_gradient(s, 1, nudge, s->step, s->count);
        kkt_respond(s, 1, nudge, KKT_FIRST_PRICE);
    }
}
