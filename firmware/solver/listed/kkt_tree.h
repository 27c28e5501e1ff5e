/* ---- Branch and bound ---------------------------------------------------------------------------
 * Depth first, and at each level the value with the lowest bound first. A branch is dropped if it breaks
 * a row, or if its bound shows that it holds no plan that is cheaper than the best so far. So when no
 * branch is left, that plan is the global minimum, and if there is none the problem is infeasible.
 */

/* Costs within this share, and within their rounding, are not told apart. Else a search would visit every
 * one of a great many plans that cost exactly the same. */
#define KKT_TIE 0x1p-18f

/* Looking ahead is paid from a credit for each level, in eighths of a step: a visit earns one, and a branch
 * that is cut earns several times what it took. So it goes on where it helps, and is rare elsewhere. */
#define KKT_FIRST_CREDIT (-4)
#define KKT_MOST_CREDIT (512 * KKT_STEPS)
#define KKT_REWARD 6

typedef struct {
    kkt_path path;
#if KKT_FEATURES
    kkt_sphere sphere;
#endif
    float bound[KKT_LEVELS][KKT_VALUES]; /* of each value, or KKT_NEVER once it has been tried */
    int32_t credit[KKT_LEVELS];
    uint8_t plan[KKT_LEVELS], best[KKT_LEVELS]; /* indexes among each level's values */
    float slack[KKT_SLACKS + 1];                /* of the best plan */
    kkt_ball cost;                              /* of the best plan, or KKT_NEVER */
    float ceiling;                              /* a branch is followed only if its bound is lower */
    float rival;                                /* no plan that has been dropped costs less */
} kkt_tree;

/* Drops a branch, and returns the bound of one that is done with. */
KKT_INLINE float kkt_drop(kkt_tree *t, float bound) {
    t->rival = bound >= -KKT_NEVER ? kkt_min(t->rival, bound) : -KKT_NEVER;
    return KKT_NEVER;
}

/* No feasible plan that gets to the state before step k costs less. It is NaN if that state's cost is. */
KKT_INLINE float kkt_bound_at(const kkt_path *path, int k) {
    float rest = path->rest[k];
#if KKT_SLACKS
    rest = kkt_sum_below(rest, kkt_max(0.0f, kkt_least(path->x[k][KKT_PRICE])));
#endif
#if KKT_AXES
    rest = kkt_max(kkt_tabled_rest(path, k), rest);
    if (rest >= KKT_NEVER) {
        return KKT_NEVER;
    }
#endif
    return kkt_sum_below(kkt_least(path->x[k][KKT_COST]), rest);
}

/* Weighs a whole plan, which is feasible and whose bound is under the ceiling, against the best. */
KKT_OUTLINE void kkt_offer(kkt_tree *t) {
    const kkt_ball *last = t->path.x[KKT_STEPS];
    kkt_ball cost = last[KKT_COST];
    int same = t->cost.mid < KKT_NEVER;
    if (!KKT_AFFORD(t->path.work, KKT_OFFER_PRICE)) {
        return;
    }
    KKT_FOR(KKT_LEVELS, int i = KKT_LEVELS - 1; same && i >= 0; --i) {
        same = t->plan[i] == t->best[i];
    }
    if (same) {
        return;
    }
#if KKT_SLACKS
    cost.mid += last[KKT_PRICE].mid;
    cost.rad += last[KKT_PRICE].rad;
#endif
    cost.rad += 2.0f * KKT_ROUNDOFF * kkt_abs(cost.mid);
    if (!(cost.mid < t->cost.mid)) {
        kkt_drop(t, kkt_least(cost));
        return;
    }
    if (t->cost.mid < KKT_NEVER) {
        kkt_drop(t, kkt_least(t->cost));
    }
    t->cost = cost;
    t->ceiling = kkt_min(t->ceiling, cost.mid - kkt_min(cost.rad, KKT_TIE * kkt_abs(cost.mid)) - KKT_UNDERFLOW);
    t->ceiling = kkt_min(t->ceiling, cost.mid + cost.rad - 0.9f * KKT_COST_STEP);
    KKT_FOR(KKT_LEVELS, int i = 0; i < KKT_LEVELS; ++i) {
        t->best[i] = t->plan[i];
    }
#if KKT_SLACKS
    KKT_FOR(KKT_SLACKS, int i = 0; i < KKT_SLACKS; ++i) {
        t->slack[i] = last[KKT_COST - KKT_SLACKS + i].mid;
    }
#endif
}

