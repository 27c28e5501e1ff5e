/* ---- Floats, or pairs of floats -----------------------------------------------------------------
 * The linear algebra is written once, for both. Where `precise` is 0, only `hi` is read and written.
 * Pairs carry about 46 bits, from error-free sums and products that need no fused multiply-add.
 */
typedef struct {
    float hi, lo;
} kkt_pair;

/* A sum of n products in pairs is off by at most n + 3 of these, times the sum of their sizes. */
#define KKT_PAIR_ROUNDOFF 0x1p-46f

KKT_INLINE kkt_pair kkt_pair_of(float hi, float lo) {
    kkt_pair x;
    x.hi = hi;
    x.lo = lo;
    return x;
}

KKT_INLINE kkt_pair kkt_negated(kkt_pair x) { return kkt_pair_of(-x.hi, -x.lo); }

KKT_INLINE void kkt_set(int precise, kkt_pair *to, kkt_pair x) {
    to->hi = x.hi;
    if (precise) {
        to->lo = x.lo;
    }
}

/* For loops that only fill or copy, which must not become calls to memset or memcpy: those need not be there. */
KKT_INLINE void kkt_put(volatile kkt_pair *to, kkt_pair x) {
    to->hi = x.hi;
    to->lo = x.lo;
}

KKT_INLINE kkt_pair kkt_get(int precise, const kkt_pair *from) {
    return kkt_pair_of(from->hi, precise ? from->lo : 0.0f);
}

/* Knuth's sum of the high parts, with the low parts added to its error. */
KKT_INLINE kkt_pair kkt_pair_sum(kkt_pair a, kkt_pair b) {
    const float top = a.hi + b.hi, b_part = top - a.hi;
    const float rest = ((a.hi - (top - b_part)) + (b.hi - b_part)) + (a.lo + b.lo);
    const float hi = top + rest;
    return kkt_pair_of(hi, rest - (hi - top));
}

/* The upper 12 bits. The product of two such halves is exact. */
KKT_INLINE float kkt_upper_half(float x) { return kkt_float_of(kkt_bits_of(x) & 0xfffff000u); }

/* Dekker's product. Its parts may overlap a little, until it goes into a sum. */
KKT_INLINE kkt_pair kkt_pair_product(kkt_pair a, kkt_pair b) {
    const float a1 = kkt_upper_half(a.hi), a0 = a.hi - a1, b1 = kkt_upper_half(b.hi), b0 = b.hi - b1;
    const float top = a.hi * b.hi;
    const float rest = ((((a1 * b1 - top) + a1 * b0) + a0 * b1) + a0 * b0) + (a.hi * b.lo + a.lo * b.hi);
    return kkt_pair_of(top, rest);
}

/* sum + a b as a call, where flash counts for more than time. It takes floats, which go in registers. */
KKT_OUTLINE kkt_pair kkt_pair_call(float sum_hi, float sum_lo, float a_hi, float a_lo, float b_hi, float b_lo) {
    const kkt_pair product = kkt_pair_product(kkt_pair_of(a_hi, a_lo), kkt_pair_of(b_hi, b_lo));
    return kkt_pair_sum(kkt_pair_of(sum_hi, sum_lo), product);
}

/* sum + a b */
KKT_INLINE kkt_pair kkt_plus(int precise, kkt_pair sum, kkt_pair a, kkt_pair b) {
    if (precise) {
        return kkt_pair_call(sum.hi, sum.lo, a.hi, a.lo, b.hi, b.lo);
    }
    return kkt_pair_of(sum.hi + a.hi * b.hi, 0.0f);
}

/* sum - a b */
KKT_INLINE kkt_pair kkt_minus(int precise, kkt_pair sum, kkt_pair a, kkt_pair b) {
    return precise ? kkt_plus(1, sum, kkt_negated(a), b) : kkt_pair_of(sum.hi - a.hi * b.hi, 0.0f);
}

KKT_INLINE kkt_pair kkt_times(int precise, kkt_pair a, kkt_pair b) {
    return precise ? kkt_plus(1, kkt_pair_of(0.0f, 0.0f), a, b) : kkt_pair_of(a.hi * b.hi, 0.0f);
}

KKT_INLINE kkt_pair kkt_over(int precise, kkt_pair a, kkt_pair b) {
    const kkt_pair first = kkt_pair_of(a.hi / b.hi, 0.0f);
    return precise ? kkt_pair_of(first.hi, kkt_minus(1, a, first, b).hi / b.hi) : first;
}

/* a - b, rounded to one float. */
KKT_INLINE float kkt_gap(kkt_pair a, kkt_pair b) { return (a.hi - b.hi) + (a.lo - b.lo); }

/* At least the square root of x, and under 1.01 times that: a step of Heron's from a guess by the bits. */
KKT_INLINE float kkt_root_above(float x) {
    const float guess = kkt_float_of((kkt_bits_of(kkt_abs(x)) >> 1) + 0x1fc00000u);
    return 0.501f * (guess + kkt_abs(x) / guess);
}
