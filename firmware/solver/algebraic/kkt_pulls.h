/* ---- Multipliers --------------------------------------------------------------------------------
 * An active inequality pulls if its Lagrange multiplier is negative: the cost falls if it is let go.
 */

/* The multiplier has the sign of case n of kkt_pull, or the opposite sign. */
#define KKT_PLUS(n) (2 * (n) + 1)
#define KKT_MINUS(n) (2 * (n))
/* For a sub-variety that has no inequality, or that pivoting never visits. It is not read. */
#define KKT_UNUSED 0
