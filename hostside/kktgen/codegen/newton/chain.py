"""Any problem as a chain of like steps, in the terms of firmware/solver/newton/kkt_shapes.h.

A held move and a slack each become a state that remembers it, and an input that is bound to zero at the
steps where it is held. A static problem is one step with no states.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

from kktgen.codegen.newton.terms import Form, Ranges, at_origin, degree_in, gradient, terms_of, total
from kktgen.problem import Problem
from kktgen.problem.expr import ONE, ZERO, Expr, number, substitute, symbol
from kktgen.problem.signs import extent
from kktgen.problem.stages import StageRow, Stages

MOVE, ARRIVAL, FINAL = range(3)


@dataclass(frozen=True)
class LimitedRow:
    """`low <= expr <= high`."""

    name: str
    expr: Expr
    low: Fraction | None
    high: Fraction | None
    steps: frozenset[int]
    """Those at which it is imposed, and an input can change it."""
    everywhere: bool
    """It is imposed at every step."""

    @property
    def sides(self) -> list[Expr]:
        """What must not be positive."""
        upper = [] if self.high is None else [self.expr - self.high]
        return upper + ([] if self.low is None else [self.low - self.expr])


@dataclass(frozen=True)
class Part:
    entries: tuple[str, ...]
    """The symbols of z that it is a function of."""
    cost: Expr
    rows: tuple[LimitedRow, ...]


@dataclass(frozen=True)
class Input:
    lows: tuple[Expr, ...]
    highs: tuple[Expr, ...]
    held: Expr
    """1 at the steps where it is bound to zero, and otherwise 0."""


@dataclass(frozen=True, eq=False)
class Chain:
    problem: Problem
    steps: int
    names: tuple[str, ...]
    """Of the entries of z, for people. Their symbols are `entry(i)`."""
    start: tuple[Expr, ...]
    model: tuple[Expr, ...]
    inputs: tuple[Input, ...]
    parts: tuple[Part, Part, Part]
    constant_cost: Expr
    gates: tuple[StageRow, ...]
    """The constraints that no input can change, in the parameters."""
    schedule: Mapping[str, tuple[Expr, ...]]
    places: tuple[tuple[int, int], ...]
    """Each variable's step, and its entry of z."""

    @property
    def entries(self) -> tuple[str, ...]:
        return self.parts[MOVE].entries

    @property
    def states(self) -> int:
        return len(self.start)

    @property
    def rows(self) -> list[tuple[int, LimitedRow]]:
        return [(index, row) for index, part in enumerate(self.parts) for row in part.rows]

    @cached_property
    def ranges(self) -> Ranges:
        """Of the parameters as served, of the schedule, and of the inputs within their bounds."""
        ranges: dict[str, tuple[Fraction | None, Fraction | None]]
        ranges = {p.name: p.served for p in self.problem.parameters}
        for name, values in self.schedule.items():
            ranges[name] = _hull(extent(value, ranges) for value in set(values))
        for name, given in zip(self.entries[self.states :], self.inputs, strict=True):
            low = max((extent(bound, ranges)[0] for bound in given.lows), default=float("-inf"))
            high = min((extent(bound, ranges)[1] for bound in given.highs), default=float("inf"))
            ranges[name] = _hull([(low, high), *([(0.0, 0.0)] if given.held is not ZERO else [])])
        return ranges

    def roots(self, part: int) -> list[Expr]:
        """A part's cost, its rows, and for a move the model."""
        own = self.parts[part]
        return [own.cost, *(row.expr for row in own.rows), *(self.model if part == MOVE else ())]

    def form(self, part: int) -> Form:
        return Form(self.parts[part].entries, self.ranges)

    def is_affine(self, expr: Expr) -> bool:
        return degree_in(expr, self.entries) <= 1

    @cached_property
    def convex(self) -> bool:
        """Whether the form of the problem shows that it is convex at all served parameters."""
        return all(map(self.is_affine, self.model)) and all(
            self.form(index).is_convex(expr)
            for index, part in enumerate(self.parts)
            for expr in (part.cost, *(side for row in part.rows for side in row.sides))
        )


def entry(index: int) -> str:
    """A name that no user's can be."""
    return f"#{index}"


