"""Everything that is decided about a solver, before any C is written."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from kktgen.codegen.algebraic.cells import Cell, cells_of
from kktgen.codegen.algebraic.ellipsoids import Ellipsoid, ellipsoids_of
from kktgen.codegen.algebraic.equations.frame import Frame, box_of, frame_of
from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.relations import Tower
from kktgen.codegen.algebraic.equations.sampling import (
    SAMPLES,
    Critical,
    Optima,
    Values,
    critical_points,
    optima,
    parameter_samples,
)
from kktgen.codegen.algebraic.equations.solving import eliminated, working_on
from kktgen.codegen.algebraic.equations.systems import CriticalSystem
from kktgen.codegen.algebraic.multipliers import Multipliers, multipliers_of, never_wins, pivoting_rows
from kktgen.codegen.algebraic.routes.assessment import Assessment, Preparation, assess, prepare, split_limit
from kktgen.codegen.algebraic.routes.careful import careful_stages, newton_stages
from kktgen.codegen.algebraic.routes.choice import RouteChoice, choose_routes
from kktgen.codegen.algebraic.routes.drafts import Drafter
from kktgen.codegen.algebraic.routes.route import Flags, Route
from kktgen.codegen.algebraic.routes.tape import CarefulTape
from kktgen.codegen.algebraic.shortcut.model import Shortcut, shortcut_of
from kktgen.codegen.rounding.operations import Graph
from kktgen.errors import LimitError
from kktgen.offline import forecast
from kktgen.offline.region import require_minimum
from kktgen.offline.rings import degree_in
from kktgen.problem import Problem
from kktgen.progress import progress
from kktgen.results import Ints

_MANY = 120
"""With more sub-varieties, the generator spends less time on those that never win."""
_SPARE_STEPS = 2_000
_FULL_TAPE = 50_000
_PIVOTING_SHARE = 0.5
"""Pivoting on only some of the constraints must settle this share of the samples."""
_SURE_SHARE = 0.998
"""Where the shortcut settles this share, the search is so rare that its flash counts above its time."""
_LONG_ROUTE = 2_000
"""A quick route of more work than this is then left out."""
_GUESSED_CELLS = {False: 128, True: 10}
"""For a guess at the start, and for a late one."""
_SAMPLES_A_CELL = 64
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
    tape: CarefulTape | None
    """The careful routes of the general search. There is neither where pivoting is never in doubt."""
    shortcut: Shortcut | None
    """Tried first, where Newton's method can mostly find the optimum and prove it in less time."""
    cells: Cell | None
    """Of the shortcut's starts, or else of the guesses."""
    guesses: tuple[int, ...]
    """For each cell, the sub-variety at which pivoting starts. Without any it starts at the first."""
    late: bool
    """The first sub-variety wins so often that it is tried before the guess."""
    ellipsoids: tuple[Ellipsoid, ...]
    """Each is tried alone before the search."""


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


def _solved_at(
    program: Formulation,
    systems: Sequence[tuple[CriticalSystem, list[Tower]]],
    parameters: Values,
    count: int,
) -> tuple[list[Critical], Optima, list[Flags]]:
    """Each system's critical points at the samples, the optima, and which of those points are optimal."""
    critical = [critical_points(program, system, ways[0], parameters, count) for system, ways in systems]
    best = optima(program, critical, parameters, count)
    return (
        critical,
        best,
        [points.feasible & (points.cost <= best.cost[points.sample]) for points in critical],
    )


def _winners(critical: list[Critical], wins: list[Flags], parameters: Values, program: Formulation) -> Values:
    return {
        name: np.concatenate(
            [np.empty(0), *(c.values[name][kept] for c, kept in zip(critical, wins, strict=True))]
        )
        for name in (*parameters, *program.variables)
    }


def _guesses(
    program: Formulation,
    frame: Frame,
    prepared: Preparation,
    systems: Sequence[tuple[CriticalSystem, list[Tower]]],
    among: Ints,
    most: int,
) -> tuple[Cell, tuple[int, ...]]:
    """Cells, and which of some systems usually wins in each. Their borders need many more samples."""
    parameters, count = parameter_samples(program, max(SAMPLES, _SAMPLES_A_CELL * most))
    critical, _, wins = _solved_at(program, systems, parameters, count)
    winners = _winners([critical[i] for i in among], [wins[i] for i in among], parameters, program)
    won = np.repeat(among, [wins[i].sum() for i in among])
    features = (won[:, None] == among).astype(float)
    cells = cells_of(program, frame, prepared, winners, features, most)
    return cells, tuple(int(won[cell.middle(features)]) for cell in cells.leaves)


def _careful_routes(
    program: Formulation,
    tape: CarefulTape,
    systems: Sequence[tuple[CriticalSystem, list[Tower]]],
    deadline: float | None,
) -> list[list[int]]:
    """Where each system's routes begin. Newton steps are seldom needed, so they only get some spare room."""
    starts = []
    for system, ways in systems:
        with working_on(program, system.active, deadline):
            starts.append([tape.add_route(stages) for stages in careful_stages(program, system, ways)])
    room = min(tape.operations + _SPARE_STEPS, _FULL_TAPE)
    for own, (system, _) in zip(starts, systems, strict=True):
        if tape.operations < room and (stages := newton_stages(program, system)):
            own.append(tape.add_route(stages, newton=True))
    return starts


