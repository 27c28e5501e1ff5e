"""The careful routes as a tape: a program for the calculator of firmware/solver/algebraic/kkt_wide.h."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from kktgen.codegen.algebraic.equations.frame import Frame
from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.routes.careful import WINDOW, CarefulFactor, RouteStages
from kktgen.codegen.rounding.balls import Ball, Lowering, Mode, coefficient_unit, input_ball, unit_for
from kktgen.codegen.rounding.operations import Graph, Op, ordered
from kktgen.codegen.rounding.scales import power_of_two
from kktgen.codegen.rounding.stated import stated
from kktgen.errors import LimitError
from kktgen.problem.expr import ZERO, symbol

FIRST_CONSTANT = 256
"""KKT_C of the C runtime."""
_MOST_OPERATIONS = 2**16 - 1
_PRICES = {"MUL": "PRODUCT_PRICE", **dict.fromkeys(("ADD", "SUB", "FROM"), "SUM_PRICE")}


class TapeStep(NamedTuple):
    operation: str
    number: int


class TapeFactor(NamedTuple):
    """As kkt_factor."""

    first: int
    length: int
    variable: int
    degree: int
    ends: str
    alone: bool


def _is_power_of_two(op: Op) -> bool:
    return op.kind == "constant" and 2.0**-60 < abs(op.value) == power_of_two(abs(op.low))


@dataclass
class CarefulTape:
    """All the careful routes' steps, and the tables that lead to them."""

    program: Formulation
    frame: Frame
    steps: list[TapeStep] = field(default_factory=list)
    constants: dict[Fraction, int] = field(default_factory=dict)
    factors: list[TapeFactor] = field(default_factory=list)
    stages: list[int] = field(default_factory=list)
    kinds: dict[int, str] = field(default_factory=dict)
    """What each route is, in words, by where its stages begin."""
    registers: int = 0
    outputs: int = 0
    degree: int = 1
    roots: int = 1
    assess_steps: int = 0
    operations: int = 0
    """The sums, products and outputs among the steps."""
    _placed: dict[tuple[TapeStep, ...], int] = field(default_factory=dict)

    def work(self, first: int, length: int) -> int:
        """What the runtime pays for these steps."""
        own = (_PRICES.get(step.operation) for step in self.steps[first : first + length])
        prices = [*["STEP_PRICE"] * length, *filter(None, own)]
        return int(sum(stated("algebraic/kkt_wide.h", name) for name in prices))

    def stage(self, index: int) -> list[TapeFactor]:
        return self.factors[self.stages[index] : next(iter(self.stages[index + 1 : index + 2]), None)]

    def _lowering(self) -> tuple[Lowering, dict[Op, int]]:
        graph, scales = Graph(), {name: self.frame.scales[name] for name in self.program.parameters}
        for prefix in ("", *WINDOW):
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

    def add_route(self, stages: RouteStages, newton: bool = False) -> int:
        """Returns where its stages begin."""
        start, given = len(self.stages), {*self.program.parameters, *self.program.derived}
        first = self.program.problem.variables[self.program.variables.index(stages[0][0][0].variable)]
        self.kinds[start] = "a careful Newton step" if newton else f"careful, {first} first"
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
                        TapeFactor(*self._factor(part), variable, len(part.exprs) - 1, ends, alone)
                    )
        return start

    def _factor(self, part: CarefulFactor) -> tuple[int, int]:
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
        """A result stays in the accumulator. It gets a register if any but the next operation needs it."""
        order: list[tuple[Op, int | None]] = []
        done = set(inputs)
        for index, ball in enumerate(outputs):
            fresh = ordered([ball.op], done)
            done.update(fresh)
            order += [*((op, None) for op in fresh if op.args), (ball.op, index)]
        reads = [op.args if out is None else (op,) for op, out in order]
        last = {arg: at for at, args in enumerate(reads) for arg in args}
        where, free, top = dict(inputs), [], len(inputs)
        steps: list[TapeStep] = []
        held = None

        def emit(operation: str, arg: Op) -> None:
            steps.append(TapeStep(operation, where[arg] if arg in where else self._constant(arg.value)))

        for at, ((op, out), args) in enumerate(zip(order, reads, strict=True)):
            if held not in args:
                emit("LOAD", held := min(args, key=_is_power_of_two))
            if out is None:
                other = args[held is args[0]]
                if op.kind == "mul":
                    emit("SCALE" if _is_power_of_two(other) else "MUL", other)
                else:
                    emit("ADD" if op.kind == "add" else "SUB" if held is args[0] else "FROM", other)
            else:
                steps.append(TapeStep("OUT", out))
            free += [
                where[arg] for arg in dict.fromkeys(args) if arg.args and arg in where and last[arg] == at
            ]
            held = op
            if out is None and (last[op] > at + 1 or reads[at + 1].count(op) > 1):
                where[op] = free.pop() if free else top
                top = max(top, where[op] + 1)
                steps.append(TapeStep("KEEP", where[op]))
        self.registers, self.outputs = max(self.registers, top), max(self.outputs, len(outputs))
        if (key := tuple(steps)) not in self._placed:
            self._placed[key] = len(self.steps)
            self.steps += steps
            self.operations += len(order)
        if top > FIRST_CONSTANT or self.operations > _MOST_OPERATIONS:
            raise LimitError("the expression size is beyond what the solver's tables can hold")
        return self._placed[key], len(steps)

    def _constant(self, value: Fraction) -> int:
        return FIRST_CONSTANT + self.constants.setdefault(value, len(self.constants))
