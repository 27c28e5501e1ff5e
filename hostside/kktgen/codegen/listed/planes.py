"""Dynamic programming on a grid, in which each cell has a plane that is proved to lie under the cost to go.

Constants in place of planes would lose a cell's width times the slope at every step. Planes lose only its
square times the curvature. Places are counted in cells, and offsets from a cell's middle.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from kktgen.codegen.listed.chain import PlanChain
from kktgen.codegen.listed.floors import step_boxes
from kktgen.offline.limits import Budget
from kktgen.offline.region.spans import span, spans
from kktgen.problem.expr import ZERO, Expr, derivatives, substitute, symbol
from kktgen.results import Floats

Indexes = NDArray[np.intp]

_SLOP = 1e-9
"""Far more than float64 rounds from a place, or from a sum as a share of its terms."""
_WIDEST = 5
"""An image that spans more cells along an axis is treated as if it left the grid."""


@dataclass(frozen=True)
class Axis:
    name: str
    """A state, or a parameter."""
    origin: Fraction
    width: Fraction
    count: int
    discrete: bool = False
    """It remembers an input, so only the middles of its cells occur."""


@dataclass(frozen=True)
class Planes:
    middle: Floats
    """Infinite where no plan is feasible."""
    slope: Floats
    """Of shape (axes, cells)."""
    least: Floats
    """A constant that lies under the cost to go as well. It holds up the low side of a steep plane."""


@dataclass(frozen=True)
class _Linear:
    """Some functions over each cell: within `error` of value + slope . offset, and within `ends`."""

    value: Floats
    slope: Floats
    error: Floats
    ends: Floats


@dataclass(frozen=True)
class _Move:
    """What one choice of a step's inputs does in every cell."""

    cost: _Linear
    image: _Linear
    feasible: NDArray[np.bool_]
    leaves: NDArray[np.bool_]
    source: Indexes
    target: Indexes
    """Each cell of `source` has an image that meets the cell of `target` beside it."""
    middle: Floats
    half: Floats
    """The part that they share, as offsets in the target."""


def cell_indexes(axes: Sequence[Axis]) -> Indexes:
    return np.indices([axis.count for axis in axes]).reshape(len(axes), -1)


def _linear(roots: Sequence[Expr], axes: Sequence[Axis], others: dict[str, Floats]) -> _Linear:
    """By the mean value theorem. A slope that is not finite is left out, and the ends stand in."""
    index = cell_indexes(axes)
    middles, cells = dict(others), dict(others)
    for axis, own in zip(axes, index, strict=True):
        middle = float(axis.origin) + (own + 0.5) * float(axis.width)
        pad = np.array([[-1], [1]]) * 2.0**-48 * float(abs(axis.origin) + axis.count * axis.width)
        middles[axis.name] = middle + pad
        cells[axis.name] = middle + pad + np.array([[-0.5], [0.5]]) * float(axis.width) * (not axis.discrete)

    def stacked(exprs: Sequence[Expr], boxes: dict[str, Floats]) -> Floats:
        return np.stack([np.broadcast_to(ends, (2, index.shape[1])) for ends in spans(exprs, boxes)], axis=1)

    slopes = [e * a.width * (not a.discrete) for a in axes for e in derivatives(roots, a.name)]
    ends, slope = np.split(stacked([*roots, *slopes], cells), [len(roots)], axis=1)
    value, slope = stacked(roots, middles), slope.reshape(2, len(axes), len(roots), -1)
    error = (value[1] - value[0]) / 2 + (slope[1] - slope[0]).sum(axis=0) / 4
    value, slope = value.mean(axis=0), slope.mean(axis=0)
    smooth = (error <= (ends[1] - ends[0]) / 2) & np.isfinite(ends).all(axis=0)
    value, error = np.where(smooth, [value, error], [ends.mean(axis=0), (ends[1] - ends[0]) / 2])
    slope = np.where(smooth, slope, 0.0)
    error += _SLOP * (abs(value) + abs(slope).sum(axis=0) + error)
    reach = error + abs(slope).sum(axis=0) / 2
    return _Linear(
        value, slope, error, np.array([np.fmax(ends[0], value - reach), np.fmin(ends[1], value + reach)])
    )


def _move(chain: PlanChain, k: int, axes: Sequence[Axis], others: dict[str, Floats]) -> _Move:
    link, rows, index = chain.link(k), chain.rows(k), cell_indexes(axes)
    following = link.next
    places = [(following.get(a.name, symbol(a.name)) - a.origin) * (1 / a.width) for a in axes]
    # The slacks' price is at least what any one step makes it, and so at least the mean over the steps.
    (price,) = substitute([link.price], dict.fromkeys(chain.slacks, ZERO))
    cost = _linear(link.closed([link.cost + price * Fraction(1, chain.horizon + 1)]), axes, others)
    image = _linear(places, axes, others)
    feasible = np.ones(index.shape[1], dtype=bool)
    if rows:
        low, high = _linear(link.closed([row.expr for row in rows]), axes, others).ends
        feasible &= ~((low > 0) | ((high < 0) & [[row.equality] for row in rows])).any(axis=0)

    counts = np.array([[axis.count] for axis in axes])
    first, last = np.floor(np.clip(image.ends, -1, counts)).astype(np.intp)
    constant = np.array([[axis.name not in following] for axis in axes])
    first, last = np.where(constant, index, first), np.where(constant, index, last)
    wide = (last - first >= _WIDEST).any(axis=0) | (k == chain.horizon)
    leaves = wide | ((first < 0) | (last >= counts)).any(axis=0)
    first, last = np.maximum(first, 0), np.minimum(last, counts - 1)
    sizes = np.maximum(last - first + 1, 0)
    pairs = sizes.prod(axis=0) * (feasible & ~wide)
    source = np.repeat(np.arange(len(pairs)), pairs)
    rest, target = np.arange(len(source)) - (pairs.cumsum() - pairs)[source], first[:, source]
    for along, size in zip(target, sizes, strict=True):
        rest, step = np.divmod(rest, size[source])
        along += step
    shared = np.clip(image.ends[:, :, source] - (target + 0.5), -0.5, 0.5)
    flat = np.ravel_multi_index(tuple(target), counts[:, 0])
    return _Move(
        cost,
        image,
        feasible,
        np.asarray(leaves),
        source,
        flat,
        shared.mean(axis=0),
        (shared[1] - shared[0]) / 2,
    )


