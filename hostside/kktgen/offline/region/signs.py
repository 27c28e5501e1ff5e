"""Prove the sign of a polynomial over a box, or of its slope at its roots, by Bernstein coefficients.

On a cell a polynomial is a weighted mean of its Bernstein coefficients. They are computed afresh for
each cell, so that the rounding error is in proportion to the terms there and not to the largest anywhere.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
from flint import fmpq, fmpq_mpoly
from numpy.typing import NDArray

from kktgen.offline.region.intervals import MARGIN, Floats, bisected

Ranges = Mapping[str, tuple[float, float]]

DEFAULT_BUDGET = 2_000_000
"""Bernstein coefficients that one proof may compute: about a tenth of a second's worth."""

_MAX_DEGREE = 200
"""Of all generators' degrees together: within it, MARGIN covers the rounding of a coefficient."""
_MAX_ROUNDS = 120
_UNDERFLOW = 1e-200
_SAMPLES = 48
_GRID = np.sinh(np.linspace(-6, 6, 49)) / np.sinh(6)
"""Denser toward zero, where the roots of a loosely bounded variable gather."""


def sign_over(poly: fmpq_mpoly, ranges: Ranges, budget: int = DEFAULT_BUDGET) -> int:
    """+1 or -1 if `poly` is proved to have that strict sign on the whole box, else 0."""
    if (scaled := _scaled(poly, ranges, None, budget)) is None:
        return 0
    tensor, box = scaled
    values = _sample(tensor, box)
    sign = 1 if (values > 0).all() else -1 if (values < 0).all() else 0
    return sign if sign and _prove([sign * tensor], box, budget) else 0


