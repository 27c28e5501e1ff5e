"""Sizes as numbers that scale without rounding, and that do not depend on a sample's last bits."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from kktgen.results import Floats

NOISE = 1e-9
"""A sampled size this much smaller than the largest is a zero."""


def power_of_two(size: float) -> Fraction:
    """The largest one that is not above `size`."""
    return Fraction(2) ** (math.frexp(size)[1] - 1) if size > 0 else Fraction(1)


def coarse(value: float, up: bool) -> float:
    """Rounded to five bits, so that the last bits of a sample do not reach the generated text."""
    unit = float(power_of_two(abs(value))) / 16
    return (math.ceil if up else math.floor)(value / unit) * unit


def typical_of(sizes: Floats, otherwise: float = 1.0) -> float:
    """The median. Where most are zero, the median of the others, and at most `otherwise`."""
    real = sizes[sizes > NOISE * sizes.max(initial=0.0)]
    if not len(real):
        return otherwise
    return float(np.median(sizes)) if 2 * len(real) > len(sizes) else min(otherwise, float(np.median(real)))
