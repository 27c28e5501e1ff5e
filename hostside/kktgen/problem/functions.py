"""Every function that a problem may name, in terms of the few that an expression can call."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial

from kktgen.problem.expr import ONE, SMOOTH, STEPPED, Expr, call, number
from kktgen.problem.numbers import IRRATIONAL_DIGITS, rounded

_HALF = Fraction(1, 2)
PI = number(rounded(math.pi, IRRATIONAL_DIGITS))
_exp, _log, _sqrt, _recip = (partial(call, name) for name in ("exp", "log", "sqrt", "recip"))


def _cosh(x: Expr) -> Expr:
    return _HALF * (_exp(x) + _exp(-x))


def _angle(sine: Expr, cosine: Expr, radius: Expr) -> Expr:
    """By the half angle, which has a value everywhere but at 180 degrees."""
    return 2 * call("atan", sine * _recip(radius + cosine))


def _asin(x: Expr) -> Expr:
    return _angle(x, _sqrt((1 - x) * (1 + x)), ONE)


def _hypot(x: Expr, y: Expr) -> Expr:
    return _sqrt(x**2 + y**2)


OF_ANYTHING: dict[str, Callable[..., Expr]] = {
    **{name: partial(call, name) for name in SMOOTH},
    "ln": _log,
    "log2": lambda x: _recip(_log(number(2))) * _log(x),
    "log10": lambda x: _recip(_log(number(10))) * _log(x),
    "sinh": lambda x: call("tanh", x) * _cosh(x),  # A difference of exponentials would cancel near zero.
    "cosh": _cosh,
    "asin": _asin,
    "acos": lambda x: _HALF * PI - _asin(x),
    "asinh": lambda x: _log(x + _sqrt(x**2 + 1)),
    "acosh": lambda x: _log(x + _sqrt((x - 1) * (x + 1))),
    "atanh": lambda x: _HALF * _log((1 + x) * _recip(1 - x)),
    "hypot": _hypot,
    "atan2": lambda y, x: _angle(y, x, _hypot(x, y)),
}
OF_LISTED: dict[str, Callable[..., Expr]] = {
    **OF_ANYTHING,
    **{name: partial(call, name) for name in ("abs", "min", "max")},
    "clip": lambda x, low, high: call("min", call("max", x, low), high),
}
"""A search needs no slopes, so kinks do not trouble it. Rounding would decide the side of a jump."""
OF_PARAMETERS: dict[str, Callable[..., Expr]] = {
    **OF_LISTED,
    **{name: partial(call, name) for name in STEPPED},
}


def power(base: Expr, exponent: Expr) -> Expr:
    """Unless the exponent is whole, the base must not be negative."""
    if exponent.symbols or exponent.value.denominator not in (1, 2, 4):
        return _exp(exponent * _log(base))
    if exponent.value < 0:
        return _recip(power(base, -exponent))
    whole, part = divmod(exponent.value, 1)
    return base**whole * (power(_sqrt(base), number(2 * part)) if part else ONE)
