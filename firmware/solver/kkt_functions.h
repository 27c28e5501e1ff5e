/* ---- Functions ----------------------------------------------------------------------------------
 * kkt_F(x) is within KKT_F_ERROR * |F(x)| + KKT_UNDERFLOW of F(x). It is NaN where F has no value,
 * and beyond the arguments that it serves. kkt_F_ball(x) holds F at every point of a ball. Where the
 * ball is not finite, or has a point at which F has no value, neither is the result.
 */

/* Under this radius a ball is mapped by the slope at its middle, and otherwise by its ends. */
#define KKT_NARROW 0x1p-12f

/* Covers the change of slope over a narrow ball, and the rounding of a radius. */
#define KKT_BEND (1.0f + 0x1p-10f)

/* Adding this rounds a number under 2^22 to a whole one, which then stands in the lowest bits. */
#define KKT_WHOLE 0x1.8p23f

#define KKT_HALF_PI 0x1.921fb6p0f

/* The sign of the NaN that an operation makes differs between processors. */
KKT_INLINE float kkt_nan(void) { return kkt_float_of(0x7fc00000u); }

KKT_INLINE float kkt_with_sign_of(float size, float x) {
    return kkt_float_of(kkt_bits_of(size) | (kkt_bits_of(x) & 0x80000000u));
}

KKT_INLINE kkt_ball kkt_ball_of(float mid, float rad) {
    kkt_ball ball;
    ball.mid = mid;
    ball.rad = rad;
    return ball;
}

KKT_INLINE kkt_ball kkt_no_ball(void) { return kkt_ball_of(kkt_nan(), kkt_nan()); }

KKT_INLINE int kkt_is_ball(kkt_ball x) { return kkt_abs(x.mid) + x.rad <= 0.5f * FLT_MAX; }

/* The ends of a ball, rounded outward. */
KKT_INLINE float kkt_low_end(kkt_ball x) {
    const float end = x.mid - x.rad;
    return x.rad == 0.0f ? x.mid : end - 2.0f * KKT_ROUNDOFF * kkt_abs(end);
}
KKT_INLINE float kkt_high_end(kkt_ball x) {
    const float end = x.mid + x.rad;
    return x.rad == 0.0f ? x.mid : end + 2.0f * KKT_ROUNDOFF * kkt_abs(end);
}

/* A ball around a value that has a relative error, and that its argument's radius moves by `spread`. */
KKT_INLINE kkt_ball kkt_around(float value, float error, float spread) {
    return kkt_ball_of(value, (error * kkt_abs(value) + spread + KKT_UNDERFLOW) * KKT_BEND);
}

/* A ball that holds two values, each of which has a relative error. */
KKT_OUTLINE kkt_ball kkt_between(float low, float high, float error) {
    const float mid = 0.5f * low + 0.5f * high;
    const float rad = kkt_max(high - mid + error * kkt_abs(high), mid - low + error * kkt_abs(low));
    if (!(kkt_abs(mid) + rad <= FLT_MAX)) {
        return kkt_no_ball();
    }
    return kkt_ball_of(mid, rad * (1.0f + 4.0f * KKT_ROUNDOFF) + (error > 0.0f ? KKT_UNDERFLOW : 0.0f));
}

/* Up to here a whole number of quarter turns has 13 bits. A float resolves a milliradian there. */
#define KKT_LARGEST_ANGLE 8192.0f

/* Takes whole quarter turns from an angle, and returns their count modulo 4. Pi/2 is in four parts, of
 * which three are so short that their multiples are exact. */
KKT_INLINE uint32_t kkt_quarter_turns(float *x) {
    float shifted, turns;
    if (kkt_abs(*x) <= 0.5f * KKT_HALF_PI) {
        return 0u;
    }
    if (!(kkt_abs(*x) <= KKT_LARGEST_ANGLE)) {
        *x = kkt_nan();
        return 0u;
    }
    shifted = *x * 0.63661975f + KKT_WHOLE;
    turns = shifted - KKT_WHOLE;
    *x = *x - turns * 0x1.92p0f - turns * 0x1.fb4p-12f - turns * 0x1.444p-24f - turns * 0x1.68c234p-39f;
    return kkt_bits_of(shifted) & 3u;
}

/* This and the other polynomials have the least relative error over their interval, here |x| <= 0.787. */
KKT_INLINE float kkt_small_sin(float x) {
    const float z = x * x;
    return x + x * z * (-0.16666654f + z * (0.008332151f + z * -0.00019513954f));
}

