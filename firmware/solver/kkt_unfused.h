/* Clang's -ffp-contract=fast overrides every pragma and has no macro, so here the compiler is denied the fused
 * multiply-add itself. KKT_END must close the file. */
#if defined(__clang__) && defined(__FMA__)
#define KKT_UNFUSED "no-fma"
#elif defined(__clang__) && defined(__arm__) && defined(__ARM_FEATURE_FMA) && __clang_major__ >= 11
#define KKT_UNFUSED "slowfpvfmx"
#endif
#ifdef KKT_UNFUSED
#pragma clang attribute push(__attribute__((target(KKT_UNFUSED))), apply_to = function)
#define KKT_END _Pragma("clang attribute pop")
#else
#define KKT_END
#endif
