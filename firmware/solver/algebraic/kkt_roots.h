/* ---- All real roots -----------------------------------------------------------------------------
 * A polynomial is monotone between the roots of its derivative, so the derivatives are solved from
 * the linear one up (Yuksel, "High-performance polynomial root finding for graphics", 2022). Nothing
 * divides by the leading coefficient, which may vanish. Where the value at a critical point is lost
 * in its error, there may be a multiple root, and the ball returned covers all that is in doubt.
 */

/* The ends of the pieces on which a polynomial is monotone. */
typedef struct {
    float x;
    float bend; /* the second derivative at a critical point, and 0 at an end of the interval */
} kkt_knot;

/* Within a thousandth of the square root. */
KKT_INLINE float kkt_rough_root(float x) {
    const float guess = kkt_float_of((kkt_bits_of(x) >> 1) + 0x1fbb4f2eu);
    return 0.5f * (guess + x / guess);
}

/* Solves one monotone piece whose ends have the values fa and fb, of opposite signs. It starts
 * from the parabola at the critical point that is nearer to the axis. */
KKT_OUTLINE float kkt_cross(const kkt_ball *c, int degree, const kkt_knot *a, float fa, float fb, float *root,
                           int32_t *work) {
    const kkt_knot *b = a + 1;
    float x;
    if (!KKT_AFFORD(*work, 94)) {
        return kkt_float_of(0x7fc00000u);
    }
    if (a->bend != 0.0f && (b->bend == 0.0f || kkt_abs(fa) < kkt_abs(fb))) {
        x = a->x + kkt_rough_root(kkt_abs((fa + fa) / a->bend));
    } else if (b->bend != 0.0f) {
        x = b->x - kkt_rough_root(kkt_abs((fb + fb) / b->bend));
    } else {
        x = -c[0].mid / c[1].mid;
    }
    if (!(x > a->x && x < b->x)) {
        x = kkt_halfway(a->x, b->x);
    }
    *root = c[0].mid == 0.0f && a->x < 0.0f && b->x > 0.0f ? 0.0f : x;
    return kkt_iterate(c, degree, fa < 0.0f ? a->x : b->x, fa < 0.0f ? b->x : a->x, root, work);
}

/* The nearest point from x toward `limit`, to within a factor of two, at which the sign is surely
 * that of `there`, the value at `limit`. */
KKT_OUTLINE float kkt_edge(const kkt_ball *c, int degree, float x, float limit, float there, int32_t *work) {
    const float side = limit > x ? 1.0f : -1.0f;
    const float sign = there < 0.0f ? -1.0f : 1.0f;
    uint32_t far = kkt_bits_of(kkt_abs(limit - x));
    uint32_t near = kkt_bits_of(KKT_ROUNDOFF * kkt_abs(x) + 0x1p-50f);
    float edge = limit;
    for (int count = 0; count < 6 && far > near && KKT_AFFORD(*work, 34 + KKT_VALUE_PRICE); ++count) {
        const uint32_t middle = (near >> 1) + (far >> 1);
        const float probe = x + side * kkt_float_of(middle);
        const kkt_ball at = kkt_value_at(c, degree, probe);
        if (sign * at.mid > 2.0f * at.rad) {
            far = middle;
            edge = probe;
        } else {
            near = middle;
        }
    }
    return edge;
}

