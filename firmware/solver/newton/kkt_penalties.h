/* ---- The method of multipliers ------------------------------------------------------------------
 * Rows are met by a quadratic penalty, whose shifts move until each row is met exactly. So the penalty
 * need not be stiff, which single precision could not bear.
 */

/* A row is met within this many slops of the aim, which is one slop inside an inequality. */
#define KKT_MET 1.25f
/* Penalties grow up to this stiffness. Beyond it they drown the cost's curvature. */
#define KKT_STIFFEST 4096.0f
#define KKT_STIFF 256.0f

/* How the rows stand on a trajectory. */
typedef struct {
    float broken; /* the most that one is beyond the aim, in slops */
    float residual; /* the same, or short of the aim while it has a multiplier */
    float gain; /* what moving the shifts would add to the penalised cost */
} kkt_standing;

#if KKT_ROWS
/* Whether a row is in force, and has a multiplier or had one. */
KKT_INLINE int kkt_matters(const kkt_solver *s, int r, int k) {
    const int slot = k * KKT_STEP_ROWS + r;
    return (r < KKT_STEP_ROWS || k == KKT_STEPS - 1) && kkt_is_finite(s->shift[slot]) &&
        (s->shift[slot] != 0.0f || kkt_excess(kkt_row_table + r, s->now->rows[slot], 0.0f) != 0.0f);
}

KKT_OUTLINE void kkt_survey(const kkt_solver *s, kkt_standing *standing) {
    KKT_FOR(KKT_STEPS, int k = 0; k < KKT_STEPS; ++k) {
        KKT_EACH(r, KKT_ROWS) {
            if (kkt_matters(s, r, k)) {
                const kkt_row *row = kkt_row_table + r;
                const float value = s->now->rows[k * KKT_STEP_ROWS + r], shift = s->shift[k * KKT_STEP_ROWS + r];
                const float change = kkt_excess(row, value, shift) - shift, scale = 1.0f / row->slop;
                standing->broken = kkt_max(standing->broken, kkt_abs(kkt_excess(row, value, 0.0f)) * scale);
                standing->residual = kkt_max(standing->residual, kkt_abs(change) * scale);
                standing->gain += 0.5f * s->stiffness * row->weight * change * change;
            }
        }
    }
}

/* Takes the present multipliers as the new estimates, and stiffens the penalties by a factor. */
KKT_OUTLINE void kkt_move_shifts(kkt_solver *s, float factor) {
    const float inverse = 1.0f / factor;
    float penalty = 0.0f;
    s->stiffness *= factor;
    s->now->pressed = 0;
    KKT_FOR(KKT_STEPS, int k = 0; k < KKT_STEPS; ++k) {
        KKT_EACH(r, KKT_ROWS) {
            if (kkt_matters(s, r, k)) {
                const kkt_row *row = kkt_row_table + r;
                const int slot = k * KKT_STEP_ROWS + r;
                const float shift = inverse * kkt_excess(row, s->now->rows[slot], s->shift[slot]);
                const float excess = kkt_excess(row, s->now->rows[slot], shift);
                s->shift[slot] = shift;
                penalty += row->weight * excess * excess;
                s->now->pressed += excess != 0.0f;
            }
        }
    }
    s->now->penalty = 0.5f * s->stiffness * penalty;
}
#endif