KKT_INLINE float kkt_small_cos(float x) {
    const float z = x * x;
    return 1.0f + z * (-0.5f + z * (0.04166662f + z * (-0.0013886663f + z * 2.4381841e-05f)));
}

/* The sine of x and so many quarter turns. */
KKT_OUTLINE float kkt_wave(float x, uint32_t ahead) {
    const uint32_t quarter = kkt_quarter_turns(&x) + ahead;
    const float value = quarter & 1u ? kkt_small_cos(x) : kkt_small_sin(x);
    return quarter & 2u ? -value : value;
}

#define KKT_SIN_ERROR (4.0f * KKT_ROUNDOFF)
KKT_INLINE float kkt_sin(float x) { return kkt_wave(x, 0u); }

#define KKT_COS_ERROR (4.0f * KKT_ROUNDOFF)
KKT_INLINE float kkt_cos(float x) { return kkt_wave(x, 1u); }

/* The same bits as kkt_sin and kkt_cos. */
KKT_OUTLINE void kkt_sincos(float x, float *s, float *c) {
    const uint32_t quarter = kkt_quarter_turns(&x);
    float sine = kkt_small_sin(x), cosine = kkt_small_cos(x);
    if (quarter & 1u) {
        const float turned = -sine;
        sine = cosine;
        cosine = turned;
    }
    *s = quarter & 2u ? -sine : sine;
    *c = quarter & 2u ? -cosine : cosine;
}

KKT_OUTLINE kkt_ball kkt_wave_ball(kkt_ball x, uint32_t ahead) {
    float low, high, turns, away, reach;
    if (!(kkt_abs(x.mid) + x.rad <= KKT_LARGEST_ANGLE - 1.0f)) {
        return kkt_is_ball(x) ? kkt_ball_of(0.0f, 1.0f) : kkt_no_ball();
    }
    if (x.rad <= KKT_NARROW) {
        float s, c;
        kkt_sincos(x.mid, &s, &c);
        return kkt_around(ahead ? c : s, KKT_SIN_ERROR, x.rad * (kkt_abs(ahead ? s : c) + 0.5f * x.rad));
    }
    /* In turns: how far the middle is from a crest, and how far the ball may reach. */
    turns = x.mid * 0.15915494f - (ahead ? 0.0f : 0.25f);
    away = kkt_abs(turns - (turns + KKT_WHOLE - KKT_WHOLE));
    reach = x.rad * 0.15915494f + 4.0f * KKT_ROUNDOFF * (kkt_abs(turns) + 1.0f);
    if (away <= reach && 0.5f - away <= reach) {
        return kkt_ball_of(0.0f, 1.0f);
    }
    low = kkt_wave(kkt_low_end(x), ahead);
    high = kkt_wave(kkt_high_end(x), ahead);
    return kkt_between(0.5f - away <= reach ? -1.0f : kkt_min(low, high),
                       away <= reach ? 1.0f : kkt_max(low, high), KKT_SIN_ERROR);
}

KKT_INLINE kkt_ball kkt_sin_ball(kkt_ball x) { return kkt_wave_ball(x, 0u); }

KKT_INLINE kkt_ball kkt_cos_ball(kkt_ball x) { return kkt_wave_ball(x, 1u); }

#define KKT_TAN_ERROR (7.0f * KKT_ROUNDOFF)
KKT_OUTLINE float kkt_tan(float x) {
    const uint32_t quarter = kkt_quarter_turns(&x);
    const float s = kkt_small_sin(x), c = kkt_small_cos(x);
    return quarter & 1u ? -c / s : s / c;
}

KKT_OUTLINE kkt_ball kkt_tan_ball(kkt_ball x) {
    const float value = kkt_tan(x.mid);
    float low, high;
    if (x.rad * (1.0f + kkt_abs(value)) <= KKT_NARROW) {
        return kkt_around(value, KKT_TAN_ERROR, x.rad * (1.0f + value * value));
    }
    /* From the middle to an end is far less than a period, so the tangent falls just if it meets a pole. */
    low = kkt_tan(kkt_low_end(x));
    high = kkt_tan(kkt_high_end(x));
    if (!(x.rad < KKT_HALF_PI && low <= value && value <= high)) {
        return kkt_no_ball();
    }
    return kkt_between(low, high, KKT_TAN_ERROR);
}