/* Fills `knots` with low, the critical points and high. Returns the last index, or 0 on failure. */
KKT_OUTLINE int kkt_knots(const kkt_ball *c, int degree, float low, float high, kkt_knot *knots, int32_t *work) {
    kkt_ball derivative[KKT_DEGREE];
    int last = 1;
    knots[0].x = low;
    knots[1].x = high;
    knots[0].bend = knots[1].bend = 0.0f;
    for (int order = degree - 1; order > 0 && KKT_AFFORD(*work, 52 + KKT_VALUE_PRICE); --order) {
        /* The derivative of this order, divided by the order's factorial. */
        const int size = degree - order;
        const float factor = (float)order;
        float binomial = 1.0f, above = factor, below = 0.0f, fa;
        kkt_knot piece[2];
        int found = 0;
        for (int k = 0; k <= size; ++k) {
            if (!KKT_AFFORD(*work, 22)) {
                return 0;
            }
            derivative[k].mid = binomial * c[k + order].mid;
            above += 1.0f;
            below += 1.0f;
            binomial = binomial * above / below;
        }
        piece[1] = knots[0];
        fa = kkt_tangent_at(derivative, size, low).value;
        for (int next = 1; next <= last && KKT_AFFORD(*work, 60 + KKT_VALUE_PRICE); ++next) {
            float fb;
            piece[0] = piece[1];
            piece[1] = knots[next];
            fb = kkt_tangent_at(derivative, size, piece[1].x).value;
            if ((fa < 0.0f) != (fb < 0.0f)) {
                ++found;
                knots[found].bend = factor * kkt_cross(derivative, size, piece, fa, fb, &knots[found].x, work);
                if (!kkt_is_finite(knots[found].bend)) {
                    return 0;
                }
            }
            fa = fb;
        }
        last = found + 1;
        knots[last].x = high;
        knots[last].bend = 0.0f;
    }
    return *work < 0 ? 0 : last;
}

KKT_INLINE void kkt_span(float from, float to, kkt_ball *root) {
    root->mid = 0.5f * (from + to);
    root->rad = 0.5f * (to - from) + KKT_ROUNDOFF * (kkt_abs(from) + kkt_abs(to));
}

/* Signs are tested at the knots alone. If a coefficient is not much larger than its own error, that error may
 * decide the sign between them. Returns what to add to the constant term's radius to cover this. */
KKT_COMPACT float kkt_hidden_error(const kkt_ball *c, int degree, int32_t *work) {
    float hidden = 0.0f;
    for (int k = 1; k < degree && KKT_AFFORD(*work, 16); ++k) {
        const float rad = 4.0f * c[k].rad;
        int32_t least = 127 << 23; /* the logarithm of where a higher term takes over, as in a float */
        float x, lower = 0.0f, error = rad;
        if (!(rad > kkt_abs(c[k].mid))) {
            continue;
        }
        if (!KKT_AFFORD(*work, 40 + 30 * KKT_DEGREE)) {
            return FLT_MAX;
        }
        KKT_FOR(KKT_DEGREE, int j = k + 1; j <= degree; ++j) {
            const int32_t ratio = ((int32_t)kkt_bits_of(rad) - (int32_t)kkt_bits_of(kkt_abs(c[j].mid))) / (j - k);
            least = kkt_abs(c[j].mid) > 4.0f * c[j].rad && ratio < least ? ratio : least;
        }
        if (least == 127 << 23 || least < -(126 << 23)) {
            continue;
        }
        x = kkt_float_of((uint32_t)(least + (127 << 23)));
        KKT_FOR(KKT_DEGREE, int j = k - 1; j >= 0; --j) {
            lower = lower * x + kkt_abs(c[j].mid);
            error *= x;
        }
        hidden += error > lower ? 0.25f * error : 0.0f;
    }
    return hidden;
}

