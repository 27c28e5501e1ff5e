"""Everything that is decided about a solver, before any C is written."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kktgen.codegen.algebraic.convex import Shortcut, shortcut_of
from kktgen.codegen.algebraic.equations.frame import Frame, box_of, frame_of
from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.relations import Tower
from kktgen.codegen.algebraic.equations.ring import degree_in
from kktgen.codegen.algebraic.equations.sampling import (
    Critical,
    Values,
    critical_points,
    optima,
    parameter_samples,
)
from kktgen.codegen.algebraic.equations.solving import eliminated, working_on
from kktgen.codegen.algebraic.equations.systems import CriticalSystem
from kktgen.codegen.algebraic.multipliers import Multipliers, multipliers_of
from kktgen.codegen.algebraic.routes.assessment import Assessment, Preparation, assess, prepare, split_limit
from kktgen.codegen.algebraic.routes.careful import Tape, careful_stages, newton_stages
from kktgen.codegen.algebraic.routes.choice import Choice, choose_routes
from kktgen.codegen.algebraic.routes.drafts import Drafter
from kktgen.codegen.algebraic.routes.effort import quick_work
from kktgen.codegen.algebraic.routes.route import Flags, Route
from kktgen.errors import LimitError
from kktgen.offline import forecast
from kktgen.offline.region import require_minimum
from kktgen.problem import Problem
from kktgen.progress import progress

_MANY = 120
"""With more sub-varieties, the generator spends less time on those that never win."""
_SPARE_STEPS = 2_000
_FULL_TAPE = 50_000
_SAFE_BLUR = 0.85
"""If no winner's radius at the samples exceeds this share of the tolerance, none between them should."""
_SAFE_WANDER = 5e-4
"""Beyond it, the sign of a multiplier can be in doubt between two candidates that do not agree."""


@dataclass(frozen=True)
class Variety:
    active: frozenset[int]
    held: frozenset[int]
    """The constraints that hold with equality all over it."""
    piece: bool
    """Its active set has other pieces."""
    pinned: bool
    """It holds each heavy variable at a constant."""
    quick: Route
    polish: Route | None
    careful: tuple[int, ...]
    """Where each careful route's stages begin."""


@dataclass(frozen=True)
class Plan:
    program: Formulation
    frame: Frame
    relaxed: bool
    """The first relaxation has no inequality, so the cheapest point of an active set beats its supersets."""
    prepared: Preparation
    assessment: Assessment
    varieties: tuple[Variety, ...]
    multipliers: Multipliers | None
    """Where a KKT point is proved to be the global minimum. The solver then pivots."""
    tape: Tape | None
    """The careful routes of the general search. There is neither where pivoting is never in doubt."""
    shortcut: Shortcut | None
    """Tried before the search, where the optimum can mostly be proved by convexity."""


def _families(program: Formulation, systems: Sequence[CriticalSystem]) -> list[list[int]]:
    """The systems whose constraints limit the same expressions."""
    limited = [split_limit(row.expr)[0] for row in program.rows]
    families: dict[object, list[int]] = {}
    for index, system in enumerate(systems):
        key: tuple[object, ...] = tuple(limited[row] for row in sorted(system.active)), system.unknowns
        if system.split:  # pieces of other degrees cannot follow one recipe
            key += (tuple(degree_in(poly, name) for name, poly in system.eliminants.items()),)
        families.setdefault(key, []).append(index)
    return list(families.values())


def _winners(critical: list[Critical], wins: list[Flags], parameters: Values, program: Formulation) -> Values:
    return {
        name: np.concatenate(
            [np.empty(0), *(c.values[name][kept] for c, kept in zip(critical, wins, strict=True))]
        )
        for name in (*parameters, *program.variables)
    }