def _usual_work(varieties: Sequence[Variety], counts: Sequence[int], pivots: bool) -> float:
    """About what it takes to reach a winner, of which each sub-variety has this count.

    The search visits each subset of the winner's active set, and pivoting mostly just the smallest.
    """
    works = [(variety.active, variety.quick.work) for variety in varieties]
    ends = (0,) if pivots else range(len(works))
    visits = (
        count * sum(works[i][1] for i in {*ends, index} if works[i][0] <= works[index][0])
        for index, count in enumerate(counts)
        if count
    )
    return sum(visits) / max(1, sum(counts))


def _left_open(variety: Variety, frame: Frame) -> Variety:
    """With a quick route that only says that the points are in the region. A careful one finds them."""
    graph = Graph()
    ends = [
        [Fraction(end) / frame.scales[name] for end in box]
        for name, box in zip(frame.weights, frame.box, strict=True)
    ]
    centre = tuple(graph.constant((low + high) / 2) for low, high in ends)
    radius = graph.bound(float(max(high - low for low, high in ends)) / 2)
    return replace(variety, quick=Route((), centre, radius, vague=True), polish=None)


def make_plan(problem: Problem, deadline: float | None = None) -> Plan:
    forecast(problem)
    require_minimum(problem)
    solved = eliminated(problem, deadline)
    program, firm, systems = solved.program, solved.firm, solved.systems
    parameters, count = parameter_samples(program)
    critical, best, wins = _solved_at(program, systems, parameters, count)
    degrees = (degree_in(poly, name) for system, _ in systems for name, poly in system.eliminants.items())
    frame = frame_of(program, firm, best, max(degrees, default=1))
    prepared = prepare(program, frame)

    quick: dict[int, RouteChoice] = {}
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

    winners = _winners(critical, wins, parameters, program)
    assessment = assess(program, frame, prepared, winners)
    single = [quick[index].route.single for index in range(len(systems))]
    rows = pivoting_rows(program, firm, [system for system, _ in systems], single) if relaxed else None
    lost = never_wins(program, frame, [system for system, _ in systems], critical)
    kept = [index for index in range(len(systems)) if wins[index].any() or not lost[index]]
    systems, quick = [systems[i] for i in kept], {new: quick[old] for new, old in enumerate(kept)}
    counts = [int(wins[index].sum()) for index in kept]
    plain = [system for system, _ in systems]
    actives = [system.active for system, count in zip(plain, counts, strict=True) for _ in range(count)]
    pivots = rows is not None and len(rows) == len(program.rows)
    # Pivoting needs no help if it was always sharp, cost included, and the feasible set never closed.
    blur = max((choice.blur for choice in quick.values()), default=0.0)
    searches = not pivots or blur > _SAFE_BLUR or not np.isfinite(best.cost).all()
    searches |= assessment.cancels or assessment.wander > _SAFE_WANDER or bool(frame.heavy)
    tape = CarefulTape(program, frame) if searches else None
    if tape:
        tape.add_assessment(assessment.cost_scale)
    careful = _careful_routes(program, tape, systems, deadline) if tape else [[] for _ in systems]
    varieties = []
    for index, ((system, _), starts) in enumerate(zip(systems, careful, strict=True)):
        pinned = frame.heavy <= {name for name, term in system.explicit if term.poly.is_constant()}
        routes = quick[index].route, quick[index].polish if tape else None, tuple(starts)
        varieties.append(Variety(system.active, system.held, system.split, pinned, *routes))
    multipliers = shortcut = None
    if rows is not None and (pivots or sum(map(rows.issuperset, actives)) > _PIVOTING_SHARE * count):
        multipliers = multipliers_of(program, frame, prepared, assessment, plain, rows)
    if pivots or not multipliers:
        usual = _usual_work(varieties, counts, pivots)
        shortcut = shortcut_of(program, frame, prepared, winners, actives, usual, unique=pivots)
    if shortcut and not pivots and shortcut.share * np.isfinite(best.cost).mean() >= _SURE_SHARE:
        varieties = [_left_open(v, frame) if v.quick.work > _LONG_ROUTE else v for v in varieties]
    cells = shortcut.tree if shortcut else None
    guesses: tuple[int, ...] = ()
    late = False
    if multipliers and not shortcut:
        won = np.repeat(np.arange(len(counts)), counts)
        own = np.array([active <= multipliers.rows for active in actives], dtype=bool)
        late = bool(2 * np.sum(won == 0) >= own.sum())
        own &= won >= late
        # Where no sub-variety has a root to find, a wrong turn takes hardly longer than a late guess.
        if own.any() and (not late or any(varieties[index].quick.levels for index in set(won[own]))):
            among = np.unique(won[own])
            cells, guesses = _guesses(program, frame, prepared, systems, among, _GUESSED_CELLS[late])
    return Plan(
        program,
        frame,
        relaxed,
        prepared,
        assessment,
        tuple(varieties),
        multipliers,
        tape,
        shortcut,
        cells,
        guesses,
        late,
        ellipsoids_of(program, frame, prepared, actives) if tape and not pivots else (),
    )
