/* ---- Prices ------------------------------------------------------------------------------------- */

/* Stands where a root finder is refused in the midst of a loop that was prepaid. It is account 1. After the
 * first refusal no further loop starts, which leaves two for each knot and the polynomials of one route. */
#define KKT_REFUSED() KKT_MARK(draw, 1, 1)
#define KKT_GRANT_REFUSALS() KKT_MARK(grant, 1, 2 * KKT_DEGREE + 3 + KKT_ROUTE_POLYNOMIALS)

/* Prices, in about the instructions of a Cortex-M4F. The bound is sound whatever they are. It is tight
 * where each is in the same proportion to the longest code that it lets run. */
#define KKT_STEP_PRICE (40 + 6 * KKT_DEGREE)
#define KKT_ROOT_PRICE (100 + 12 * KKT_DEGREE)
#define KKT_SIGNS_PRICE (30 + 7 * KKT_DEGREE)
#define KKT_HALVING_PRICE ((KKT_DEGREE + 2) * (KKT_DEGREE + 10))
#define KKT_PIECE_PRICE (40 + 7 * KKT_DEGREE)
#define KKT_ROUND_PRICE (150 + 30 * KKT_CANDIDATES + 10 * KKT_WORDS * KKT_NIBBLES)
#define KKT_DELAY_PRICE 128
#define KKT_SCAN_PRICE (40 + 14 * KKT_VARIABLES)
#define KKT_PIVOT_PRICE (200 + KKT_ROUTE_OPERATIONS + KKT_ASSESS_OPERATIONS)
#define KKT_VISIT_PRICE (500 + KKT_ROUTE_OPERATIONS + KKT_ASSESS_OPERATIONS)
#define KKT_BRANCH_PRICE (250 + KKT_ROUTE_OPERATIONS + KKT_ASSESS_OPERATIONS)
#define KKT_NODE_PRICE (400 + 20 * KKT_CONSTRAINTS + KKT_ASSESS_OPERATIONS)
#define KKT_FACTOR_PRICE (150 + 40 * KKT_ROOTS + 40 * KKT_PARAMETERS)
#define KKT_ZOOM_PRICE (150 + 60 * KKT_DEGREE)
#define KKT_SHIFT_PRICE 60
#define KKT_TAPE_PRICE 60
