/* ---- Arithmetic ---------------------------------------------------------------------------------
 * Every number that decides something travels with a bound on its error. The bounds assume IEEE
 * single precision with one rounding per operation. Comparisons are written so that a NaN lands
 * on the side that claims nothing.
 */
#include <float.h>
#include <stdint.h>

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || \
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "compile this file without -ffast-math and -Ofast: its error bounds need IEEE arithmetic"
#endif
#if defined(FLT_EVAL_METHOD) && (FLT_EVAL_METHOD == 1 || FLT_EVAL_METHOD == 2)
#error "this file needs float arithmetic in single precision: on x86, add -msse2 -mfpmath=sse"
#endif

#if defined(__clang__)
#pragma STDC FP_CONTRACT OFF
#if __clang_major__ >= 13
#pragma clang fp reassociate(off)
#endif
#elif defined(__GNUC__)
#pragma GCC optimize("fp-contract=off")
#endif

#if defined(__GNUC__)
#define KKT_OUTLINE static __attribute__((noinline, unused))
#define KKT_INLINE static inline __attribute__((always_inline, unused))
#define KKT_IS_CONSTANT(x) __builtin_constant_p(x)
#else
#define KKT_OUTLINE static
#define KKT_INLINE static inline
#define KKT_IS_CONSTANT(x) 0
#endif

/* The largest relative error of one rounding. */
#define KKT_ROUNDOFF 0x1p-24f
/* Covers what underflow loses. The generator scales all quantities to about 1. */
#define KKT_UNDERFLOW 0x1p-100f

/* The true value lies within rad of mid. */
typedef struct {
    float mid, rad;
} kkt_ball;

typedef union {
    float value;
    uint32_t bits;
} kkt_word;

KKT_INLINE uint32_t kkt_bits_of(float x) {
    kkt_word word;
    word.value = x;
    return word.bits;
}

KKT_INLINE float kkt_float_of(uint32_t bits) {
    kkt_word word;
    word.bits = bits;
    return word.value;
}

KKT_INLINE float kkt_abs(float x) {
#if defined(__GNUC__)
    return __builtin_fabsf(x);
#else
    return kkt_float_of(kkt_bits_of(x) & 0x7fffffffu);
#endif
}

KKT_INLINE float kkt_min(float a, float b) { return a < b ? a : b; }
KKT_INLINE float kkt_max(float a, float b) { return a > b ? a : b; }
KKT_INLINE int kkt_is_finite(float x) { return (kkt_bits_of(x) & 0x7f800000u) != 0x7f800000u; }

/* The index of the highest set bit. */
KKT_INLINE int kkt_last_bit(uint32_t bits) {
#if defined(__GNUC__) && (!defined(__arm__) || defined(__ARM_FEATURE_CLZ))
    return (int)(8 * sizeof(long)) - 1 - __builtin_clzl(bits);
#else
    int index = 31;
    while (index > 0 && !(bits >> index & 1u)) {
        --index;
    }
    return index;
#endif
}

KKT_INLINE int kkt_first_bit(uint32_t bits) { return kkt_last_bit(bits & (0u - bits)); }
