"""Algorithm 2 in float64, with exact arithmetic behind it: what every target is held against."""

from kktgen.reference.algebraic.solver import Reference
from kktgen.reference.algebraic.special import special_points

__all__ = ["Reference", "special_points"]
