"""Straight-line float operations, each with the range of its value."""

from __future__ import annotations

import math
import operator
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal, TypeAlias

Kind: TypeAlias = Literal["constant", "bound", "input", "add", "sub", "mul", "abs"]


@dataclass(frozen=True, eq=False, slots=True)
class Op:
    """A `bound` is a constant within an error bound, so any larger number may take its place."""

    kind: Kind
    args: tuple[Op, ...]
    low: float
    high: float
    value: Fraction = Fraction(0)
    name: str = ""
    """How C reads an input."""

    @property
    def largest(self) -> float:
        return max(-self.low, self.high)


class Graph:
    """Makes each operation once."""

    def __init__(self) -> None:
        self._known: dict[object, Op] = {}
        self.one = self.constant(Fraction(1))

    def _make(self, kind: Kind, args: tuple[Op, ...], low: float, high: float, **rest: Any) -> Op:
        if math.isnan(low) or math.isnan(high):
            low, high = -math.inf, math.inf
        key = (kind, *args) if args else (kind, low, high, *rest.values())
        if (known := self._known.get(key)) is None:
            known = self._known[key] = Op(kind, args, low, high, **rest)
        return known

    def constant(self, value: Fraction) -> Op:
        return self._make("constant", (), float(value), float(value), value=value)

    def bound(self, value: float) -> Op:
        value = min(max(value, 2.0**-126), 1e38) if value else value
        return self._make("bound", (), value, value, value=Fraction(value))

    def input(self, name: str, low: float, high: float) -> Op:
        return self._make("input", (), low, high, name=name)

    def add(self, a: Op, b: Op) -> Op:
        return self._known.get(("add", b, a)) or self._make("add", (a, b), a.low + b.low, a.high + b.high)

    def sub(self, a: Op, b: Op) -> Op:
        return self._make("sub", (a, b), a.low - b.high, a.high - b.low)

    def mul(self, a: Op, b: Op) -> Op:
        if a is self.one or b is self.one:
            return b if a is self.one else a
        ends = [x * y if x and y else 0.0 for x in (a.low, a.high) for y in (b.low, b.high)]
        low = max(0.0, min(ends)) if a is b else min(ends)
        return self._known.get(("mul", b, a)) or self._make("mul", (a, b), low, max(ends))

    def abs(self, a: Op) -> Op:
        """Ranges do not allow for rounding, so only the form of an operation shows that it is positive."""
        return a if _never_negative(a) else self._make("abs", (a,), 0.0, a.largest)


def _never_negative(op: Op, depth: int = 4) -> bool:
    if op.kind in ("constant", "bound", "abs"):
        return op.low >= 0
    if op.kind == "mul" and op.args[0] is op.args[1]:
        return True
    return op.kind in ("add", "mul") and depth > 0 and all(_never_negative(a, depth - 1) for a in op.args)


def ordered(roots: Iterable[Op], done: Container[Op] = ()) -> list[Op]:
    """Every operation under `roots` that is not yet done, once, each after its arguments."""
    order: dict[Op, None] = {}
    stack = [(root, False) for root in roots][::-1]
    while stack:
        op, ready = stack.pop()
        if ready:
            order[op] = None
        elif op not in order and op not in done:
            stack.append((op, True))
            stack.extend((arg, False) for arg in reversed(op.args))
    return list(order)


def run(roots: Iterable[Op], values: dict[Op, Any], inputs: Mapping[str, Any]) -> None:
    """Add the float64 values of what is missing to `values`."""
    for op in ordered(roots, values):
        if op.args:
            values[op] = getattr(operator, op.kind)(*(values[arg] for arg in op.args))
        else:
            values[op] = inputs[op.name] if op.kind == "input" else op.low
