/* ---- Functions of the parameters alone ----------------------------------------------------------
 * They make the same promises as the others. Those with no stated error are exact, and map a ball of
 * no radius to another. kkt_abs, kkt_min and kkt_max are part of the arithmetic.
 */

KKT_OUTLINE kkt_ball kkt_abs_ball(kkt_ball x) {
    x.mid = kkt_abs(x.mid);
    return x.rad <= x.mid && kkt_is_ball(x) ? x : kkt_between(0.0f, kkt_high_end(x), 0.0f);
}

KKT_INLINE float kkt_sign(float x) { return x > 0.0f ? 1.0f : x < 0.0f ? -1.0f : x; }

KKT_OUTLINE kkt_ball kkt_sign_ball(kkt_ball x) {
    if (!kkt_is_ball(x)) {
        return kkt_no_ball();
    }
    return kkt_between(kkt_sign(x.mid - x.rad), kkt_sign(x.mid + x.rad), 0.0f);
}

KKT_OUTLINE float kkt_floor(float x) {
    float whole;
    if (!(kkt_abs(x) < 0x1p23f)) {
        return x;
    }
    whole = (float)(int32_t)x;
    return whole > x ? whole - 1.0f : whole;
}

KKT_OUTLINE kkt_ball kkt_floor_ball(kkt_ball x) {
    return kkt_between(kkt_floor(kkt_low_end(x)), kkt_floor(kkt_high_end(x)), 0.0f);
}

KKT_INLINE float kkt_ceil(float x) { return -kkt_floor(-x); }

KKT_OUTLINE kkt_ball kkt_ceil_ball(kkt_ball x) {
    return kkt_between(kkt_ceil(kkt_low_end(x)), kkt_ceil(kkt_high_end(x)), 0.0f);
}

KKT_OUTLINE kkt_ball kkt_max_ball(kkt_ball a, kkt_ball b) {
    const float a_low = kkt_low_end(a), a_high = kkt_high_end(a);
    const float b_low = kkt_low_end(b), b_high = kkt_high_end(b);
    if (!(kkt_is_ball(a) && kkt_is_ball(b))) {
        return kkt_no_ball();
    }
    if (a_low >= b_high || b_low >= a_high) {
        return a_low >= b_high ? a : b;
    }
    return kkt_between(kkt_max(a_low, b_low), kkt_max(a_high, b_high), 0.0f);
}

KKT_INLINE kkt_ball kkt_min_ball(kkt_ball a, kkt_ball b) {
    const kkt_ball most = kkt_max_ball(kkt_ball_of(-a.mid, a.rad), kkt_ball_of(-b.mid, b.rad));
    return kkt_ball_of(-most.mid, most.rad);
}

/* The power of two keeps the squares from underflow and overflow. */
#define KKT_HYPOT_ERROR (3.0f * KKT_ROUNDOFF)
KKT_OUTLINE float kkt_hypot(float x, float y) {
    const float size = kkt_abs(x) + kkt_abs(y);
    const float scale = size > 0x1p40f ? 0x1p-80f : size < 0x1p-40f ? 0x1p90f : 1.0f;
    x *= scale;
    y *= scale;
    return kkt_sqrt(x * x + y * y) / scale;
}

KKT_OUTLINE kkt_ball kkt_hypot_ball(kkt_ball x, kkt_ball y) {
    x.mid = kkt_abs(x.mid);
    y.mid = kkt_abs(y.mid);
    return kkt_between(kkt_hypot(kkt_max(kkt_low_end(x), 0.0f), kkt_max(kkt_low_end(y), 0.0f)),
                       kkt_hypot(kkt_high_end(x), kkt_high_end(y)), KKT_HYPOT_ERROR);
}

/* As in C, the sign of a zero chooses the side of the cut. */
#define KKT_ATAN2_ERROR (6.0f * KKT_ROUNDOFF)
KKT_OUTLINE float kkt_atan2(float y, float x) {
    float angle;
    if (!(kkt_is_finite(x) && kkt_is_finite(y))) {
        return kkt_nan();
    }
    angle = y == 0.0f ? 0.0f : kkt_atan(kkt_abs(y / x));
    return kkt_with_sign_of(kkt_bits_of(x) >> 31 ? 2.0f * KKT_HALF_PI - angle : angle, y);
}

/* Away from the cut, the angles of a rectangle are least and greatest at corners. */
KKT_OUTLINE kkt_ball kkt_atan2_ball(kkt_ball y, kkt_ball x) {
    const float left = kkt_low_end(x), right = kkt_high_end(x);
    const float bottom = kkt_low_end(y), top = kkt_high_end(y);
    if (!(kkt_is_ball(x) && kkt_is_ball(y))) {
        return kkt_no_ball();
    }
    if (left <= 0.0f && bottom <= 0.0f && top >= 0.0f && (y.rad > 0.0f || (x.rad > 0.0f && right >= 0.0f))) {
        return kkt_between(-2.0f * KKT_HALF_PI, 2.0f * KKT_HALF_PI, KKT_ATAN2_ERROR);
    }
    {
        const float low_x = bottom > 0.0f ? right : left, high_x = top < 0.0f ? right : left;
        return kkt_between(kkt_atan2(low_x < 0.0f ? top : bottom, low_x),
                           kkt_atan2(high_x < 0.0f ? bottom : top, high_x), KKT_ATAN2_ERROR);
    }
}

/* Whether a ball lies in [-1, 1]. The difference is exact wherever that is close. */
KKT_INLINE int kkt_within_one(kkt_ball x) {
    const float size = kkt_abs(x.mid);
    return size > x.rad ? 1.0f - size >= x.rad : 1.0f - x.rad >= size;
}

#define KKT_ASIN_ERROR (6.0f * KKT_ROUNDOFF)
KKT_OUTLINE float kkt_asin(float x) { return kkt_atan2(x, kkt_sqrt((1.0f - x) * (1.0f + x))); }

KKT_OUTLINE kkt_ball kkt_asin_ball(kkt_ball x) {
    const float low = kkt_max(kkt_low_end(x), -1.0f), high = kkt_min(kkt_high_end(x), 1.0f);
    return kkt_within_one(x) ? kkt_between(kkt_asin(low), kkt_asin(high), KKT_ASIN_ERROR) : kkt_no_ball();
}

#define KKT_ACOS_ERROR (6.0f * KKT_ROUNDOFF)
KKT_OUTLINE float kkt_acos(float x) { return kkt_atan2(kkt_sqrt((1.0f - x) * (1.0f + x)), x); }

KKT_OUTLINE kkt_ball kkt_acos_ball(kkt_ball x) {
    const float low = kkt_max(kkt_low_end(x), -1.0f), high = kkt_min(kkt_high_end(x), 1.0f);
    return kkt_within_one(x) ? kkt_between(kkt_acos(high), kkt_acos(low), KKT_ACOS_ERROR) : kkt_no_ball();
}