/* Takes the steps from k up to `end`, and returns the highest bound on the way. Where the inputs are
 * `fixed`, a plan that cannot be evaluated is dropped at the bound that it had until then. */
KKT_OUTLINE float kkt_follow(kkt_tree *t, int k, int end, int fixed) {
    kkt_path *const path = &t->path;
    float highest = -KKT_NEVER;
    for (; k < end && highest < t->ceiling; ++k) {
        float bound;
        int rows;
        if (!kkt_advance(path, k, fixed) || (rows = kkt_judge_rows(path, k)) == KKT_BROKEN) {
            return KKT_NEVER;
        }
        bound = kkt_bound_at(path, k + 1);
        if ((fixed && rows == KKT_UNDECIDED) || !(kkt_abs(path->x[k + 1][KKT_COST].mid) < 0.5f * KKT_NEVER) ||
            !(path->x[k + 1][KKT_COST].rad + path->x[k + 1][KKT_PRICE].rad < 0.5f * KKT_NEVER)) {
            const float before = kkt_sum_below(kkt_least(path->x[k][KKT_COST]), path->rest[k]);
            return fixed ? kkt_drop(t, rows == KKT_UNDECIDED ? kkt_max(bound, before) : before) : highest;
        }
        highest = kkt_max(bound, highest);
    }
    return highest;
}

/* Gives a level its j-th value, takes the steps that this completes, and returns the branch's bound. */
KKT_INLINE float kkt_visit(kkt_tree *t, int level, int j) {
    const kkt_level *own = kkt_level_table + level;
    const int done = level ? own[-1].steps : 0;
    float bound = -KKT_NEVER;
    t->plan[level] = (uint8_t)j;
    t->path.u[level] = kkt_value_table[own->first + j];
    if (done < own->steps) {
        bound = kkt_follow(t, done, own->steps, 1);
    }
    if (bound < t->ceiling && level == KKT_LEVELS - 1) {
        kkt_offer(t);
        return KKT_NEVER;
    }
    if (bound < t->ceiling && own->partial) {
        bound = kkt_max(kkt_follow(t, own->steps, own->steps + 1, 0), bound);
    }
    return bound;
}

/* Follows a branch to the end of the horizon with the other variables free, if the credit allows it. */
KKT_INLINE float kkt_look_ahead(kkt_tree *t, int level) {
    const int32_t before = t->path.work;
    int32_t spent;
    float bound;
    if (!KKT_LOOKS_AHEAD || ++t->credit[level] <= 0 || !KKT_AFFORD(t->path.work, KKT_LOOK_PRICE)) {
        return -KKT_NEVER;
    }
    bound = kkt_follow(t, kkt_level_table[level].steps, KKT_STEPS, 0);
    spent = 8 * ((before - t->path.work) / KKT_FREE_STAGE_PRICE);
    t->credit[level] += bound >= t->ceiling && t->credit[level] < KKT_MOST_CREDIT ? KKT_REWARD * spent : 0;
    t->credit[level] -= spent;
    return bound;
}

/* Gives each value of a level its bound. Returns the value whose steps the path now holds, or -1. */
KKT_INLINE int kkt_rank(kkt_tree *t, int level) {
    const int count = kkt_level_table[level].count;
#if KKT_FEATURES
    kkt_open_sphere(&t->path, &t->sphere, level);
    KKT_FOR(KKT_VALUES, int j = 0; j < count; ++j) {
        t->bound[level][j] = kkt_max(kkt_sphere_bound(&t->sphere, level, j), -KKT_NEVER);
    }
    return -1;
#else
    KKT_FOR(KKT_VALUES, int j = 0; j < count; ++j) {
        t->bound[level][j] = kkt_visit(t, level, j);
    }
    return count - 1;
#endif
}

/* It pays for each call itself, and returns at once if it cannot: the bound on its time cannot tell that a
 * call which has run out of work is the last. */
