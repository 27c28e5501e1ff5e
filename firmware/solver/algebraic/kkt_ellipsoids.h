/* ---- Ellipsoids ---------------------------------------------------------------------------------
 * Where the cost is a weighted squared distance from a goal, a constraint may keep the point outside an
 * ellipsoid with the same axes, inside it or on it. With z counted from its centre, its surface is:
 * the sum of stretch * z^2 = square.
 */

/* `stiffness` is the cost's weight over `stretch`, scaled so that the least is 1. `gap` is that less 1. */
typedef struct {
    float stretch, stiffness, gap;
} kkt_axis;

/* The multiplier is 1 - t, and its sign puts t between `least` and `most`. */
typedef struct {
    uint32_t constraint;
    float least, most;
    kkt_axis axis[KKT_VARIABLES];
} kkt_ellipsoid;
