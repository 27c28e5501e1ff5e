"""Inequalities expanded in the quantities that are not bounded yet.

Whatever is bounded goes into the coefficients, which are exact intervals.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import TypeAlias

from kktgen.offline.region.graph import IntervalGraph
from kktgen.offline.region.intervals import Floats

Span: TypeAlias = tuple[Fraction, Fraction]
Monomial: TypeAlias = tuple[int, ...]
"""Slots in rising order, each as often as its exponent."""
Row: TypeAlias = dict[Monomial, Span]
"""A polynomial that is at most zero, for some choice of the coefficients."""

NOTHING: Span = (Fraction(0), Fraction(0))
UNIT: Span = (Fraction(1), Fraction(1))

_MAX_PRODUCTS = 3000
"""Of terms in one multiplication. A larger expansion is not worth its time."""
_MAX_DEGREE = 40
_MAX_PAIRS = 400
"""Of rows combined to eliminate one variable."""


def times(a: Span, b: Span) -> Span:
    products = [x * y for x in (a[:1] if a[0] == a[1] else a) for y in (b[:1] if b[0] == b[1] else b)]
    return min(products), max(products)


def size(span: Span) -> Fraction:
    return max(-span[0], span[1])


def log(value: Fraction) -> float:
    """The natural logarithm, also of what no float can hold."""
    return math.log(value.numerator) - math.log(value.denominator)


def total(terms: Iterable[tuple[Monomial, Span]]) -> Row:
    row: Row = {}
    for monomial, (low, high) in terms:
        known = row.get(monomial)
        row[monomial] = (known[0] + low, known[1] + high) if known else (low, high)
    return {monomial: span for monomial, span in row.items() if span != NOTHING}


def scaled(row: Row, factor: Span) -> Iterator[tuple[Monomial, Span]]:
    return ((monomial, times(span, factor)) for monomial, span in row.items())


def is_nonnegative(monomial: Monomial, span: Span, bounds: Floats) -> bool:
    """Whether a term is at least zero wherever the slots are within their bounds."""
    odd = [slot for slot, exponent in Counter(monomial).items() if exponent % 2]
    if any(bounds[0, slot] < 0 < bounds[1, slot] for slot in odd):
        return False
    return span[1] <= 0 if sum(bounds[0, slot] < 0 for slot in odd) % 2 else span[0] >= 0


def _product(a: Row | None, b: Row | None) -> Row | None:
    if a is None or b is None or len(a) * len(b) > _MAX_PRODUCTS:
        return None
    if max(map(len, a), default=0) + max(map(len, b), default=0) > _MAX_DEGREE:
        return None
    return total((tuple(sorted(m + n)), times(x, y)) for m, x in a.items() for n, y in b.items())


def expand(graph: IntervalGraph, bounds: Floats, slots: Sequence[int], leaves: frozenset[int]) -> list[Row]:
    """What the bounds on `slots` say, as rows in the unbounded `leaves`. Bounded leaves are coefficients."""
    known: dict[int, Row | None] = {}
    for leaf in leaves:
        low, high = bounds[:, leaf]
        bounded = math.isfinite(low) and math.isfinite(high)
        known[leaf] = total([((), (Fraction(low), Fraction(high))) if bounded else ((leaf,), UNIT)])
    for step in graph.under(slots, leaves):
        args = [known[arg] for arg in step.args]
        parts = [arg for arg in args if arg is not None]
        value: Row | None = None
        if step.op == "mul":
            value = _product(*args)
        elif step.op == "pow":
            value = args[0]
            for _ in range(step.exponent - 1):
                value = _product(value, args[0])
        elif len(parts) == len(args):
            value = total(t for p, w in zip(parts, step.weights, strict=True) for t in scaled(p, (w, w)))
        known[step.slot] = value
    rows = []
    for slot in slots:
        for sign, end in zip((-1, 1), bounds[:, slot], strict=True):
            if (value := known[slot]) is not None and math.isfinite(end) and any(value):
                offset = -sign * Fraction(end)
                rows.append(total([*scaled(value, (Fraction(sign),) * 2), ((), (offset, offset))]))
    return rows


def projections(rows: Sequence[Row], slots: Iterable[int]) -> Iterator[Row]:
    """The new rows of a Fourier-Motzkin elimination of `slots`, one after the other.

    For a polytope this gives the bounds of linear programming. Otherwise it adds multiples of
    constraints to each other and to the cost, to cancel a variable that enters them linearly.
    """
    current = [(row, frozenset([index])) for index, row in enumerate(rows)]
    for done, slot in enumerate(slots):
        kept = []
        sides: tuple[list[tuple[Row, frozenset[int]]], ...] = ([], [])
        for row, parents in current:
            holding = [monomial for monomial in row if slot in monomial]
            if not holding:
                kept.append((row, parents))
            elif holding == [(slot,)] and row[slot,][0] * row[slot,][1] > 0:
                small, large = sorted(map(abs, row[slot,]))
                rest = dict(scaled(row, (1 / large, 1 / small)))
                del rest[slot,]
                sides[row[slot,][0] > 0].append((rest, parents))
        # Chernikov's rule: a row with more parents than this follows from the others.
        pairs = [(a, b, p | q) for a, p in sides[0] for b, q in sides[1] if len(p | q) <= done + 2]
        for a, b, parents in pairs[:_MAX_PAIRS]:
            if any(row := total([*a.items(), *b.items()])):
                kept.append((row, parents))
                yield row
        current = kept
