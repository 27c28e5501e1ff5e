/* ---- One root of a polynomial ------------------------------------------------------------------- */

/* Newton's method stops at a step this small beside the room that the root has. The step is still
 * taken, which squares the error: a critical point is then good to a rounding in the value. */
#define KKT_LAST_STEP 0x1p-9f
/* Below this share of the root's size, a first-order estimate of its error is taken as its bound. */
#define KKT_FIRST_ORDER 0x1p-11f
/* The margin on that estimate. */
#define KKT_FIRST_ORDER_MARGIN 1.0625f

/* The price of evaluating a polynomial. */
#define KKT_VALUE_PRICE (8 * KKT_DEGREE)

typedef struct {
    float value, slope;
} kkt_tangent;

KKT_INLINE kkt_tangent kkt_tangent_at(const kkt_ball *c, int degree, float x) {
    kkt_tangent at;
    at.slope = c[degree].mid;
    at.value = at.slope * x + c[degree - 1].mid;
    if (KKT_IS_CONSTANT(degree)) {
        KKT_UNROLLED_FOR(KKT_DEGREE, int k = degree - 2; k >= 0; --k) {
            at.slope = at.slope * x + at.value;
            at.value = at.value * x + c[k].mid;
        }
        return at;
    }
    KKT_FOR(KKT_DEGREE, const kkt_ball *term = c + degree - 1; term != c;) {
        --term;
        at.slope = at.slope * x + at.value;
        at.value = at.value * x + term->mid;
    }
    return at;
}

KKT_INLINE kkt_ball kkt_value_at(const kkt_ball *c, int degree, float x) {
    const float size = kkt_abs(x);
    const kkt_ball *term = c + degree;
    kkt_ball at = *term;
    if (KKT_IS_CONSTANT(degree)) {
        KKT_UNROLLED_FOR(KKT_DEGREE, int k = degree - 1; k >= 0; --k) {
            at.mid = at.mid * x + c[k].mid;
            at.rad = at.rad * size + c[k].rad;
        }
    } else {
        KKT_FOR(KKT_DEGREE, ; term != c;) {
            --term;
            at.mid = at.mid * x + term->mid;
            at.rad = at.rad * size + term->rad;
        }
    }
    at.rad += KKT_UNDERFLOW;
    return at;
}

/* A point between a and b. It halves the range of exponents first, since roots come in all sizes. */
KKT_INLINE float kkt_halfway(float a, float b) {
    const uint32_t a_bits = kkt_bits_of(a), b_bits = kkt_bits_of(b);
    if (a == 0.0f || b == 0.0f) {
        const float end = a + b;
        return end * kkt_max(kkt_min(0.125f, kkt_abs(end)), 0x1p-20f);
    }
    return (a_bits ^ b_bits) >> 31 ? 0.0f : kkt_float_of((a_bits >> 1) + (b_bits >> 1));
}

/* Moves *root to the one sign change of the midpoints between `below`, where the polynomial is
 * negative, and `above`. Returns the slope there, or NaN if the budget runs out. */
KKT_INLINE float kkt_iterate(const kkt_ball *c, int degree, float below, float above, float *root, int32_t *work) {
    const float left = below, right = above;
    float x = *root, allowed = FLT_MAX;
    int32_t rest = *work;
    while (KKT_AFFORD(rest, 22 + KKT_VALUE_PRICE)) {
        const kkt_tangent at = kkt_tangent_at(c, degree, x);
        const float step = at.value / at.slope, size = kkt_abs(step);
        float next = x - step;
        if (size <= KKT_LAST_STEP * kkt_abs(x) && size <= KKT_LAST_STEP * kkt_abs(x - left) &&
            size <= KKT_LAST_STEP * kkt_abs(x - right)) {
            *root = next;
            *work = rest;
            return at.slope;
        }
        if (!KKT_AFFORD(rest, 33)) {
            break;
        }
        if (at.value < 0.0f) {
            below = x;
        } else {
            above = x;
        }
        if (size < allowed && (next < below) != (next < above) && next != below && next != above) {
            allowed = 0.625f * size;
        } else if (KKT_AFFORD(rest, 36)) {
            next = next == x || at.value == 0.0f ? x : kkt_halfway(below, above);
            if (next == below || next == above) {
                *root = x;
                *work = rest;
                return at.slope;
            }
            allowed = FLT_MAX;
        }
        x = next;
    }
    *work = rest;
    return kkt_float_of(0x7fc00000u);
}

/* Takes one more step from root->mid, and bounds the error to first order. Returns whether that
 * bound is small enough to be believed. */
KKT_INLINE int kkt_enclose(const kkt_ball *c, int degree, float slope, kkt_ball *root) {
    const kkt_ball at = kkt_value_at(c, degree, root->mid);
    const float inverse = 1.0f / slope, step = at.mid * inverse;
    const float noise = KKT_FIRST_ORDER_MARGIN * at.rad * kkt_abs(inverse), size = kkt_abs(root->mid);
    const float doubt = noise + kkt_abs(step);
    /* Near zero, an error that is large beside the root is believed only where the linear term rules. */
    if (!(doubt <= KKT_FIRST_ORDER * size) &&
        !(doubt <= KKT_FIRST_ORDER * (size + 0.125f) &&
          kkt_abs(slope - c[1].mid) + c[1].rad + (degree > 1 ? doubt * (kkt_abs(c[2].mid) + c[2].rad) : 0.0f) <=
              0x1p-5f * kkt_abs(slope))) {
        return 0;
    }
    root->mid -= step;
    root->rad = noise + 0.25f * kkt_abs(step) + KKT_ROUNDOFF * size;
    return 1;
}