KKT_INLINE void kkt_search(kkt_tree *t) {
    int level = 0, held = -1, fresh = 1;
    while (level >= 0) {
        float *const bounds = t->bound[level], bound;
        int j = 0;
        if (fresh) {
            if (!KKT_AFFORD(t->path.work, KKT_RANK_PRICE)) {
                return;
            }
            held = kkt_rank(t, level);
            fresh = 0;
        }
        if (t->path.work < 0 || !KKT_AFFORD(t->path.work, KKT_PICK_PRICE)) {
            return;
        }
        KKT_FOR(KKT_VALUES, int other = 1; other < kkt_level_table[level].count; ++other) {
            j = bounds[other] < bounds[j] ? other : j;
        }
        bound = bounds[j];
        bounds[j] = KKT_NEVER;
        if (bound >= t->ceiling) {
            kkt_drop(t, bound);
            t->path.u[level] = kkt_level_table[level].span;
            held = -1;
            --level;
            continue;
        }
        if (j != held) {
            if (!KKT_AFFORD(t->path.work, KKT_VISIT_PRICE)) {
                return;
            }
            bound = kkt_visit(t, level, j);
        }
        held = -1;
#if KKT_FEATURES
        kkt_sphere_bound(&t->sphere, level, j);
#endif
        if (bound < t->ceiling) {
            bound = kkt_look_ahead(t, level);
        }
        if (bound >= t->ceiling) {
            kkt_drop(t, bound);
        } else {
            ++level;
            fresh = 1;
        }
    }
}

/* Tries the last plan, one step on. `memory` holds each level's index plus one, if it holds anything. */
KKT_INLINE void kkt_try_shifted(kkt_tree *t, const float *memory) {
    KKT_FOR(KKT_LEVELS, int level = 0; level < KKT_LEVELS; ++level) {
        const kkt_level *own = kkt_level_table + level;
        const float kept = memory[own->later];
        if (!(kept >= 1.0f && kept <= (float)own->count)) {
            break;
        }
        t->plan[level] = (uint8_t)((int)kept - 1);
        t->path.u[level] = kkt_value_table[own->first + t->plan[level]];
        if (level == KKT_LEVELS - 1 && kkt_follow(t, 0, KKT_STEPS, 1) < t->ceiling) {
            kkt_offer(t);
        }
    }
    KKT_FOR(KKT_LEVELS, int level = 0; level < KKT_LEVELS; ++level) {
        t->path.u[level] = kkt_level_table[level].span;
    }
    t->rival = KKT_NEVER; /* the search comes to this plan again */
}

KKT_INLINE int kkt_verdict(float *p, float *u, float *cost, float *memory) {
    kkt_tree t;
    float doubt, size;
    t.path.work = KKT_BUDGET();
    t.path.p = p;
    t.cost = kkt_ball_of(KKT_NEVER, 0.0f);
    t.ceiling = t.rival = KKT_NEVER;
    KKT_FOR(KKT_LEVELS, int level = 0; level < KKT_LEVELS; ++level) {
        t.path.u[level] = kkt_level_table[level].span;
        t.credit[level] = KKT_FIRST_CREDIT;
    }
    switch (kkt_prepare(&t.path)) {
    case KKT_BROKEN:
        return KKT_IS_INFEASIBLE;
    case KKT_UNDECIDED:
        return KKT_IS_UNCERTAIN;
    }
    kkt_survey(&t.path);
    if (memory) {
        kkt_try_shifted(&t, memory);
    }
#if KKT_FEATURES
    if (kkt_prepare_sphere(&t.path, &t.sphere))
#endif
    {
        kkt_search(&t);
    }
    if (!(t.cost.mid < KKT_NEVER)) {
        return t.path.work >= 0 && t.rival >= KKT_NEVER ? KKT_IS_INFEASIBLE : KKT_IS_UNCERTAIN;
    }
    KKT_FOR(KKT_LEVELS, int level = 0; level < KKT_LEVELS; ++level) {
        const kkt_level *own = kkt_level_table + level;
        u[own->variable] = kkt_value_table[own->first + t.best[level]].mid;
        if (memory) {
            memory[level] = (float)(t.best[level] + 1);
        }
    }
#if KKT_SLACKS
    KKT_FOR(KKT_SLACKS, int i = 0; i < KKT_SLACKS; ++i) {
        u[kkt_slack_table[i]] = t.slack[i];
    }
#endif
    *cost = t.cost.mid + t.path.offset;
    /* By how much another plan may be cheaper: not at all, or by rounding alone, which is a tie. */
    doubt = t.cost.mid + t.cost.rad - t.rival;
    size = kkt_abs(t.cost.mid) + KKT_COST_SIZE;
    if (t.path.work < 0 || !kkt_is_finite(*cost)) {
        return KKT_IS_UNCERTAIN;
    }
    return doubt < KKT_COST_STEP || doubt <= 2.0f * KKT_VAGUE * size ? KKT_IS_OPTIMAL : KKT_IS_UNCERTAIN;
}
