"""Forward-backward interval propagation on expressions as they were written."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from kktgen.offline.region import intervals
from kktgen.offline.region.intervals import Floats
from kktgen.problem.expr import Expr, derivatives, nodes

ONE = 0
"""The slot of the constant 1. The symbols follow it."""


@dataclass(frozen=True)
class IntervalStep:
    """How one slot follows from earlier ones."""

    slot: int
    op: Literal["sum", "mul", "pow"]
    args: list[int]
    weights: list[Fraction] = field(default_factory=list)
    exponent: int = 1

    @cached_property
    def _balance(self) -> tuple[list[int], Floats, Floats, float]:
        """A sum as terms that add up to zero: their slots, weights, inverse weights and margin."""
        weights = [*self.weights, Fraction(-1)]
        direct, inverse = (
            np.array([intervals.outward(w, w) for w in row]).T[:, :, None]
            for row in (weights, [-1 / w for w in weights])
        )
        # Terms widened by this much can be added up in any order with no further care.
        return [*self.args, self.slot], direct, inverse, intervals.MARGIN + len(weights) * 2.0**-51

    def forward(self, state: Floats) -> None:
        if self.op == "sum":
            _, weights, _, margin = self._balance
            value = intervals.multiply(state[:, self.args], weights[:, :-1], margin).sum(axis=1)
        elif self.op == "mul":
            value = intervals.multiply(state[:, self.args[0]], state[:, self.args[1]])
        else:
            value = intervals.power(state[:, self.args[0]], self.exponent)
        intervals.narrow(state[:, self.slot], value)

    def backward(self, state: Floats) -> None:
        if self.op == "pow":
            base = state[:, self.args[0]]
            intervals.narrow(base, intervals.root(state[:, self.slot], self.exponent, base))
            return
        args = state[:, self.args]
        if self.op == "mul":
            intervals.narrow(args, intervals.divide(state[:, self.slot, None], args[:, ::-1]))
        else:
            slots, weights, inverse, margin = self._balance
            terms = intervals.multiply(state[:, slots], weights, margin)
            others = terms[:, :0:-1].cumsum(axis=1)[:, ::-1]
            others[:, 1:] += terms[:, :-2].cumsum(axis=1)
            intervals.narrow(args, intervals.multiply(others, inverse[:, :-1]))
        state[:, self.args] = args


class IntervalGraph:
    """Expressions as numbered slots, with each run of additions and scalings merged into one sum.

    A state holds an interval for each slot in each of several cells: its shape is (2, slots, cells).
    """

    def __init__(self, names: Sequence[str], roots: Sequence[Expr]) -> None:
        self.symbols = slice(1, 1 + len(names))
        self.steps: list[IntervalStep] = []
        self._symbol_slots = {name: 1 + index for index, name in enumerate(names)}
        self._slots: dict[Expr, int] = {}
        self._sums: dict[Expr, dict[int, Fraction]] = {}
        order = nodes(roots)
        uses = Counter([*roots, *(arg for node in order for arg in node.args)])
        for node in order:
            self._sums[node] = self._as_sum(node)
            if uses[node] > 1 and len(self._sums[node]) > 1:
                # A shared sum, such as a predicted state, keeps the bounds that each user puts on it.
                self._sums[node] = {self._slot(node): Fraction(1)}
        self.roots = [self._slot(root) for root in roots]
        self.size = self.symbols.stop + len(self.steps)

    def _as_sum(self, node: Expr) -> dict[int, Fraction]:
        if node.op == "number":
            return {ONE: node.value} if node.value else {}
        if node.op == "symbol":
            return {self._symbol_slots[node.name]: Fraction(1)}
        first, last = node.args[0], node.args[-1]
        if node.op in ("add", "sub"):
            total = dict(self._sums[first])
            for slot, weight in self._sums[last].items():
                total[slot] = total.get(slot, 0) + (weight if node.op == "add" else -weight)
            return {slot: weight for slot, weight in total.items() if weight}
        if node.op == "neg":
            return {slot: -weight for slot, weight in self._sums[first].items()}
        for factor, rest in ((first, last), (last, first)):
            if factor.op == "number":
                return {slot: factor.value * weight for slot, weight in self._sums[rest].items()}
        (a, a_weight), (b, b_weight) = self._factor(first), self._factor(last)
        if node.op == "pow":
            return {self._add("pow", [a], exponent=int(node.value)): a_weight ** int(node.value)}
        product = self._add("pow", [a], exponent=2) if a == b else self._add("mul", [a, b])
        return {product: a_weight * b_weight}

    def _factor(self, node: Expr) -> tuple[int, Fraction]:
        terms = self._sums[node]
        return next(iter(terms.items())) if len(terms) == 1 else (self._slot(node), Fraction(1))

    def _slot(self, node: Expr) -> int:
        if node not in self._slots:
            terms = self._sums[node]
            plain = list(terms.values()) == [1]
            self._slots[node] = next(iter(terms)) if plain else self._add("sum", [*terms], [*terms.values()])
        return self._slots[node]

    def _add(
        self,
        op: Literal["sum", "mul", "pow"],
        args: list[int],
        weights: Iterable[Fraction] = (),
        exponent: int = 1,
    ) -> int:
        self.steps.append(
            IntervalStep(self.symbols.stop + len(self.steps), op, args, list(weights), exponent)
        )
        return self.steps[-1].slot

    def under(self, slots: Iterable[int], stop_at: frozenset[int] = frozenset()) -> list[IntervalStep]:
        """The steps that these slots depend on, in order."""
        needed, steps = set(slots), []
        for step in reversed(self.steps):
            if step.slot in needed and step.slot not in stop_at:
                needed.update(step.args)
                steps.append(step)
        return steps[::-1]

    def state(self, cells: Floats) -> Floats:
        """A state that knows only the symbols. `cells` has shape (2, symbols, cells)."""
        state = np.empty((2, self.size, cells.shape[2]))
        state[0], state[1] = -np.inf, np.inf
        state[:, ONE], state[:, self.symbols] = 1.0, cells
        return state

    def values(self, cells: Floats) -> Floats:
        """The range of each root over each cell."""
        state = self.state(cells)
        with np.errstate(all="ignore"):
            for step in self.steps:
                step.forward(state)
        return state[:, self.roots]


class CentredForm:
    """The range of an expression by the mean value theorem, which is the tighter one on small cells."""

    def __init__(self, names: Sequence[str], root: Expr) -> None:
        self._value = IntervalGraph(names, [root])
        self._slopes = IntervalGraph(names, [derivatives([root], name)[0] for name in names])

    def values(self, cells: Floats) -> Floats:
        with np.errstate(all="ignore"):
            centres = cells.mean(axis=0, keepdims=True).repeat(2, axis=0)
            terms = intervals.multiply(self._slopes.values(cells), cells - centres)
            at_centres = self._value.values(centres)
            terms = np.concatenate([terms, intervals.widened(at_centres, at_centres != 0)], axis=1)
            return np.asarray(terms.sum(axis=1))


def propagate(steps: Sequence[IntervalStep], state: Floats) -> NDArray[np.bool_]:
    """Narrow `state` by one pass each way, and say which cells may still hold a point."""
    with np.errstate(all="ignore"):
        for step in steps:
            step.forward(state)
        for step in reversed(steps):
            step.backward(state)
    return np.asarray((state[0] <= state[1]).all(axis=0))
