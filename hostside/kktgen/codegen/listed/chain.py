"""A problem as the search sees it: a chain of steps, each with inputs that take listed values."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from kktgen.errors import InputError
from kktgen.problem import Problem
from kktgen.problem.derived import without_offset
from kktgen.problem.expr import ZERO, Expr, call, derivatives, number, substitute, symbol
from kktgen.problem.model import Constraint
from kktgen.problem.stages import StageRow, Stages


@dataclass(frozen=True)
class PlanStep:
    """What a step does, in the states before it, its inputs, the schedule, the parameters and `next(x)`."""

    next: Mapping[str, Expr]
    """Each state after it. These do not hold `next(x)`."""
    slacks: tuple[Expr, ...]
    """After it. A slack is the largest excess over its soft limits so far."""
    cost: Expr
    """Without the terms that no variable reaches."""
    price: Expr
    """Of those slacks. It is no part of `cost`."""
    rows: tuple[StageRow, ...]
    """The hard constraints, at those steps where a variable bears on them."""

    def closed(self, roots: Sequence[Expr]) -> list[Expr]:
        """With the model in place of each `next(x)`."""
        return substitute(roots, {f"next({x})": after for x, after in self.next.items()})

    @property
    def outputs(self) -> list[Expr]:
        return [*self.slacks, self.cost, self.price, *(row.expr for row in self.rows)]


@dataclass(frozen=True)
class PlanChain:
    """Steps 0 to N - 1 are `stage`, and step N is `end`. A static problem has one stage and no state."""

    problem: Problem
    states: tuple[str, ...]
    slacks: tuple[str, ...]
    weights: tuple[tuple[Fraction, Fraction], ...]
    """The price of each slack s is the first times s^2, plus the second times s."""
    start: tuple[Expr, ...]
    inputs: tuple[str, ...]
    variables: tuple[str, ...]
    """The listed ones, by level."""
    values: tuple[tuple[Fraction, ...], ...]
    """For each level, those that the constraints on its variable alone allow."""
    moves: tuple[tuple[int, ...], ...]
    """For each stage, the level of each input."""
    stage: PlanStep
    end: PlanStep
    schedule: Mapping[str, tuple[Expr, ...]]
    gates: tuple[Constraint, ...]
    """The constraints on the parameters alone."""
    offset: Expr
    """The terms of the cost that no variable reaches. They are added last, so that they blur no choice."""

    @property
    def horizon(self) -> int:
        return len(self.moves)

    @property
    def plans(self) -> int:
        return math.prod(map(len, self.values))

    @property
    def plant(self) -> tuple[str, ...]:
        """The states that do more than remember an input."""
        remembered = {*self.inputs}
        for _ in self.states:
            remembered |= {x for x, e in self.stage.next.items() if e.op == "symbol" and e.name in remembered}
        return tuple(x for x in self.states if x not in remembered)

    def link(self, k: int) -> PlanStep:
        return self.stage if k < self.horizon else self.end

    def levels(self, k: int) -> dict[str, int]:
        """The level of each input of step k."""
        return dict(zip(self.inputs, self.moves[k], strict=True)) if k < self.horizon else {}

    def rows(self, k: int) -> list[StageRow]:
        return [row for row in self.link(k).rows if k in row.steps]

    def scheduled(self, k: int) -> dict[str, Expr]:
        return {name: values[k] for name, values in self.schedule.items()}


def _as_stages(problem: Problem) -> Stages:
    inputs = tuple(name for name in problem.variables if name in problem.listed)
    rows = tuple(StageRow(c.name, c.expr, c.equality, frozenset([0])) for c in problem.constraints)
    return Stages((), inputs, (), (), problem.cost, rows, ZERO, (), (inputs,), problem.slacks, {})


def _allowed(problem: Problem) -> dict[str, tuple[Fraction, ...]]:
    def holds(row: Constraint, name: str, value: Fraction) -> bool:
        try:
            (result,) = substitute([row.expr], {name: number(value)})
        except ArithmeticError:
            return False
        return result.value == 0 if row.equality else result.value <= 0

    allowed = dict(problem.listed)
    for row in problem.constraints:
        if len(row.expr.symbols) == 1 and (name := min(row.expr.symbols)) in allowed:
            allowed[name] = tuple(value for value in allowed[name] if holds(row, name, value))
            if not allowed[name]:
                raise InputError(f"{problem.name}: none of the listed values of {name} meets {row.name}")
    return allowed


def _weights(cost: Expr, slack: str) -> tuple[Fraction, Fraction]:
    (slope,) = derivatives([cost], slack)
    linear, curvature = substitute([slope, *derivatives([slope], slack)], {slack: ZERO})
    return curvature.value / 2, linear.value


def _steered(stages: Stages) -> Iterator[set[str]]:
    """At each step, the inputs and the states that a variable has reached. The last are all that one can."""
    reached: set[str] = set()
    for _ in range(max(stages.horizon, len(stages.states)) + 1):
        reached |= {*stages.inputs}
        yield reached
        reached = {x for x, after in zip(stages.states, stages.next, strict=True) if after.symbols & reached}


def _offset(stages: Stages, moving: set[str]) -> Expr:
    """The sum over the steps of the cost's terms that hold none of the `moving` names."""
    stage, end = (without_offset(cost, moving)[1] for cost in (stages.cost, stages.end_cost))
    model = {x: after for x, after in zip(stages.states, stages.next, strict=True) if x not in moving}
    values, total = dict(zip(stages.states, stages.start, strict=True)), ZERO
    for k in range(stages.horizon + 1):
        values |= {name: entries[k] for name, entries in stages.schedule.items()}
        if k < stages.horizon:
            following = dict(zip(model, substitute([*model.values()], values), strict=True))
            total += substitute([stage], values | {f"next({x})": e for x, e in following.items()})[0]
            values |= following
    return total + substitute([end], values)[0]


