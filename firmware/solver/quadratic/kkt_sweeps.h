/* ---- From multipliers to rows --------------------------------------------------------------------
 * A sweep back through the nodes and one forward take work in proportion to the horizon. A small problem
 * also has G as a table, which is quicker but holds only floats.
 */

/* The first link of a node that is a sum. Those of the next node follow its last. */
KKT_INLINE const kkt_link *kkt_links_of(int i) { return kkt_link_table + kkt_start_table[i - KKT_FIRST_SUM]; }

/* sum + x times the link's weight */
KKT_INLINE kkt_pair kkt_add_term(int precise, kkt_pair sum, const kkt_link *link, kkt_pair x) {
    const kkt_pair weight = kkt_get(precise, kkt_weight_table + link->weight);
    if (precise) { /* the first weight is 1 */
        return kkt_pair_sum(sum, link->weight == 0 ? x : kkt_pair_product(weight, x));
    }
    return kkt_plus(0, sum, weight, x);
}

KKT_INLINE int kkt_pay_sweep(int precise, kkt_qp *s, int end) {
    const int links = kkt_start_table[end - KKT_FIRST_SUM];
    return kkt_pay(s, (end - KKT_FIRST_SUM) * KKT_PRICE(KKT_NODE) + links * KKT_PRICE(KKT_LINK));
}

/* Each node below `end` hands what it holds to its terms. So the given and free ones get the gradient. */
KKT_INLINE void kkt_backward_in(int precise, kkt_qp *s, int end) {
    kkt_pair *const node = s->node;
    if (kkt_pay_sweep(precise, s, end)) {
        KKT_PREPAID(KKT_NODE, int i = end - 1; i >= KKT_FIRST_SUM; --i) {
            const kkt_link *const last = kkt_links_of(i + 1);
            const kkt_pair x = kkt_get(precise, node + i);
            if (x.hi != 0.0f) {
                KKT_PREPAID(KKT_LINK, const kkt_link *link = kkt_links_of(i); link != last; ++link) {
                    kkt_pair *const term = node + link->node;
                    kkt_set(precise, term, kkt_add_term(precise, kkt_get(precise, term), link, x));
                }
            }
        }
    }
}

KKT_INLINE kkt_pair kkt_sum_of(int precise, const kkt_pair *node, int i) {
    const kkt_link *const last = kkt_links_of(i + 1);
    kkt_pair sum = kkt_pair_of(0.0f, 0.0f);
    KKT_PREPAID(KKT_LINK, const kkt_link *link = kkt_links_of(i); link != last; ++link) {
        sum = kkt_add_term(precise, sum, link, kkt_get(precise, node + link->node));
    }
    return sum;
}

KKT_INLINE void kkt_onward_in(int precise, kkt_qp *s, int end) {
    if (kkt_pay_sweep(precise, s, end)) {
        KKT_PREPAID(KKT_NODE, int i = KKT_FIRST_SUM; i < end; ++i) {
            kkt_set(precise, s->node + i, kkt_sum_of(precise, s->node, i));
        }
    }
}

/* The gradient of m . rows + given . price, for multipliers m on the first slots. `given` may be null.
 * Returns the node after the last that has a part in it. */
KKT_OUTLINE int kkt_gradient(kkt_qp *s, int precise, const kkt_pair *given, const kkt_pair *m, int count) {
    int end = given ? KKT_NODES : KKT_FIRST_SUM;
    KKT_EACH(14, j, count) {
        const int node = kkt_row_table[s->row[j]].node;
        end = node < end ? end : node + 1;
    }
    KKT_EACH(8, i, end) {
        kkt_put(s->node + i, kkt_pair_of(0.0f, 0.0f));
    }
    KKT_EACH(17, j, count) {
        kkt_put(s->node + kkt_row_table[s->row[j]].node, m[j]);
    }
    KKT_EACH(12, g, given ? KKT_GIVEN : 0) {
        kkt_put(s->node + KKT_FIRST_PRICE + g, given[g]);
    }
    if (KKT_TABULATED || precise) {
        kkt_backward_in(1, s, end);
    } else {
        kkt_backward_in(0, s, end);
    }
    return end;
}

/* After kkt_gradient, sets the given nodes, and the free ones to where the Lagrangian is least. */
KKT_OUTLINE void kkt_settle(kkt_qp *s, const kkt_pair *given) {
    KKT_EACH(13, g, KKT_GIVEN) {
        kkt_put(s->node + g, given ? given[g] : kkt_pair_of(0.0f, 0.0f));
    }
    KKT_EACH(13, i, KKT_VARIABLES) {
        kkt_put(s->node + KKT_FIRST_FREE + i, kkt_negated(s->node[KKT_FIRST_FREE + i]));
    }
}

/* After kkt_gradient, gives the nodes below `end` their values there. With no `given`, the rows are -G m. */
KKT_OUTLINE void kkt_respond(kkt_qp *s, int precise, const kkt_pair *given, int end) {
    kkt_settle(s, given);
    if (KKT_TABULATED || precise) {
        kkt_onward_in(1, s, end);
    } else {
        kkt_onward_in(0, s, end);
    }
}

