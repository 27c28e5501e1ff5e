/* ---- Pairs of floats ----------------------------------------------------------------------------
 * The careful route repeats a computation with about 45 bits, from error-free sums and products of
 * floats. Its expressions are tapes, which take less room than code.
 */

/* The true value lies within rad of hi + lo. */
typedef struct {
    float hi, lo, rad;
} kkt_wide;

/* The relative error of one sum, product or stored constant is at most 8 squared roundings. */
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
    const float top = his + middle;
    const float rest = (middle - (top - his)) + kkt_sum_error(a.lo, b.lo, los);
    kkt_wide sum;
    sum.hi = top + rest;
    sum.lo = rest - (sum.hi - top);
    sum.rad = a.rad + b.rad + 0.5f * KKT_WIDE_ROUNDOFF * kkt_abs(sum.hi);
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

/* c[k] becomes the k-th Taylor coefficient at the midpoint of `centre`. */
KKT_OUTLINE void kkt_recentre(kkt_wide *c, int degree, kkt_wide centre) {
    centre.rad = 0.0f;
    KKT_FOR(KKT_DEGREE, int done = 0; done < degree; ++done) {
        for (int k = degree; k > done; --k) {
            KKT_PAID(KKT_SHIFT_PRICE);
            c[k - 1] = kkt_wide_add(c[k - 1], kkt_wide_mul(c[k], centre));
        }
    }
}

/* Finds the roots within the ball roots[0] and writes up to `room` of them over it. Returns their
 * count. Rounded to floats about a nearby centre, the coefficients still tell close roots apart, so
 * the single-precision root finder can zoom in on each ball until it stops shrinking. */
KKT_OUTLINE int kkt_wide_roots(const kkt_wide *c, int degree, kkt_wide *roots, int room, int32_t *work) {
    const int32_t price = KKT_ZOOM_PRICE + degree * (degree + 1) / 2 * KKT_SHIFT_PRICE;
    int count = 1, sharp = 0;
    for (int zoom = 0; sharp < count && zoom < 2 * degree + 2 && KKT_PREPAY(*work, price); ++zoom) {
        const kkt_wide window = roots[sharp];
        kkt_wide centre = window, local[KKT_DEGREE + 1];
        kkt_ball rounded[KKT_DEGREE + 1], found[KKT_DEGREE];
        float low = -window.rad, high = window.rad;
        int number;
        KKT_PAID(KKT_ZOOM_PRICE);
        KKT_FOR(KKT_DEGREE + 1, int k = 0; k <= degree; ++k) {
            kkt_wide_copy(local + k, c + k);
        }
        if (kkt_abs(window.hi) > window.rad) {
            kkt_recentre(local, degree, centre);
        } else {
            /* Zero is in the window, and is the centre at which exact zeros stay exact. */
            low = 1.0625f * low + window.hi;
            high = 1.0625f * high + window.hi;
            centre = kkt_widen(0.0f);
        }
        KKT_FOR(KKT_DEGREE + 1, int k = 0; k <= degree; ++k) {
            rounded[k].mid = local[k].hi;
            rounded[k].rad = local[k].rad + (float)(2 * k + 3) * KKT_ROUNDOFF * kkt_abs(local[k].hi);
        }
        number = degree == 1 ? kkt_linear_root(rounded, low, high, found)
                             : kkt_real_roots(rounded, degree, low, high, found, work);
        if (count + number > room + 1) {
            ++sharp;
            continue;
        }
        roots[sharp] = roots[--count];
        centre.rad = 0.0f;
        KKT_FOR(KKT_DEGREE, int i = 0; i < number; ++i) {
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

KKT_INLINE kkt_wide kkt_operand(const kkt_wide *registers, const float *constants, unsigned index) {
    kkt_wide constant;
    if (index < KKT_FIRST_CONSTANT) {
        return registers[index];
    }
    constant.hi = constants[2 * (index - KKT_FIRST_CONSTANT)];
    constant.lo = constants[2 * (index - KKT_FIRST_CONSTANT) + 1];
    constant.rad = KKT_ROUNDOFF * kkt_abs(constant.lo);
    return constant;
}

KKT_OUTLINE void kkt_run_tape(const kkt_step *step, const kkt_step *end, const float *constants,
                              kkt_wide *registers, kkt_wide *outputs) {
    for (; step != end; ++step) {
        const kkt_wide a = kkt_operand(registers, constants, step->a);
        kkt_wide b = kkt_operand(registers, constants, step->b);
        KKT_PAID(KKT_TAPE_PRICE);
        if (step->op == KKT_MUL) {
            registers[step->to] = kkt_wide_mul(a, b);
        } else if (step->op == KKT_OUT) {
            outputs[step->to] = a;
        } else {
            if (step->op == KKT_SUB) {
                b.hi = -b.hi;
                b.lo = -b.lo;
            }
            registers[step->to] = kkt_wide_add(a, b);
        }
    }
}
