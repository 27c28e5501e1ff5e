"""The polynomial nearest to a function of one argument over a range, with short exact coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kktgen.problem.numbers import IRRATIONAL_DIGITS, rounded

_FIT_POINTS = 401
_CHECK_POINTS = 4001
_ITERATIONS = 200
"""Lawson's iteration is then within about 1% of the least possible error."""
_ROUNDING_SHARE = 0.02
"""Rounding all the coefficients may add this share to the error. Short numbers keep exact algebra quick."""
_NOISE = 1e-9
"""An error below this share of the function's size is none in single precision."""
_POLE_GROWTH = 10
"""Between neighbouring check points, only a pole makes the error grow by this factor."""


class UnfitError(ArithmeticError):
    """The function has no finite value at or beside `args[0]`."""


@dataclass(frozen=True)
class Approximation:
    """The sum of `coefficients[k] * (x - centre)^k`."""

    centre: Fraction
    coefficients: tuple[Fraction, ...]
    error: float
    """The largest found by sampling the range, and then the surroundings of the worst sample."""
    size: float
    """The function's largest magnitude over the range."""
    relative_error: float | None
    """The largest error as a share of the function's value at the same point. None if it has a zero."""


def approximate(
    function: Callable[[float], float], low: Fraction, high: Fraction, degree: int, exact_at: Fraction | None
) -> Approximation:
    """Minimize the largest error. At `exact_at` there is none, so an equilibrium stays where it is."""

    def sample(points: NDArray[np.float64]) -> NDArray[np.float64]:
        values = np.array([function(x) for x in points.tolist()])
        if not np.isfinite(values).all():
            raise UnfitError(points[np.argmin(np.isfinite(values))])
        return values

    middle, radius = (low + high) / 2, (high - low) / 2
    centre = _multiple(float(middle), float(radius) / 10) if exact_at is None else exact_at
    reach = float(max(high - centre, centre - low))
    offset = 0.0 if exact_at is None else float(sample(np.array([float(exact_at)]))[0])
    nodes = float(middle) + float(radius) * np.sin(np.linspace(-np.pi / 2, np.pi / 2, _FIT_POINTS))
    nodes = np.clip(nodes, float(low), float(high))
    values = sample(nodes)
    powers = np.arange(exact_at is not None, degree + 1)
    noise = _NOISE * (float(np.abs(values).max()) or 1.0)
    basis = ((nodes - float(centre)) / reach)[:, None] ** powers
    solution, least = _lawson(basis, values - offset, noise)

    allowance = _ROUNDING_SHARE * max(least, noise) / len(powers)
    coefficients = [] if exact_at is None else [rounded(offset, IRRATIONAL_DIGITS) * (abs(offset) > noise)]
    for k, value in zip(powers.tolist(), solution.tolist(), strict=True):
        coefficients.append(_multiple(value / reach**k, 2 * allowance / reach**k))

    points, peaks, shares = np.linspace(float(low), float(high), _CHECK_POINTS), [], []
    has_zero = values.min() <= noise and values.max() >= -noise
    for _ in range(5):
        fitted = np.polyval([float(c) for c in reversed(coefficients)], points - float(centre))
        errors = np.abs(fitted - (true := sample(points)))
        shares.append(float((errors / np.maximum(np.abs(true), noise)).max()))
        worst = int(np.argmax(errors))
        peaks.append(float(errors[worst]))
        points = np.linspace(points[max(worst - 1, 0)], points[min(worst + 1, len(points) - 1)], 101)
    if max(peaks) > _POLE_GROWTH * max(peaks[0], noise) or least > _POLE_GROWTH * max(peaks[0], noise):
        raise UnfitError(points[50])
    size = float(np.abs(values).max())
    return Approximation(centre, tuple(coefficients), max(peaks), size, None if has_zero else max(shares))


def _lawson(
    basis: NDArray[np.float64], values: NDArray[np.float64], noise: float
) -> tuple[NDArray[np.float64], float]:
    """Least squares, weighted again and again by its own errors, tends to the least largest error."""
    weights = np.ones(len(values))
    best: tuple[NDArray[Any], float] = np.zeros(basis.shape[1]), math.inf
    for _ in range(_ITERATIONS):
        root = np.sqrt(weights)
        solution = np.linalg.lstsq(basis * root[:, None], values * root, rcond=None)[0]
        errors = np.abs(basis @ solution - values)
        best = min(best, (solution, float(errors.max())), key=lambda pair: pair[1])
        weights = weights * errors
        if best[1] <= noise or not weights.any():
            break
        weights /= weights.max()
    return best


def _multiple(value: float, step: float) -> Fraction:
    """`value` as a multiple of the largest power of ten within `step`."""
    unit = Fraction(10) ** math.floor(math.log10(step))
    return round(Fraction(value) / unit) * unit