def chain_of(problem: Problem) -> PlanChain:
    """The variables that are not listed must be the slacks of soft limits."""
    stages = problem.stages or _as_stages(problem)
    slacks, steps = stages.shared, range(stages.horizon + 1)
    without_slacks = dict.fromkeys(slacks, ZERO)
    weights = tuple(_weights(problem.cost, name) for name in slacks)
    schedule = dict(stages.schedule)
    steered = list(_steered(stages))
    moving = {*slacks, *(word for name in steered[-1] for word in (name, f"next({name})"))}

    def link(nexts: Sequence[Expr], cost: Expr, rows: Sequence[StageRow], own: range) -> PlanStep:
        model = dict(zip(stages.states, nexts, strict=True))
        following = {f"next({x})": after for x, after in model.items()}
        largest, hard = {name: symbol(name) for name in slacks}, []
        for row in rows:
            (expr,) = substitute([row.expr], without_slacks)
            if (slack := min(row.expr.symbols & {*slacks}, default=None)) is not None:
                if not row.steps >= {*own}:
                    schedule[switch := f"holds({len(schedule)})"] = tuple(
                        number(k in row.steps) for k in steps
                    )
                    expr *= symbol(switch)
                largest[slack] = largest[slack] if expr is ZERO else call("max", largest[slack], expr)
            elif not (len(expr.symbols) == 1 and expr.symbols <= {*stages.inputs}):
                (closed,) = substitute([expr], following)
                if held := frozenset(k for k in row.steps if closed.symbols & steered[k]):
                    hard.append(StageRow(row.name, expr, row.equality, held))
        price = sum((w * s**2 + v * s for s, (w, v) in zip(largest.values(), weights, strict=True)), ZERO)
        (cost,) = substitute([without_offset(cost, moving)[0]], without_slacks)
        return PlanStep(model, tuple(largest.values()), cost, price, tuple(hard))

    variables = tuple(dict.fromkeys(name for moves in stages.moves for name in moves))
    allowed = _allowed(problem)
    return PlanChain(
        problem,
        stages.states,
        slacks,
        weights,
        stages.start,
        stages.inputs,
        variables,
        tuple(allowed[name] for name in variables),
        tuple(tuple(map(variables.index, moves)) for moves in stages.moves),
        link(stages.next, stages.cost, stages.rows, steps[:-1]),
        link([symbol(x) for x in stages.states], stages.end_cost, stages.end_rows, steps[-1:]),
        schedule,
        tuple(row for row in problem.constraints if row.expr.symbols.isdisjoint(problem.variables)),
        _offset(stages, moving),
    )
