"""First and second derivatives of expressions as code, or their secants over a box.

Take each operation as a constraint whose multiplier is its adjoint at z. Then the change of a weighted
sum of the roots, less its linear part, is exactly the sum over the nonlinear operations of

    adjoint * (change of a) * (change of b)                  for a product,
    adjoint * (second divided difference) * (change of a)^2   for a function,

and each change is a secant slope times the change of z. Where the box is a point, that is half the Hessian.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, TypeAlias

from kktgen.codegen.rounding.enclosures import Enclosure, enclosed, mapped
from kktgen.problem.expr import Expr, call, derivatives, nodes, partials, symbol

Tangent: TypeAlias = dict[int, Any]
"""A slope in each direction that has one."""
_HALF = Fraction(1, 2)


def _added(total: Tangent, part: Tangent, factor: Any) -> None:
    for direction, value in part.items():
        term = value * factor
        total[direction] = total[direction] + term if direction in total else term


def _taylor(name: str) -> list[Expr]:
    """A function of `t`, and its first three derivatives."""
    series = [call(name, symbol("t"))]
    while len(series) < 4:
        series += derivatives(series[-1:], "t")
    return series


class Derivation:
    """Derivatives at a point. `lower` is `plain` or `enclosed`, and `values` are of its type."""

    def __init__(
        self,
        roots: Sequence[Expr],
        entries: Sequence[str],
        values: Mapping[str, Any],
        lower: Callable[..., Any],
    ) -> None:
        self.roots, self.entries, self._lower = roots, entries, lower
        every = nodes(roots)
        self.value = dict(zip(every, lower(every, values), strict=True))
        self._moving = [node for node in every if not node.symbols.isdisjoint(entries)]
        self._partials = {node: self._partials_of(node) for node in self._moving}
        self._slopes, self._bends = self._partials, {}
        for node in self._moving:
            if node.op in ("pow", "call"):
                self._bends[node] = self._bend_of(node)

    def _partials_of(self, node: Expr) -> list[Any]:
        args = [self.value[arg] for arg in node.args]
        if node.op == "mul":
            return args[::-1]
        if node.op == "pow":
            return [args[0] ** (int(node.value) - 1) * node.value]
        if node.op == "call":
            return list(self._lower(partials(call(node.name, symbol("t"))), {"t": args[0]}))
        return {"symbol": [], "neg": [-1], "add": [1, 1], "sub": [1, -1]}[node.op]

    def _bend_of(self, node: Expr) -> Any:
        at = self.value[node.args[0]]
        if node.op == "pow":
            return at ** (int(node.value) - 2) * math.comb(int(node.value), 2)
        return self._lower(_taylor(node.name)[2:3], {"t": at})[0] * _HALF

    def _backward(
        self, seeds: dict[Expr, Tangent], slopes: Mapping[Expr, Sequence[Any]]
    ) -> dict[Expr, Tangent]:
        for node in reversed(self._moving):
            for arg, slope in zip(node.args, slopes[node], strict=True):
                if node in seeds and arg in slopes:
                    _added(seeds.setdefault(arg, {}), seeds[node], slope)
        return seeds

    def _adjoints(self, weights: Sequence[Any]) -> dict[Expr, Any]:
        seeds: dict[Expr, Tangent] = {}
        for root, weight in zip(self.roots, weights, strict=True):
            if weight:
                _added(seeds.setdefault(root, {}), {0: weight}, 1)
        return {node: seed[0] for node, seed in self._backward(seeds, self._partials).items()}

    def gradient(self, weights: Sequence[Any]) -> Tangent:
        """Of the weighted sum of the roots, by entry."""
        adjoints = self._adjoints(weights)
        return {
            i: adjoints[symbol(name)] for i, name in enumerate(self.entries) if adjoints.get(symbol(name))
        }

    def tangents(self, directions: Sequence[Tangent]) -> dict[Expr, Tangent]:
        """The slope of every node, given that of each entry."""
        tangents = {symbol(name): own for name, own in zip(self.entries, directions, strict=True)}
        for node in self._moving:
            for arg, slope in zip(node.args, self._slopes[node], strict=True):
                _added(tangents.setdefault(node, {}), tangents.get(arg, {}), slope)
        return tangents

    def remainder(self, weights: Sequence[Any], tangents: Mapping[Expr, Tangent]) -> list[Tangent]:
        """For each entry, that row of the symmetric matrix of the remainder, times each direction."""
        seeds: dict[Expr, Tangent] = {}
        for node, adjoint in self._adjoints(weights).items():
            if node in self._bends:
                _added(
                    seeds.setdefault(node.args[0], {}), tangents[node.args[0]], adjoint * self._bends[node]
                )
            elif node.op == "mul" and all(arg in self._slopes for arg in node.args):
                for a, b in (node.args, node.args[::-1]):
                    _added(seeds.setdefault(a, {}), tangents[b], adjoint * _HALF)
        rows = self._backward(seeds, self._slopes)
        return [rows.get(symbol(name), {}) for name in self.entries]


class Secants(Derivation):
    """The same with slopes and a remainder that hold for every change of the entries within given balls."""

    def __init__(
        self,
        roots: Sequence[Expr],
        entries: Sequence[str],
        values: Mapping[str, Enclosure],
        changes: Sequence[Enclosure],
    ) -> None:
        super().__init__(roots, entries, values, enclosed)
        self._slopes = dict(self._partials)
        change = {symbol(name): own for name, own in zip(entries, changes, strict=True)}
        for node in self._moving:
            if node.op == "mul" and all(arg in change for arg in node.args):
                self._slopes[node] = [self.value[arg] + change[arg] * _HALF for arg in node.args[::-1]]
            if node in self._bends:
                at, by = self.value[node.args[0]], change[node.args[0]]
                power = int(node.value)
                after, slope, self._bends[node] = _power(at, by, power) if power else _call(at, by, node.name)
                self._slopes[node], change[node] = [slope], after - self.value[node]
            elif node.args:
                pairs = zip(node.args, self._slopes[node], strict=True)
                first, *others = (change[arg] * slope for arg, slope in pairs if arg in change)
                change[node] = sum(others, first)


def _power(at: Enclosure, by: Enclosure, power: int) -> tuple[Enclosure, Enclosure, Enclosure]:
    """The power after the change, and its first and second divided differences. Squares keep them tight."""
    bend = at**0
    for j in range(power - 1, 1, -1):
        bend = bend * by + at ** (power - j) * math.comb(power, j)
    if power == 4:
        bend = (by + at * 2) ** 2 + at**2 * 2
    slope = at ** (power - 1) * power + by * bend
    if power == 3:
        slope = (by + at * Fraction(3, 2)) ** 2 + at**2 * Fraction(3, 4)
    return (at + by) ** power, slope, bend


def _call(at: Enclosure, by: Enclosure, name: str) -> tuple[Enclosure, Enclosure, Enclosure]:
    """The same for a function: by the mean value theorem, and by Taylor's series, whichever is tighter."""
    here, there = (enclosed(_taylor(name), {"t": t}) for t in (at, at + by))
    bend = mapped("meet", there[2] * _HALF, here[2] * _HALF + by * there[3] * Fraction(1, 6))
    return there[0], mapped("meet", there[1], here[1] + by * bend), bend