def has_one_sign_at_roots(poly: fmpq_mpoly, name: str, ranges: Ranges, budget: int = DEFAULT_BUDGET) -> int:
    """+1 or -1 if the derivative in `name` is proved to have that strict sign at every root in the box.

    There is then at most one root in `name` for each value of the others. Without a proof it is 0.
    If the box holds no root at all, either sign is right.
    """
    if ranges[name][0] == ranges[name][1]:  # a box of no width would hide the slope
        ranges = {**ranges, name: (ranges[name][0], math.nextafter(ranges[name][1], math.inf))}
    if (scaled := _scaled(poly, ranges, name, budget)) is None:
        return 0
    tensor, box = scaled
    values = _sample(tensor, box)
    rises = ((values[:, :-1] < 0) & (values[:, 1:] >= 0)).any()
    falls = ((values[:, :-1] > 0) & (values[:, 1:] <= 0)).any()
    slope = np.zeros_like(tensor)
    slope[:-1] = (tensor[1:].T * np.arange(1, len(tensor))).T
    signs = [sign for sign, refuted in ((1, falls), (-1, rises)) if not refuted]
    return next((s for s in signs if _prove([s * slope, s * tensor], box, budget // len(signs))), 0)


def has_no_point(
    nonnegative: Sequence[fmpq_mpoly],
    zero: Sequence[fmpq_mpoly],
    ranges: Ranges,
    budget: int = DEFAULT_BUDGET,
) -> bool:
    """Whether it is proved that no point of the box meets all these conditions."""
    polys = [*nonnegative, *zero, *(-poly for poly in zero)]
    if not (polys := [poly for poly in polys if not poly.is_zero()]):
        return False
    degrees = np.max([[int(degree) for degree in poly.degrees()] for poly in polys], axis=0).tolist()
    if None in (scaled := [_scaled(poly, ranges, None, budget // len(polys), degrees) for poly in polys]):
        return False
    tensors, boxes = zip(*filter(None, scaled), strict=True)
    stack, cells = np.array(tensors), boxes[0][:, :, None]
    for _ in range(_MAX_ROUNDS):
        budget -= cells.shape[2] * (stack.size + 50)
        if budget < 0:
            break
        coefficients, error = _bernstein(stack, cells)
        settled = (coefficients.reshape(*error.shape, -1).max(axis=2) < -error).any(axis=1)
        if settled.all():
            return True
        cells = bisected(cells[:, :, ~settled], _steepest(coefficients[~settled]))
    return False


def _scaled(
    poly: fmpq_mpoly, ranges: Ranges, first: str | None, budget: int, degrees: Sequence[int] = ()
) -> tuple[Floats, Floats] | None:
    """The dense coefficients and the box, after an exact change of units that fits it into [-1, 1]."""
    if poly.is_zero():
        return None
    ring = poly.context()
    names, degrees = ring.names(), degrees or [int(degree) for degree in poly.degrees()]
    axes = [axis for axis, name in enumerate(names) if degrees[axis] or name == first]
    axes.sort(key=lambda axis: names[axis] != first)
    shape = [degrees[axis] + 1 for axis in axes]
    if math.prod(shape) > budget or sum(degrees) > _MAX_DEGREE:
        return None
    if not axes:
        return np.array([1.0 if poly.leading_coefficient() > 0 else -1.0]), np.array([[0.0], [1.0]])
    images, box = list(ring.gens()), []
    for axis in axes:
        low, high = map(float, ranges[names[axis]])
        if not math.isfinite(high - low) or low > high:
            return None
        origin = min(max(low, 0.0), high)
        ends = [fmpq(*end.as_integer_ratio()) - fmpq(*origin.as_integer_ratio()) for end in (low, high)]
        unit = max(-ends[0], ends[1])
        images[axis] = fmpq(*origin.as_integer_ratio()) + unit * images[axis]
        box.append([_away(end / unit) if end else 0.0 for end in ends])
    moved = poly.compose(*images)
    if moved.is_zero():
        return None
    coefficients = moved.coeffs()
    largest = max(map(abs, coefficients))
    tensor = np.zeros(shape)
    index = np.array([[int(monomial[axis]) for axis in axes] for monomial in moved.monoms()])
    tensor[tuple(index.T)] = [_float(coefficient / largest) for coefficient in coefficients]
    return tensor, np.array(box).T


def _float(value: fmpq) -> float:
    return int(value.p) / int(value.q)


def _away(value: fmpq) -> float:
    """The next float away from zero."""
    return math.nextafter(_float(value), math.inf if value > 0 else -math.inf)


def _sample(tensor: Floats, box: Floats) -> Floats:
    """Values on a grid along the first axis, for several points of the others, ends and zeros among them."""
    random = np.random.default_rng(0)
    values = tensor[None]
    for low, high in box.T[:0:-1]:
        points = np.clip(random.uniform(low - (high - low) / 4, high + (high - low) / 4, _SAMPLES), low, high)
        points[random.random(_SAMPLES) < 0.15] = 0.0
        powers = np.vander(points, values.shape[-1], increasing=True)
        values = (values.reshape(len(values), -1, values.shape[-1]) @ powers[:, :, None]).reshape(
            _SAMPLES, *values.shape[1:-1]
        )
    low, high = box[:, 0]
    grid = np.union1d(np.where(_GRID < 0, -low, high) * _GRID, np.linspace(low, high, 33))
    return np.asarray(values @ np.vander(grid, len(tensor), increasing=True).T)


def _prove(tensors: Sequence[Floats], box: Floats, budget: int) -> bool:
    """Whether the first polynomial is positive wherever the second, if there is one, is zero."""
    stack, cells = np.array(tensors), box[:, :, None]
    ends = (slice(None), slice(None), *(slice(None, None, max(n - 1, 1)) for n in stack.shape[1:]))
    for _ in range(_MAX_ROUNDS):
        budget -= cells.shape[2] * (stack.size + 50)
        if budget < 0:
            break
        coefficients, error = _bernstein(stack, cells)
        flat = coefficients.reshape(*error.shape, -1)
        corners = coefficients[ends]
        if len(stack) == 1:
            refuted, settled = (corners <= 0).any(), flat[:, 0].min(axis=1) > error[:, 0]
        else:
            refuted, settled = (
                ((corners[:, 1, 0] > 0) & (corners[:, 1, -1] < 0)).any(),
                _separated(flat, error),
            )
        if settled.all():
            return True
        if refuted:
            break
        cells = bisected(cells[:, :, ~settled], _steepest(coefficients[~settled]))
    return False


def _separated(flat: Floats, error: Floats) -> NDArray[np.bool_]:
    """For each cell, whether p has no root, or q + k*p is positive for some number k."""
    q, p = flat[:, 0] - error[:, :1], flat[:, 1]
    with np.errstate(all="ignore"):
        ratio = -q / p
        least = ratio.max(axis=1, where=p > 0, initial=-1e100)
        most = ratio.min(axis=1, where=p < 0, initial=1e100)
        k = np.where((least < 0) & (most > 0), 0.0, least / 2 + most / 2)
        positive = (q + k[:, None] * p).min(axis=1) > np.abs(k) * error[:, 1]
    return np.asarray(positive | (p.min(axis=1) > error[:, 1]) | (p.max(axis=1) < -error[:, 1]))


def _steepest(coefficients: Floats) -> NDArray[np.intp]:
    """For each cell, the axis along which the coefficients vary most."""
    cells, count, *shape = coefficients.shape
    changes = np.array(
        [
            np.abs(np.diff(coefficients, axis=2 + axis)).reshape(cells, count, -1).max(axis=2, initial=0)
            * (n - 1)
            for axis, n in enumerate(shape)
        ]
    )
    return np.asarray((changes / (changes.sum(axis=0) + _UNDERFLOW)).sum(axis=2).argmax(axis=0))


def _bernstein(stack: Floats, cells: Floats) -> tuple[Floats, Floats]:
    """The coefficients of each polynomial on each cell, and a bound on their errors."""
    count = cells.shape[2]
    values, sizes = stack.reshape(1, len(stack), -1), np.abs(stack).reshape(1, len(stack), -1)
    for axis, n in enumerate(stack.shape[1:]):
        # Each product takes the leading axis and puts its result last, so all end up in their old order.
        matrices = _conversions(cells[0, axis], cells[1, axis], n)
        values = values.reshape(len(values), len(stack), n, -1).swapaxes(2, 3) @ matrices[:, None]
        reach = np.vander(np.abs(cells[:, axis]).max(axis=0), n, increasing=True)
        sizes = reach[:, None, None] @ sizes.reshape(len(sizes), len(stack), n, -1)
    return values.reshape(count, *stack.shape), MARGIN * sizes.reshape(count, len(stack)) + _UNDERFLOW


@lru_cache(maxsize=64)
def _shares(n: int) -> Floats:
    """[j, i, k]: the chance that j draws from n - 1 ends, k of them upper ones, hold i upper ones."""
    shares = np.zeros((n, n, n))
    for j, k in np.ndindex(n, n):
        for i in range(min(j, k) + 1):
            shares[j, i, k] = math.comb(k, i) * math.comb(n - 1 - k, j - i) / math.comb(n - 1, j)
    return shares


def _conversions(low: Floats, high: Floats, n: int) -> Floats:
    """[cell, j, k]: Bernstein coefficient k of x^j, which is a weighted mean of low^(j - i) * high^i."""
    lows, highs = np.vander(low, n, increasing=True), np.vander(high, n, increasing=True)
    products = lows[:, np.maximum(np.subtract.outer(np.arange(n), np.arange(n)), 0)] * highs[:, None]
    return np.asarray((products.swapaxes(0, 1) @ _shares(n)).swapaxes(0, 1))
