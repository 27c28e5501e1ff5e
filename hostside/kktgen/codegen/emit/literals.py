"""Numbers as float32, and as C."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from kktgen.errors import LimitError

LARGEST = float(np.finfo(np.float32).max)


def single(value: Fraction | float) -> float:
    """The nearest float32."""
    with np.errstate(over="ignore"):
        rounded = float(np.float32(float(value)))
    if not np.isfinite(rounded):
        raise LimitError(f"the number {float(value):g} is beyond single precision. Choose other units")
    return rounded


def literal(value: Fraction | float) -> str:
    """The shortest decimal that reads back as the nearest float32."""
    rounded = np.float32(single(value)) + np.float32(0)
    if abs(rounded) == LARGEST:
        return "FLT_MAX" if rounded > 0 else "-FLT_MAX"
    if rounded == 0 or 1e-4 <= abs(rounded) < 1e7:
        return np.format_float_positional(rounded, trim="0") + "f"
    return np.format_float_scientific(rounded, trim="0") + "f"


def inward(bound: Fraction | None, up: bool) -> float:
    """The nearest float32 that keeps a bound. With `up` it is a lower bound."""
    if bound is None or abs(bound) >= LARGEST:
        return -LARGEST if up else LARGEST
    near = np.float32(single(bound))
    beyond = Fraction(float(near)) < bound if up else Fraction(float(near)) > bound
    return float(np.nextafter(near, np.float32(np.inf if up else -np.inf)) if beyond else near)
