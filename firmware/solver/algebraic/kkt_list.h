/* ---- The list of candidates --------------------------------------------------------------------- */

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

KKT_INLINE float kkt_least(const kkt_candidate *a) { return a->cost - a->cost_rad; }

/* Whether a surely costs no more than b. */
KKT_INLINE int kkt_no_dearer(const kkt_candidate *a, const kkt_candidate *b) {
    return (b->cost - a->cost) + (b->cost_lo - a->cost_lo) >= a->cost_rad + b->cost_rad;
}

/* Gives up a candidate for lack of room. Many sub-varieties meet at a degenerate vertex, and there the
 * answer can stand for all that were given up. Where it cannot, they are found again. */
KKT_OUTLINE void kkt_give_up(kkt_search *s, const kkt_candidate *a) {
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
KKT_INLINE void kkt_admit(kkt_search *s, kkt_candidate *a) {
    if (!(kkt_abs(a->cost) + a->cost_rad < FLT_MAX)) {
        a->cost = a->cost_lo = 0.0f;
        a->cost_rad = FLT_MAX;
    }
    if ((a->standing.violated & s->working) || kkt_least(a) > s->ceiling) {
        s->passed = kkt_min(s->passed, kkt_least(a));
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
    } else {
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
    if (kkt_within_region(a)) {
        kkt_weight_radius(a, s->variety);
        kkt_assess(s->p, a, s->fatal);
        kkt_admit(s, a);
    }
}
