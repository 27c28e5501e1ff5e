/* ---- The root of a straight line ---------------------------------------------------------------- */

/* The root of c[0] + c[1] x. Its caller pays for it. */
KKT_OUTLINE int kkt_linear_root(const kkt_ball *c, float low, float high, kkt_ball *root) {
    const float lead = kkt_abs(c[1].mid), doubt = c[1].rad + KKT_UNDERFLOW;
    if (lead > 2.0f * doubt) {
        const float x = -c[0].mid / c[1].mid;
        const float rad = (c[0].rad + KKT_UNDERFLOW + kkt_abs(x) * doubt) / (lead - doubt);
        if (x >= low && x <= high && rad < high - low) {
            root->mid = x;
            root->rad = rad;
            return 1;
        }
        if (x - rad > high || x + rad < low) {
            return 0;
        }
    }
    if (kkt_abs(c[0].mid) - c[0].rad > (lead + doubt) * kkt_max(-low, high)) {
        return 0;
    }
    return kkt_anywhere(low, high, root);
}
