/* ---- The tube -----------------------------------------------------------------------------------
 * A box for each step that holds every feasible trajectory up to a given cost. The cost is a sum of
 * squares and a rest. No part can cost more than the whole, less the least that the others cost.
 */
typedef struct {
    kkt_vector low, high;
    float floor[2]; /* the least that the move and the arrival that leads here cost within the box */
} kkt_box;

/* Narrows a box by the bounds, and so that the part's squares sum to at most `squares`. */
KKT_MODEL void kkt_narrow(int part, const float *p, int k, float squares, kkt_box *box);
/* Narrows it by the rows that hold at every step. Here and below, `range` holds the box as balls. */
KKT_MODEL void kkt_constrain(int part, const float *p, int k, const kkt_ball *range, kkt_box *box);
/* The least of a part's squares over a box. */
KKT_MODEL float kkt_least_squares(int part, const float *p, int k, const kkt_ball *range);
/* Narrows the box of the next states to where the model can lead. */
KKT_MODEL void kkt_reach(const float *p, int k, const kkt_ball *range, kkt_box *next);

/* A bound that is NaN leaves the box as it is. */
KKT_INLINE void kkt_raise(float *low, float bound) { *low = kkt_max(bound, *low); }
KKT_INLINE void kkt_lower(float *high, float bound) { *high = kkt_min(bound, *high); }

KKT_INLINE void kkt_hold(kkt_box *box, int j, float held) {
    if (held != 0.0f) {
        box->low[j] = box->high[j] = 0.0f;
    }
}

KKT_INLINE void kkt_range_of(const kkt_box *box, kkt_ball *range) {
    KKT_EACH(i, KKT_Z) {
        range[i].mid = 0.5f * (box->high[i] + box->low[i]);
        range[i].rad = (0.5f + 0x1p-22f) * (box->high[i] - box->low[i]) + KKT_ROUNDOFF * kkt_abs(range[i].mid);
    }
}

/* The product of two wide balls, with no more than its true range. */
KKT_INLINE kkt_ball kkt_product_ball(kkt_ball a, kkt_ball b) {
    const float mid = a.mid * b.mid, left = a.rad * kkt_abs(b.mid), right = kkt_abs(a.mid) * b.rad;
    const float both = a.rad * b.rad, least = kkt_min(kkt_min(left, right), both), rad = left + right + both;
    return kkt_ball_of(mid + kkt_with_sign_of(least, mid), rad - least + 8.0f * KKT_ROUNDOFF * (rad + kkt_abs(mid)));
}

/* What two balls that hold the same number have in common. */
KKT_OUTLINE kkt_ball kkt_meet_ball(kkt_ball a, kkt_ball b) {
    return kkt_between(kkt_max(kkt_low_end(b), kkt_low_end(a)), kkt_min(kkt_high_end(b), kkt_high_end(a)), 0.0f);
}

KKT_OUTLINE void kkt_open_tube(const kkt_solver *s, kkt_box *tube) {
    KKT_FOR(KKT_STEPS + 1, int k = 0; k <= KKT_STEPS; ++k) {
        KKT_EACH(i, KKT_Z) {
            tube[k].low[i] = -KKT_INFINITY;
            tube[k].high[i] = KKT_INFINITY;
        }
        tube[k].floor[0] = tube[k].floor[1] = KKT_EMPTY_SUM;
    }
    KKT_EACH(a, KKT_X) {
        tube[0].low[a] = tube[0].high[a] = s->first[a];
    }
}

/* Narrows one part's box, and returns what is left of `spare`: the cost that no part is known to need. */
KKT_INLINE float kkt_narrow_part(const kkt_solver *s, int part, int k, kkt_box *box, kkt_ball *range, float *floor,
    float spare) {
    const float squares = spare + *floor;
    kkt_narrow(part, s->p, k, squares, box);
    kkt_range_of(box, range);
    kkt_constrain(part, s->p, k, range, box);
    kkt_range_of(box, range);
    *floor = kkt_max(kkt_least_squares(part, s->p, k, range), *floor);
    return squares - *floor;
}

/* One pass forward. With a spare cost that is infinite or NaN, only the constraints narrow the tube. */
KKT_OUTLINE float kkt_narrow_tube(const kkt_solver *s, kkt_box *tube, float spare) {
    kkt_ball range[KKT_Z];
    KKT_FOR(KKT_STEPS, int k = 0; k < KKT_STEPS; ++k) {
        spare = kkt_narrow_part(s, KKT_MOVE, k, tube + k, range, tube[k].floor, spare);
        kkt_reach(s->p, k, range, tube + k + 1);
        spare = kkt_narrow_part(s, KKT_ARRIVAL, k, tube + k + 1, range, tube[k + 1].floor + 1, spare);
    }
    return kkt_narrow_part(s, KKT_FINAL, KKT_STEPS - 1, tube + KKT_STEPS, range, tube[KKT_STEPS].floor, spare);
}

#if KKT_ROWS || KKT_CROSSING
/* ---- Proving that no point is feasible ----------------------------------------------------------
 * Either the tube is empty, or a weighted sum of the broken rows is positive all over it (Farkas's lemma).
 */

/* Adds to `gradient` that of y.rows + costate.model: at z where the problem is convex, since the rows then
 * lie above their tangents, and otherwise anywhere in the box. Writes the errors of the rows and model at z. */
KKT_OUTLINE void kkt_enclose_gradient(int part, const float *p, int k, const float *z, const kkt_ball *range,
    const float *y, const kkt_ball *costate, kkt_ball *gradient, float *rows, float *next);

