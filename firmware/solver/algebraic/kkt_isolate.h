/* ---- Well-separated roots, quickly --------------------------------------------------------------
 * In the Bernstein basis of an interval, no change of sign among the coefficients means no root, and
 * one change means one root. Intervals are halved until one of the two holds. Where a sign is in
 * doubt this gives up, and the root finder above takes over. It is inlined once for each degree.
 */

#define KKT_HALVINGS 7
#define KKT_HALVING_PRICE ((KKT_DEGREE + 2) * (KKT_DEGREE + 6))

typedef struct {
    float from, to;
    int depth;
    kkt_ball b[KKT_DEGREE + 1];
} kkt_piece;

/* At least the magnitude of every root: twice the largest |c[k] / c[degree]|^(1 / (degree - k)). The
 * bits of a float are its logarithm to within 0.09, and a quarter is added for that. */
KKT_INLINE float kkt_root_bound(const kkt_ball *c, int degree) {
    const float lead = kkt_abs(c[degree].mid) - c[degree].rad;
    int32_t largest = -(20 << 23);
    if (!(lead > KKT_UNDERFLOW)) {
        return FLT_MAX;
    }
    KKT_UNROLLED_FOR(KKT_DEGREE + 1, int k = 0; k < degree; ++k) {
        const uint32_t size = kkt_bits_of(kkt_abs(c[k].mid) + c[k].rad + KKT_UNDERFLOW) & 0x7fffffffu;
        const int32_t ratio = ((int32_t)size - (int32_t)kkt_bits_of(lead)) / (degree - k);
        largest = ratio > largest ? ratio : largest;
    }
    return largest > (60 << 23) ? FLT_MAX : kkt_float_of((uint32_t)(largest + (128 << 23) + (1 << 21)));
}

/* The piece from 0 to `to`. Its radii allow for the roundings of this and of every halving. */
KKT_INLINE void kkt_first_piece(const kkt_ball *c, int degree, float to, kkt_piece *piece) {
    kkt_ball b[KKT_DEGREE + 1];
    float power = 1.0f;
    KKT_UNROLLED_FOR(KKT_DEGREE + 1, int k = 0; k <= degree; ++k) {
        const float rounding = (float)((KKT_HALVINGS + 4) * degree) * KKT_ROUNDOFF * kkt_abs(c[k].mid);
        b[k].mid = c[k].mid * power;
        b[k].rad = (c[k].rad + rounding) * kkt_abs(power) + (k ? 0.0f : KKT_UNDERFLOW);
        power *= to * ((float)(k + 1) / (float)(k < degree ? degree - k : 1));
    }
    KKT_UNROLLED_FOR(KKT_DEGREE + 1, int done = 0; done <= degree; ++done) {
        piece->b[done].mid = b[0].mid;
        piece->b[done].rad = b[0].rad;
        KKT_UNROLLED_FOR(KKT_DEGREE + 1, int k = 0; k < degree - done; ++k) {
            b[k].mid += b[k + 1].mid;
            b[k].rad += b[k + 1].rad;
        }
    }
    piece->from = 0.0f;
    piece->to = to;
    piece->depth = 0;
}

/* De Casteljau's scheme. The far half stays in `piece`, and the near half goes above it. */
KKT_INLINE void kkt_halve(kkt_piece *piece, int degree) {
    kkt_ball b[KKT_DEGREE + 1];
    float scale = 1.0f;
    KKT_UNROLLED_FOR(KKT_DEGREE + 1, int k = 0; k <= degree; ++k) {
        b[k].mid = piece->b[k].mid;
        b[k].rad = piece->b[k].rad;
    }
    KKT_UNROLLED_FOR(KKT_DEGREE + 1, int done = 0; done <= degree; ++done) {
        piece[1].b[done].mid = scale * b[0].mid;
        piece[1].b[done].rad = scale * b[0].rad;
        piece->b[degree - done].mid = scale * b[degree - done].mid;
        piece->b[degree - done].rad = scale * b[degree - done].rad;
        KKT_UNROLLED_FOR(KKT_DEGREE + 1, int k = 0; k < degree - done; ++k) {
            b[k].mid += b[k + 1].mid;
            b[k].rad += b[k + 1].rad;
        }
        scale *= 0.5f;
    }
    piece[1].from = piece->from;
    piece->from = piece[1].to = 0.5f * (piece->from + piece->to);
    piece[1].depth = ++piece->depth;
}

