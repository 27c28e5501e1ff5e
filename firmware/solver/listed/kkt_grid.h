/* ---- A table of the cost to go ------------------------------------------------------------------
 * For some steps the generator has cut a box of states into cells, and proved for each a plane that lies
 * under what any feasible plan pays from there on, the price of the slacks included.
 */

/* The plane at the state before step k, or -KKT_NEVER where no one cell holds that state. */
KKT_INLINE float kkt_tabled_rest(const kkt_path *path, int k) {
    const kkt_grid *grid = kkt_grid_table + k;
    const kkt_plane *plane;
    float offset[KKT_AXES], spread[KKT_AXES], least;
    int index = 0;
    KKT_UNROLLED_FOR(KKT_AXES, int a = 0; a < KKT_AXES; ++a) {
        const int i = kkt_axis_table[a];
        const kkt_ball at = i >= 0 ? path->x[k][i] : kkt_ball_of(path->p[-1 - i], 0.0f);
        const float place = (at.mid - grid->origin[a]) * grid->density[a];
        int cell;
        if (!(place >= 0.0f && place < (float)grid->count[a])) {
            return -KKT_NEVER;
        }
        cell = (int)place;
        offset[a] = place - (float)cell - 0.5f;
        spread[a] = at.rad * grid->density[a] + KKT_GRID_ROUNDING;
        if (!(kkt_abs(offset[a]) + spread[a] <= 0.5f)) {
            return -KKT_NEVER;
        }
        index = index * grid->count[a] + cell;
    }
    plane = kkt_plane_table + grid->first + index;
    least = plane->middle;
    KKT_UNROLLED_FOR(KKT_AXES, int a = 0; a < KKT_AXES; ++a) {
        const float slope = kkt_float_of((uint32_t)plane->slope[a] << 16);
        least += slope * offset[a] - kkt_abs(slope) * spread[a];
    }
    return least;
}