def _hull(ranges: Iterable[tuple[float, float]]) -> tuple[Fraction | None, Fraction | None]:
    lows, highs = zip(*ranges, strict=True)
    low, high = (Fraction(end) if abs(end) < 1e300 else None for end in (min(lows), max(highs)))
    return low, high


def _as_stages(problem: Problem) -> Stages:
    once = frozenset([0])
    rows = tuple(StageRow(row.name, row.expr, row.equality, once) for row in problem.constraints)
    return Stages((), problem.variables, (), (), problem.cost, rows, ZERO, (), (problem.variables,), (), {})


def _limits(
    rows: Sequence[tuple[StageRow, frozenset[int]]], entries: Sequence[str], steps: int
) -> Iterator[LimitedRow]:
    """Rows that limit the same expression from both sides become one."""
    merged: dict[object, LimitedRow] = {}
    for row, movable in rows:
        terms = terms_of(row.expr, entries)
        offset = sum(term.factor for term in terms if term.body is term.weight is ONE)
        terms = [term for term in terms if not term.body is term.weight is ONE]
        terms.sort(key=lambda term: (term.body is ONE, term.body.digest, term.weight.digest))
        sign = -1 if terms and terms[0].factor < 0 else 1
        expr, edge = (
            total(term._replace(factor=sign * term.factor) for term in terms),
            Fraction(-sign * offset),
        )
        low, high = (edge if sign < 0 or row.equality else None), (edge if sign > 0 or row.equality else None)
        limit = LimitedRow(row.name, expr, low, high, movable, len(row.steps) == steps)
        key: object = (expr, row.steps)
        if (other := merged.get(key)) is not None:
            low = max((end for end in (low, other.low) if end is not None), default=None)
            high = min((end for end in (high, other.high) if end is not None), default=None)
            if low is None or high is None or low <= high:
                limit = replace(other, name=f"{other.name}, {row.name}", low=low, high=high)
            else:
                key = len(merged)
        merged[key] = limit
    yield from merged.values()


class _Lowering:
    def __init__(self, problem: Problem) -> None:
        self.stages = stages = problem.stages or _as_stages(problem)
        self.steps = stages.horizon
        self.chosen = (*stages.inputs, *stages.shared)
        self.moves = [(*moves, *stages.shared) for moves in stages.moves]
        self.fresh = [
            {k for k in range(self.steps) if k == 0 or self.moves[k][j] != self.moves[k - 1][j]}
            for j in range(len(self.chosen))
        ]
        held = [j for j, fresh in enumerate(self.fresh) if len(fresh) < self.steps or j >= len(stages.inputs)]
        self.names = (*stages.states, *(f"held({self.chosen[j]})" for j in held), *self.chosen)
        self.entries = tuple(map(entry, range(len(self.names))))
        self.count = len(self.names) - len(self.chosen)
        z = list(map(symbol, self.entries))
        memory = dict(zip(held, z[len(stages.states) :], strict=False))
        self.schedule = dict(stages.schedule)
        self.flags = [symbol(f"#held {j}") if j in memory else ZERO for j in range(len(self.chosen))]
        for j in held:
            self.schedule[f"#held {j}"] = tuple(number(k not in self.fresh[j]) for k in range(self.steps + 1))
        applied = [u + self.flags[j] * memory.get(j, ZERO) for j, u in enumerate(z[self.count :])]
        states = dict(zip(stages.states, z, strict=False))
        slacks = {name: memory[j] for j, name in enumerate(stages.shared, len(stages.inputs))}
        self.at_move = states | dict(zip(self.chosen, applied, strict=True))
        self.model = (*substitute(stages.next, self.at_move), *(applied[j] for j in held))
        self.at_move |= {f"next({x})": value for x, value in zip(stages.states, self.model, strict=False)}
        self.at_arrival = {f"next({x})": value for x, value in states.items()} | slacks
        self.at_end = states | slacks
        self.start = (*stages.start, *(ZERO for _ in held))
        self.gates: list[StageRow] = []
        self.bounds: list[tuple[list[Expr], list[Expr]]] = [([], []) for _ in self.chosen]

        # The states that no input has reached yet, in the parameters.
        self.known = [dict(zip(self.entries, self.start, strict=False))]
        for k in range(self.steps):
            values = (self.fixed(expr, k, self.known[k]) for expr in self.model)
            self.known.append({x: v for x, v in zip(self.entries, values, strict=False) if v is not None})

    def at_step(self, k: int) -> dict[str, Expr]:
        return {name: values[k] for name, values in self.schedule.items()}

    def fixed(self, expr: Expr, k: int, known: Mapping[str, Expr]) -> Expr | None:
        """Its value in the parameters, if no input can change it."""
        if not expr.symbols.intersection(self.entries) <= known.keys():
            return None
        return substitute([expr], {**self.at_step(k), **known})[0]

    def is_arrival(self, expr: Expr) -> bool:
        return bool(self.count) and expr.symbols.intersection(self.at_move) <= self.at_arrival.keys()

    def bound(self, row: StageRow, last: bool) -> bool:
        """Takes the row as a bound on one input, if it is one."""
        used = row.expr.symbols.intersection(self.at_move)
        if len(used) != 1 or (name := min(used)) not in self.chosen or degree_in(row.expr, used) != 1:
            return False
        j, (slope,) = self.chosen.index(name), gradient(row.expr, [name])
        constant = row.expr.symbols.isdisjoint(self.schedule)
        covers = constant if last else row.steps >= self.fresh[j] and (constant or self.flags[j] is ZERO)
        if slope.symbols or not slope.value or not covers:
            return False
        edge = -1 / slope.value * at_origin(row.expr, used)
        for side in (0, 1) if row.equality else (slope.value > 0,):
            self.bounds[j][side].append(edge)
        return True

    def rows(self, rows: Iterable[StageRow], part: int) -> tuple[LimitedRow, ...]:
        values, kept = (self.at_move, self.at_arrival, self.at_end)[part], []
        for row in rows:
            row = replace(row, expr=substitute([row.expr], values)[0])
            movable = set()
            for k in sorted(row.steps):
                if (value := self.fixed(row.expr, k, self.known[k + (part == ARRIVAL)])) is None:
                    movable.add(min(k, self.steps - 1))
                else:
                    self.gates.append(StageRow(row.name, value, row.equality, frozenset([k])))
            if movable:
                kept.append((row, frozenset(movable)))
        return tuple(_limits(kept, self.entries, 1 if part == FINAL else self.steps))