def _lowest(values: Floats, move: _Move) -> Floats:
    """The least over each cell's pairs."""
    lowest = np.full(len(move.leaves), np.inf)
    np.minimum.at(lowest, move.source, values)
    return lowest


def _back(move: _Move, after: Planes, places: Floats, floor: float) -> Planes:
    """Under the step's cost plus the planes after it. Beyond the grid the cost to go is at least `floor`."""
    cells, image, cost = len(move.leaves), move.image, move.cost
    slope, least = after.slope[:, move.target], after.least[move.target]
    value = after.middle[move.target] + (slope * move.middle).sum(axis=0)
    # One plane under all the planes that the image meets, with their mean slope.
    share = (move.half + 1e-3).prod(axis=0) * np.isfinite(value)
    total = np.maximum(np.bincount(move.source, share, cells), 1e-300)
    mean = np.array([np.bincount(move.source, share * own, cells) for own in slope]) / total * ~move.leaves
    common = mean[:, move.source]
    away = places[:, move.target] + move.middle - image.value[:, move.source]
    tilted = value - (abs(slope - common) * move.half).sum(axis=0)
    tilted = np.maximum(tilted, least - (abs(common) * move.half).sum(axis=0))
    under = _lowest(tilted - (common * away).sum(axis=0), move)
    under -= np.where(move.leaves, 0.0, (abs(mean) * (image.error + _SLOP * _WIDEST)).sum(axis=0))
    level = _lowest(np.maximum(value - (abs(slope) * move.half).sum(axis=0), least), move)
    under, level = np.where(move.leaves, np.minimum(level, floor), [under, level])
    middle, flat = np.where(
        move.feasible, [under + cost.value[0] - cost.error[0], level + cost.ends[0, 0]], np.inf
    )
    slope = cost.slope[:, 0] + (image.slope * mean).sum(axis=1)
    return _tidied(middle, slope, np.where(np.isnan(flat), -np.inf, flat))


def _tidied(middle: Floats, slope: Floats, least: Floats) -> Planes:
    """A plane whose middle is under the constant gives way to it."""
    sloped = (middle > least) & np.isfinite(slope).all(axis=0)
    middle, slope = np.where(sloped, middle, least), np.where(sloped & (middle < np.inf), slope, 0.0)
    return Planes(middle, slope, np.maximum(least, middle - abs(slope).sum(axis=0) / 2))


def _least(choices: Sequence[Planes]) -> Planes:
    """One plane under all: it has the slopes of the secants of their minimum."""
    middle, slope, least = map(np.array, zip(*((c.middle, c.slope, c.least) for c in choices), strict=True))
    secant = (middle[:, None] + slope / 2).min(axis=0) - (middle[:, None] - slope / 2).min(axis=0)
    secant = np.where(np.isfinite(secant), secant, 0.0)
    reach = abs(secant).sum(axis=0) / 2
    middle = np.maximum(middle - abs(slope - secant).sum(axis=1) / 2, least - reach).min(axis=0)
    middle, least = (v * (1 - _SLOP * np.sign(v)) - _SLOP * reach for v in (middle, least.min(axis=0)))
    return _tidied(middle, secant, least)


def step_kind(chain: PlanChain, k: int) -> object:
    """Steps of one kind do the same in every cell."""
    boxes = step_boxes(chain, k)
    values = tuple(chain.values[level] for level in chain.levels(k).values())
    return k == chain.horizon, values, (*chain.rows(k),), *(boxes[name].tobytes() for name in chain.schedule)


def costs_to_go(
    chain: PlanChain, axes: Sequence[Axis], floors: Sequence[float], budget: Budget
) -> Iterator[tuple[int, Planes]]:
    """For the steps from the last down to 1. A move that is held counts as free, which can only cost less."""
    places = cell_indexes(axes).astype(np.float64) + 0.5
    planes, kind, moves = Planes(0 * places[0], 0 * places, 0 * places[0]), None, []
    for k in range(chain.horizon, 0, -1):
        budget.spend()
        with np.errstate(all="ignore"):
            if kind != (kind := step_kind(chain, k)):
                levels, boxes = chain.levels(k), step_boxes(chain, k)
                choices = itertools.product(*([span(v, v) for v in chain.values[i]] for i in levels.values()))
                moves = [_move(chain, k, axes, boxes | dict(zip(levels, c, strict=True))) for c in choices]
            floor = math.fsum(floors[k + 1 :])
            planes = _least([_back(move, planes, places, floor - _SLOP * abs(floor)) for move in moves])
        yield k, planes
