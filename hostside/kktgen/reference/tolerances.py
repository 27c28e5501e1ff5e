"""Every tolerance of the reference. A share of a variable is of its value plus its typical size."""

ROUNDING = 2.0**-52
"""Twice float64's unit roundoff, which leaves the first-order error bounds a margin."""

ACCURACY = 1e-10
"""A real solution's error bound, as a share. It is a thousandth of what the reference promises."""

ROUGH_ACCURACY = 1e-6
"""The same for multipliers and complex solutions, which only have to be told from their neighbours."""

SEPARATION = 1e3
"""Solutions are distinct this many error bounds apart. The parts of a multiple root are about one apart."""

REAL = 1e2
"""A solution is real within this many error bounds. Any other is `SEPARATION` from its conjugate."""

NEARLY_REAL = 1e-2
"""Constraints that miss each other by `LENIENCE` meet at an imaginary part near its root, 7e-4."""

LENIENCE = 8 * 2.0**-24
"""What float32 rounding explains of a violation, as a share of the terms in variables and parameters.

On its boundary a constraint has as much on one side as on the other: this is 4 roundings of both.
"""

RANGE_SHARE = 0.25
"""In a constraint on the parameters alone, each counts as at least this share of its range's larger end."""

TIE = 1e-7
"""Costs, evaluated exactly, tie within this share of their float64 error bound: about 1e-22 of a cost."""

NEWTON_STEPS = 8
"""An eigenvalue needs one or two. What needs more than this is not a simple root."""

SHIFT_BITS_PER_DEGREE = 56
"""A shift of 2^-(56 d) moves a root of multiplicity d by less than a float64 rounding."""

BARRIER_ACCURACY = 1e-11
"""Where IPOPT stops, with the unknowns and the slopes scaled to 1."""

BARRIER_GAP = 1e-15
"""And what each limit's barrier may then add to the cost. Where the price of a soft limit sets the unit,
the rest of the cost may curve by only 1e-8 of it, and a heavier barrier would move the minimum."""

NEGATIVE_CURVATURE = 1e-8
"""In the same units, a KKT point that curves down by more is a saddle."""

SLIGHT_CURVATURE = 1e-4
"""One that curves up by less may be an inflection. The check of an answer tries both sides of it."""
