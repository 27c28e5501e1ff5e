/* ---- The nearest point of an ellipsoid ----------------------------------------------------------
 * With that one constraint, the Lagrangian is least at z = goal * stiffness / (gap + t), for any t > 0. As t
 * grows z moves inward, so one t puts it on the surface, and that z is the global minimum (the secular
 * equation of More and Sorensen, 1983). If it keeps the other constraints too, it is the answer.
 *
 * Two ways around an obstacle nearly tie where an entry of the goal is near zero, and t is then near zero
 * too. Both keep their relative accuracy, so the sign of that entry decides and no costs are compared.
 */

/* An entry of the goal that is smaller is moved out to this, which breaks a tie. */
#define KKT_OFF_AXIS 0x1p-80f
/* Within this share of t, the surface's equation is as good as linear. */
#define KKT_STRAIGHT 0x1p-6f
#define KKT_SECULAR_ROUNDS 12

/* An ellipsoid at the present parameters. The goal is counted from its centre. */
typedef struct {
    kkt_ball centre[KKT_VARIABLES], goal[KKT_VARIABLES], square;
} kkt_site;

/* Part 4 has this, for each row of kkt_ellipsoid_table. */
KKT_INLINE void kkt_site_of(const float *restrict p, int row, kkt_site *restrict site);

/* The root t of the secular equation, by Newton's method on 1 / |z| from below. Its radius may be infinite. */
KKT_INLINE kkt_ball kkt_secular_root(const kkt_axis *axis, const kkt_site *site, float start, int32_t *work) {
    const float square = site->square.mid;
    kkt_ball t = {start, FLT_MAX};
    for (int round = 0; round < KKT_SECULAR_ROUNDS && KKT_AFFORD(*work, 26 + 22 * KKT_VARIABLES); ++round) {
        float sum = 0.0f, fall = 0.0f, noise = site->square.rad; /* `fall` is minus half the slope of `sum` */
        KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
            const float inverse = 1.0f / (axis[i].gap + t.mid), gain = axis[i].stiffness * inverse;
            const float z = kkt_abs(site->goal[i].mid) * gain, doubt = site->goal[i].rad * gain;
            const float term = axis[i].stretch * z * z;
            sum += term;
            fall += term * inverse;
            noise += axis[i].stretch * (z + z + doubt) * doubt;
        }
        const float miss = sum - square;
        noise += (16.0f + KKT_VARIABLES) * KKT_ROUNDOFF * sum + KKT_UNDERFLOW;
        if (kkt_abs(miss) <= noise) {
            t.rad = 0.5625f * (kkt_abs(miss) + noise) / fall;
            break;
        }
        t.mid += miss / fall * sum / (square + kkt_rough_root(sum * square));
    }
    return t;
}

/* Whether `a` holds the optimum under this one constraint. It is not looked for if that is plainly the goal. */
KKT_INLINE int kkt_nearest_point(const kkt_ellipsoid *shape, kkt_site *site, kkt_candidate *a, int32_t *work) {
    float start = 0.0f, share = 0.0f;
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        const kkt_axis *axis = shape->axis + i;
        kkt_ball *goal = site->goal + i;
        if (kkt_abs(goal->mid) + goal->rad < KKT_OFF_AXIS) {
            goal->mid = site->centre[i].mid > kkt_region_table[i].mid ? -KKT_OFF_AXIS : KKT_OFF_AXIS;
            goal->rad = 0.0f;
        }
        const float reach = kkt_abs(goal->mid) * kkt_rough_root(axis->stretch / site->square.mid);
        start = kkt_max(start, 0.998f * reach * axis->stiffness - axis->gap);
        share += reach * reach;
    }
    const int kept = (share > 1.01f && shape->most == 1.0f) || (share < 0.99f && shape->least == 1.0f);
    if (kept || !(site->square.mid > 0.0f)) {
        return 0;
    }
    kkt_ball t = kkt_secular_root(shape->axis, site, start, work);
    if (!(t.mid > 0.0f && t.rad <= KKT_STRAIGHT * t.mid)) {
        return 0;
    }
    t.mid = kkt_min(kkt_max(t.mid, shape->least), shape->most);
    a->rad = 0.0f;
    KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
        const float inverse = 1.0f / (shape->axis[i].gap + t.mid), gain = shape->axis[i].stiffness * inverse;
        const float z = site->goal[i].mid * gain;
        const float doubt = kkt_abs(z) * (t.rad * inverse + 6.0f * KKT_ROUNDOFF) + site->goal[i].rad * gain;
        a->u[i] = site->centre[i].mid + z;
        a->rad += 1.0625f * doubt + site->centre[i].rad + KKT_ROUNDOFF * kkt_abs(a->u[i]);
    }
    return 1;
}

/* Whether it has put the global minimum in `answer`. */
KKT_COMPACT int kkt_nearest(const float *p, kkt_candidate *answer, int32_t *work) {
    for (int row = 0; row < KKT_ELLIPSOIDS && KKT_AFFORD(*work, KKT_SITE_PRICE + 30 + 44 * KKT_VARIABLES); ++row) {
        const uint32_t own = kkt_ellipsoid_table[row].constraint;
        kkt_site site;
        kkt_candidate a;
        kkt_site_of(p, row, &site);
        if (kkt_nearest_point(kkt_ellipsoid_table + row, &site, &a, work) &&
            KKT_AFFORD(*work, KKT_STANDING_PRICE + 20 + 20 * KKT_VARIABLES) && kkt_within_region(&a)) {
            kkt_stand(p, &a, 1, 0, &a.standing, work);
            if (!(a.standing.touched & ~own) && kkt_is_sharp(&a, a.standing.strained) && *work >= 0) {
                KKT_UNROLLED_FOR(KKT_VARIABLES, int i = 0; i < KKT_VARIABLES; ++i) {
                    answer->u[i] = a.u[i];
                }
                return 1;
            }
        }
    }
    return 0;
}
