/* ---- The start and the end of a solve ----------------------------------------------------------- */

/* Without a verdict, the last multipliers still give a point: each variable follows its feedback and is cut
 * to its bounds. That is offered if it meets the other rows too. It has work set aside for it. */
#define KKT_SALVAGE_WORK (KKT_LINKS * (KKT_LINK_FLOATS + KKT_LINK_PAIRS) + KKT_NODES * 120 \
                          + KKT_SLOTS * 180 + KKT_GIVEN * 100)

KKT_RARE void kkt_salvage(kkt_qp *s, float *u, float *cost) {
    const int precise = 0;
    float square, total;
    int feasible = 1;
    KKT_EACH(18, j, s->count) {
        s->step[j] = kkt_pair_of(kkt_multiplier(s->held + j, s->move + j), 0.0f);
    }
    kkt_gradient(s, 0, s->given, s->step, s->count);
    kkt_settle(s, s->given);
    if (!kkt_pay(s, KKT_LINKS * KKT_LINK_FLOATS)) {
        return;
    }
    KKT_EACH(74, sum, KKT_NODES - KKT_FIRST_SUM) {
        const int i = KKT_FIRST_SUM + sum, row = kkt_row_of_table[sum];
        const float value = kkt_sum_of(precise, s->node, i).hi;
        float cut = value;
        if (row < KKT_ROWS) {
            cut = kkt_max(kkt_min(value, kkt_row_table[row].high.hi), kkt_row_table[row].low.hi);
        }
        if (row < KKT_VARIABLES) { /* its first term is its own w */
            const kkt_link *const link = kkt_links_of(i);
            s->node[link->node].hi += (cut - value) / kkt_weight_table[link->weight].hi;
            u[row] = cut;
        } else if (row < KKT_ROWS) {
            feasible &= kkt_abs(cut - value) <= kkt_row_table[row].hold;
        }
        kkt_put(s->node + i, kkt_pair_of(cut, 0.0f));
    }
    total = kkt_cost_of_nodes(s, &square);
#if KKT_FLAT
    KKT_EACH(18, f, KKT_FLAT) {
        const float away = kkt_gap(kkt_value(s, kkt_flat_table[f].row), s->given[KKT_FIRST_CENTRE + f]);
        total -= kkt_flat_table[f].stiffness * away * away;
    }
#endif
    if (feasible && s->work >= 0 && kkt_abs(total) < FLT_MAX) {
        *cost = total;
    }
}

/* memory has the side of each row, in two bits. Eleven of them fit in the mantissa of a float from 2^23
 * up, which then counts them as a whole number. */
#define KKT_SIDES_PER_FLOAT 11u

/* Takes a working set in that form, one step on if it is the last call's. Any bits give a set, and any set is a
 * sound start. */
KKT_INLINE void kkt_recall(kkt_qp *s, const float *kept, int step_on) {
    KKT_EACH(40, i, KKT_ROWS) {
        const kkt_row *const row = kkt_row_table + i;
        const unsigned from = step_on ? row->successor : (unsigned)i;
        const uint32_t code = kkt_bits_of(kept[from / KKT_SIDES_PER_FLOAT]) >> 2 * (from % KKT_SIDES_PER_FLOAT) & 3u;
        s->side[i] = (int8_t)(code == 1u ? row->high.hi < KKT_FAR : code == 2u ? -(row->low.hi > -KKT_FAR) : 0);
    }
    kkt_adopt(s);
}

KKT_INLINE void kkt_remember(const kkt_qp *s, int count, float *memory) {
    KKT_FOR(KKT_MEMORY, int i = 0; i < KKT_MEMORY; ++i) {
        ((volatile float *)memory)[i] = count ? 0x1p23f : 0.0f;
    }
    KKT_FOR(KKT_SLOTS, int j = 0; j < count; ++j) {
        const unsigned row = s->row[j];
        memory[row / KKT_SIDES_PER_FLOAT] += (float)((s->side[row] > 0 ? 1u : 2u) << 2 * (row % KKT_SIDES_PER_FLOAT));
    }
}

