"""One sample of a continuous-time model, with the inputs held."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from kktgen.problem.expr import ZERO, Expr, derivatives, nodes, substitute, symbol
from kktgen.problem.limits import MAX_MAGNITUDE, MAX_OPERATIONS
from kktgen.problem.numbers import IRRATIONAL_DIGITS, rounded

_HALF, _THIRD, _SIXTH = Fraction(1, 2), Fraction(1, 3), Fraction(1, 6)
# Butcher tableaus: the weights of the earlier slopes in each further stage, then in the result.
_RUNGE_KUTTA: dict[str, list[list[Fraction | int]]] = {
    "euler": [[1]],
    "midpoint": [[_HALF], [0, 1]],
    "heun": [[1], [_HALF, _HALF]],
    "rk4": [[_HALF], [0, _HALF], [0, 0, 1], [_SIXTH, _THIRD, _THIRD, _SIXTH]],
}
_DECAYED = 1e-30
"""A mode that shrinks to this in one step is gone. Single precision could not multiply by less."""
_TAYLOR = {"taylor2": 2, "taylor3": 3, "taylor4": 4}
SCHEMES = (*_RUNGE_KUTTA, *_TAYLOR, "zoh")


class NotLinearError(Exception):
    """Says which rate is not linear in which state."""


def discretize(
    states: Sequence[str], rates: Sequence[Expr], step: Fraction, scheme: str, substeps: int = 1
) -> list[Expr]:
    """Each state after `step`. Raises OverflowError, with a cure, where that gets too large."""
    if scheme == "zoh":
        return _held(states, rates, step)
    point = one = _substep(states, rates, step / substeps, scheme)
    if len(nodes(one)) * substeps > MAX_OPERATIONS:
        raise OverflowError(f"a step takes more than {MAX_OPERATIONS:,} operations; take fewer substeps")
    for _ in range(1, substeps):
        point = substitute(one, dict(zip(states, point, strict=True)))
    return point


def _held(states: Sequence[str], rates: Sequence[Expr], step: Fraction) -> list[Expr]:
    """The exact step of x' = A*x + B*w, where the terms w hold no state."""
    from scipy.linalg import expm

    columns = [derivatives(rates, x) for x in states]
    for x, column in zip(states, columns, strict=True):
        if odd := [own for own, slope in zip(states, column, strict=True) if slope.symbols]:
            raise NotLinearError(f"the rate of {odd[0]} is not so in {x}")
    rest = substitute(rates, dict.fromkeys(states, ZERO))
    terms = list(map(symbol, states))
    for name in sorted(set().union(*(side.symbols for side in rest))):
        column = derivatives(rest, name)
        if not any(slope.symbols for slope in column) and _is_plain(rest, name):
            columns.append(column)
            terms.append(symbol(name))
            rest = substitute(rest, {name: ZERO})
    for i, side in enumerate(rest):
        columns.append([ZERO + int(i == j and side is not ZERO) for j in range(len(states))])
        terms.append(side)
    matrix = np.zeros((len(terms), len(terms)))
    matrix[: len(states)] = [
        [float(step * entry.value) for entry in row] for row in zip(*columns, strict=True)
    ]
    with np.errstate(all="ignore"):
        exact = expm(matrix)[: len(states)]
    if not (np.abs(exact) < 10.0**MAX_MAGNITUDE).all():
        raise OverflowError("the model grows too much in one step; shorten the sample_time")
    # What no chain of coefficients links is zero, whatever the rounding made of it.
    linked = np.linalg.matrix_power((matrix != 0) | np.eye(len(terms), dtype=bool), len(terms))
    exact *= linked[: len(states)] & (np.abs(exact) > _DECAYED)
    return [
        sum((rounded(c, IRRATIONAL_DIGITS) * t for c, t in zip(row, terms, strict=True)), ZERO)
        for row in exact
    ]


def _is_plain(sides: Sequence[Expr], name: str) -> bool:
    """Whether no call holds `name`. The slope of `floor` is zero, and yet it is no constant."""
    return not any(node.op == "call" and name in node.symbols for node in nodes(sides))


def _substep(states: Sequence[str], rates: Sequence[Expr], step: Fraction, scheme: str) -> list[Expr]:
    if scheme in _TAYLOR:
        return _taylor(states, rates, step, _TAYLOR[scheme])
    slopes: list[list[Expr]] = []
    point = [symbol(name) for name in states]
    for weights in _RUNGE_KUTTA[scheme]:
        slopes.append(substitute(rates, dict(zip(states, point, strict=True))))
        point = [
            symbol(name) + step * sum((w * slope[i] for w, slope in zip(weights, slopes, strict=True)), ZERO)
            for i, name in enumerate(states)
        ]
    return point


def _taylor(states: Sequence[str], rates: Sequence[Expr], step: Fraction, order: int) -> list[Expr]:
    """The Lie series. Its degree grows by addition with the order, where Runge-Kutta's multiplies."""
    term, factor = list(rates), step
    point = [symbol(name) + step * rate for name, rate in zip(states, rates, strict=True)]
    for k in range(2, order + 1):
        if len(nodes(term)) * len(states) > MAX_OPERATIONS:
            raise OverflowError(f"the series takes more than {MAX_OPERATIONS:,} operations; choose rk4")
        partials = [derivatives(term, name) for name in states]
        term = [
            sum((partial[i] * rate for partial, rate in zip(partials, rates, strict=True)), ZERO)
            for i in range(len(states))
        ]
        factor *= step / k
        point = [value + factor * change for value, change in zip(point, term, strict=True)]
    return point
