"""The range of any expression over boxes, calls included."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from kktgen.offline.region import intervals
from kktgen.offline.region.calls import enclose
from kktgen.offline.region.intervals import Floats
from kktgen.problem.expr import NUMPY, Expr, evaluate


@dataclass(frozen=True, slots=True)
class _Span:
    ends: Floats

    def __add__(self, other: _Span) -> _Span:
        total = self.ends + other.ends
        return _Span(intervals.widened(total, total != 0))

    def __neg__(self) -> _Span:
        return _Span(-self.ends[::-1])

    def __sub__(self, other: _Span) -> _Span:
        return self + -other

    def __mul__(self, other: _Span) -> _Span:
        undefined = np.isnan(self.ends + 0 * np.sign(other.ends))
        left, right = np.broadcast_arrays(self.ends, other.ends)
        return _Span(np.where(undefined, np.nan, intervals.multiply(left, right)))

    def __pow__(self, exponent: int) -> _Span:
        return _Span(intervals.power(self.ends, exponent))


def span(low: Fraction, high: Fraction) -> Floats:
    """One interval, in the shape that `spans` takes."""
    return np.array(intervals.outward(low, high))[:, None]


def _called(name: str, *args: _Span) -> _Span:
    return _Span(enclose(name, *np.broadcast_arrays(*(arg.ends for arg in args))))


def spans(roots: Sequence[Expr], boxes: Mapping[str, Floats]) -> list[Floats]:
    """Intervals have the shape (2, boxes) or (2, 1). That of a root with no value is the whole line."""
    values = {name: _Span(ends) for name, ends in boxes.items()}
    functions = {name: partial(_called, name) for name in NUMPY}
    with np.errstate(all="ignore"):
        results = evaluate(roots, values, lambda value: _Span(span(value, value)), functions)
    return [np.where(np.isnan(r.ends).any(axis=0), [[-np.inf], [np.inf]], r.ends) for r in results]
