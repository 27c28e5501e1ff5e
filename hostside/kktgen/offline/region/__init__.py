"""Proofs about where the optimum lies, which hold for every parameter value in the served range.

Arithmetic is exact or rounded outward. Samples only choose what to try, or end a hopeless attempt.
"""

from kktgen.offline.region.ceiling import cost_ceiling
from kktgen.offline.region.enclosure import enclose
from kktgen.offline.region.loose import without_loose_limits
from kktgen.offline.region.minimum import require_minimum
from kktgen.offline.region.signs import has_one_sign_at_roots, sign_over

__all__ = [
    "cost_ceiling",
    "enclose",
    "has_one_sign_at_roots",
    "require_minimum",
    "sign_over",
    "without_loose_limits",
]
