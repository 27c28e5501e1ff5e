"""The ranges of `sin`, `exp` and the other functions over intervals, rounded outward."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from kktgen.offline.region.intervals import MARGIN, Floats, widened

_EXACT: dict[str, Callable[..., Floats]] = {
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "min": np.minimum,
    "max": np.maximum,
    "abs": lambda x: np.array([np.maximum(np.maximum(x[0], -x[1]), 0.0), np.maximum(-x[0], x[1])]),
}


def _meets(x: Floats, offset: float, period: float) -> Floats:
    """Whether an interval may hold `offset` plus a whole number of periods."""
    turns = (x - offset) / period
    slack = MARGIN * (np.abs(turns) + 1)
    return np.floor(turns[1] + slack[1]) >= turns[0] - slack[0]


def _wave(function: Callable[[Floats], Floats], crest: float, x: Floats) -> Floats:
    ends = function(x)
    low = np.where(_meets(x, crest + math.pi, math.tau), -1.0, ends.min(axis=0))
    return np.array([low, np.where(_meets(x, crest, math.tau), 1.0, ends.max(axis=0))])


def _angle(y: Floats, x: Floats) -> Floats:
    corners = np.array([np.arctan2(a, b) for a in y for b in x])
    cut = (x[0] <= 0) & (y[0] <= 0) & (y[1] >= 0)
    return np.array(
        [np.where(cut, -math.pi, corners.min(axis=0)), np.where(cut, math.pi, corners.max(axis=0))]
    )


_ROUNDED: dict[str, Callable[..., Floats]] = {
    "sin": lambda x: _wave(np.sin, math.pi / 2, x),
    "cos": lambda x: _wave(np.cos, 0.0, x),
    "tan": lambda x: np.where(_meets(x, math.pi / 2, math.pi), np.nan, np.tan(x)),
    "exp": np.exp,
    "log": lambda x: np.where(x[0] > 0, np.log(x), np.nan),
    "sqrt": np.sqrt,
    "tanh": np.tanh,
    "atan": np.arctan,
    "recip": lambda x: np.where((x[0] > 0) | (x[1] < 0), 1 / x[::-1], np.nan),
    "asin": np.arcsin,
    "acos": lambda x: np.arccos(x[::-1]),
    "hypot": lambda x, y: np.hypot(_EXACT["abs"](x), _EXACT["abs"](y)),
    "atan2": _angle,
}
_VALUES = {
    **dict.fromkeys(("sin", "cos", "tanh"), (-1.0, 1.0)),
    **dict.fromkeys(("exp", "sqrt", "acos", "hypot"), (0.0, math.inf)),
}


def enclose(name: str, *arguments: Floats) -> Floats:
    """The range of a function. Both ends are NaN where it has no value at some point, or an argument is."""
    with np.errstate(all="ignore"):
        ends = np.array((_EXACT | _ROUNDED)[name](*arguments), dtype=float)
        if name in _ROUNDED:
            ends = np.clip(widened(ends[:, None], np.array(True))[:, 0], *_VALUES.get(name, (None, math.inf)))
    undefined = np.isnan([ends, *np.broadcast_arrays(*arguments)]).any(axis=(0, 1))
    return np.where(undefined, np.nan, ends)