/* Multiples of the first part by an exponent are exact. */
#define KKT_LOG_2_HEAD 0x1.62e4p-1f
#define KKT_LOG_2_TAIL 0x1.7f7d1cp-20f

/* Serves x <= 88. */
#define KKT_EXP_ERROR (2.0f * KKT_ROUNDOFF)
KKT_OUTLINE float kkt_exp(float x) {
    float shifted, k, r, rest;
    if (!(kkt_abs(x) <= 87.0f) && !(x > 0.0f && x <= 88.0f)) {
        return x < 0.0f ? 0.0f : kkt_nan();
    }
    shifted = x * 1.442695f + KKT_WHOLE;
    k = shifted - KKT_WHOLE;
    r = x - k * KKT_LOG_2_HEAD - k * KKT_LOG_2_TAIL;
    rest = 0.49999994f + r * (0.16666521f + r * (0.04166839f + r * (0.008368735f + r * 0.0013814559f)));
    return (1.0f + (r + r * r * rest)) * kkt_float_of((kkt_bits_of(shifted) + 127u) << 23);
}

KKT_OUTLINE kkt_ball kkt_exp_ball(kkt_ball x) {
    if (!kkt_is_ball(x)) {
        return kkt_no_ball();
    }
    if (x.rad <= KKT_NARROW) {
        const float value = kkt_exp(x.mid);
        return kkt_around(value, KKT_EXP_ERROR, x.rad * value);
    }
    return kkt_between(kkt_exp(kkt_low_end(x)), kkt_exp(kkt_high_end(x)), KKT_EXP_ERROR);
}

/* Serves x >= FLT_MIN. With x = 2^k (1 + f) and s = f / (2 + f), log(1 + f) is 2 atanh(s). */
#define KKT_LOG_ERROR (2.0f * KKT_ROUNDOFF)
KKT_OUTLINE float kkt_log(float x) {
    const uint32_t root_of_half = 0x3f3504f3u, bits = kkt_bits_of(x) + (0x3f800000u - root_of_half);
    float k, f, s, z, rest;
    if (kkt_bits_of(x) - 0x00800000u >= 0x7f000000u) {
        return kkt_nan();
    }
    k = (float)((int32_t)(bits >> 23) - 127);
    f = kkt_float_of((bits & 0x007fffffu) + root_of_half) - 1.0f;
    s = f / (2.0f + f);
    z = s * s;
    rest = z * (0.66666776f + z * (0.39977473f + z * 0.29873723f));
    return k * KKT_LOG_2_HEAD + (f - (s * (f - rest) - k * KKT_LOG_2_TAIL));
}

KKT_OUTLINE kkt_ball kkt_log_ball(kkt_ball x) {
    if (x.rad <= KKT_NARROW * x.mid) {
        return kkt_around(kkt_log(x.mid), KKT_LOG_ERROR, x.rad / x.mid);
    }
    return kkt_between(kkt_log(kkt_low_end(x)), kkt_log(kkt_high_end(x)), KKT_LOG_ERROR);
}

/* The correctly rounded root of x >= 0. A compiler's own may call the C library, to set errno. */
#define KKT_SQRT_ERROR (1.0f * KKT_ROUNDOFF)
#if defined(__GNUC__) && !defined(KKT_PORTABLE_SQRT) && defined(__arm__) && defined(__ARM_FP) && __ARM_FP & 4
KKT_INLINE float kkt_rounded_sqrt(float x) {
    float root;
    __asm__("vsqrt.f32 %0, %1" : "=t"(root) : "t"(x));
    return root;
}
#elif defined(__GNUC__) && !defined(KKT_PORTABLE_SQRT) && defined(__SSE_MATH__)
KKT_INLINE float kkt_rounded_sqrt(float x) {
    __asm__("sqrtss %0, %0" : "+x"(x));
    return x;
}
#else
/* Heron's steps come within one unit of the root of the mantissa, and the remainder tells on which side. */
KKT_OUTLINE float kkt_rounded_sqrt(float x) {
    const int tiny = x < FLT_MIN;
    const uint32_t bits = kkt_bits_of(tiny ? x * 0x1p24f : x), exponent = (bits >> 23) + 127u;
    const uint32_t mantissa = ((bits & 0x007fffffu) | 0x00800000u) << (exponent & 1u);
    const float square = (float)mantissa * 0x1p-23f;
    float near = 0.6863f + 0.3431f * square;
    uint32_t root, rest;
    if (x == 0.0f || x > FLT_MAX) {
        return x;
    }
    near = 0.5f * (near + square / near);
    near = 0.5f * (near + square / near);
    near = 0.5f * (near + square / near);
    root = (uint32_t)(near * 0x1p23f);
    rest = (mantissa << 23) - root * root;
    if (rest >> 31) {
        root -= 0u - rest >= root;
    } else {
        root += rest > root;
    }
    return kkt_float_of((((exponent >> 1) - (tiny ? 13u : 1u)) << 23) + root);
}
#endif
KKT_INLINE float kkt_sqrt(float x) { return x >= 0.0f ? kkt_rounded_sqrt(x) : kkt_nan(); }

