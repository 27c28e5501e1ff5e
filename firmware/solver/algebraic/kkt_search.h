/* ---- The search ---------------------------------------------------------------------------------
 * It solves the problem with a working set of the constraints, by visiting the sub-varieties of that
 * set. If the winner keeps the other constraints too, it is the optimum; otherwise one that it breaks
 * joins the set. The generator has proved that each such relaxation attains its minimum in the region.
 * A candidate that is too blurred to win or lose is found again by its sub-variety's next route.
 * Once the budget has run out, any loop may be cut short, and no verdict is drawn.
 */

/* Within this share of the tolerance, a candidate is as good as float32 can state it. */
#define KKT_CRISP 0x1p-5f
/* Over a ball of more tolerances, the slopes vary too much for a Newton step to narrow it. */
#define KKT_POLISHABLE 1024.0f
/* A ball this wide holds most roots of its sub-variety, whichever of them it was drawn around. */
#define KKT_WIDE_OPEN (0.25f * KKT_TYPICAL)
/* The price of a visit, without its route. */
#define KKT_VISIT_PRICE 130

/* Part 4 has this. It offers the real critical points of a sub-variety, or what a Newton step leaves of w. */
KKT_COMPACT void kkt_quick_route(kkt_search *s, kkt_route route, const kkt_candidate *w);

KKT_INLINE void kkt_remove(kkt_search *s, kkt_candidate *a) {
    if (a != s->list + --s->count) {
        kkt_copy(a, s->list + s->count);
    }
}

/* Runs one route, the first or the one of a later attempt, and marks the cheapest point of the active set if that is clear. */
KKT_OUTLINE void kkt_visit(kkt_search *s, int variety, int attempt, const kkt_candidate *window) {
    const kkt_variety *v = kkt_variety_table + variety;
    const kkt_refinement *ways = kkt_refinement_table + variety;
    kkt_candidate *first = s->list + s->count, *end, *best = first;
#if KKT_PECULIAR
    const uint32_t held = kkt_peculiarity_table[variety].held;
    const int whole = !kkt_peculiarity_table[variety].piece;
#else
    const uint32_t held = v->active;
    const int whole = 1;
#endif
    uint32_t beyond = v->active; /* nonzero at a vertex, where as many constraints are active as variables */
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 1; i < KKT_VARIABLES; ++i) {
        beyond &= beyond - 1;
    }
    /* The cheapest point of an active set matters to its supersets, and a vertex has none. */
    s->fatal = beyond || !KKT_RELAXED ? s->working : 0u;
    s->variety = (uint16_t)variety;
    s->route = (uint8_t)attempt;
    s->traits = 0;
    s->active = held;
    /* A window shows only a part of the sub-variety, so -FLT_MAX keeps a new point from being KKT_LOWEST. */
    s->passed = !window || window->traits & KKT_LOWEST ? FLT_MAX : -FLT_MAX;
    if (!window || attempt < ways->quick) {
        kkt_quick_route(s, window ? kkt_route_table[ways->first + attempt - 1] : v->route, window);
    } else if (KKT_AFFORD(s->work, 60 + 8 * KKT_PARAMETERS + 14 * KKT_VARIABLES)) {
        kkt_careful_route(s, kkt_stage_table + kkt_route_table[ways->first + attempt - 1].data, window);
    }
    end = s->list + s->count;
    if (!KKT_RELAXED || !whole || first == end || s->crowd.cost < FLT_MAX) {
        return;
    }
    for (kkt_candidate *b = first + 1; b != end && KKT_AFFORD(s->work, 16); ++b) {
        best = b->cost < best->cost ? b : best;
    }
    for (kkt_candidate *b = first; b != end && KKT_AFFORD(s->work, 19); ++b) {
        if (b != best && !kkt_no_dearer(best, b)) {
            return;
        }
    }
    if (best->cost + best->cost_rad < s->passed) {
        best->traits |= KKT_LOWEST;
    }
}

/* Visits the sub-varieties of the working set that are left, the smallest active sets first. One is
 * put off while a subset's cheapest point keeps the working set, since that point beats it. Should the
 * point prove to be no solution, it leaves the list, and the visit is made after all. */