KKT_INLINE void kkt_add_ball(kkt_ball *sum, float mid, float rad) {
    sum->mid += mid;
    sum->rad = (sum->rad + rad + KKT_ROUNDOFF * kkt_abs(sum->mid)) * (1.0f + 4.0f * KKT_ROUNDOFF);
}

KKT_OUTLINE int kkt_is_empty(const kkt_solver *s, kkt_box *tube) {
    int empty = 0;
    kkt_open_tube(s, tube);
    KKT_EACH(a, KKT_X) {
        const float slop = 4.0f * KKT_ROUNDOFF * (kkt_abs(s->first[a]) + kkt_habit_table[a].size);
        tube[0].low[a] -= slop;
        tube[0].high[a] += slop;
    }
    (void)kkt_narrow_tube(s, tube, KKT_INFINITY);
    KKT_FOR(KKT_STEPS + 1, int k = 0; k <= KKT_STEPS; ++k) {
        KKT_EACH(i, KKT_Z) {
            empty |= tube[k].low[i] > tube[k].high[i];
        }
    }
    return empty;
}
#endif

#if KKT_ROWS
/* Adds a part's broken rows, each weighted by how far it is broken or by its multiplier, and returns the least
 * of their sum at z. */
KKT_OUTLINE float kkt_add_broken(const kkt_solver *s, int part, int k, const kkt_box *box, const kkt_ball *costate,
    kkt_ball *gradient) {
    float y[KKT_ROWS], errors[KKT_ROWS], next[KKT_ROOM(KKT_X)], sum = 0.0f;
    kkt_ball range[KKT_Z];
    const float *values = s->now->rows + k * KKT_STEP_ROWS;
    KKT_FOR(KKT_ROWS, int r = 0; r < KKT_ROWS; ++r) {
        const int imposed = KKT_PART_OF(r) == part && kkt_is_finite(s->shift[k * KKT_STEP_ROWS + r]);
        y[r] = imposed ? kkt_row_table[r].weight * kkt_excess(kkt_row_table + r, values[r], 0.0f) : KKT_EMPTY_SUM;
    }
    if (KKT_INTERIOR && s->limits) {
        kkt_multipliers(s, part, k, y);
    }
    kkt_range_of(box, range);
    kkt_enclose_gradient(part, s->p, k, s->now->z[k + (part != KKT_MOVE)], range, y, costate, gradient, errors, next);
    KKT_FOR(KKT_ROWS, int r = 0; r < KKT_ROWS; ++r) {
        if (y[r] != 0.0f) {
            const float beyond = values[r] - (y[r] > 0.0f ? kkt_row_table[r].high : kkt_row_table[r].low);
            const float doubt = 0x1p-10f * kkt_abs(beyond) + 2.0f * errors[r] + kkt_row_table[r].slop;
            sum += y[r] * beyond - kkt_abs(y[r]) * doubt;
        }
    }
    KKT_FOR(KKT_X, int a = 0; a < KKT_X && part == KKT_MOVE; ++a) {
        sum -= 2.0f * next[a] * (kkt_abs(costate[a].mid) + costate[a].rad);
    }
    return sum;
}

/* The least of slope * change over a ball of slopes and a range of changes that holds zero. */
KKT_INLINE float kkt_least_change(kkt_ball slope, float below, float above) {
    const float down = kkt_high_end(slope), up = kkt_low_end(slope);
    return (down <= 0.0f ? 0.0f : down * below) + (up >= 0.0f ? 0.0f : up * above);
}

KKT_OUTLINE int kkt_refute(kkt_solver *s) {
    kkt_box tube[KKT_STEPS + 1];
    kkt_ball costate[KKT_Z], gradient[KKT_Z];
    float least;
    if (!KKT_AFFORD(s->work, KKT_REFUTE_PRICE)) {
        return 0;
    }
    if (kkt_is_empty(s, tube)) {
        return 1;
    }
    KKT_FOR(KKT_STEPS + 1, int k = 0; k <= KKT_STEPS; ++k) {
        KKT_FOR(KKT_Z, int i = 0; i < KKT_Z; ++i) {
            tube[k].low[i] = kkt_min(tube[k].low[i], s->now->z[k][i]);
            tube[k].high[i] = kkt_max(tube[k].high[i], s->now->z[k][i]);
            gradient[i] = costate[i] = kkt_ball_of(KKT_EMPTY_SUM, KKT_EMPTY_SUM);
        }
    }
    least = kkt_add_broken(s, KKT_FINAL, KKT_STEPS - 1, tube + KKT_STEPS, costate, gradient);
    KKT_FOR(KKT_STEPS, int k = KKT_STEPS - 1; k >= 0; --k) {
        const float *z = s->now->z[k];
        least += kkt_add_broken(s, KKT_ARRIVAL, k, tube + k + 1, costate, gradient);
        KKT_FOR(KKT_Z, int i = 0; i < KKT_Z; ++i) {
            costate[i] = kkt_ball_of(gradient[i].mid, gradient[i].rad);
            gradient[i] = kkt_ball_of(KKT_EMPTY_SUM, KKT_EMPTY_SUM);
        }
        least += kkt_add_broken(s, KKT_MOVE, k, tube + k, costate, gradient);
        KKT_FOR(KKT_Z, int j = k > 0 ? KKT_X : 0; j < KKT_Z; ++j) {
            least += (1.0f + 0x1p-10f) * kkt_least_change(gradient[j], tube[k].low[j] - z[j], tube[k].high[j] - z[j]);
        }
    }
    return least > KKT_UNDERFLOW;
}
#endif
