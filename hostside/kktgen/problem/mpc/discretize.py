"""One sample of a continuous-time model, by schemes that keep a polynomial a polynomial."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

from kktgen.problem.expr import ZERO, Expr, derivatives, nodes, substitute, symbol
from kktgen.problem.limits import MAX_OPERATIONS

_HALF, _THIRD, _SIXTH = Fraction(1, 2), Fraction(1, 3), Fraction(1, 6)
# Butcher tableaus: the weights of the earlier slopes in each further stage, then in the result.
_RUNGE_KUTTA: dict[str, list[list[Fraction | int]]] = {
    "euler": [[1]],
    "midpoint": [[_HALF], [0, 1]],
    "heun": [[1], [_HALF, _HALF]],
    "rk4": [[_HALF], [0, _HALF], [0, 0, 1], [_SIXTH, _THIRD, _THIRD, _SIXTH]],
}
_TAYLOR = {"taylor2": 2, "taylor3": 3, "taylor4": 4}
SCHEMES = (*_RUNGE_KUTTA, *_TAYLOR)


def discretize(states: Sequence[str], rates: Sequence[Expr], step: Fraction, scheme: str) -> list[Expr]:
    """Each state after `step`, with the inputs held. Raises OverflowError where that gets too large."""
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
            raise OverflowError(f"the series takes more than {MAX_OPERATIONS:,} operations")
        partials = [derivatives(term, name) for name in states]
        term = [
            sum((partial[i] * rate for partial, rate in zip(partials, rates, strict=True)), ZERO)
            for i in range(len(states))
        ]
        factor *= step / k
        point = [value + factor * change for value, change in zip(point, term, strict=True)]
    return point