KKT_INLINE void kkt_visit_working(kkt_search *s, uint32_t *left) {
    for (int word = 0; word < KKT_WORDS && KKT_AFFORD(s->work, 12 + 4 * KKT_GROUPS); ++word) {
        uint32_t due = left[word] & kkt_varieties_within(word, s->working);
        for (; due && KKT_AFFORD(s->work, 34); due &= due - 1) {
            const int bit = kkt_first_bit(due);
            const uint32_t active = kkt_variety_table[32 * word + bit].active;
            const kkt_candidate *a = s->list, *end = a + s->count;
            for (; a != end && KKT_AFFORD(s->work, 15); ++a) {
                if ((a->traits & KKT_LOWEST) && !(kkt_variety_table[a->variety].active & ~active) &&
                    !(a->standing.touched & s->working)) {
                    break;
                }
            }
            if (a == end && KKT_AFFORD(s->work, KKT_VISIT_PRICE)) {
                left[word] &= ~((uint32_t)1 << bit);
                kkt_visit(s, 32 * word + bit, 0, 0);
            }
        }
    }
}

/* Adds the first of these constraints to the working set. */
KKT_INLINE void kkt_impose(kkt_search *s, uint32_t constraints) {
    s->working |= constraints & (0u - constraints);
    for (int i = s->count - 1; i >= 0 && KKT_AFFORD(s->work, 16); --i) {
        if ((s->list[i].standing.violated & s->working) && KKT_AFFORD(s->work, 10 + KKT_COPY_PRICE)) {
            kkt_remove(s, s->list + i);
        }
    }
}

KKT_INLINE int kkt_can_refine(const kkt_candidate *a) {
    return a->route + 1 < kkt_refinement_table[a->variety].routes;
}

KKT_INLINE int kkt_is_careful(const kkt_candidate *a) {
    return a->route >= kkt_refinement_table[a->variety].quick;
}

/* Takes the blurred candidates of the window's sub-variety into it, so that one visit settles them all. */
KKT_INLINE void kkt_gather(kkt_search *s, kkt_candidate *window) {
    for (int at = s->count - 1; at >= 0 && KKT_AFFORD(s->work, 30 + KKT_COPY_PRICE + 2 * KKT_SHARP_PRICE); --at) {
        kkt_candidate *b = s->list + at;
        if (b->variety == window->variety && !kkt_is_careful(b) && b->rad > kkt_tolerance(b)) {
            kkt_cover(window, b);
            kkt_remove(s, b);
        }
    }
}

/* Replaces a candidate by what its sub-variety's next route finds in its ball. */
KKT_COMPACT void kkt_refine(kkt_search *s, kkt_candidate *a) {
    const int quick = kkt_refinement_table[a->variety].quick;
    /* A Newton step helps with a blurred point, but neither with a close call nor with a vague one. */
    const int polish = !kkt_is_sharp(a, a->standing.strained) && a->rad < KKT_POLISHABLE * kkt_tolerance(a);
    const int route = a->route < quick && !polish ? quick : a->route + 1;
    kkt_candidate old;
    kkt_copy(&old, a);
    kkt_remove(s, a);
    if (route == quick && old.rad > KKT_WIDE_OPEN) {
        kkt_gather(s, &old);
    }
    kkt_visit(s, old.variety, route, &old);
}

/* What stands between a candidate and the verdict `optimal`. */
typedef struct {
    kkt_candidate *answer; /* itself, or a neighbour that is surely feasible */
    uint32_t impose;       /* constraints, one of which must join the working set */
    kkt_candidate *refine; /* or a candidate that needs its next route */
    int stuck;             /* or a doubt that no route can settle */
} kkt_obstacle;

/* A point that touches a constraint may be beyond it. The careful route counts that as kept. */
KKT_INLINE int kkt_is_feasible(const kkt_candidate *a) {
    return !a->standing.touched || (kkt_is_careful(a) && !a->standing.violated);
}

/* How sharp a cost must be for a tie with `a`: a quarter of what half a rounding of the point changes. */
KKT_INLINE float kkt_tie_resolution(kkt_search *s, const kkt_candidate *a) {
    kkt_candidate *rounded = s->list + s->count;
    kkt_copy(rounded, a);
    rounded->rad = 0.5f * KKT_ROUNDOFF / KKT_SHARP * kkt_tolerance(a);
    kkt_assess(s, rounded, 0);
    return 0.25f * rounded->cost_rad + KKT_TIE;
}

/* Whether a point and its cost are so precise that an undecided comparison counts as a tie. A limit is taken
 * one rounding away, so its cost gets no sharper than a few roundings. */