/* Makes the first base and working set. Returns 1 if no constraint comes near, and the answer is written. */
KKT_INLINE int kkt_begin(kkt_qp *s, float *u, float *cost, const float *memory) {
    const int warm = memory && memory[0] != 0.0f;
    const float *start = warm ? memory : 0;
#if KKT_LOOKS_UP
    float farthest = kkt_look_up_base(s);
    KKT_EACH(13, i, KKT_VARIABLES) {
        kkt_put(s->base + i, kkt_pair_of(u[i] = s->shift[i], 0.0f));
    }
    if (farthest < 0.0f && s->noise <= KKT_QUIET && kkt_cost_is_sharp(s->cost, s->cost_error) && s->work >= 0) {
        *cost = s->cost;
        return 1;
    }
#if KKT_OPENINGS
    KKT_EACH(14 + 4 * KKT_GIVEN, opening, warm ? 0 : KKT_OPENINGS) {
        const float *const line = kkt_opening_table[opening];
        float distance = 0.0f;
        KKT_UNROLLED_FOR(KKT_GIVEN, int g = 0; g < KKT_GIVEN; ++g) {
            distance += line[g] * s->given[g].hi;
        }
        if (distance > farthest && farthest > 0.0f) {
            farthest = distance;
            start = line + KKT_GIVEN;
        }
    }
#endif
#else
    (void)u;
    (void)cost;
    kkt_sweep_base(s);
#endif
    if (start) {
        kkt_recall(s, start, warm);
    } else {
        kkt_clear_sides(s);
    }
    return 0;
}

KKT_INLINE int kkt_verdict(float *p, float *u, float *cost, float *memory) {
    kkt_qp state, *const s = &state;
    kkt_ball terms[KKT_FIRST_CENTRE - KKT_FIRST_TERM + 1];
    const int32_t aside = KKT_WORK > 2 * KKT_SALVAGE_WORK ? KKT_SALVAGE_WORK : 0;
    int status = kkt_prepare(p, terms);
    s->work = KKT_BUDGET() - aside;
    s->count = s->solved = s->singular = s->drops = s->precise = s->in_order = s->changed = 0;
    s->give = 0.0f;
    s->span = 1.0f;
    s->ceiling = KKT_CEILING;
    if (status == KKT_IS_OPTIMAL) {
        KKT_FOR(KKT_GIVEN, int g = 0; g < KKT_GIVEN; ++g) {
            const int term = g >= KKT_FIRST_TERM && g < KKT_FIRST_CENTRE;
            const float value = g == 0 ? 1.0f : g < KKT_FIRST_TERM ? p[g - 1] : term ? terms[g - KKT_FIRST_TERM].mid : 0.0f;
            const float error = term ? terms[g - KKT_FIRST_TERM].rad : 0.0f;
            kkt_put(s->given + g, kkt_pair_of(value, 0.0f));
            ((volatile float *)s->given_error)[g] = error;
            s->span = kkt_max(kkt_abs(value) + error, s->span);
            if (!term && kkt_abs(value) > 1.0f && s->work > KKT_STRAY_WORK) { /* it is out of range */
                s->work = KKT_STRAY_WORK;
            }
            s->work = kkt_abs(value) + error < KKT_LARGEST_GIVEN ? s->work : -1;
        }
        status = kkt_begin(s, u, cost, memory) ? KKT_IS_OPTIMAL : kkt_rounds(s, u, cost);
        if (status == KKT_IS_UNCERTAIN && aside) {
            s->work = aside;
            kkt_salvage(s, u, cost);
        }
    }
    if (memory) {
        kkt_remember(s, status == KKT_IS_INFEASIBLE ? 0 : s->count, memory);
    }
    return status;
}
