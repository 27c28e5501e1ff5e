/* ---- Stepping along a plan ----------------------------------------------------------------------
 * Every value is a ball. With inputs that are fixed its radius bounds the rounding, and with inputs that
 * are not it also holds what any of their values would give.
 *
 * Radii ignore the signs that make errors cancel, so where a plant rotates they grow far faster than its
 * errors. There kkt_stage carries a matrix E instead: next(E) = A E A' + D^2, with A the slopes of the
 * model and the diagonal D what the step itself rounds. By Cauchy's inequality, m such roundings move the
 * i-th state by at most sqrt(m E[i][i]), to first order.
 */

/* Part 4 defines these. kkt_prepare fills `known` and the first state, and judges the constraints on
 * the parameters alone. kkt_stage needs inputs that are fixed, at its step and at all before. */
KKT_INLINE int kkt_prepare(kkt_path *path);
KKT_OUTLINE void kkt_stage(const kkt_path *, int k, const kkt_ball *x, kkt_ball *next, kkt_ball *rows);
KKT_OUTLINE void kkt_free_stage(const kkt_path *, int k, const kkt_ball *x, kkt_ball *next, kkt_ball *rows);
KKT_OUTLINE void kkt_end(const kkt_path *, int k, const kkt_ball *x, kkt_ball *next, kkt_ball *rows);

/* A radius above this share of a value's size is no mere rounding: a close call that it covers stays open. */
#define KKT_VAGUE 0x1p-7f

/* At most a + b. */
KKT_INLINE float kkt_sum_below(float a, float b) {
    const float sum = a + b;
    return sum - 2.0f * KKT_ROUNDOFF * kkt_abs(sum);
}

KKT_INLINE float kkt_least(kkt_ball x) { return kkt_sum_below(x.mid, -x.rad); }

/* Takes step k. Returns 0 when out of work. */
KKT_INLINE int kkt_advance(kkt_path *path, int k, int fixed) {
    if (k == KKT_STEPS - 1) {
        if (!KKT_AFFORD(path->work, KKT_END_PRICE)) {
            return 0;
        }
        kkt_end(path, k, path->x[k], path->x[k + 1], path->rows);
    } else if (fixed) {
        if (!KKT_AFFORD(path->work, KKT_STAGE_PRICE)) {
            return 0;
        }
        kkt_stage(path, k, path->x[k], path->x[k + 1], path->rows);
    } else {
        if (!KKT_AFFORD(path->work, KKT_FREE_STAGE_PRICE)) {
            return 0;
        }
        kkt_free_stage(path, k, path->x[k], path->x[k + 1], path->rows);
    }
    return 1;
}

enum { KKT_MET, KKT_BROKEN, KKT_UNDECIDED };

/* Adds a constraint on the parameters alone to a verdict. `excess` allows for the rounding. */
KKT_INLINE int kkt_judge_gate(int verdict, float excess) {
    if (excess > KKT_UNDERFLOW) {
        return KKT_BROKEN;
    }
    return verdict == KKT_MET && !kkt_is_finite(excess) ? KKT_UNDECIDED : verdict;
}

/* The rows of step k, which has just been taken. One that rounding alone may break counts as met. */
KKT_INLINE int kkt_judge_rows(const kkt_path *path, int k) {
    int verdict = KKT_MET;
#if KKT_ROWS
    KKT_FOR(KKT_ROWS, int i = 0; i < KKT_ROWS; ++i) {
        const int kind = kkt_row_table[k][i];
        const kkt_ball row = path->rows[i];
        const float excess = kind == KKT_ROW_EQUAL ? kkt_abs(row.mid) : row.mid;
        if (kind == KKT_ROW_OFF || excess < -row.rad) {
            continue;
        }
        if (excess > row.rad + KKT_UNDERFLOW) {
            return KKT_BROKEN;
        }
        if (!(row.rad <= KKT_VAGUE * kkt_row_size_table[k == KKT_STEPS - 1][i])) {
            verdict = KKT_UNDECIDED;
        }
    }
#else
    (void)path, (void)k;
#endif
    return verdict;
}

/* Fills `rest`. A step costs at least its entry in the table, and what it may with no input fixed. */
KKT_INLINE void kkt_survey(kkt_path *path) {
    path->rest[KKT_STEPS] = 0.0f;
    KKT_FOR(KKT_STEPS, int k = 0; k < KKT_STEPS; ++k) {
        path->rest[k] = kkt_floor_table[k];
        if (KKT_SURVEYS && path->work >= 0 && kkt_advance(path, k, 0)) {
            path->rest[k] = kkt_max(kkt_least(path->x[k + 1][KKT_COST]), kkt_floor_table[k]);
            path->x[k + 1][KKT_COST] = kkt_ball_of(0.0f, 0.0f);
        }
    }
    KKT_FOR(KKT_STEPS, int k = KKT_STEPS - 1; k >= 0; --k) {
        path->rest[k] = kkt_sum_below(path->rest[k], path->rest[k + 1]);
    }
}