KKT_INLINE int kkt_may_tie(const kkt_candidate *a, float crisp, float resolution) {
    return kkt_is_careful(a) && a->rad <= crisp && (a->cost_rad <= resolution || (a->traits & KKT_LIMIT));
}

/* Weighs the sharp candidate `a`, which may cost the least and breaks nothing, against all others. */
KKT_COMPACT void kkt_weigh(kkt_search *s, kkt_candidate *a, kkt_obstacle *obstacle) {
    const float crisp = KKT_CRISP * kkt_tolerance(a);
    kkt_candidate *const end = s->list + s->count;
    kkt_candidate *sure = a;
    float resolution = FLT_MAX;
    if (!kkt_is_feasible(a)) {
        sure = s->list;
        while (sure != end && KKT_AFFORD(s->work, 20 + 2 * KKT_SHARP_PRICE) &&
               !(kkt_is_feasible(sure) && kkt_is_sharp(sure, sure->standing.strained) && kkt_stands_for(sure, a))) {
            ++sure;
        }
        if (sure == end) {
            obstacle->refine = a;
            return;
        }
    }
    obstacle->answer = sure;
    for (kkt_candidate *b = s->list; b != end && KKT_AFFORD(s->work, 30); ++b) {
        if (b == a || b == sure || kkt_no_dearer(sure, b) || !KKT_AFFORD(s->work, 50 + 2 * KKT_SHARP_PRICE) ||
            kkt_stands_for(sure, b)) {
            continue;
        }
        if (resolution == FLT_MAX && kkt_is_careful(a) && KKT_AFFORD(s->work, 30 + KKT_COPY_PRICE + KKT_SHARP_PRICE)) {
            resolution = kkt_tie_resolution(s, a);
        }
        if (b->standing.violated) {
            obstacle->impose = b->standing.violated;
        } else if (kkt_can_refine(b) && !kkt_may_tie(b, crisp, resolution)) {
            obstacle->refine = b;
        } else if (kkt_can_refine(a) && !kkt_may_tie(a, crisp, resolution)) {
            obstacle->refine = a;
        } else if (!kkt_may_tie(a, crisp, resolution) || !kkt_may_tie(b, crisp, resolution)) {
            obstacle->stuck = 1;
        } /* Otherwise the costs agree beyond single precision: a tie. */
    }
}

/* Whether nothing that is off the list can be the optimum in its place. */
KKT_INLINE int kkt_beats_the_rest(const kkt_search *s, const kkt_candidate *a) {
    const float most = a->cost + a->cost_rad;
    return most < KKT_LEVEL && most <= s->lost && (most <= s->crowd.cost || kkt_stands_for(a, &s->crowd));
}

/* If candidates were given up and there is room again, makes their sub-varieties due once more. */
KKT_INLINE int kkt_recall(kkt_search *s, uint32_t *left) {
    if (!(s->crowd.cost < FLT_MAX) || s->count == KKT_CANDIDATES || !KKT_AFFORD(s->work, 14 * KKT_WORDS)) {
        return 0;
    }
    KKT_FOR(KKT_WORDS, int word = 0; word < KKT_WORDS; ++word) {
        left[word] |= s->crowded[word];
        ((volatile uint32_t *)s->crowded)[word] = 0;
    }
    s->lost = s->crowd.cost = FLT_MAX;
    return 1;
}

/* The verdict when the list is empty. If only a few roundings keep the problem from being feasible, the point
 * that misses by so little is returned as optimal. */
KKT_INLINE int kkt_nothing_left(const kkt_search *s, kkt_candidate *answer) {
    if (s->spare.cost < FLT_MAX) {
        kkt_copy(answer, &s->spare);
    }
    if (!KKT_LEVEL_PROVED(s->p) || s->work < 0 || s->ceiling < KKT_LEVEL) {
        return KKT_IS_UNCERTAIN;
    }
    return s->spare.cost < FLT_MAX ? KKT_IS_OPTIMAL : KKT_IS_INFEASIBLE;
}

/* The best point found is the cheapest midpoint that keeps the constraints to the tolerance. */
KKT_COMPACT void kkt_keep_best(kkt_search *s, kkt_candidate *answer) {
    const kkt_candidate *best = answer;
    KKT_FOR(KKT_CANDIDATES, kkt_candidate *b = s->list; b != s->list + s->count; ++b) {
        if (b->rad > KKT_SHARP * KKT_TYPICAL && KKT_AFFORD(s->work, 20 + KKT_SHARP_PRICE)) {
            b->rad = kkt_min(b->rad, kkt_tolerance(b));
            kkt_assess(s, b, 0);
        } else if (b->rad > KKT_SHARP * KKT_TYPICAL) {
            continue;
        }
        best = !b->standing.violated && b->cost < best->cost ? b : best;
    }
    kkt_copy(answer, best);
}

