/* ---- Arithmetic ---------------------------------------------------------------------------------
 * Every number that decides something travels with a bound on its error. The bounds assume IEEE
 * single precision with one rounding per operation. Comparisons are written so that a NaN lands
 * on the side that claims nothing.
 */
#include <float.h>
#include <stdint.h>

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || \
    defined(__NO_SIGNED_ZEROS__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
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
/* Up to GCC 11 this pragma brings back the fast-math of -Ofast, even after -fno-fast-math. So it
 * turns that off itself. */
#pragma GCC optimize("no-fast-math", "fp-contract=off")
#endif

/* A message and no #warning, which -Werror would make an error on a chip that has no FPU. */
#if !defined(__ARM_FP) && (defined(__ARM_ARCH_7EM__) || defined(__ARM_ARCH_8M_MAIN__)) && !defined(KKT_NO_FPU)
#pragma message("warning: this solver is compiled without the FPU, and runs about 14 times slower. Add " \
                "-mfloat-abi=softfp (or hard, throughout the project) and -mfpu=fpv4-sp-d16 for a Cortex-M4F, " \
                "or -mfpu=fpv5-sp-d16 for an M7 or M33. If the chip has no FPU, add -DKKT_NO_FPU")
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
/* Covers what underflow loses. The generator scales the usual parameters, variables and cost to about 1. */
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

#if defined(__clang__)
/* Clang has no macro for -funsafe-math-optimizations and its like, but its optimizer gives them away: only
 * under those flags can it decide one of these comparisons. Otherwise nothing is left of this function. */
__attribute__((used)) static void kkt_refuse_unsafe_math(float x) {
    const int no_nan = x == x, no_infinity = x != __builtin_inff();
    const int no_minus_zero = kkt_bits_of(x + 0.0f) == kkt_bits_of(x);
    const int reciprocals = kkt_bits_of(x / 3.0f) == kkt_bits_of(x * (1.0f / 3.0f));
    if (__builtin_constant_p(no_nan) || __builtin_constant_p(no_infinity) ||
        __builtin_constant_p(no_minus_zero) || __builtin_constant_p(reciprocals)) {
        __asm__(".error \"add -fno-fast-math for this file: its error bounds need IEEE arithmetic\"");
    }
}
#endif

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
