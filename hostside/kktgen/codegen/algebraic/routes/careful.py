"""The careful routes, as expressions: the relations that give each variable in turn."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.relations import Tower
from kktgen.codegen.algebraic.equations.schemes import Chart, charts, factor_schemes, shifted, value_schemes
from kktgen.codegen.algebraic.equations.systems import CriticalSystem
from kktgen.codegen.algebraic.routes.cramer import newton_steps
from kktgen.problem.expr import ZERO, Expr, nodes, substitute, symbol

_SECOND_ROUTE_STEPS = 500
"""A second order of the unknowns separates roots that share the first, if it takes no more room."""
_NEWTON_RELATIONS = 3
_NEWTON_STEPS = 1500
WINDOW = "at_", "near_"
"""After the variables, the registers hold the centre of the ball that is refined, and then the ball."""


@dataclass(frozen=True)
class CarefulFactor:
    """One factor: its coefficients and its shift, or just a value."""

    variable: str
    exprs: tuple[Expr, ...]
    shift: Expr | None


RouteStages = list[list[list[CarefulFactor]]]
"""For each variable its relations, and for each relation its factors."""


def _length(parts: Sequence[CarefulFactor]) -> int:
    return len(nodes(expr for part in parts for expr in part.exprs))


def _stages_length(stages: RouteStages) -> int:
    return sum(_length(relation) for stage in stages for relation in stage)


def _unshifted(chart: Chart) -> dict[str, Expr]:
    return {shifted(name).name: symbol(name) - shift for name, shift in chart.shifts.items()}


def _stages(chart: Chart, system: CriticalSystem, tower: Tower) -> RouteStages | None:
    plain = _unshifted(chart)
    stages: RouteStages = []
    solved: list[str] = []
    for stage in tower:
        name, written = stage[0].unknown, []
        for relation in stage:
            schemes = [
                [
                    CarefulFactor(
                        name, tuple(substitute(f.coefficients, plain)), chart.shifts.get(name, ZERO)
                    )
                    for f in factors
                ]
                for factors in factor_schemes(chart, system, tower, relation, solved, exact=True)
            ]
            if schemes:
                written.append((relation, min(schemes, key=_length)))
        # A relation with a constant leading coefficient always serves. Failing that, the eliminant does.
        sure = next((pair for pair in written if pair[0].sure), None)
        last = sure or next((pair for pair in written if pair[0].own), None)
        quicker = [
            pair for pair in written if pair is not last and not (sure and pair[0].degree >= sure[0].degree)
        ]
        if not (chosen := [*quicker[: 1 if sure else 3], *filter(None, [last])]):
            return None
        stages.append([parts for _, parts in chosen])
        solved.append(name)
    return stages + _explicit_stages(chart, system, solved)


def _explicit_stages(chart: Chart, system: CriticalSystem, solved: Sequence[str]) -> RouteStages:
    stages = []
    for index, (name, _) in enumerate(system.explicit):
        schemes = substitute(value_schemes(chart, system, index, solved), _unshifted(chart))
        stages.append([[CarefulFactor(name, (min(schemes, key=lambda expr: len(nodes([expr]))),), None)]])
    return stages


def newton_stages(program: Formulation, system: CriticalSystem) -> RouteStages | None:
    """An interval Newton step, as in `polish`, for solutions that share coordinates, as symmetric ones do.

    Of more equations than unknowns any square part will do, and each is a relation.
    """
    unknowns = system.unknowns
    if len(unknowns) < 2:
        return None
    centre, ball = ({name: symbol(prefix + name) for name in unknowns} for prefix in WINDOW)
    stages: RouteStages = [[] for _ in unknowns]
    for lines in itertools.islice(newton_steps(program, system, centre, ball), _NEWTON_RELATIONS):
        for stage, name, line in zip(stages, unknowns, lines, strict=True):
            stage.append([CarefulFactor(name, line, centre[name])])
    if not stages[0] or _stages_length(stages) > _NEWTON_STEPS:
        return None
    return stages + _explicit_stages(Chart(program, {}, {}, {}), system, unknowns)


def careful_stages(
    program: Formulation, system: CriticalSystem, towers: Sequence[Tower]
) -> list[RouteStages]:
    """The shortest route, and one with another first unknown if that is short too."""
    found = []
    options = charts(program, system)
    for tower in towers:
        if routes := [stages for chart in options if (stages := _stages(chart, system, tower)) is not None]:
            found.append(min(routes, key=_stages_length))
    found.sort(key=_stages_length)
    curved = any(len(part.exprs) > 2 for stages in found for part in stages[0][0])
    return found[:1] + [
        stages for stages in found[1:2] if curved and _stages_length(stages) <= _SECOND_ROUTE_STEPS
    ]
