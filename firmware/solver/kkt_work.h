/* ---- Limits on work -----------------------------------------------------------------------------
 * `kktgen build` derives the worst case from the compiled code and from the marks below. A mark grants
 * an amount to an account or draws one from it, and no solve draws more than it was granted. A mark is
 * a volatile asm statement of no bytes. The compiler may copy it, but must reach it exactly as often as
 * the source does, so the limits hold whatever is inlined, unrolled or rotated.
 */
#if defined(KKT_MARK) /* a check on the host keeps the accounts itself */
#elif defined(__GNUC__) && defined(__thumb2__) && defined(KKT_SHOW_MARKS)
#define KKT_MARK(kind, account, amount) \
    __extension__({ __asm__ volatile("kkt_" #kind ".%c0.%c1.%=: nop" : : "i"(account), "i"(amount)); })
#elif defined(__GNUC__) && defined(__thumb2__)
#define KKT_MARK(kind, account, amount) \
    __extension__({ __asm__ volatile(".fill 0, 1, %c0 + %c1" : : "i"(account), "i"(amount)); })
#else
#define KKT_MARK(kind, account, amount) ((void)0)
#endif

#if defined(__GNUC__) && __GNUC__ >= 8 && !defined(__clang__)
#define KKT_UNROLL _Pragma("GCC unroll 12")
#define KKT_UNROLLED 12
#else
#define KKT_UNROLL
#define KKT_UNROLLED 0
#endif

/* A `for` whose body runs at most `most` times each time that it is reached. Its line is its account. */
#define KKT_FOR(most, ...) \
    KKT_MARK(grant, __LINE__, most); \
    for (__VA_ARGS__) if (KKT_MARK(draw, __LINE__, 1), 0) {} else
/* The same with a constant count. Where no loop is left, marks would only be in the optimizer's way. */
#define KKT_UNROLLED_FOR(most, ...) \
    if ((most) > KKT_UNROLLED) { KKT_MARK(grant, __LINE__, most); } \
    KKT_UNROLL for (__VA_ARGS__) if ((most) > KKT_UNROLLED && (KKT_MARK(draw, __LINE__, 1), 0)) {} else

/* Nested loops do not reach their limits together, so a solve also has one budget, of about KKT_WORK
 * instructions. It is account 0. Each price is about half the cycles that the costliest way to the next one
 * takes on a Cortex-M4F, so that no part of the code stretches the bound. Once a price cannot be paid none
 * can, and the verdict is `uncertain`. */
#define KKT_BUDGET() (KKT_MARK(grant, 0, KKT_WORK), KKT_WORK)
#define KKT_AFFORD(work, price) (KKT_PREPAY(work, price) && (KKT_PAID(price), 1))
/* For a price that is no constant: it must cover every KKT_PAID that is then reached. */
#ifndef KKT_PREPAY
#define KKT_PREPAY(work, price) (((work) -= (price)) >= 0)
#endif
#define KKT_PAID(price) KKT_MARK(draw, 0, price)
