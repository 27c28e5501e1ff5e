/* ---- Pairs of floats ----------------------------------------------------------------------------
 * The careful route repeats a computation with about 45 bits, from error-free sums and products of
 * floats. Its expressions are tapes, which take less room than code.
 */

/* The true value lies within rad of hi + lo. */
typedef struct {
    float hi, lo, rad;
} kkt_wide;

/* The relative error of one product is at most 8 squared roundings. */
#define KKT_WIDE_ROUNDOFF 0x1p-45f
/* A root this sharp, beside its size, is not worth another zoom: costs then compare to 1e-10. */
#define KKT_WIDE_GOAL 0x1p-33f

KKT_INLINE kkt_wide kkt_widen(float x) {
    kkt_wide wide;
    wide.hi = x;
    wide.lo = wide.rad = 0.0f;
    return wide;
}

/* In a loop, a plain assignment may be turned into a call to memcpy, which need not be there. */
KKT_INLINE void kkt_wide_copy(volatile kkt_wide *to, const kkt_wide *from) {
    to->hi = from->hi;
    to->lo = from->lo;
    to->rad = from->rad;
}

KKT_INLINE float kkt_sum_error(float a, float b, float sum) {
    const float b_part = sum - a;
    return (a - (sum - b_part)) + (b - b_part);
}

KKT_INLINE kkt_wide kkt_wide_add(kkt_wide a, kkt_wide b) {
    const float his = a.hi + b.hi, los = a.lo + b.lo;
    const float middle = kkt_sum_error(a.hi, b.hi, his) + los;
    kkt_wide sum;
    sum.hi = his + middle;
    sum.lo = middle - (sum.hi - his);
    sum.rad = a.rad + b.rad + 1.125f * KKT_ROUNDOFF * (kkt_abs(los) + kkt_abs(middle));
    return sum;
}

/* Dekker's product, on halves of 12 bits. It needs no fused multiply-add, so all targets agree. */
KKT_INLINE kkt_wide kkt_wide_mul(kkt_wide a, kkt_wide b) {
    const float a1 = kkt_float_of(kkt_bits_of(a.hi) & 0xfffff000u), a0 = a.hi - a1;
    const float b1 = kkt_float_of(kkt_bits_of(b.hi) & 0xfffff000u), b0 = b.hi - b1;
    const float top = a.hi * b.hi;
    const float rest = ((((a1 * b1 - top) + a1 * b0) + a0 * b1) + a0 * b0) + (a.hi * b.lo + a.lo * b.hi);
    kkt_wide product;
    product.hi = top + rest;
    product.lo = rest - (product.hi - top);
    product.rad = kkt_abs(a.hi) * b.rad + (kkt_abs(b.hi) + b.rad) * a.rad + KKT_WIDE_ROUNDOFF * kkt_abs(top);
    return product;
}

/* Divides by x - centre. The remainder is left in c[0], and the quotient above it. */
KKT_OUTLINE void kkt_divide(kkt_wide *c, int degree, const kkt_wide *centre, int32_t *work) {
    const kkt_wide at = {centre->hi, centre->lo, 0.0f};
    for (kkt_wide *term = c + degree; term != c && KKT_AFFORD(*work, 46); --term) {
        term[-1] = kkt_wide_add(term[-1], kkt_wide_mul(*term, at));
    }
}

/* Writes c[0] + x q(x), for x up to `reach`, as a straight line. Returns 0 if q varies too much for that. */
KKT_INLINE int kkt_straighten(const kkt_wide *c, int degree, float centre, float reach, kkt_ball *line,
                              int32_t *work) {
    const float doubt = reach + 2.0f * KKT_ROUNDOFF * kkt_abs(centre), size = kkt_abs(centre) + doubt;
    float slope = c[degree].hi, rad = c[degree].rad + KKT_ROUNDOFF * kkt_abs(slope);
    for (int k = degree - 1; k > 0 && KKT_AFFORD(*work, 22); --k) {
        rad = rad * size + kkt_abs(slope) * doubt + c[k].rad + KKT_ROUNDOFF * kkt_abs(c[k].hi);
        slope = slope * centre + c[k].hi;
        rad += KKT_ROUNDOFF * kkt_abs(slope);
    }
    line[0].mid = c[0].hi;
    line[0].rad = c[0].rad + 3.0f * KKT_ROUNDOFF * kkt_abs(c[0].hi);
    line[1].mid = slope;
    line[1].rad = rad + 4.0f * KKT_ROUNDOFF * kkt_abs(slope);
    return degree == 1 || rad < 0x1p-8f * kkt_abs(slope);
}