def chain_of(problem: Problem) -> Chain:
    lowering = _Lowering(problem)
    stages, entries, count, steps = lowering.stages, lowering.entries, lowering.count, lowering.steps
    terms, last_terms = terms_of(stages.cost, lowering.at_move), terms_of(stages.end_cost, lowering.at_end)
    each, last = (total(term for term in some if term.body is ONE) for some in (terms, last_terms))
    constant = sum((substitute([each], lowering.at_step(k))[0] for k in range(steps)), ZERO)
    constant += substitute([last], lowering.at_step(steps))[0]
    terms = [term for term in terms if term.body is not ONE]
    rows = [row for row in stages.rows if row.steps and not lowering.bound(row, last=False)]
    last_rows = [row for row in stages.end_rows if row.steps and not lowering.bound(row, last=True)]
    parts = (
        Part(
            entries,
            substitute([total(t for t in terms if not lowering.is_arrival(t.body))], lowering.at_move)[0],
            lowering.rows(itertools.filterfalse(lambda row: lowering.is_arrival(row.expr), rows), MOVE),
        ),
        Part(
            entries[:count],
            substitute([total(t for t in terms if lowering.is_arrival(t.body))], lowering.at_arrival)[0],
            lowering.rows(filter(lambda row: lowering.is_arrival(row.expr), rows), ARRIVAL),
        ),
        Part(
            entries[:count],
            substitute([total(t for t in last_terms if t.body is not ONE)], lowering.at_end)[0],
            lowering.rows(last_rows, FINAL),
        ),
    )
    places = {lowering.moves[k][j]: (k, count + j) for j, fresh in enumerate(lowering.fresh) for k in fresh}
    return Chain(
        problem,
        steps,
        lowering.names,
        lowering.start,
        lowering.model,
        tuple(
            Input(tuple(lows), tuple(highs), flag)
            for (lows, highs), flag in zip(lowering.bounds, lowering.flags, strict=True)
        ),
        parts,
        constant,
        tuple(lowering.gates),
        lowering.schedule,
        tuple(places[name] for name in problem.variables),
    )
