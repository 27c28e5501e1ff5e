/* ---- Proximal steps -----------------------------------------------------------------------------
 * Where the cost has no curvature along a variable, the generator has added a square of its distance from a
 * centre. Each solution is the next centre. One that stays where it is solves the problem without them.
 */

/* A step under this share of the variable's size leaves a slope by which costs differ by 1e-10: a tie. */
#define KKT_STILL 0x1p-30f

typedef struct {
    float last[KKT_FLAT]; /* the step before */
    float leap;           /* the most steps that are taken at once */
    int steady;           /* plain steps in a row with one working set */
} kkt_strides;

KKT_INLINE void kkt_start_strides(kkt_qp *s, kkt_strides *strides) {
    strides->leap = 16.0f;
    strides->steady = 0;
    KKT_EACH(10, f, KKT_FLAT) {
        strides->last[f] = kkt_flat_table[f].size;
    }
}

/* Moves the centres to the solution, or returns 0 if they are there. With one working set the steps shrink by
 * a constant ratio, or not at all along an edge of a linear program, so their sum is taken in a leap. */
KKT_INLINE int kkt_recentre(kkt_qp *s, kkt_strides *strides) {
    kkt_pair *const centre = s->given + KKT_FIRST_CENTRE;
    float along = 0.0f, before = 0.0f, length = 1.0f;
    int moving = 0;
    KKT_EACH(50, f, KKT_FLAT) {
        const int row = kkt_flat_table[f].row;
        const float step = kkt_gap(s->base[row], centre[f]) + s->shift[row];
        moving |= !(kkt_abs(step) + s->blur <= KKT_STILL * kkt_max(kkt_flat_table[f].size, kkt_abs(centre[f].hi)));
        along += step * strides->last[f];
        before += strides->last[f] * strides->last[f];
        strides->last[f] = step;
    }
    strides->steady = s->changed ? 0 : strides->steady + 1;
    strides->leap = s->changed ? 16.0f : strides->leap;
    s->changed = 0;
    if (strides->steady >= 3 && along > 0.25f * before) {
        length = (before - along) * strides->leap > before ? before / (before - along) : strides->leap;
        strides->leap *= length < strides->leap ? 1.0f : 16.0f;
        strides->steady = 0;
    }
    KKT_EACH(24, f, moving ? KKT_FLAT : 0) {
        kkt_put(1, centre + f, kkt_pair_sum(centre[f], kkt_pair_of(length * strides->last[f], 0.0f)));
    }
    return moving;
}
