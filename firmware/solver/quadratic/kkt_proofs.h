/* ---- What is claimed, and why --------------------------------------------------------------------
 * Optimal. The point found is the exact optimum of a problem whose cost has a gradient that is off by
 * `tilt`, and whose working rows have limits that are off by their residuals r. The first moves w by no
 * more than `tilt`. The second moves it by no more than the sum of |r_j| sqrt((G^-1)_jj), whichever of those
 * rows stay on their limits, as long as no other row reaches one. No row moves farther than w does.
 *
 * Infeasible. By Farkas's lemma, with multipliers whose gradients cancel but for a rest that is bounded.
 */

/* A residual or an excess under this share of the base's size, a sixteenth of a float's rounding, counts as
 * none where rows meet in a degenerate vertex. The answer is then that of limits which are moved so far. */
#define KKT_SHARP 0x1p-28f

enum { KKT_PROVED, KKT_UNPROVED, KKT_ILL_CONDITIONED };

/* What is known of the distance from the point found to the optimum. */
typedef struct {
    float residual[KKT_SLOTS];
    float distance;    /* in w */
    float entry_error; /* the factors are those of a G whose entries are off by this */
    float doubt;       /* the share by which that can change G^-1 */
    int stable;        /* the optimum has this very working set */
} kkt_margins;

KKT_INLINE float kkt_row_error(const kkt_qp *s, int row) {
    return s->noise * kkt_row_table[row].gain[s->swept] + s->blur;
}

KKT_INLINE int kkt_cost_is_sharp(float cost, float error) {
    return error <= KKT_COST_TOLERANCE * kkt_abs(cost) + KKT_COST_FLOOR;
}

/* Sets the distance. Returns the sum of the diagonal of G^-1, which tells how nearly dependent the rows are. */
KKT_INLINE float kkt_measure(kkt_qp *s, kkt_margins *m) {
    const int count = s->count;
    float trace = 0.0f, spread = 0.0f, moved = 0.0f, firmest = FLT_MAX;
    KKT_EACH(30, j, count) {
        s->forward[j].hi = 1.0f / kkt_pivot(s, j);
        kkt_put(s->step + j, kkt_pair_of(0.0f, 0.0f));
    }
    s->solved = 0;
    KKT_EACH(200, j, count) {
        float square = 0.0f, root;
        s->step[j].hi = 1.0f;
        kkt_solve_lower(s, s->step, j, j + 1);
        KKT_EACH(15, i, count - j) { /* a column of L^-1, which is cleared for the next */
            kkt_pair *const entry = s->step + j + i;
            square += entry->hi * entry->hi * s->forward[j + i].hi;
            kkt_put(entry, kkt_pair_of(0.0f, 0.0f));
        }
        root = kkt_root_above(square);
        trace += square;
        spread += root;
        moved += root * m->residual[j];
        if (!kkt_is_equality(kkt_row_table + s->row[j])) {
            const float push = (float)s->side[s->row[j]] * kkt_multiplier(s->held + j, s->move + j);
            firmest = kkt_min(push / root, firmest);
        }
    }
    m->entry_error = KKT_TABULATED && !s->precise ? 0.0f : KKT_BACKWARD_GAIN + KKT_ONWARD_GAIN;
    m->entry_error = (m->entry_error + (float)(count + 2 * s->drops + 2)) * kkt_roundoff(s);
    m->doubt = m->entry_error * spread * spread;
    m->distance = firmest >= 0.0f ? 1.5f * moved + s->tilt : FLT_MAX; /* no row may pull */
    m->stable = firmest > 1.5f * m->distance;
    return trace;
}

/* How far one row can be from its value at the optimum, if the working set is stable. It is the row's
 * regression on the working rows, applied to their residuals, and is often far less than the distance. */
