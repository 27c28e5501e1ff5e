/* ---- The dual active-set method -----------------------------------------------------------------
 * The multipliers keep their signs, and the dual cost rises. The most broken row enters the working set,
 * and a row leaves when its multiplier reaches zero. Nothing here is trusted: kkt_proofs checks the end.
 */

/* How an ascent ends. */
enum {
    KKT_SOLVED,   /* no row is broken by more than rounding */
    KKT_OUTDATED, /* a row has left whose multiplier is part of the base */
    KKT_BLOCKED,  /* the working set is dependent, and no row can leave: `step` may show infeasibility */
    KKT_SOARING,  /* the cost has passed the ceiling: the multipliers may show infeasibility */
    KKT_STALLED   /* rounding stops the progress, or the work has run out */
};

/* So many turns that gain nothing are taken for a cycle. */
#define KKT_IDLE_TURNS (6 + KKT_VARIABLES / 4)
/* The least excess that counts, as a share of the base's size: some hundred roundings of a pair. */
#define KKT_LEAST_EXCESS 0x1p-39f

/* step becomes the move that puts every row of the working set on its limit. Where they are dependent, it
 * becomes the direction in which the multipliers can grow without moving any row. */
KKT_INLINE void kkt_aim(kkt_qp *s) {
    const int count = s->count, solved = s->solved;
    if (s->singular) {
        KKT_EACH(8, j, count) {
            kkt_put(s->step + j, kkt_pair_of(0.0f, 0.0f));
        }
        s->step[count - 1].hi = (float)s->side[s->row[count - 1]];
        kkt_solve_upper(s, 0);
        return;
    }
    KKT_EACH(27, j, count - solved) {
        kkt_put(s->forward + solved + j, kkt_pair_of(-kkt_goal(s, solved + j), 0.0f));
    }
    kkt_solve_lower(s, s->forward, 0, solved);
    s->solved = count;
    kkt_solve_upper(s, s->forward);
}

/* The slot whose multiplier first reaches zero on the way, or -1. *length is how far that is. */
KKT_INLINE int kkt_first_to_leave(kkt_qp *s, float *length) {
    const int singular = s->singular;
    const float least = singular ? KKT_LEAST_PIVOT * 4.0f * kkt_roundoff(s) : 0.0f;
    float steepest = 0.0f;
    int first = -1;
    *length = FLT_MAX;
    KKT_EACH(39, j, s->count) {
        const int row = s->row[j];
        const float side = (float)s->side[row];
        const float end = side * (singular ? s->step[j].hi : kkt_multiplier(s->held + j, s->step + j));
        if (end < -least && KKT_SPEND(50) && !kkt_is_equality(kkt_row_table + row)) {
            const float now = kkt_max(side * kkt_multiplier(s->held + j, s->move + j), 0.0f);
            const float share = now / (singular ? -end : now - end);
            if (first < 0 || share < *length || (share == *length && end < steepest)) {
                *length = share;
                steepest = end;
                first = j;
            }
        }
    }
    return first;
}

KKT_INLINE void kkt_advance_in(int precise, kkt_qp *s, float length) {
    const kkt_pair along = kkt_pair_of(length, 0.0f), back = kkt_pair_of(s->singular ? 0.0f : length, 0.0f);
    if (kkt_pay(s, s->count * 2 * KKT_PRICE(KKT_PRODUCT))) {
        KKT_PREPAID(2 * KKT_PRODUCT, int j = 0; j < s->count; ++j) {
            const kkt_pair move = kkt_get(precise, s->move + j), kept = kkt_minus(precise, move, back, move);
            kkt_set(precise, s->move + j, kkt_plus(precise, kept, along, kkt_get(precise, s->step + j)));
        }
    }
}

/* The row outside the working set that is farthest beyond a limit, or the earliest such, or -1. */
KKT_INLINE int kkt_most_broken(kkt_qp *s) {
    float most = s->deaf + KKT_LEAST_EXCESS * s->size;
    int found = -1;
    KKT_EACH(27, i, KKT_ROWS) {
        if (!s->side[i]) {
            const float above = s->shift[i] - s->high[i], below = s->low[i] - s->shift[i];
            if ((above > most || below > most) && KKT_SPEND(26 + 16 * KKT_CRAMPED)) {
                const float excess = kkt_max(above, below);
                if (excess > 0.125f * s->noise * kkt_row_table[i].gain[s->swept]) {
                    if (!(KKT_CRAMPED && s->in_order)) {
                        most = excess;
                        found = i;
                    } else if (found < 0 || kkt_row_table[i].node < kkt_row_table[found].node) {
                        found = i;
                    }
                }
            }
        }
    }
    return found;
}

KKT_OUTLINE int kkt_ascend(kkt_qp *s) {
    float best = -FLT_MAX;
    int idle = 0;
    while (KKT_SPEND(KKT_TURN_PRICE)) {
        float length, rise = 0.0f, total = 0.0f;
        int slot = -1, row;
        if (s->count > 0) {
            kkt_aim(s);
            slot = kkt_first_to_leave(s, &length);
        }
        if (slot >= 0) {
            const int outdated = s->held[slot].hi != 0.0f;
            if (s->precise) {
                kkt_advance_in(1, s, length);
            } else {
                kkt_advance_in(0, s, length);
            }
            kkt_drop_row(s, slot);
            if (outdated) {
                return KKT_OUTDATED;
            }
            continue;
        }
        if (s->singular) {
            return KKT_BLOCKED;
        }
        KKT_EACH(24, j, s->count) {
            const kkt_pair move = s->step[j];
            kkt_put(s->move + j, move);
            rise -= move.hi * kkt_goal(s, j);
            total += kkt_abs(move.hi);
        }
        if (rise > s->ceiling) {
            s->ceiling = 16.0f * rise;
            return KKT_SOARING;
        }
        kkt_shift_rows(s, total);
        row = kkt_most_broken(s);
        if (row < 0) {
            return total < KKT_FAR ? KKT_SOLVED : KKT_STALLED;
        }
        idle += !(rise > best);
        best = kkt_max(rise, best);
        if (idle > KKT_IDLE_TURNS || !kkt_add_row(s, row, s->shift[row] > s->high[row] ? 1 : -1)) {
            break;
        }
    }
    return KKT_STALLED;
}
