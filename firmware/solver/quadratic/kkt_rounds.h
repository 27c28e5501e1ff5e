/* ---- Rounds -------------------------------------------------------------------------------------
 * A round is an ascent from a base, and a proof. If the proof fails, the point found is computed again in
 * pairs and becomes the next base, which is iterative refinement. If that does not help, the factors
 * are made in pairs too. Where there is no room for those, it starts afresh and takes the rows step by step:
 * a conflict that is hard to see mostly lies in the first steps, and is then met with a small working set.
 */

/* Failed rounds before the factors are made in pairs, before a fresh start in pairs, and before giving up. */
#define KKT_FLOAT_ROUNDS 5
#define KKT_PAIR_ROUNDS 11
#define KKT_ALL_ROUNDS 17
/* So many rounds that only bring the base up to date are taken for a cycle, and count as a failure. */
#define KKT_REPEATS (6 + KKT_VARIABLES / 2 + (KKT_FLAT ? 40 + 2 * KKT_FLAT : 0))

/* Ample for one more round and its proof. */
#define KKT_REFINING_WORK (KKT_LINKS * 2 * KKT_LINK_PAIRS + KKT_SLOTS * (4000 + 2 * KKT_SLOTS * KKT_SLOTS))

/* Computes the terms in the parameters, with their errors. Returns KKT_IS_OPTIMAL if the constraints on
 * the parameters alone hold, and otherwise the verdict. */
KKT_INLINE int kkt_prepare(const float *p, kkt_ball *terms);

#if KKT_LOOKS_UP
/* The base of the first round, from tables: the optimum without constraints. Returns the most by which a row
 * may be beyond a limit there. */
KKT_INLINE float kkt_look_up_base(kkt_qp *s) {
    float most = 0.0f, excess = -FLT_MAX;
    kkt_combine(s, kkt_response_table, s->given, KKT_GIVEN);
#if KKT_FIRST_TERM < KKT_FIRST_CENTRE
    KKT_EACH(13, term, KKT_FIRST_CENTRE - KKT_FIRST_TERM) {
        most = kkt_max(s->given_error[KKT_FIRST_TERM + term], most);
    }
#endif
    s->swept = 0;
    s->size = s->span;
    s->noise = KKT_ROUNDOFF * s->span + most;
    s->tilt = s->cost = s->cost_error = 0.0f;
    KKT_EACH(24, i, KKT_ROWS) {
        const kkt_row *const row = kkt_row_table + i;
        const float low = row->low.hi - s->shift[i], high = row->high.hi - s->shift[i];
        const float blur = s->noise * row->gain[0];
        s->low[i] = low;
        s->high[i] = high;
        excess = kkt_max(low + blur, kkt_max(blur - high, excess));
    }
    KKT_EACH(40, square, KKT_SQUARES) {
        const float *const line = kkt_square_table[square];
        float sum = 0.0f, sizes = 0.0f, error;
        KKT_EACH(13, g, KKT_GIVEN) {
            sum += line[g] * s->given[g].hi;
            sizes += kkt_abs(line[g] * s->given[g].hi);
        }
        error = (KKT_GIVEN + KKT_SQUARES + 2) * KKT_ROUNDOFF * sizes;
        s->cost += line[KKT_GIVEN] * sum * sum;
        s->cost_error += (2.0f * kkt_abs(sum) + error) * error;
    }
    return excess;
}
#endif

/* |w|^2 / 2 + given . price, after kkt_respond. *square is |w|^2. */
KKT_RARE float kkt_cost_of_nodes(kkt_qp *s, float *square) {
    kkt_pair sum = kkt_pair_of(0.0f, 0.0f);
    KKT_EACH(56, i, KKT_VARIABLES) {
        sum = kkt_plus(1, sum, s->node[KKT_FIRST_FREE + i], s->node[KKT_FIRST_FREE + i]);
    }
    *square = sum.hi;
    sum = kkt_pair_of(0.5f * sum.hi, 0.5f * sum.lo);
    KKT_EACH(56, g, KKT_GIVEN) {
        sum = kkt_plus(1, sum, s->given[g], s->node[KKT_FIRST_PRICE + g]);
    }
    return sum.hi;
}