/* A bit for each change of sign after a coefficient, or all bits if a sign is in doubt. */
KKT_INLINE uint32_t kkt_sign_changes(const kkt_ball *b, int degree) {
    uint32_t signs = 0, sure = 0x80000000u;
    KKT_UNROLLED_FOR(KKT_DEGREE + 1, int k = degree; k >= 0; --k) {
        const uint32_t mid = kkt_bits_of(b[k].mid);
        /* Bits order magnitudes. A value that is not finite has a radius that is not. */
        sure &= (kkt_bits_of(b[k].rad) & 0x7fffffffu) - (mid & 0x7fffffffu);
        signs = signs << 1 | mid >> 31;
    }
    sure &= (kkt_bits_of(b[degree].rad) & 0x7fffffffu) - 0x7e000000u;
    return sure ? (signs ^ signs >> 1) & (((uint32_t)1 << degree) - 1u) : 0xffffffffu;
}

/* The one root of a piece whose sign changes after coefficient k, from where its polygon crosses. */
KKT_INLINE int kkt_piece_root(const kkt_ball *c, int degree, const kkt_piece *piece, int k, kkt_ball *root,
                              int32_t *work) {
    const float before = piece->b[k].mid, share = (float)k + before / (before - piece->b[k + 1].mid);
    const float below = before < 0.0f ? piece->from : piece->to, above = before < 0.0f ? piece->to : piece->from;
    root->mid = piece->from + (piece->to - piece->from) * (1.0f / (float)degree) * share;
    return kkt_enclose(c, degree, kkt_iterate(c, degree, below, above, &root->mid, work), root);
}

/* Returns at most `degree` balls, or -1. A root at an end of the interval may be left out. */
KKT_INLINE int kkt_separate_roots(const kkt_ball *c, int degree, float low, float high, kkt_ball *roots,
                                  int32_t *work) {
    kkt_piece stack[KKT_HALVINGS + 1];
    const float bound = kkt_root_bound(c, degree);
    int count = 0, height = 0, sides = 2;
    if (!(kkt_abs(c[0].mid) > 2.0f * c[0].rad + KKT_UNDERFLOW)) {
        return -1;
    }
    for (int steps = 0; steps < 4 * degree + 8 && KKT_AFFORD(*work, 30 + 7 * KKT_DEGREE); ++steps) {
        kkt_piece *piece;
        uint32_t changes;
        if (!height) {
            const float reach = --sides ? high : -low;
            if (sides < 0) {
                return count;
            }
            if (!(reach > 0.0f)) {
                continue;
            }
            if (!KKT_AFFORD(*work, 10 + KKT_HALVING_PRICE)) {
                return -1;
            }
            kkt_first_piece(c, degree, sides ? kkt_min(reach, bound) : -kkt_min(reach, bound), stack);
            height = 1;
        }
        piece = stack + height - 1;
        changes = kkt_sign_changes(piece->b, degree);
        if (changes & (changes - 1)) {
            if (piece->depth == KKT_HALVINGS || !KKT_AFFORD(*work, KKT_HALVING_PRICE)) {
                return -1;
            }
            kkt_halve(piece, degree);
            ++height;
            continue;
        }
        --height;
        if (changes) {
            if (count == degree || !KKT_AFFORD(*work, 80 + 6 * KKT_DEGREE) ||
                !kkt_piece_root(c, degree, piece, kkt_last_bit(changes), roots + count, work)) {
                return -1;
            }
            count += roots[count].mid >= low && roots[count].mid <= high;
        }
    }
    return -1;
}
