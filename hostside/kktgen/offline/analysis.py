"""Algorithm 1: from a problem to its sub-varieties."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from kktgen.offline import cache, solved, workers
from kktgen.offline.kkt import ActiveSet, Program, symbolic_program
from kktgen.offline.limits import Budget, TimeBudgetError
from kktgen.offline.solved import Solved
from kktgen.offline.survey import Forecast, algebraic_form, exact_seconds, forecast, stopped
from kktgen.problem.derived import with_computed_terms
from kktgen.problem.model import Problem
from kktgen.progress import progress

_ALONE_SECONDS = 0.7
"""Work that is done in this time is not worth the start of the workers."""
_WORTH_A_NOTE = 10
"""Seconds of work from which the progress line shows the forecast."""


@dataclass(frozen=True)
class SubVariety:
    """The KKT points at which just these constraints are taken as active, for generic parameters."""

    active: tuple[str, ...]
    indices: ActiveSet
    dimension: int
    solutions: int | None
    """The count with multiplicity; None if the sub-variety is positive-dimensional."""
    solved: Solved | None
    """Its closed forms and companion matrices. None if it is not finite, or if they are too large."""


@dataclass(frozen=True)
class Analysis:
    subvarieties: tuple[SubVariety, ...]
    """The non-empty ones, smaller active sets first."""
    forecast: Forecast
    program: Program
    solved: dict[ActiveSet, Solved]
    """By active set, with the sets that leave out an equality which can turn singular."""


def analyze(problem: Problem, *, time_budget: float | None = None) -> Analysis:
    """Find and solve the sub-varieties. Raises LimitError beyond the limits or the budget, in seconds."""
    deadline = None if time_budget is None else time.monotonic() + time_budget
    problem = with_computed_terms(problem)
    outlook = forecast(problem, deadline=deadline)
    finite = [s.indices for s in sorted(outlook.sets, key=lambda s: -s.solutions) if s.solutions]
    program, seconds = symbolic_program(algebraic_form(problem), Budget()), exact_seconds(problem, deadline)
    note = f" (about {seconds / workers.cores():.0f} s)" if seconds > _WORTH_A_NOTE else ""
    with progress(f"{problem.name}: active sets{note}", len(finite)) as advance:
        results, unfinished = _solve_sets(program, finite, deadline, advance)
    if unfinished is not None:
        raise stopped(problem, unfinished, TimeBudgetError("the time budget ran out"))

    non_empty = [s for s in outlook.sets if s.dimension >= 0]
    equalities = [sum(problem.constraints[i].equality for i in s.indices) for s in non_empty]
    most = max(equalities, default=0)
    subvarieties = tuple(
        SubVariety(
            tuple(problem.constraints[i].name for i in s.indices),
            s.indices,
            s.dimension,
            s.solutions or None,
            results.get(s.indices),
        )
        for s, count in zip(non_empty, equalities, strict=True)
        if count == most
    )
    return Analysis(subvarieties, outlook, program, results)


def _solve_sets(
    program: Program, sets: list[ActiveSet], deadline: float | None, advance: Callable[[int], None]
) -> tuple[dict[ActiveSet, Solved], ActiveSet | None]:
    """`sets` has the largest first. Also returns the set in which the deadline passed, if it did."""
    results: dict[ActiveSet, Solved] = {}
    jobs = {active: (program.equations(active), program.unknowns(active)) for active in sets}
    keys = {active: cache.key_of_system(*job) for active, job in jobs.items()}

    def take(active: ActiveSet, entry: solved.Entry) -> None:
        if (result := solved.from_entry(entry, program.ring)) is not None:
            results[active] = result
        del jobs[active]
        advance(1)

    def keep(active: ActiveSet, entry: solved.Entry) -> None:
        cache.store(keys[active], entry)
        take(active, entry)

    for active in sets:
        if (entry := cache.load(keys[active])) is not None:
            take(active, entry)
    alone_until = min(time.monotonic() + _ALONE_SECONDS, math.inf if deadline is None else deadline)
    for active in reversed(list(jobs)):
        try:
            keep(active, solved.entry(*jobs[active], alone_until))
        except TimeBudgetError:
            if alone_until == deadline:
                return results, active
            break
    return results, workers.solve_all(dict(jobs), deadline, keep)