/* Returns at most `degree` balls. */
KKT_OUTLINE int kkt_real_roots(const kkt_ball *given, int degree, float low, float high, kkt_ball *roots,
                               int32_t *work) {
    kkt_knot knots[KKT_DEGREE + 1];
    kkt_ball c[KKT_DEGREE + 1];
    const int paid = KKT_AFFORD(*work, 100 + 18 * KKT_DEGREE);
    const int last = paid ? kkt_knots(given, degree, low, high, knots, work) : 0;
    int count = 0, in_doubt = 0;
    float fa = 0.0f, from = low;
    if (!last) {
        return kkt_anywhere(low, high, roots);
    }
    KKT_FOR(KKT_DEGREE + 1, int k = 0; k <= degree; ++k) {
        /* An error near a coefficient's size also moves the knots, which a wider margin allows for. */
        c[k].mid = given[k].mid;
        c[k].rad = k && 32.0f * given[k].rad > kkt_abs(given[k].mid) ? 4.0f * given[k].rad : given[k].rad;
    }
    c[0].rad += kkt_hidden_error(c, degree, work);
    for (int i = 0; i <= last && KKT_AFFORD(*work, 90 + KKT_VALUE_PRICE); ++i) {
        const kkt_knot *b = knots + i;
        const kkt_ball at = kkt_value_at(c, degree, b->x);
        const int doubtful = !(kkt_abs(at.mid) > 2.0f * at.rad);
        if (count == degree && doubtful) {
            return kkt_anywhere(low, high, roots);
        }
        if (doubtful) {
            if (!in_doubt && i > 0 && KKT_AFFORD(*work, 20)) {
                from = kkt_edge(c, degree, b->x, b[-1].x, fa, work);
            }
        } else if (in_doubt && KKT_AFFORD(*work, 20)) {
            kkt_span(from, kkt_edge(c, degree, b[-1].x, b->x, at.mid, work), roots + count++);
        } else if (i > 0 && (fa < 0.0f) != (at.mid < 0.0f)) {
            kkt_ball *root = roots + count++;
            const float slope = kkt_cross(c, degree, b - 1, fa, at.mid, &root->mid, work);
            if (!kkt_is_finite(slope) || !KKT_AFFORD(*work, 60 + KKT_VALUE_PRICE)) {
                kkt_span(b[-1].x, b->x, root);
            } else if (!kkt_enclose(c, degree, slope, root) && KKT_AFFORD(*work, 82)) {
                const float x = root->mid;
                from = kkt_edge(c, degree, x, b[-1].x, fa, work);
                kkt_span(from, kkt_edge(c, degree, x, b->x, at.mid, work), root);
            }
        }
        in_doubt = doubtful;
        fa = at.mid;
    }
    if (*work < 0) {
        return kkt_anywhere(low, high, roots);
    }
    if (in_doubt) {
        kkt_span(from, high, roots + count++);
    }
    return count;
}

/* The same for degree 2, by the formula wherever the sign of the discriminant is beyond doubt.
 * Its caller pays KKT_QUADRATIC_PRICE. */
KKT_OUTLINE int kkt_quadratic_roots(const kkt_ball *c, float low, float high, kkt_ball *roots, int32_t *work) {
    const float square = c[1].mid * c[1].mid, product = 4.0f * c[0].mid * c[2].mid, discriminant = square - product;
    const float doubt = (2.0f * kkt_abs(c[1].mid) + c[1].rad) * c[1].rad +
                        4.0f * ((kkt_abs(c[0].mid) + c[0].rad) * c[2].rad + kkt_abs(c[2].mid) * c[0].rad) +
                        KKT_ROUNDOFF * (square + kkt_abs(product)) + KKT_UNDERFLOW;
    int count = 0;
    if (discriminant < -4.0f * doubt) {
        return 0;
    }
    if (!(discriminant > 0x1p10f * doubt && kkt_abs(c[2].mid) > 0x1p10f * c[2].rad) || !KKT_AFFORD(*work, 60)) {
        return kkt_real_roots(c, 2, low, high, roots, work);
    }
    float slope = kkt_rough_root(discriminant);
    slope = (c[1].mid < 0.0f ? -0.5f : 0.5f) * (slope + discriminant / slope);
    const float half = -0.5f * (c[1].mid + slope);
    for (int second = 0; second < 2; ++second) {
        kkt_ball *root = roots + count;
        root->mid = second ? half / c[2].mid : c[0].mid / half;
        if (!KKT_AFFORD(*work, 76) || !kkt_enclose(c, 2, second ? -slope : slope, root)) {
            return kkt_real_roots(c, 2, low, high, roots, work);
        }
        count += root->mid + root->rad >= low && root->mid - root->rad <= high;
    }
    return count;
}
