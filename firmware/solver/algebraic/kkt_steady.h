/* ---- The root of a nearly straight polynomial --------------------------------------------------- */

/* The most steps. Each leaves at most a quarter of the distance, and as a rule far less. */
#define KKT_STEADY_ROUNDS 16
/* A step is the last if it leaves no more than this share of what rounding does. */
#define KKT_STEADY_SLIP 0.125f

/* The generator has proved that c[1] is within the share `sway` of the slope, all over [low, high]. So steps
 * along c[1] converge, and each tells how far the root can still be. The polynomial's value at x is known to
 * within `noise` + `noise_slope` * |x|. Returns the count of roots, 0 or 1. */
KKT_COMPACT int kkt_steady_root(const float *c, int degree, float sway, float noise, float noise_slope, float low,
                                float high, kkt_ball *root, int32_t *work) {
    const float inverse = 1.0f / c[1];
    float x = -c[0] * inverse;
    x -= c[2] * inverse * x * x;
    for (int rounds = KKT_STEADY_ROUNDS; rounds && KKT_AFFORD(*work, 54 + 4 * KKT_DEGREE); --rounds) {
        float value = c[degree];
        KKT_UNROLLED_FOR(KKT_DEGREE, int k = degree - 1; k >= 0; --k) {
            value = value * x + c[k];
        }
        const float step = value * inverse, slip = sway * kkt_abs(step);
        const float doubt = (noise + KKT_UNDERFLOW + noise_slope * kkt_abs(x)) * inverse;
        root->mid = x - step;
        root->rad = doubt + sway * doubt + slip;
        if (slip <= KKT_STEADY_SLIP * doubt && kkt_is_between(x, kkt_abs(step), low, high)) {
            return 1;
        }
        if (x >= low && x <= high && (root->mid - root->rad > high || root->mid + root->rad < low)) {
            return 0;
        }
        x = kkt_min(kkt_max(root->mid, low), high);
    }
    return kkt_anywhere(low, high, root);
}
