/* ---- Sub-varieties and constraints --------------------------------------------------------------
 * An active set is a choice of constraints that hold with equality, and its sub-variety is the set of
 * critical points of the cost there. Every optimum is a point of some sub-variety. A route is a recipe
 * that finds those points, and a quick one does so in single precision.
 * A set of constraints is a bit mask: kkt_range_table names each bit.
 */

/* Marks a function that is seldom run, or is mostly straight code, so that it is compiled for size. */
#if defined(__GNUC__)
#define KKT_COMPACT static __attribute__((noinline, cold))
#else
#define KKT_COMPACT static
#endif

/* A quick route is the function kkt_route_<code> of part 4, with the constants from kkt_constant_table[data]. */
typedef struct {
    uint16_t code, data;
} kkt_route;

typedef struct {
    uint32_t active;
    kkt_route route;
} kkt_variety;

/* The limits of one expression, and the constraint that sets each. */
typedef struct {
    float low, high;
    uint32_t below, above;
} kkt_range;

/* Whether all within `margin` of the value lies between two limits, which should be constants. */
KKT_INLINE int kkt_is_between(float value, float margin, float low, float high) {
    if (low == -high) {
        return kkt_abs(value) + margin < high;
    }
    return (low == -FLT_MAX || value - margin > low) && (high == FLT_MAX || value + margin < high);
}
