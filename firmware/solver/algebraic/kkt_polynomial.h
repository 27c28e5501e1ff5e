/* ---- Polynomials --------------------------------------------------------------------------------
 * A polynomial is an array of coefficients, lowest power first, with bounds on their errors that also cover
 * the rounding of Horner's rule. Each root finder returns a count of balls that together hold every real root
 * in [low, high] of every polynomial within those bounds. A ball may hold no root, or several. The radius of
 * a small ball around a simple root may be an estimate of first order, with a margin.
 */

/* The answer when nothing is known: the root may be anywhere. Returns the count of balls, 1. */
KKT_INLINE int kkt_anywhere(float low, float high, kkt_ball *root) {
    root->mid = 0.5f * (low + high);
    root->rad = 0.5f * (high - low) + 2.0f * KKT_ROUNDOFF * (kkt_abs(low) + kkt_abs(high));
    return 1;
}
