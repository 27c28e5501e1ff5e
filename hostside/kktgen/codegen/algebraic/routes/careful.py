"""The careful routes: tapes that the C runs on pairs of floats."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction

from kktgen.codegen.algebraic.equations.frame import Frame
from kktgen.codegen.algebraic.equations.program import VANISHING, Formulation
from kktgen.codegen.algebraic.equations.relations import Tower
from kktgen.codegen.algebraic.equations.ring import names_in
from kktgen.codegen.algebraic.equations.schemes import Chart, charts, factor_schemes, shifted, value_schemes
from kktgen.codegen.algebraic.equations.systems import CriticalSystem, determinant
from kktgen.codegen.rounding.balls import Ball, Lowering, Mode, coefficient_unit, input_ball, unit_for
from kktgen.codegen.rounding.operations import Graph, Op, ordered
from kktgen.errors import LimitError
from kktgen.problem.expr import ZERO, Expr, derivatives, nodes, substitute, symbol

FIRST_CONSTANT = 256
"""KKT_FIRST_CONSTANT of the C runtime."""
_MAX_INDEX = 2**16 - 1
_SECOND_ROUTE_STEPS = 500
"""A second order of the unknowns separates roots that share the first, if it takes no more room."""
_NEWTON_UNKNOWNS = 3
_NEWTON_RELATIONS = 3
_NEWTON_STEPS = 1500
_WINDOW = "at_", "near_"
"""After the variables, the registers hold the centre of the ball that is refined, and then the ball."""

Step = tuple[int, int, str, int]


@dataclass(frozen=True)
class _Part:
    """One factor: its coefficients and its shift, or just a value."""

    variable: str
    exprs: tuple[Expr, ...]
    shift: Expr | None


_Stages = list[list[list[_Part]]]
"""For each variable its relations, and for each relation its factors."""


def _length(parts: Sequence[_Part]) -> int:
    return len(nodes(expr for part in parts for expr in part.exprs))


def _stages_length(stages: _Stages) -> int:
    return sum(_length(relation) for stage in stages for relation in stage)


def _unshifted(chart: Chart) -> dict[str, Expr]:
    return {shifted(name).name: symbol(name) - shift for name, shift in chart.shifts.items()}


def _stages(chart: Chart, system: CriticalSystem, tower: Tower) -> _Stages | None:
    plain = _unshifted(chart)
    stages: _Stages = []
    solved: list[str] = []
    for stage in tower:
        name, written = stage[0].unknown, []
        for relation in stage:
            schemes = [
                [
                    _Part(name, tuple(substitute(f.coefficients, plain)), chart.shifts.get(name, ZERO))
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


def _explicit_stages(chart: Chart, system: CriticalSystem, solved: Sequence[str]) -> _Stages:
    stages = []
    for index, (name, _) in enumerate(system.explicit):
        schemes = substitute(value_schemes(chart, system, index, solved), _unshifted(chart))
        stages.append([[_Part(name, (min(schemes, key=lambda expr: len(nodes([expr]))),), None)]])
    return stages


def newton_stages(program: Formulation, system: CriticalSystem) -> _Stages | None:
    """An interval Newton step, as in `polish`, for solutions that share coordinates, as symmetric ones do.

    Of more equations than unknowns any square part will do, and each is a relation.
    """
    unknowns = system.unknowns
    if not 1 < len(unknowns) <= _NEWTON_UNKNOWNS or any(
        VANISHING in names_in(t.poly) for t in system.equations
    ):
        return None
    forms = [term.written(program.ring) for term in system.equations]
    centre, ball = ({name: symbol(prefix + name) for name in unknowns} for prefix in _WINDOW)
    stages: _Stages = [[] for _ in unknowns]
    for square in itertools.islice(itertools.combinations(forms, len(unknowns)), _NEWTON_RELATIONS):
        residuals = substitute(square, centre)
        columns = [substitute(derivatives(square, name), ball) for name in unknowns]
        for i, name in enumerate(unknowns):
            cramer = determinant([*columns[:i], residuals, *columns[i + 1 :]]), determinant(columns)
            stages[i].append([_Part(name, cramer, centre[name])])
    if not stages[0] or _stages_length(stages) > _NEWTON_STEPS:
        return None
    return stages + _explicit_stages(Chart(program, {}, {}, {}), system, unknowns)


def careful_stages(program: Formulation, system: CriticalSystem, towers: Sequence[Tower]) -> list[_Stages]:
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


@dataclass
class Tape:
    """All the careful routes' steps, and the tables that lead to them."""

    program: Formulation
    frame: Frame
    steps: list[Step] = field(default_factory=list)
    constants: dict[Fraction, int] = field(default_factory=dict)
    factors: list[tuple[int, int, int, int, str, int]] = field(default_factory=list)
    stages: list[int] = field(default_factory=list)
    registers: int = 0
    outputs: int = 0
    degree: int = 1
    roots: int = 1
    assess_steps: int = 0
    _placed: dict[tuple[Step, ...], int] = field(default_factory=dict)

    def _lowering(self) -> tuple[Lowering, dict[Op, int]]:
        graph, scales = Graph(), {name: self.frame.scales[name] for name in self.program.parameters}
        for prefix in ("", *_WINDOW):
            scales |= {prefix + name: self.frame.scales[name] for name in self.program.variables}
        inputs = [graph.input(name, -1.0, 1.0) for name in scales]
        known = {symbol(op.name): input_ball(graph, op, scales[op.name]) for op in inputs}
        return Lowering(graph, Mode.STATIC, known), {op: index for index, op in enumerate(inputs)}

    def add_assessment(self, cost_scale: Fraction) -> None:
        """The cost, each constraint and any offset. It comes first on the tape."""
        lower, inputs = self._lowering()
        exprs = self.program.in_parameters([self.program.cost, *(row.expr for row in self.program.rows)])
        cost, *rows = map(lower, exprs)
        outputs = [
            lower.applied(cost, cost_scale),
            *(lower.applied(row, abs(row.factor) or Fraction(1)) for row in rows),
        ]
        if self.program.offset is not ZERO:
            outputs.append(lower.applied(lower(self.program.offset), cost_scale))
        self.assess_steps = self._place(outputs, inputs)[1]

    def add_route(self, stages: _Stages) -> int:
        """Returns where its stages begin."""
        start, given = len(self.stages), {*self.program.parameters, *self.program.derived}
        for stage in stages:
            self.stages.append(len(self.factors))
            for relation in stage:
                self.roots = max(self.roots, sum(max(1, len(part.exprs) - 1) for part in relation))
                for part in relation:
                    ends = (
                        "NOTHING"
                        if part is not relation[-1]
                        else "STAGE"
                        if relation is stage[-1]
                        else "RELATION"
                    )
                    variable = self.program.variables.index(part.variable)
                    alone = all(expr.symbols <= given for expr in part.exprs)
                    self.factors.append(
                        (*self._factor(part), variable, len(part.exprs) - 1, ends, int(alone))
                    )
        return start

    def _factor(self, part: _Part) -> tuple[int, int]:
        lower, inputs = self._lowering()
        scale = self.frame.scales[part.variable]
        balls = [lower(c * scale**k) for k, c in enumerate(self.program.in_parameters(part.exprs))]
        if part.shift is None:
            return self._place([lower.applied(balls[0], scale)], inputs)
        self.degree = max(self.degree, len(balls) - 1)
        shift = lower.applied(lower(self.program.in_parameters([part.shift])[0]), scale)
        reach = max(map(abs, self.frame.box[self.program.variables.index(part.variable)])) / scale
        unit = coefficient_unit(balls, reach, unit_for(balls))
        return self._place([*(lower.applied(ball, unit) for ball in balls), shift], inputs)

    def _place(self, outputs: Sequence[Ball], inputs: dict[Op, int]) -> tuple[int, int]:
        """Give each operation a register, which is free again after its last use."""
        order: list[tuple[Op, int | None]] = []
        done = set(inputs)
        for index, ball in enumerate(outputs):
            fresh = ordered([ball.op], done)
            done.update(fresh)
            order += [*((op, None) for op in fresh if op.args), (ball.op, index)]
        last = {arg: at for at, (op, out) in enumerate(order) for arg in (op.args if out is None else (op,))}
        where, free, top = dict(inputs), [], len(inputs)
        steps: list[Step] = []
        for at, (op, out) in enumerate(order):
            args = op.args if out is None else (op, op)
            a, b = (where[arg] if arg in where else self._constant(arg.value) for arg in args)
            free += [where[arg] for arg in dict.fromkeys(args) if arg.args and last[arg] == at]
            if out is None:
                where[op] = free.pop() if free else top
                top = max(top, where[op] + 1)
            steps.append((a, b, op.kind.upper(), where[op]) if out is None else (a, b, "OUT", out))
        self.registers, self.outputs = max(self.registers, top), max(self.outputs, len(outputs))
        if (key := tuple(steps)) not in self._placed:
            self._placed[key] = len(self.steps)
            self.steps += steps
        if top > FIRST_CONSTANT or max(len(self.steps), FIRST_CONSTANT + len(self.constants)) > _MAX_INDEX:
            raise LimitError("the expression size is beyond what the solver's tables can hold")
        return self._placed[key], len(steps)

    def _constant(self, value: Fraction) -> int:
        return FIRST_CONSTANT + self.constants.setdefault(value, len(self.constants))
