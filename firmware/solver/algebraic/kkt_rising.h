/* ---- The only root ------------------------------------------------------------------------------ */

/* The root of a polynomial that was proved, offline, to rise through each of its roots in
 * [low, high], so that it has at most one. */
KKT_COMPACT int kkt_only_root(const kkt_ball *c, int degree, float low, float high, kkt_ball *root,
                              int32_t *work) {
    const float x = -c[0].mid / (c[1].mid - c[0].mid / c[1].mid * c[2].mid); /* Halley's step from zero */
    root->mid = x > low && x < high ? x : 0.5f * (low + high);
    const float slope = kkt_iterate(c, degree, low, high, &root->mid, work);
    if (KKT_AFFORD(*work, 60 + KKT_VALUE_PRICE) && kkt_enclose(c, degree, slope, root)) {
        return 1;
    }
    for (float side = -1.0f; side < 2.0f && KKT_AFFORD(*work, 32 + KKT_VALUE_PRICE); side += 2.0f) {
        const kkt_ball end = kkt_value_at(c, degree, side < 0.0f ? low : high);
        if (side * end.mid < -end.rad) {
            return 0;
        }
    }
    return kkt_anywhere(low, high, root);
}