KKT_RARE float kkt_regressed_distance(kkt_qp *s, const kkt_margins *m, int row) {
    float apart, weights = 1.0f, moved = 0.0f;
    kkt_project(s, row);
    apart = kkt_extend(s) ? kkt_pivot(s, s->count) : 1.0f; /* the square of what the regression leaves */
    kkt_solve_upper(s, s->step);
    KKT_EACH(13, j, s->count) {
        moved += kkt_abs(s->step[j].hi) * m->residual[j];
        weights += kkt_abs(s->step[j].hi);
    }
    apart = kkt_root_above(kkt_min(apart + m->entry_error * weights * weights, 1.0f));
    return 2.0f * (moved + (m->doubt < 0.5f ? m->doubt * (m->distance - s->tilt) : 0.0f)) + s->tilt * apart;
}

KKT_INLINE float kkt_row_distance(kkt_qp *s, const kkt_margins *m, int row) {
    return m->stable && KKT_SPEND(KKT_TURN_PRICE) ? kkt_regressed_distance(s, m, row) : m->distance;
}

#if KKT_FIRST_TERM < KKT_FIRST_CENTRE
/* Adds to each variable's error what the rounding of the terms in the parameters does to it, to first order. */
KKT_INLINE void kkt_add_term_errors(kkt_qp *s, float *error) {
    kkt_pair nudge[KKT_GIVEN];
    KKT_EACH(2 * KKT_TURN_PRICE, term, KKT_FIRST_CENTRE - KKT_FIRST_TERM) {
        if (s->given_error[KKT_FIRST_TERM + term] == 0.0f) {
            continue;
        }
        KKT_EACH(15, g, KKT_GIVEN) {
            kkt_put(nudge + g, kkt_pair_of(g == KKT_FIRST_TERM + term ? s->given_error[g] : 0.0f, 0.0f));
        }
        kkt_follow(s, nudge);
        KKT_EACH(17, i, KKT_VARIABLES) {
            error[i] += 2.0f * kkt_abs(kkt_value(s, i).hi);
        }
    }
}
#endif

/* Writes the point and returns its size in the caller's units, or the typical size if that is larger. */
KKT_INLINE float kkt_read_point(kkt_qp *s, float *u) {
    float size = KKT_TYPICAL;
    KKT_EACH(26, i, KKT_VARIABLES) {
        const kkt_row *const row = kkt_row_table + i;
        const float unheld = s->base[i].hi + (s->base[i].lo + s->shift[i]);
        u[i] = !s->side[i] ? unheld : s->side[i] > 0 ? row->high.hi : row->low.hi;
        size = kkt_max(kkt_abs(u[i]) * kkt_variable_table[i].scale, size);
    }
    return size;
}

#if KKT_LASTING
/* Whether an error of the first moves could leave the next step of a closed loop with no feasible point. It
 * could where a state is on its limit, and every later variable that moves it is on a bound. */
KKT_INLINE int kkt_endangers(kkt_qp *s, const kkt_margins *m) {
    int loose = KKT_VARIABLES, found = 0;
    KKT_EACH(8, i, s->count > 0 ? KKT_VARIABLES - KKT_APPLIED : 0) {
        loose = s->side[KKT_VARIABLES - 1 - i] ? loose : KKT_VARIABLES - 1 - i;
    }
    KKT_EACH(20, j, s->count) {
        const kkt_row *const row = kkt_row_table + s->row[j];
        found |= row->latest < loose && m->residual[j] > 0.125f * row->give;
    }
    return found;
}
#endif

/* Checks the end of an ascent. If it is proved, u and *cost hold the answer. With `spare` work, an answer
 * that endangers a closed loop is sent back to be refined. */
