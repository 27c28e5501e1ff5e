"""Whether the algebraic method can generate a solver, decided before the long work starts."""

from __future__ import annotations

from kktgen.codegen.algebraic.equations.program import program_of
from kktgen.offline import forecast
from kktgen.offline.limits import MAX_SECONDS, ReachError
from kktgen.offline.region import require_minimum
from kktgen.problem import Problem

_SECONDS_PER_SET = 0.06
"""For the routes of one sub-variety, and its part in the closing sweep."""
_SOON_SECONDS = 120
"""Where another method can take over, the algebra gets no longer than this, as forecast."""


def require_reach(problem: Problem, deadline: float | None, patient: bool) -> str:
    """Says why the problem is within reach. Raises ReachError if it is not, or would take too long."""
    outlook = forecast(problem, deadline=deadline)
    require_minimum(problem)
    program_of(problem)
    counts = [s.solutions for s in outlook.sets if s.dimension >= 0]
    seconds = outlook.seconds + _SECONDS_PER_SET * len(counts)
    if seconds > (limit := MAX_SECONDS if patient else _SOON_SECONDS):
        cause = f"its {len(counts):,} sub-varieties would take over {limit} s"
        raise ReachError.too_large(problem, cause, slow=True)
    return f"it is a small polynomial problem, with at most {max([1, *counts])} solutions in an active set"