/* The roots of c between centre + low and centre + high, measured from the centre. */
KKT_INLINE int kkt_zoom(const kkt_wide *c, int degree, const kkt_wide *centre, float low, float high,
                        kkt_ball *roots, int32_t *work) {
    kkt_wide local[KKT_DEGREE + 1];
    kkt_ball rounded[KKT_DEGREE + 1];
    const int moved = centre->hi != 0.0f;
    for (int k = 0; k <= degree; ++k) {
        if (!KKT_AFFORD(*work, 14)) {
            return 0;
        }
        kkt_wide_copy(local + k, c + k);
    }
    if (moved) {
        kkt_divide(local, degree, centre, work);
    }
    if (kkt_straighten(local, degree, centre->hi, kkt_max(-low, high), rounded, work)) {
        return KKT_AFFORD(*work, KKT_LINEAR_PRICE) ? kkt_linear_root(rounded, low, high, roots) : 0;
    }
    for (int k = 0; k <= degree; ++k) {
        if (!KKT_AFFORD(*work, 48)) {
            return 0;
        }
        if (moved && k) { /* each division leaves one more coefficient of the Taylor series */
            kkt_divide(local + k, degree - k, centre, work);
        }
        rounded[k].mid = local[k].hi;
        rounded[k].rad = local[k].rad + (float)(2 * k + 3) * KKT_ROUNDOFF * kkt_abs(local[k].hi);
    }
    if (KKT_QUADRATICS && degree == 2) {
        return KKT_AFFORD(*work, KKT_QUADRATIC_PRICE) ? kkt_quadratic_roots(rounded, low, high, roots, work) : 0;
    }
    return kkt_real_roots(rounded, degree, low, high, roots, work);
}

/* Finds the roots within the ball roots[0] and writes up to `room` of them over it. Returns their
 * count. Rounded to floats about a nearby centre, the coefficients still tell close roots apart, so
 * the single-precision root finder can zoom in on each ball until it stops shrinking. */
KKT_OUTLINE int kkt_wide_roots(const kkt_wide *c, int degree, kkt_wide *roots, int room, int32_t *work) {
    int count = 1, sharp = 0;
    for (int zoom = 0; sharp < count && zoom < 2 * degree + 2 && KKT_AFFORD(*work, 186); ++zoom) {
        const kkt_wide window = roots[sharp];
        kkt_wide centre = window;
        kkt_ball found[KKT_DEGREE];
        float low = -window.rad, high = window.rad;
        if (!(kkt_abs(window.hi) > window.rad)) {
            /* Zero is in the window, and is the centre at which exact zeros stay exact. */
            low = 1.0625f * low + window.hi;
            high = 1.0625f * high + window.hi;
            centre = kkt_widen(0.0f);
        }
        const int number = kkt_zoom(c, degree, &centre, low, high, found, work);
        if (count + number > room + 1) {
            ++sharp;
            continue;
        }
        roots[sharp] = roots[--count];
        centre.rad = 0.0f;
        for (int i = 0; i < number && KKT_AFFORD(*work, 46); ++i) {
            kkt_wide root = kkt_wide_add(centre, kkt_widen(found[i].mid));
            root.rad += 1.125f * found[i].rad;
            roots[count++] = root;
            if (root.rad <= KKT_WIDE_GOAL * (kkt_abs(root.hi) + 1.0f) ||
                (number == 1 && !(root.rad < 0.25f * window.rad))) {
                roots[count - 1] = roots[sharp];
                roots[sharp++] = root;
            }
        }
    }
    return count;
}

KKT_INLINE kkt_wide kkt_operand(const kkt_wide *registers, unsigned n) {
    kkt_wide constant;
    if (n < KKT_C) {
        return registers[n];
    }
    constant.hi = kkt_wide_table[n - KKT_C][0];
    constant.lo = kkt_wide_table[n - KKT_C][1];
    constant.rad = KKT_ROUNDOFF * kkt_abs(constant.lo);
    return constant;
}

/* The price of any step of the tape, and what a product or a sum adds to it. */
#define KKT_STEP_PRICE 24
#define KKT_PRODUCT_PRICE 30
#define KKT_SUM_PRICE 18

/* Runs some steps of the tape. Returns 0 if the budget does not allow it. */
KKT_OUTLINE int kkt_run_tape(uint32_t first, uint32_t count, kkt_wide *registers, kkt_wide *outputs, int32_t *work) {
    kkt_wide x = kkt_widen(0.0f);
    int32_t rest = *work;
    for (const KKT_INDEX *step = kkt_tape_table + first, *end = step + count; step != end; ++step) {
        const unsigned operation = *step & 7u, n = *step >> 3;
        if (!KKT_AFFORD(rest, KKT_STEP_PRICE)) {
            break;
        }
        if (operation >= KKT_DO_KEEP) {
            kkt_wide_copy((operation == KKT_DO_KEEP ? registers : outputs) + n, &x);
        } else if (operation == KKT_DO_SCALE) {
            const float factor = kkt_wide_table[n - KKT_C][0];
            x.hi *= factor;
            x.lo *= factor;
            x.rad *= kkt_abs(factor);
        } else if (operation == KKT_DO_LOAD) {
            x = kkt_operand(registers, n);
        } else if (operation == KKT_DO_MUL) {
            if (KKT_AFFORD(rest, KKT_PRODUCT_PRICE)) {
                x = kkt_wide_mul(x, kkt_operand(registers, n));
            }
        } else if (KKT_AFFORD(rest, KKT_SUM_PRICE)) {
            kkt_wide y = kkt_operand(registers, n);
            if (operation == KKT_DO_SUB) {
                y.hi = -y.hi;
                y.lo = -y.lo;
            } else if (operation == KKT_DO_FROM) {
                x.hi = -x.hi;
                x.lo = -x.lo;
            }
            x = kkt_wide_add(x, y);
        }
    }
    *work = rest;
    return rest >= 0;
}
