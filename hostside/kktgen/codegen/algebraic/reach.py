"""Whether the algebraic method can generate a solver, decided before the long work starts."""

from __future__ import annotations

from kktgen.codegen.algebraic.equations.solving import eliminated
from kktgen.offline import forecast
from kktgen.offline.limits import MAX_SECONDS
from kktgen.offline.region import require_minimum
from kktgen.offline.survey import exact_seconds
from kktgen.problem import Problem

_SOON_SECONDS = 120
"""Where another method can take over, the generator gets no longer, as forecast."""
_SOON_ANALYSIS_SECONDS = 30
"""And the analysis no longer than this. Matrices so long take up to four times the forecast."""


def require_reach(problem: Problem, deadline: float | None, patient: bool) -> tuple[str, float]:
    """Why the problem is within reach, and about how many seconds it takes. Else raises ReachError."""
    outlook = forecast(problem, deadline=deadline)
    require_minimum(problem)
    seconds = exact_seconds(problem, deadline, MAX_SECONDS if patient else _SOON_ANALYSIS_SECONDS)
    seconds += eliminated(problem, deadline, MAX_SECONDS if patient else _SOON_SECONDS).seconds
    most = max([1, *(s.solutions for s in outlook.sets)])
    count = f"at most {most} solutions" if most > 1 else "a closed form"
    return f"it is a small polynomial problem, with {count} for each active set", seconds