KKT_RARE int kkt_prove_optimal(kkt_qp *s, int spare, float *u, float *cost) {
    kkt_margins m;
    float error[KKT_VARIABLES], total = s->cost, terms = kkt_abs(s->cost);
    const float size = kkt_read_point(s, u), growth = size * (1.0f / KKT_TYPICAL), fine = KKT_SHARP * s->size;
    /* A rounding of the answer itself, and its distance from the size of the optimum, take a little. */
    const float tolerance = 0.99f * KKT_TOLERANCE * size;
    int sharp = s->swept && s->blur <= fine, holds = size < FLT_MAX;

    KKT_EACH(70, j, s->count) {
        const int row = s->row[j];
        const float goal = kkt_goal(s, j), miss = kkt_abs(s->shift[row] - goal);
        const float term = (s->held[j].hi + 0.5f * s->move[j].hi) * goal;
        m.residual[j] = miss + kkt_row_error(s, row);
        sharp &= miss <= fine;
        holds &= m.residual[j] <= growth * kkt_row_table[row].hold;
        total -= term;
        terms += kkt_abs(term);
    }
    KKT_EACH(25, i, KKT_VARIABLES) {
        error[i] = kkt_row_error(s, i);
        holds &= error[i] <= growth * kkt_row_table[i].hold;
    }
    terms = s->cost_error + (float)(s->count + 2) * KKT_ROUNDOFF * terms;
    if (!holds || !(kkt_cost_is_sharp(total, terms) || sharp)) {
        return KKT_UNPROVED;
    }
#if KKT_LASTING
    if (spare && !sharp && kkt_endangers(s, &m)) {
        return KKT_UNPROVED;
    }
#else
    (void)spare;
#endif

    /* Where the errors of the factors cannot be bounded, refinement must have shown that they do no harm. */
    if (!(kkt_measure(s, &m) * kkt_roundoff(s) < 0.125f)) {
        return KKT_ILL_CONDITIONED;
    }
    if (!(m.distance < FLT_MAX && (m.doubt < 0.5f || sharp))) {
        return KKT_UNPROVED;
    }

    KKT_EACH(58, i, KKT_ROWS) {
        const float room = kkt_min(s->high[i] - s->shift[i], s->shift[i] - s->low[i]), blur = kkt_row_error(s, i);
        if (!(room - blur >= m.distance) && !s->side[i] &&
            !(room > blur && room - blur >= kkt_row_distance(s, &m, i))) {
            if (!(sharp && room + blur >= -fine && blur - room <= growth * kkt_row_table[i].hold)) {
                return KKT_UNPROVED;
            }
            m.stable = 0;
        }
    }
#if KKT_FIRST_TERM < KKT_FIRST_CENTRE
    if (s->swept) { /* otherwise they are part of the noise */
        kkt_add_term_errors(s, error);
    }
#endif
    KKT_EACH(40, i, KKT_VARIABLES) {
        const float scale = kkt_variable_table[i].scale;
        if (!((error[i] + m.distance) * scale <= tolerance) && !(s->side[i] && m.stable) &&
            !((error[i] + kkt_row_distance(s, &m, i)) * scale <= tolerance)) {
            return KKT_UNPROVED;
        }
    }
    if (s->work < 0 || !(kkt_abs(total) < FLT_MAX)) {
        return KKT_UNPROVED;
    }
    *cost = total;
    return KKT_PROVED;
}

/* What multipliers show. A blurred conflict is one that the limits have been widened for already. */
enum { KKT_NO_CONFLICT, KKT_CONFLICT, KKT_WIDENED, KKT_BLURRED };

/* Limits are widened by only this share more than a conflict needs, since a closed loop uses up the rest and
 * needs that much more at its next step. If even pairs then meet it again, they are widened fourfold. */
#define KKT_SPARE 0x1p-6f

/* At any feasible point, m . (rows - limits) <= 0. But that sum is `gap`, within `doubt`, at every point
 * whose variables and rows are within their limits. Where the gap is a matter of the parameters' rounding,
 * as when a state rides its limit, the limits are widened by that much, and the solve goes on. */