/* The multipliers so far are held, and the point that they give becomes the base. */
KKT_RARE void kkt_sweep_base(kkt_qp *s) {
    float total = 0.0f, span = s->span, square;
    KKT_EACH(30, j, s->count) {
        kkt_put(s->held + j, kkt_pair_sum(s->held[j], s->move[j]));
        kkt_put(s->move + j, kkt_pair_of(0.0f, 0.0f));
        total += kkt_abs(s->held[j].hi);
    }
    kkt_gradient(s, 1, s->given, s->held, s->count);
    kkt_respond(s, 1, s->given, KKT_NODES);
    KKT_EACH(32, i, KKT_ROWS) {
        const kkt_row *const row = kkt_row_table + i;
        s->low[i] = kkt_gap(row->low, kkt_value(s, i)) - s->give * row->give;
        s->high[i] = kkt_gap(row->high, kkt_value(s, i)) + s->give * row->give;
    }
    KKT_EACH(15, i, KKT_VARIABLES) {
        kkt_put(s->base + i, kkt_value(s, i));
    }
#if KKT_FLAT
    KKT_EACH(15, f, KKT_FLAT) {
        span = kkt_max(kkt_abs(s->given[KKT_FIRST_CENTRE + f].hi), span);
    }
#endif
    s->cost = kkt_cost_of_nodes(s, &square);
    s->cost_error = 0.0f;
    s->size = kkt_max(s->span, kkt_root_above(square));
    s->noise = KKT_PAIR_ROUNDOFF * s->size;
    s->tilt = KKT_PAIR_ROUNDOFF * (KKT_BACKWARD_GAIN * total + KKT_PRICE_GAIN * span);
    s->swept = 1;
    s->solved = 0;
}

/* Makes new factors for the rows that have a side, with no multipliers. It leaves out dependent rows. */
KKT_OUTLINE void kkt_adopt(kkt_qp *s) {
    s->count = s->solved = s->singular = s->drops = 0;
    s->ceiling = KKT_CEILING;
    KKT_EACH(18, i, KKT_ROWS) {
        const int side = s->side[i];
        s->side[i] = 0;
        if (side && KKT_SPEND(KKT_CALLS_PRICE) && kkt_add_row(s, i, side) && s->singular) {
            s->side[i] = 0;
            s->count -= 1;
            s->singular = 0;
        }
    }
}

KKT_INLINE void kkt_clear_sides(kkt_qp *s) {
    KKT_EACH(5, i, KKT_ROWS) {
        ((volatile int8_t *)s->side)[i] = 0;
    }
}

KKT_INLINE int kkt_rounds(kkt_qp *s, float *u, float *cost) {
    int failures = 0, repeats = 0;
#if KKT_FLAT
    kkt_strides strides;
    kkt_start_strides(s, &strides);
#endif
    while (KKT_SPEND(KKT_ROUND_PRICE)) {
        int end = kkt_ascend(s);
#if KKT_FLAT
        if (end == KKT_SOLVED && kkt_recentre(s, &strides)) {
            end = KKT_OUTDATED;
        }
#endif
        if (end == KKT_SOLVED) {
            const int proof = kkt_prove_optimal(s, failures < 2 && s->work > KKT_REFINING_WORK, u, cost);
            if (proof == KKT_PROVED) {
                return KKT_IS_OPTIMAL;
            }
            failures = proof == KKT_ILL_CONDITIONED && !s->precise ? KKT_FLOAT_ROUNDS : failures + 1;
        } else if (end == KKT_BLOCKED || end == KKT_SOARING) {
            const int found = kkt_prove_infeasible(s);
            if (found == KKT_CONFLICT) {
                return KKT_IS_INFEASIBLE;
            }
            if (end == KKT_BLOCKED) {
                kkt_drop_row(s, s->count - 1);
                failures += found == KKT_WIDENED ? 0 : s->precise ? 1 : found == KKT_BLURRED ? KKT_FLOAT_ROUNDS : 3;
            }
        } else if (end == KKT_STALLED) {
            failures += s->precise ? 1 : 2;
        } else if (++repeats > KKT_REPEATS) {
            failures = s->precise ? failures + 1 : KKT_FLOAT_ROUNDS;
            repeats = 0;
        }
        if (failures >= KKT_ALL_ROUNDS) {
            break;
        }
        if (failures >= (s->precise ? KKT_PAIR_ROUNDS : KKT_FLOAT_ROUNDS) && failures <= KKT_PAIR_ROUNDS) {
            if (s->precise || (KKT_CRAMPED && 2 * kkt_triangle(s->count + 1) > KKT_FACTORS)) {
                kkt_clear_sides(s);
                s->in_order = KKT_CRAMPED;
                failures = KKT_PAIR_ROUNDS + 1;
            }
            s->precise = 1;
            kkt_adopt(s);
        }
        kkt_sweep_base(s);
    }
    return KKT_IS_UNCERTAIN;
}
