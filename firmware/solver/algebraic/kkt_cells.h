/* ---- Cells --------------------------------------------------------------------------------------
 * A decision tree cuts the parameters into cells, and each cell has a guess at its optimum. A poor guess
 * costs time, and nothing else.
 */

/* The way on is `above` if p[input] >= threshold. It is a later fork, or KKT_CELL plus a cell's number. */
typedef struct {
    float threshold;
    uint8_t input, below, above;
} kkt_fork;

#define KKT_CELL 128

KKT_INLINE int kkt_cell_of(const kkt_fork *forks, const float *p) {
    int next = 0;
    KKT_FOR(KKT_TREE_DEPTH, ; next < KKT_CELL;) {
        const kkt_fork *fork = forks + next;
        next = p[fork->input] >= fork->threshold ? fork->above : fork->below;
    }
    return next - KKT_CELL;
}
