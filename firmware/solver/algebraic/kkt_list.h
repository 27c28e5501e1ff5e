/* ---- The list of candidates --------------------------------------------------------------------- */

/* The prices of copying a candidate, and of a test of one against the tolerance. */
#define KKT_COPY_PRICE (26 + 3 * KKT_VARIABLES)
#define KKT_SHARP_PRICE ((14 + 7 * KKT_VARIABLES) * (1 + KKT_LOPSIDED))
/* A linear back-substitution with a wider ball gives way to a relation of higher degree. */
#define KKT_VAGUE 0x1p-4f

/* The traits of a candidate. */
enum {
    KKT_LOWEST = 1, /* nothing on the active set costs less, feasible or not */
    KKT_LIMIT = 2   /* it is a limit of critical points, on what is here a continuum of them */
};

typedef struct {
    const float *p;   /* the scaled parameters, then terms in them alone */
    uint32_t working; /* the constraints of the present relaxation */
    float ceiling;    /* the optimum costs no more than this */
    float lost;       /* the least that a candidate could cost for which there was no room */
    float passed;     /* the least that a discarded candidate of the present route could cost */
    uint32_t active;  /* the constraints that the present sub-variety holds with equality */
    uint32_t fatal;   /* the cost of a candidate that breaks one of these is of no use */
    uint16_t variety;
    uint8_t route, traits;
    int count;
    int32_t work;        /* what is left of the budget */
    kkt_candidate spare; /* the cheapest that only rounding keeps from being feasible */
    kkt_candidate crowd; /* a ball around others that had no room, with the least that they could cost */
    uint32_t crowded[KKT_WORDS]; /* the sub-varieties of all that had no room */
    /* Those that no working constraint excludes. The last place is for the one being assessed. */
    kkt_candidate list[KKT_CANDIDATES + 1];
} kkt_search;

/* Keeps a candidate from being the answer before its next route has confirmed it. */
KKT_INLINE void kkt_blur(kkt_candidate *a) { a->rad = kkt_max(2.0f * kkt_tolerance(a), a->rad); }

/* Widens the ball of `a` to hold that of b. */
KKT_INLINE void kkt_cover(kkt_candidate *a, const kkt_candidate *b) {
    KKT_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        const float gap = kkt_abs(b->u[i] - a->u[i]);
        a->rad = kkt_max(gap + b->rad, a->rad);
#if KKT_LOPSIDED
        a->weighted_rad = kkt_max(kkt_weight_table[i] * gap + b->weighted_rad, a->weighted_rad);
#endif
    }
}

/* Finds the standing, and then the cost unless the candidate breaks one of the `fatal` constraints. */
KKT_OUTLINE void kkt_assess(kkt_search *s, kkt_candidate *a, uint32_t fatal) {
    a->cost = a->cost_rad = FLT_MAX;
    a->cost_lo = 0.0f;
    a->standing.violated = a->standing.touched = a->standing.strained = 0xffffffffu;
    if (KKT_AFFORD(s->work, KKT_STANDING_PRICE)) {
        kkt_stand(s->p, a, 1, 0, &a->standing, &s->work);
        if (s->work < 0) {
            a->standing.violated = 0xffffffffu;
        } else if (!(a->standing.violated & fatal) && KKT_AFFORD(s->work, KKT_COST_PRICE)) {
            kkt_cost_of(s->p, a, 1);
        }
    }
}

KKT_INLINE float kkt_least(const kkt_candidate *a) { return a->cost - a->cost_rad; }

/* Whether a surely costs no more than b. */
KKT_INLINE int kkt_no_dearer(const kkt_candidate *a, const kkt_candidate *b) {
    return (b->cost - a->cost) + (b->cost_lo - a->cost_lo) >= a->cost_rad + b->cost_rad;
}

/* Gives up a candidate for lack of room. Many sub-varieties meet at a degenerate vertex, and there the
 * answer can stand for all that were given up. Where it cannot, they are found again. */
KKT_COMPACT void kkt_give_up(kkt_search *s, const kkt_candidate *a) {
    kkt_candidate *const crowd = &s->crowd;
    const float least = kkt_least(a);
    s->crowded[a->variety >> 5] |= (uint32_t)1 << (a->variety & 31);
    if (crowd->cost < FLT_MAX && kkt_stands_for(crowd, a)) {
        kkt_cover(crowd, a);
        crowd->cost = kkt_min(crowd->cost, least);
    } else if (least < crowd->cost) {
        s->lost = kkt_min(s->lost, crowd->cost);
        kkt_copy(crowd, a);
        crowd->cost = least;
    } else {
        s->lost = kkt_min(s->lost, least);
    }
}

/* Puts the assessed candidate, which is in the first free place, on the list if it can matter. */
KKT_OUTLINE void kkt_admit(kkt_search *s, kkt_candidate *a) {
    if (!(kkt_abs(a->cost) + a->cost_rad < FLT_MAX)) {
        a->cost = a->cost_lo = 0.0f;
        a->cost_rad = FLT_MAX;
    }
    if ((a->standing.violated & s->working) || kkt_least(a) > s->ceiling) {
        s->passed = kkt_min(s->passed, kkt_least(a));
        return;
    }
    if (!KKT_AFFORD(s->work, 20 + KKT_SHARP_PRICE)) {
        return;
    }
    a->standing.touched &= ~s->active;
    a->standing.strained &= s->active;
    a->variety = s->variety;
    a->route = s->route;
    a->traits = s->traits;
    if (!a->standing.touched && kkt_is_sharp(a, a->standing.strained)) {
        s->ceiling = kkt_min(s->ceiling, a->cost + a->cost_rad + 4.0f * KKT_ROUNDOFF * kkt_abs(a->cost));
    }
    if (s->count < KKT_CANDIDATES) {
        ++s->count;
    } else if (KKT_AFFORD(s->work, 90 + 20 * KKT_CANDIDATES + 2 * KKT_COPY_PRICE + 3 * KKT_SHARP_PRICE)) {
        kkt_candidate *dearest = a;
        KKT_FOR(KKT_CANDIDATES, kkt_candidate *b = s->list; b != a; ++b) {
            dearest = kkt_least(b) > kkt_least(dearest) ? b : dearest;
        }
        kkt_give_up(s, dearest);
        kkt_copy(dearest, a);
    }
}

/* A quick route hands over what it wrote in the first free place. */
KKT_OUTLINE void kkt_offer(kkt_search *s, kkt_candidate *a) {
    if (KKT_AFFORD(s->work, 50 + 12 * KKT_VARIABLES) && kkt_within_region(a)) {
        kkt_weight_radius(a, s->variety);
        kkt_assess(s, a, s->fatal);
        kkt_admit(s, a);
    }
}
