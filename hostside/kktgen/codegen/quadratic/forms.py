"""A problem as linear nodes and a quadratic cost in them, step by step and in exact numbers.

A key is a node's index, or `~g` for the g-th given value: 1, a parameter, or a term in the parameters.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import TypeAlias

from kktgen.problem import Problem
from kktgen.problem.expr import ONE, Expr, nodes, substitute, symbol
from kktgen.problem.stages import Stages

UNIT = ~0
"""The key of the given value 1."""

Linear: TypeAlias = dict[int, Fraction]
_Form: TypeAlias = dict[tuple[int, ...], Fraction]
"""By sorted tuples of at most two keys, none of which is UNIT."""


class NotQuadraticError(Exception):
    """The problem is no convex quadratic program with constant matrices."""


@dataclass
class Node:
    name: str
    terms: Linear | None = None
    """None for a variable."""
    low: Fraction | None = None
    high: Fraction | None = None
    successor: int | None = None
    """The node that has the same limits one step later."""
    lasting: bool = False
    """It has a hard limit on the states alone, which a closed loop will meet again with fewer moves left."""


@dataclass
class NodeProgram:
    """Every node follows its terms."""

    given: list[Expr]
    nodes: list[Node] = field(default_factory=list)
    variables: dict[str, int] = field(default_factory=dict)
    cost: dict[tuple[int, int], Fraction] = field(default_factory=dict)
    """The weight of each product of two keys, the smaller one first."""
    gates: dict[tuple[Expr, bool], str] = field(default_factory=dict)
    """The constraints on the parameters alone, with whether each is an equality, and their names."""


def _add(total: _Form, part: _Form, weight: Fraction | int = 1) -> _Form:
    for keys, value in part.items():
        if new := total.get(keys, 0) + weight * value:
            total[keys] = new
        else:
            total.pop(keys, None)
    return total


class _Reader:
    def __init__(self, problem: Problem) -> None:
        self.program = NodeProgram([ONE, *map(symbol, problem.parameter_names)])
        self._given = {expr: ~index for index, expr in enumerate(self.program.given)}
        self._parameters = frozenset(problem.parameter_names)
        self._keys = {name: self._given[symbol(name)] for name in self._parameters}
        self._rows: dict[frozenset[tuple[int, Fraction]], int] = {}

    def _term(self, expr: Expr) -> int:
        if expr not in self._given:
            self._given[expr] = ~len(self.program.given)
            self.program.given.append(expr)
        return self._given[expr]

    def _merged(self, keys: Sequence[int]) -> tuple[int, ...]:
        """With one term in place of the given values in it."""
        given = [self.program.given[~key] for key in keys if key < 0]
        while len(given) > 1:
            given[-2:] = [given[-2] * given[-1]]
        return (*map(self._term, given), *(key for key in keys if key >= 0))

    def _factor(self, expr: Expr, form: _Form) -> _Form:
        """The same with no product of given values."""
        if not any(len(keys) == 2 and keys[1] < 0 for keys in form):
            return form
        if expr.symbols <= self._parameters:
            return {(self._term(expr),): Fraction(1)}
        plain: _Form = {}
        for keys, value in form.items():
            _add(plain, {self._merged(keys): value})
        return plain

    def _product(self, expr: Expr, factors: Sequence[Expr], left: _Form, right: _Form) -> _Form:
        for number, other in ((left, right), (right, left)):
            if number.keys() <= {()}:
                return _add({}, other, number.get((), 0))
        if expr.symbols <= self._parameters and max(map(len, [*left, *right])) > 1:
            return {(self._term(expr),): Fraction(1)}
        product: _Form = {}
        left, right = self._factor(factors[0], left), self._factor(factors[1], right)
        for first, a in left.items():
            for second, b in right.items():
                keys = tuple(sorted(first + second))
                if len(keys) > 2 and len(keys := self._merged(keys)) > 2:
                    raise NotQuadraticError
                _add(product, {keys: a * b})
        return product

    def forms(self, roots: Sequence[Expr]) -> list[_Form]:
        order = nodes(roots)
        uses = Counter([*roots, *(arg for node in order for arg in node.args)])
        known: dict[Expr, _Form] = {}

        def taken(node: Expr) -> _Form:
            """The last user may change it, so a long sum is never copied."""
            uses[node] -= 1
            return dict(known[node]) if uses[node] else known.pop(node)

        for node in order:
            args = list(map(taken, node.args))
            if node.op == "number":
                known[node] = {(): node.value} if node.value else {}
            elif node.op == "symbol":
                known[node] = {(self._keys[node.name],): Fraction(1)}
            elif node.op in ("add", "sub"):
                known[node] = _add(args[0], args[1], 1 if node.op == "add" else -1)
            elif node.op == "neg":
                known[node] = _add({}, args[0], -1)
            elif node.op == "mul":
                known[node] = self._product(node, node.args, *args)
            elif node.op == "pow" and node.value == 2:
                known[node] = self._product(node, 2 * node.args, args[0], args[0])
            elif node.symbols <= self._parameters:
                known[node] = {(self._term(node),): Fraction(1)}
            else:
                raise NotQuadraticError
        return list(map(taken, roots))

    def _linear(self, expr: Expr, form: _Form) -> Linear:
        form = self._factor(expr, form)
        if any(len(keys) > 1 for keys in form):
            raise NotQuadraticError
        return {keys[0] if keys else UNIT: value for keys, value in form.items()}

    def _node(self, name: str, terms: Linear | None) -> int:
        self.program.nodes.append(Node(name, terms))
        return len(self.program.nodes) - 1

    def variable(self, name: str) -> Expr:
        if name not in self.program.variables:
            self._keys[name] = self.program.variables[name] = self._node(name, None)
        return symbol(name)

    def states(self, names: Sequence[str], exprs: Sequence[Expr]) -> list[Expr]:
        """A symbol for each state that gets a node. One that no variable moves stays an expression."""
        states = []
        for name, expr, form in zip(names, exprs, self.forms(exprs), strict=True):
            if expr.op != "symbol" and not expr.symbols <= self._parameters:
                self._keys[f" {name}"] = self._node(name, self._linear(expr, form))
                expr = symbol(f" {name}")  # which is no name of the user's
            states.append(expr)
        return states

    def pay(self, expr: Expr) -> None:
        for keys, value in self.forms([expr])[0].items():
            first, second = sorted((*keys, UNIT, UNIT)[:2])
            self.program.cost[first, second] = self.program.cost.get((first, second), 0) + value

    def limit(self, name: str, expr: Expr, equality: bool) -> int | None:
        """Imposes a constraint, and returns the node that it limits."""
        if expr.symbols <= self._parameters:
            self.program.gates.setdefault((expr, equality), name)
            return None
        terms = self._linear(expr, self.forms([expr])[0])
        if max(terms, default=UNIT) < 0:
            rest = sum((self.program.given[~key] * value for key, value in terms.items()), 0 * ONE)
            return self.limit(name, rest, equality)
        offset, slope = terms.pop(UNIT, 0), terms[max(terms)]
        terms = {key: value / slope for key, value in terms.items()}
        if len(terms) > 1 and frozenset(terms.items()) not in self._rows:
            self._rows[frozenset(terms.items())] = self._node(name, terms)
        index = self._rows[frozenset(terms.items())] if len(terms) > 1 else max(terms)
        node, edge = self.program.nodes[index], -offset / slope
        if slope > 0 or equality:
            node.high = edge if node.high is None else min(node.high, edge)
        if slope < 0 or equality:
            node.low = edge if node.low is None else max(node.low, edge)
        if node.low is not None and node.high is not None and node.low > node.high:
            self.program.gates.setdefault((ONE, False), name)
        return index

    def _follow(self, earlier: int | None, later: int | None) -> None:
        if earlier is not None and later is not None and self.program.nodes[earlier].successor is None:
            self.program.nodes[earlier].successor = later

    def _mark(self, index: int | None, rule: Expr, stages: Stages) -> None:
        if index is not None and not rule.symbols & {*stages.inputs, *stages.shared}:
            self.program.nodes[index].lasting = True

    def step_through(self, stages: Stages) -> None:
        for name in stages.shared:
            self.variable(name)
        state: Sequence[Expr] = stages.start
        limited: dict[object, int | None] = {}

        def values_at(k: int) -> dict[str, Expr]:
            scheduled: Mapping[str, Expr] = {name: steps[k] for name, steps in stages.schedule.items()}
            return {**dict(zip(stages.states, state, strict=True)), **scheduled}

        for k, moves in enumerate(stages.moves):
            values = values_at(k) | dict(zip(stages.inputs, map(self.variable, moves), strict=True))
            state = self.states(
                [f"{x} at step {k + 1}" for x in stages.states], substitute(stages.next, values)
            )
            values |= {f"next({x})": value for x, value in zip(stages.states, state, strict=True)}
            rows = [row for row in stages.rows if k in row.steps]
            cost, *sides = substitute([stages.cost, *(row.expr for row in rows)], values)
            self.pay(cost)
            here: dict[object, int | None] = {
                u: self._keys[move] for u, move in zip(stages.inputs, moves, strict=True)
            }
            for row, side in zip(rows, sides, strict=True):
                here[row] = index = self.limit(f"{row.name} at step {k}", side, row.equality)
                self._mark(index, row.expr, stages)
            for what, index in here.items():
                self._follow(limited.get(what), index)
            limited = here
        rows = [row for row in stages.end_rows if row.steps]
        cost, *sides = substitute([stages.end_cost, *(row.expr for row in rows)], values_at(stages.horizon))
        self.pay(cost)
        for row, side in zip(rows, sides, strict=True):
            self._mark(self.limit(row.name, side, row.equality), row.expr, stages)


def _without_idle_terms(program: NodeProgram, kept: int) -> NodeProgram:
    """The first `kept` given values stay. Of the others, many were only parts of larger terms."""
    used = {key for keys, value in program.cost.items() if value for key in keys}
    used.update(key for node in program.nodes for key in node.terms or ())
    order = [g for g in range(len(program.given)) if g < kept or ~g in used]
    new = {~old: ~g for g, old in enumerate(order)}
    for node in program.nodes:
        node.terms = node.terms and {new.get(key, key): value for key, value in node.terms.items()}
    program.cost = {(new.get(a, a), new.get(b, b)): value for (a, b), value in program.cost.items() if value}
    program.given = [program.given[g] for g in order]
    return program


def node_program(problem: Problem) -> NodeProgram:
    """Raises NotQuadraticError unless the matrices are constant. It does not test convexity."""
    reader = _Reader(problem)
    if problem.stages:
        reader.step_through(problem.stages)
    for name in problem.variables:
        reader.variable(name)
    if not problem.stages:
        reader.pay(problem.cost)
        for row in problem.constraints:
            reader.limit(row.name, row.expr, row.equality)
    reader.program.variables = {name: reader.program.variables[name] for name in problem.variables}
    return _without_idle_terms(reader.program, 1 + len(problem.parameters))