KKT_INLINE kkt_pair kkt_value(const kkt_qp *s, int row) { return s->node[kkt_row_table[row].node]; }

#if KKT_TABULATED
/* G is symmetric, so the table has each block of its columns only from the diagonal down. Below them come the
 * responses, as the lines from KKT_PADDED on. The entry in a line and a column is here: */
KKT_INLINE const float *kkt_place(int line, int column) {
    return kkt_gram_table + kkt_column_table[column] + KKT_BLOCK * line;
}

/* shift = -(sum of m[j] times the line lines[j]). A block of sums stays in registers. */
KKT_OUTLINE void kkt_combine(kkt_qp *s, const uint16_t *lines, const kkt_pair *m, int count) {
    enum { BLOCK_PRICE = 24 + 3 * KKT_BLOCK, LINE_PRICE = 17 + 4 * KKT_BLOCK };
    if (!kkt_pay(s, KKT_PADDED / KKT_BLOCK * (BLOCK_PRICE + count * LINE_PRICE))) {
        return;
    }
    for (int first = 0; first < KKT_PADDED; first += KKT_BLOCK) {
        const float *const below = kkt_place(0, first), *const beside = kkt_gram_table + KKT_BLOCK * first;
        volatile float *const shift = s->shift + first;
        float sum[KKT_BLOCK];
        KKT_PAID(BLOCK_PRICE);
        KKT_UNROLLED_FOR(KKT_BLOCK, int i = 0; i < KKT_BLOCK; ++i) {
            sum[i] = -0.0f; /* which no compiler fills in with memset */
        }
        for (int j = 0; j < count; ++j) {
            const int line = lines[j];
            const float times = m[j].hi;
            KKT_PAID(LINE_PRICE);
            if (line >= first) {
                const float *const entries = below + KKT_BLOCK * line;
                KKT_UNROLLED_FOR(KKT_BLOCK, int i = 0; i < KKT_BLOCK; ++i) {
                    sum[i] -= times * entries[i];
                }
            } else {
                const float *const entries = beside + kkt_column_table[line];
                KKT_UNROLLED_FOR(KKT_BLOCK, int i = 0; i < KKT_BLOCK; ++i) {
                    sum[i] -= times * entries[KKT_BLOCK * i];
                }
            }
        }
        KKT_UNROLLED_FOR(KKT_BLOCK, int i = 0; i < KKT_BLOCK; ++i) {
            shift[i] = sum[i];
        }
    }
}
#endif

KKT_INLINE float kkt_roundoff(const kkt_qp *s) { return s->precise ? KKT_PAIR_ROUNDOFF : KKT_ROUNDOFF; }

/* Computes the shift of every row, and the errors of that. `total` is the sum of the sizes of the moves. */
KKT_INLINE void kkt_shift_rows(kkt_qp *s, float total) {
    float largest = 0.0f;
#if KKT_TABULATED
    if (!s->precise) {
        kkt_combine(s, s->row, s->move, s->count);
        s->deaf = KKT_ROUNDOFF * total;
        s->blur = (float)(s->count + 4) * s->deaf;
        return;
    }
#endif
    if (total != 0.0f) {
        kkt_gradient(s, s->precise, 0, s->move, s->count);
        kkt_respond(s, s->precise, 0, KKT_FIRST_PRICE);
    }
    KKT_EACH(26, i, KKT_ROWS) {
        s->shift[i] = total != 0.0f ? kkt_value(s, i).hi : -0.0f;
        largest = kkt_max(kkt_abs(s->shift[i]), largest);
    }
    s->deaf = 2.0f * (kkt_roundoff(s) * total + KKT_ROUNDOFF * largest);
    s->blur = (KKT_BACKWARD_GAIN + KKT_ONWARD_GAIN) * kkt_roundoff(s) * total + 4.0f * KKT_ROUNDOFF * largest;
}

/* Puts a row in the next slot, without counting it, and its entries of G in `step`. */
KKT_INLINE void kkt_fetch_column(kkt_qp *s, int row) {
    const int count = s->count + 1;
    s->row[s->count] = (uint16_t)row;
#if KKT_TABULATED
    if (!s->precise) {
        KKT_EACH(17, j, count) {
            s->step[j].hi = *(row > s->row[j] ? kkt_place(row, s->row[j]) : kkt_place(s->row[j], row));
        }
        return;
    }
#endif
    KKT_EACH(13, j, count) {
        kkt_put(s->step + j, kkt_pair_of(j == s->count ? -1.0f : 0.0f, 0.0f));
    }
    kkt_respond(s, s->precise, 0, kkt_gradient(s, s->precise, 0, s->step, count));
    KKT_EACH(17, j, count) {
        kkt_put(s->step + j, kkt_value(s, s->row[j]));
    }
}