KKT_OUTLINE kkt_ball kkt_sqrt_ball(kkt_ball x) {
    if (x.rad < KKT_NARROW * x.mid && x.mid <= FLT_MAX) {
        const float value = kkt_rounded_sqrt(x.mid);
        return kkt_around(value, KKT_SQRT_ERROR, x.rad / (value + value));
    }
    return kkt_between(kkt_sqrt(kkt_low_end(x)), kkt_sqrt(kkt_high_end(x)), KKT_SQRT_ERROR);
}

#define KKT_TANH_ERROR (3.0f * KKT_ROUNDOFF)
KKT_OUTLINE float kkt_tanh(float x) {
    const float size = kkt_abs(x), z = x * x;
    if (size < 0.625f) {
        const float rest = 0.13331442f + z * (-0.053739715f + z * (0.020639086f + z * -0.0057049864f));
        return x + x * z * (-0.3333328f + z * rest);
    }
    return kkt_with_sign_of(size > 10.0f ? 1.0f : 1.0f - 2.0f / (kkt_exp(size + size) + 1.0f), x);
}

KKT_OUTLINE kkt_ball kkt_tanh_ball(kkt_ball x) {
    if (!kkt_is_ball(x)) {
        return kkt_no_ball();
    }
    if (x.rad <= KKT_NARROW) {
        const float value = kkt_tanh(x.mid);
        return kkt_around(value, KKT_TANH_ERROR, x.rad * (1.0f - value * value + 3.0f * KKT_TANH_ERROR));
    }
    return kkt_between(kkt_tanh(kkt_low_end(x)), kkt_tanh(kkt_high_end(x)), KKT_TANH_ERROR);
}

#define KKT_ATAN_ERROR (4.0f * KKT_ROUNDOFF)
KKT_OUTLINE float kkt_atan(float x) {
    float t = kkt_abs(x), start = 0.0f, z, rest;
    if (t > 2.0f) {
        start = KKT_HALF_PI;
        t = -1.0f / t;
    } else if (t > 0.5f) {
        start = 0.5f * KKT_HALF_PI;
        t = (t - 1.0f) / (t + 1.0f);
    }
    z = t * t;
    rest = 0.19994226f + z * (-0.14175011f + z * (0.101600155f + z * -0.051325984f));
    return kkt_with_sign_of(start + (t + t * z * (-0.33333233f + z * rest)), x);
}

KKT_OUTLINE kkt_ball kkt_atan_ball(kkt_ball x) {
    if (!kkt_is_ball(x)) {
        return kkt_no_ball();
    }
    if (x.rad <= KKT_NARROW) {
        return kkt_around(kkt_atan(x.mid), KKT_ATAN_ERROR, x.rad / (1.0f + x.mid * x.mid));
    }
    return kkt_between(kkt_atan(kkt_low_end(x)), kkt_atan(kkt_high_end(x)), KKT_ATAN_ERROR);
}

/* Serves |x| >= FLT_MIN. */
#define KKT_RECIP_ERROR (1.0f * KKT_ROUNDOFF)
KKT_INLINE float kkt_recip(float x) { return kkt_abs(x) >= FLT_MIN ? 1.0f / x : kkt_nan(); }

KKT_OUTLINE kkt_ball kkt_recip_ball(kkt_ball x) {
    if (!(x.rad < kkt_abs(x.mid) && kkt_is_ball(x))) {
        return kkt_no_ball();
    }
    if (x.rad <= KKT_NARROW * kkt_abs(x.mid)) {
        const float value = kkt_recip(x.mid);
        return kkt_around(value, KKT_RECIP_ERROR, x.rad * value * value);
    }
    return kkt_between(kkt_recip(kkt_high_end(x)), kkt_recip(kkt_low_end(x)), KKT_RECIP_ERROR);
}