KKT_INLINE int kkt_weigh_conflict(kkt_qp *s, kkt_pair *m, int refinable) {
    kkt_pair gap = kkt_pair_of(0.0f, 0.0f);
    float total = 0.0f, give = 0.0f, rest = 0.0f, doubt = 0.0f, needed;
    KKT_EACH(130, j, s->count) {
        const kkt_row *const row = kkt_row_table + s->row[j];
        const int side = s->side[s->row[j]];
        if (!((float)side * m[j].hi > 0.0f)) {
            if (kkt_is_equality(row)) { /* it is on both limits, and would be widened the other way */
                s->side[s->row[j]] = (int8_t)-side;
            } else {
                kkt_put(m + j, kkt_pair_of(0.0f, 0.0f));
            }
        }
        gap = kkt_minus(1, gap, m[j], side > 0 ? row->high : row->low);
        total += kkt_abs(m[j].hi);
        give += kkt_abs(m[j].hi) * row->give;
        doubt += 6.0f * KKT_PAIR_ROUNDOFF * kkt_abs(gap.hi);
    }
    kkt_gradient(s, 1, 0, m, s->count);
    KKT_EACH(70, g, KKT_FIRST_CENTRE) {
        gap = kkt_plus(1, gap, s->node[g], s->given[g]);
        doubt += kkt_abs(s->node[g].hi) * s->given_error[g] + 6.0f * KKT_PAIR_ROUNDOFF * kkt_abs(gap.hi);
    }
    KKT_EACH(15, i, KKT_VARIABLES) {
        rest += kkt_abs(s->node[KKT_FIRST_FREE + i].hi) * kkt_reach_table[i];
    }
    doubt = 1.01f * (doubt + s->span * (rest + KKT_CONFLICT_GAIN * KKT_PAIR_ROUNDOFF * total));
    if (s->work < 0 || !(doubt < FLT_MAX)) {
        return KKT_NO_CONFLICT;
    }
    if (refinable && doubt > KKT_SPARE * give && gap.hi - doubt < give) { /* too rough to widen by */
        return KKT_NO_CONFLICT;
    }
    needed = (1.0f + KKT_SPARE) * (gap.hi + doubt);
    if (needed > 0.0f && needed < give) {
        needed /= give;
        if (needed <= (1.0f + 0.5f * KKT_SPARE) * s->give) {
            if (!s->precise || s->give >= 1.0f) {
                return KKT_BLURRED;
            }
            needed = 4.0f * s->give;
        }
        s->give = kkt_min(needed, 1.0f);
        return KKT_WIDENED;
    }
    /* The reach of a variable with no bounds is a guess, so the gradients must then cancel all but wholly. */
    return gap.hi > doubt && (KKT_BOUNDED || rest <= KKT_UNBOUNDED_REST * total) ? KKT_CONFLICT : KKT_NO_CONFLICT;
}

/* Tries the direction of a dependent working set, refined if need be, or else the multipliers themselves. */
KKT_RARE int kkt_prove_infeasible(kkt_qp *s) {
    kkt_pair *const m = s->forward;
    int found = KKT_NO_CONFLICT;
    s->solved = 0;
    KKT_EACH(32, j, s->count) {
        kkt_put(m + j, s->singular ? s->step[j] : kkt_pair_sum(s->held[j], s->move[j]));
    }
    for (int tries = s->singular ? 3 : 1; KKT_SPEND(KKT_TURN_PRICE);) {
        const int refinable = --tries > 0 && s->count > 1;
        found = kkt_weigh_conflict(s, m, refinable);
        if (found != KKT_NO_CONFLICT || !refinable) {
            break;
        }
        kkt_respond(s, 1, 0, KKT_FIRST_PRICE);
        s->count -= 1;
        kkt_solve_for_rows(s);
        KKT_EACH(25, j, s->count) {
            kkt_put(m + j, kkt_pair_sum(m[j], s->step[j]));
        }
        s->count += 1;
    }
    return found;
}