KKT_INLINE void kkt_begin(kkt_search *s, uint32_t *left) {
    KKT_FOR(KKT_WORDS, int word = 0; word < KKT_WORDS; ++word) {
        ((volatile uint32_t *)left)[word] = 0xffffffffu;
        ((volatile uint32_t *)s->crowded)[word] = 0;
    }
    s->working = KKT_ALWAYS;
    s->ceiling = KKT_LEVEL;
    s->lost = s->crowd.cost = s->spare.cost = FLT_MAX;
    s->count = 0;
}

/* A constraint that the winner only touches is as a rule quicker to impose than to decide. But at some
 * parameters it may hold everywhere, and its sub-varieties are then a blur. A search that is stuck after
 * such a guess starts again, and makes none. */
enum { KKT_MAY_GUESS, KKT_HAS_GUESSED, KKT_MUST_KNOW };

/* Returns a status. The answer's cost is FLT_MAX if there is no point to offer. */
KKT_OUTLINE int kkt_minimize(const float *p, kkt_candidate *answer, int32_t *work) {
    kkt_search search, *const s = &search;
    uint32_t left[KKT_WORDS];
    int manner = KKT_MAY_GUESS;
    answer->cost = FLT_MAX;
    s->p = p;
    s->work = *work;
    kkt_begin(s, left);
    /* Each round but the last imposes a constraint, refines a candidate, or visits sub-varieties again. */
    while (KKT_AFFORD(s->work, 52 + 8 * KKT_WORDS + KKT_SHARP_PRICE)) {
        kkt_candidate *a = s->list;
        kkt_obstacle obstacle;
        kkt_visit_working(s, left);
        if (!s->count) {
            if (kkt_recall(s, left)) {
                continue;
            }
            *work = s->work;
            return kkt_nothing_left(s, answer);
        }
        for (kkt_candidate *b = a + 1; b != s->list + s->count && KKT_AFFORD(s->work, 18); ++b) {
            a = (b->cost - a->cost) + (b->cost_lo - a->cost_lo) < b->cost_rad - a->cost_rad ? b : a;
        }
        obstacle.answer = a;
        obstacle.impose = 0;
        obstacle.refine = 0;
        obstacle.stuck = 0;
        if (a->standing.violated) {
            obstacle.impose = a->standing.violated;
        } else if (!kkt_is_sharp(a, a->standing.strained)) {
            obstacle.refine = kkt_can_refine(a) ? a : 0;
            obstacle.impose = obstacle.refine ? 0 : a->standing.touched & ~s->working;
            obstacle.stuck = 1;
        } else if ((a->standing.touched & ~s->working) && manner != KKT_MUST_KNOW && !kkt_is_careful(a)) {
            obstacle.impose = a->standing.touched & ~s->working;
            manner = KKT_HAS_GUESSED;
        } else if ((s->count > 1 || a->standing.touched) && KKT_AFFORD(s->work, 60 + KKT_SHARP_PRICE)) {
            kkt_weigh(s, a, &obstacle);
        }
        a = obstacle.answer;
        if (obstacle.impose) {
            kkt_impose(s, obstacle.impose);
            continue;
        }
        if (obstacle.refine && kkt_can_refine(obstacle.refine) &&
            KKT_AFFORD(s->work, 60 + KKT_VISIT_PRICE + 2 * (KKT_COPY_PRICE + KKT_SHARP_PRICE))) {
            kkt_refine(s, obstacle.refine);
            continue;
        }
        if (!KKT_AFFORD(s->work, 30 + 2 * KKT_SHARP_PRICE)) {
            break;
        }
        if (!obstacle.refine && !obstacle.stuck) {
            if (kkt_beats_the_rest(s, a)) {
                kkt_copy(answer, a);
                *work = s->work;
                return KKT_IS_OPTIMAL;
            }
            if (kkt_recall(s, left)) {
                continue;
            }
        }
        if (manner != KKT_HAS_GUESSED) {
            break;
        }
        manner = KKT_MUST_KNOW;
        kkt_begin(s, left);
    }
    kkt_keep_best(s, answer);
    return KKT_IS_UNCERTAIN;
}
