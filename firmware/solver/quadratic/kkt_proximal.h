/* ---- Proximal steps -----------------------------------------------------------------------------
 * Where the cost has no curvature along a variable, the generator has added a square of its distance from a
 * centre. Each solution is the next centre. One that stays where it is solves the problem without them.
 *
 * While the working set stays, the least cost is quadratic in the centres, and the step is its gradient. So
 * where the steps shrink slowly, conjugate gradients take over, up to where the working set would change.
 */

/* A step under this share of the variable's size leaves a slope by which costs differ by 1e-10: a tie. */
#define KKT_STILL 0x1p-30f
/* So many sizes out, the cost may be falling without end, by steps that rounding hides. */
#define KKT_RUNAWAY 0x1p20f
/* A row that moves by less than this share of the centres is taken not to move. */
#define KKT_LEAST_DRIFT 0x1p-16f

typedef struct {
    float step[KKT_FLAT], way[KKT_FLAT]; /* the last step, and the last direction of search */
    float square;                        /* of the last step, in the norm of the proximal term */
    int searching;                       /* the last move was to the least cost along `way` */
} kkt_strides;

KKT_INLINE void kkt_start_strides(kkt_qp *s, kkt_strides *strides) {
    strides->square = FLT_MAX;
    strides->searching = 0;
    KKT_EACH(13, f, KKT_FLAT) {
        strides->step[f] = strides->way[f] = kkt_flat_table[f].size;
    }
}

/* After kkt_follow: how many times the nudge can be made before a row or a multiplier meets its limit. */
KKT_INLINE float kkt_free_way(kkt_qp *s, float least) {
    float length = KKT_FAR;
    KKT_EACH(44, i, KKT_ROWS) {
        const float drift = kkt_value(s, i).hi;
        if (!s->side[i] && kkt_abs(drift) > least) {
            length = kkt_min(((drift > 0.0f ? s->high[i] : s->low[i]) - s->shift[i]) / drift, length);
        }
    }
    KKT_EACH(50, j, s->count) {
        if ((float)s->side[s->row[j]] * s->step[j].hi < -least && !kkt_is_equality(kkt_row_table + s->row[j])) {
            length = kkt_min(-kkt_multiplier(s->held + j, s->move + j) / s->step[j].hi, length);
        }
    }
    return kkt_max(length, 0.0f);
}

/* Moves the centres along `way`. Where that is cut short, it goes on by the plain step from there. */
KKT_INLINE void kkt_search(kkt_qp *s, kkt_strides *strides, float keep) {
    kkt_pair nudge[KKT_GIVEN], *const centre = s->given + KKT_FIRST_CENTRE;
    float slope = 0.0f, bend = 0.0f, largest = 0.0f, length;
    KKT_EACH(8, g, KKT_FIRST_CENTRE) {
        kkt_put(nudge + g, kkt_pair_of(0.0f, 0.0f));
    }
    KKT_EACH(20, f, KKT_FLAT) {
        strides->way[f] = strides->step[f] + keep * strides->way[f];
        kkt_put(nudge + KKT_FIRST_CENTRE + f, kkt_pair_of(strides->way[f], 0.0f));
        largest = kkt_max(kkt_abs(strides->way[f]), largest);
    }
    kkt_follow(s, nudge);
    KKT_EACH(28, f, KKT_FLAT) {
        const float way = strides->way[f], weighted = kkt_flat_table[f].stiffness * way;
        slope += weighted * strides->step[f];
        bend += weighted * kkt_gap(kkt_pair_of(way, 0.0f), kkt_value(s, kkt_flat_table[f].row));
    }
    length = slope > 0.0f ? kkt_min(kkt_free_way(s, KKT_LEAST_DRIFT * largest), 4.0f * s->size / largest) : 0.0f;
    strides->searching = bend * length > slope && slope > 0.0f;
    length = strides->searching ? slope / bend : length;
    KKT_EACH(40, f, KKT_FLAT) {
        const float beyond = strides->step[f] + length * kkt_value(s, kkt_flat_table[f].row).hi;
        const float move = strides->searching ? length * strides->way[f] : beyond;
        kkt_put(centre + f, kkt_pair_sum(centre[f], kkt_pair_of(move, 0.0f)));
    }
}

/* Moves the centres on, or returns 0 if the solution is at them. */
KKT_INLINE int kkt_recentre(kkt_qp *s, kkt_strides *strides) {
    kkt_pair *const centre = s->given + KKT_FIRST_CENTRE;
    const float before = strides->square;
    float square = 0.0f, along = 0.0f;
    int moving = 0;
    KKT_EACH(64, f, KKT_FLAT) {
        const kkt_flat *const flat = kkt_flat_table + f;
        const float step = kkt_gap(s->base[flat->row], centre[f]) + s->shift[flat->row];
        moving |= !(kkt_abs(step) + s->blur <= KKT_STILL * kkt_max(flat->size, 0x1p-8f * kkt_abs(centre[f].hi)));
        moving |= !(kkt_abs(centre[f].hi) < KKT_RUNAWAY * flat->size);
        square += flat->stiffness * step * step;
        along += flat->stiffness * step * strides->step[f];
        strides->step[f] = step;
    }
    strides->square = square;
    if (moving && !s->changed && square > 0x1p-6f * before) {
        /* Polak and Ribiere's rule, which starts afresh where rounding has spoilt the directions. */
        kkt_search(s, strides, strides->searching ? kkt_max((square - along) / before, 0.0f) : 0.0f);
    } else {
        strides->searching = 0;
        KKT_EACH(24, f, moving ? KKT_FLAT : 0) {
            kkt_put(centre + f, kkt_pair_sum(centre[f], kkt_pair_of(strides->step[f], 0.0f)));
        }
    }
    s->changed = 0;
    return moving;
}