def _careful_routes(
    program: Formulation,
    tape: Tape,
    systems: Sequence[tuple[CriticalSystem, list[Tower]]],
    deadline: float | None,
) -> list[list[int]]:
    """Where each system's routes begin. Newton steps are seldom needed, so they only get some spare room."""
    starts = []
    for system, ways in systems:
        with working_on(program, system.active, deadline):
            starts.append([tape.add_route(stages) for stages in careful_stages(program, system, ways)])
    room = min(len(tape.steps) + _SPARE_STEPS, _FULL_TAPE)
    for own, (system, _) in zip(starts, systems, strict=True):
        if len(tape.steps) < room and (stages := newton_stages(program, system)):
            own.append(tape.add_route(stages))
    return starts


def _search_work(varieties: Sequence[Variety], counts: Sequence[int]) -> float:
    """About what the search takes to reach a winner, of which each sub-variety has this count."""
    works = [(variety.active, quick_work(variety.quick)) for variety in varieties]
    visits = (
        count * sum(work for active, work in works if active <= variety.active)
        for variety, count in zip(varieties, counts, strict=True)
        if count
    )
    return sum(visits) / max(1, sum(counts))


def make_plan(problem: Problem, deadline: float | None = None) -> Plan:
    forecast(problem)
    require_minimum(problem)
    solved = eliminated(problem, deadline)
    program, firm, systems = solved.program, solved.firm, solved.systems
    parameters, count = parameter_samples(program)
    critical = [critical_points(program, system, ways[0], parameters, count) for system, ways in systems]
    best = optima(program, critical, parameters, count)
    degrees = (degree_in(poly, name) for system, _ in systems for name, poly in system.eliminants.items())
    frame = frame_of(program, firm, best, max(degrees, default=1))
    prepared = prepare(program, frame)

    quick: dict[int, Choice] = {}
    relaxed = frame.always == firm
    may_pivot = relaxed and bool(systems) and all(system.pivots is not None for system, _ in systems)
    with progress("Choosing routes", len(systems)) as advance:
        for family in _families(program, [system for system, _ in systems]):
            actives = [systems[i][0].active for i in family]
            with working_on(program, actives[0], deadline):
                members = [
                    Drafter(
                        program,
                        frame,
                        prepared,
                        *systems[i],
                        box_of(program, frame, active),
                        (critical[i], best),
                    )
                    for i, active in zip(family, actives, strict=True)
                ]
                if not (chosen := choose_routes(members, may_pivot, len(systems) > _MANY)):
                    raise LimitError(
                        "the expression size of the eliminant is too large for a microcontroller"
                    )
            quick |= dict(zip(family, chosen, strict=True))
            may_pivot &= all(choice.route.single for choice in chosen)
            advance(len(family))

    wins = [points.feasible & (points.cost <= best.cost[points.sample]) for points in critical]
    winners = _winners(critical, wins, parameters, program)
    assessment = assess(program, frame, prepared, winners)
    multipliers = None
    if may_pivot:
        multipliers = multipliers_of(program, frame, prepared, assessment, [system for system, _ in systems])
    # Pivoting needs no help if it was always sharp, cost included, and the feasible set never closed.
    blur = max((choice.blur for choice in quick.values()), default=0.0)
    searches = multipliers is None or blur > _SAFE_BLUR or not np.isfinite(best.cost).all()
    searches |= assessment.cancels or assessment.wander > _SAFE_WANDER or bool(frame.heavy)
    tape = Tape(program, frame) if searches else None
    if tape:
        tape.add_assessment(assessment.cost_scale)
    careful = _careful_routes(program, tape, systems, deadline) if tape else [[] for _ in systems]
    varieties = []
    for index, ((system, _), starts) in enumerate(zip(systems, careful, strict=True)):
        pinned = frame.heavy <= {name for name, term in system.explicit if term.poly.is_constant()}
        routes = quick[index].route, quick[index].polish if tape else None, tuple(starts)
        varieties.append(Variety(system.active, system.held, system.split, pinned, *routes))
    shortcut = None
    if multipliers is None:
        counts = [int(own.sum()) for own in wins]
        actives = [
            variety.active for variety, count in zip(varieties, counts, strict=True) for _ in range(count)
        ]
        shortcut = shortcut_of(program, frame, prepared, winners, actives, _search_work(varieties, counts))
    return Plan(program, frame, relaxed, prepared, assessment, tuple(varieties), multipliers, tape, shortcut)
