"""Which method solves a problem, and why.

The choice counts work and never times it, so every machine makes the same one.
"""

from __future__ import annotations

import dataclasses
import weakref
from dataclasses import dataclass
from typing import Literal

from kktgen.codegen.keys import key_of
from kktgen.errors import InputError, LimitError
from kktgen.offline import cache
from kktgen.offline.limits import MAX_VARIABLES, ReachError
from kktgen.problem import Problem
from kktgen.problem.derived import with_computed_terms

TOLERANCE = 1e-4
"""Of the optimizer's size: about a thousand roundings of single precision."""
LARGE_TOLERANCE = 1e-3
"""Along a horizon, errors add up and the cost is nearly flat in the last moves."""

_FEW_VARIABLES = 4
"""With no more, Newton steps keep the algebra's tolerance."""
_FEW_ACTIVE_SETS = 100
"""Up to here a quadratic program's closed forms are quicker than iterating, and take little flash."""


@dataclass(frozen=True)
class Choice:
    method: Literal["algebraic", "newton", "search"]
    """What users see."""
    engine: Literal["algebraic", "quadratic", "newton", "listed"]
    """The package of `codegen` that generates the solver."""
    reason: str
    """A clause that can follow "because"."""
    tolerance: float
    """What `optimal` and `local` promise, as a share of the optimizer's size."""
    seconds: int = 0
    """Roughly what the algebra will take to generate and check the solver. The others take a few."""


_known: weakref.WeakKeyDictionary[Problem, Choice] = weakref.WeakKeyDictionary()


def choose(problem: Problem, deadline: float | None = None) -> Choice:
    """Raises InputError if no method that the problem allows can solve it."""
    if problem not in _known:
        if (entry := cache.load(key_of("choice", problem))) is None:
            return _kept(problem, _decided(problem, deadline))
        _known[problem] = Choice(**entry)
    return _known[problem]


def choose_again(problem: Problem, refusal: ReachError) -> Choice:
    """The choice from now on, after the algebra has met a limit that no forecast shows."""
    return _kept(problem, _instead(problem, refusal))


def _kept(problem: Problem, choice: Choice) -> Choice:
    cache.store(key_of("choice", problem), dataclasses.asdict(choice))
    _known[problem] = choice
    return choice


def _reach(problem: Problem, deadline: float | None) -> tuple[str, float]:
    from kktgen.codegen.algebraic.reach import require_reach

    posed = with_computed_terms(problem)
    try:
        return require_reach(posed, deadline, patient=not _may_leave(problem))
    except InputError as error:
        if posed is problem or isinstance(error, LimitError):
            raise
        # The algebra lets the terms vary apart, so what it finds may lie where no parameters lead.
        cause = "no minimum could be proved to exist for all values of its terms in the parameters"
        raise ReachError(f"{problem.name}: {cause}. Bound the variables under subject_to", cause) from None


def _decided(problem: Problem, deadline: float | None) -> Choice:
    from kktgen.offline.survey import has_more_active_sets

    if problem.method == "newton":
        if problem.listed:
            raise LimitError(
                f"{problem.name}: the Newton method cannot keep a variable to listed values. "
                'Leave out method = "newton"'
            )
        return _newton(problem, 'the problem says method = "newton"')
    if problem.method == "auto" and problem.is_searchable:
        return Choice("search", "listed", "every variable takes listed values", TOLERANCE)
    try:
        if _may_leave(problem) and _is_quadratic(problem) and has_more_active_sets(problem, _FEW_ACTIVE_SETS):
            return _newton(problem, f"it has more than {_FEW_ACTIVE_SETS} active sets")
        reason, seconds = _reach(problem, deadline)
    except ReachError as refusal:
        return _instead(problem, refusal)
    if problem.method == "algebraic":
        reason = 'the problem says method = "algebraic"'
    return Choice("algebraic", "algebraic", reason, TOLERANCE, round(seconds))


def _may_leave(problem: Problem) -> bool:
    """Whether another method may take over from the algebra."""
    return problem.method == "auto" and not problem.listed


def _is_quadratic(problem: Problem) -> bool:
    from kktgen.codegen.quadratic.squares import suits

    return suits(problem)


def _newton(problem: Problem, reason: str, small: bool = False) -> Choice:
    if quadratic := _is_quadratic(problem):
        reason += "; it is a convex quadratic program, so every answer is global"
    small |= len(problem.variables) <= (MAX_VARIABLES if quadratic else _FEW_VARIABLES)
    tolerance = TOLERANCE if small else LARGE_TOLERANCE
    return Choice("newton", "quadratic" if quadratic else "newton", reason, tolerance)


def _instead(problem: Problem, refusal: ReachError) -> Choice:
    """The method that takes over from the algebra. Raises the refusal, with true advice, if none may."""
    if _may_leave(problem):
        return _newton(problem, f"it is beyond the algebraic method: {refusal.cause}", refusal.slow)
    if not problem.listed:
        way = 'Or leave out method = "algebraic", and the Newton method takes it'
    elif problem.is_searchable:
        way = 'Or leave out method = "algebraic", and a search over the listed values takes it'
    else:
        way = (
            "Only the algebraic method solves a mix of listed and continuous variables: a larger problem "
            "needs listed values for all of them, or for none"
        )
    raise LimitError(f"{refusal}. {way}") from None
