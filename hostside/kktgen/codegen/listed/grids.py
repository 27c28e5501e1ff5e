"""Tables of the cost to go, for plants of few states: where they lie, and how they are made small."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from kktgen.codegen.listed.chain import PlanChain
from kktgen.codegen.listed.floors import common_divisor
from kktgen.codegen.listed.planes import Axis, Planes, costs_to_go, step_kind
from kktgen.codegen.listed.trials import Trials
from kktgen.offline.limits import Budget
from kktgen.problem.expr import nodes
from kktgen.results import Floats

NEVER = 2.0**120
"""KKT_NEVER."""

_FEW_PLANS = 2**12
"""So many are searched soon enough without a table."""
_MAX_CONTINUOUS = 3
"""With more axes, the cells that fit in flash are too wide to be of use."""
_MAX_CHOICES = 32
_MAX_LATTICE = 9
_EFFORT = 2.4e7
"""Operations on one cell, in all: a few seconds."""
_FINEST = 1024
_FLASH = 40_000
"""Bytes of all the tables together."""
_ENOUGH = 64
"""More cells along an axis prune no better."""
_MARGIN = 0.15
"""The fine grid reaches beyond the states that were seen by this share of their range."""
_STRAYS = 0.005
"""At each end, this share of the states that were seen may be left outside."""


@dataclass(frozen=True)
class Grid:
    axes: tuple[Axis, ...]
    middle: Floats
    slope: Floats
    """Float32 holds the middles, and its upper half the slopes. Both allow for the rounding of a look-up."""


def _short(value: float) -> Fraction:
    """A number of five bits that is no less, so that float32 holds its multiples."""
    mantissa, exponent = math.frexp(value)
    return math.ceil(mantissa * 32) * Fraction(2) ** (exponent - 5)


def _lattice(chain: PlanChain, state: int) -> Axis | None:
    """The axis of a state that remembers an input, if its values are evenly spaced."""
    after = chain.stage.next[chain.states[state]]
    if after.op != "symbol" or after.name not in chain.inputs:
        return None
    values = sorted({v for k in range(chain.horizon) for v in chain.values[chain.levels(k)[after.name]]})
    width = common_divisor([value - values[0] for value in values]) or Fraction(1)
    count = int((values[-1] - values[0]) / width) + 1
    return (
        Axis(chain.states[state], values[0] - width / 2, width, count, True)
        if count <= _MAX_LATTICE
        else None
    )


def _seen(states: Floats) -> tuple[float, float]:
    low, high = np.quantile(states, [_STRAYS, 1 - _STRAYS])
    return float(low), float(high)


def _fine_axes(chain: PlanChain, trials: Trials) -> list[Axis]:
    """The states, and the parameters if there is room for them. Otherwise those count as intervals."""
    links, steps = (chain.stage, chain.end), range(1, chain.horizon + 1)
    roots = [e for link in links for e in (*link.next.values(), *link.outputs)]
    lattices = [_lattice(chain, i) for i in range(len(chain.states))]
    ranges = {}
    for i, name in enumerate(chain.states):
        if not lattices[i]:
            seen = [_seen(states[i]) for states in trials.states[1:] if states.size] or [(0.0, 0.0)]
            low, high = float(np.min(seen)), float(np.max(seen))
            ranges[name] = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    choices = max(math.prod(len(chain.values[i]) for i in levels) for levels in chain.moves)
    if not 0 < len(ranges) <= _MAX_CONTINUOUS or choices > _MAX_CHOICES:
        return []
    used = frozenset().union(*(root.symbols for root in roots)) - {*chain.states}
    for p in [p for p in chain.problem.parameters if p.name in used and p.low < p.high]:
        if len(ranges) < _MAX_CONTINUOUS:
            ranges[p.name] = float(p.served[0]), float(p.served[1])
    if not all(1e-3 * max(-low, high) < high - low < 1e30 for low, high in ranges.values()):
        return []
    discrete = [axis for axis in lattices if axis]
    kinds = len({step_kind(chain, k) for k in steps})
    effort = choices * (len(steps) * 2.8 ** len(ranges) + kinds * len(nodes(roots)) * (1 + len(ranges)) / 3)
    cells = _EFFORT / effort / math.prod(axis.count for axis in discrete)
    if (count := min(_FINEST, int(cells ** (1 / len(ranges))))) < 8:
        return []
    axes = []
    for name, (low, high) in ranges.items():
        width = _short((high - low) / (count - 1))
        # An odd origin keeps round numbers off the borders between cells.
        origin = (math.floor(low / width - 3 / 8) + Fraction(3, 8)) * width
        axes.append(Axis(name, origin, width, math.ceil((high - origin) / width)))
    return axes + discrete


def _window(axis: Axis, states: Floats | None, most: int) -> tuple[int, int, int]:
    """The first fine cell, how many of them make a coarse one, and the count of those."""
    if axis.discrete:
        return 0, 1, axis.count
    first, last = 0, axis.count - 1
    if states is not None:
        places = ((end - float(axis.origin)) / float(axis.width) for end in _seen(states))
        first, last = (
            min(max(math.floor(place) + pad, 0), last) for place, pad in zip(places, (-2, 2), strict=True)
        )
    ratio = math.ceil((last + 1 - first) / most)
    count = math.ceil((last + 1 - first) / ratio)
    return max(0, min(first, axis.count - count * ratio)), ratio, count


def _upper_half(values: Floats) -> Floats:
    return (values.astype(np.float32).view(np.uint32) & 0xFFFF0000).view(np.float32).astype(float)


def _coarse(
    axes: Sequence[Axis], fine: Planes, windows: Sequence[tuple[int, int, int]], floor: float
) -> Grid:
    """Each coarse cell gets the plane under its fine ones that is highest in the middle, or nearly."""
    firsts, ratios, counts = (np.array(column)[:, None, None] for column in zip(*windows, strict=True))
    inner = np.indices(ratios.ravel().tolist()).reshape(len(axes), 1, -1)
    index = firsts + np.indices(counts.ravel().tolist()).reshape(len(axes), -1, 1) * ratios + inner
    sizes = [axis.count for axis in axes]
    flat = np.ravel_multi_index(tuple(index), sizes, mode="clip")
    inside = (index < np.array(sizes)[:, None, None]).all(axis=0)
    # A parameter never lies beyond its axis, but a state may.
    middle, own = np.where(inside, fine.middle[flat], floor), fine.slope[:, flat] * inside
    offset = (inner + 0.5) / ratios - 0.5

    least = np.where(inside, fine.least[flat], floor)

    def heights(slope: Floats) -> Floats:
        rise = slope[..., None] / ratios
        under = np.maximum(middle - abs(own - rise).sum(axis=0) / 2, least - abs(rise).sum(axis=0) / 2)
        return under - (slope[..., None] * offset).sum(axis=0)

    finite = np.isfinite(middle)
    mean = (own * finite).sum(axis=2) / np.maximum(finite.sum(axis=1), 1) * ratios[..., 0]
    # Where part of a cell is infeasible, the middle may lie there, and the steepest plane be highest.
    centre = (offset * finite).sum(axis=2) / np.maximum(finite.sum(axis=1), 1)

    def merit(slope: Floats) -> Floats:
        return heights(slope).min(axis=1) + (slope * centre).sum(axis=0)

    best = np.where(merit(mean) > merit(0 * mean), mean, 0.0)
    highest, stride = merit(best), abs(mean).max(axis=0) / 2
    for _ in range(6):
        for along in np.concatenate([np.eye(len(axes)), -np.eye(len(axes))]):
            trial = best + along[:, None] * stride * (ratios[..., 0] > 1)
            best, highest = (
                np.where((height := merit(trial)) > highest, trial, best),
                np.fmax(height, highest),
            )
        stride /= 2
    best = _upper_half(np.clip(best, -1e30, 1e30))
    height = heights(best).min(axis=1)
    height = np.where(height < np.inf, np.minimum(height, NEVER / 4), NEVER)
    height = np.where(height < NEVER, height - 2.0**-20 * (abs(height) + abs(best).sum(axis=0)), NEVER)
    coarse = [
        replace(axis, origin=axis.origin + first * axis.width, width=ratio * axis.width, count=count)
        for axis, (first, ratio, count) in zip(axes, windows, strict=True)
    ]
    return Grid(tuple(coarse), np.maximum(height, -NEVER), best)


def grids_of(chain: PlanChain, trials: Trials, floors: Sequence[float], budget: Budget) -> dict[int, Grid]:
    """By the step that they stand before. There are none where they would not help."""
    if chain.plans <= _FEW_PLANS or chain.horizon < 3 or not (axes := _fine_axes(chain, trials)):
        return {}
    # A table is of use only where a choice has just been made, and several are still to come.
    chosen = [k for k in range(1, chain.horizon) if chain.moves[k] != chain.moves[k - 1]]
    continuous = sum(not axis.discrete for axis in axes)
    steps = [k for k in chosen[-2::-continuous] if trials.states[k].size]
    if not steps:
        return {}
    cells = _FLASH / (4 + 4 * math.ceil(len(axes) / 2)) / len(steps)
    cells /= math.prod(axis.count for axis in axes if axis.discrete)
    most = min(_ENOUGH, max(2, int(cells ** (1 / continuous))))
    grids = {}
    for k, planes in costs_to_go(chain, axes, floors, budget):
        if k in steps:
            seen = dict(zip(chain.states, trials.states[k], strict=True))
            floor = math.fsum(floors[k:])
            with np.errstate(all="ignore"):
                grid = _coarse(axes, planes, [_window(a, seen.get(a.name), most) for a in axes], floor)
            if np.mean(grid.middle > floor + trials.cost_size / 4) > 0.1:
                grids[k] = grid
    return dict(sorted(grids.items()))


def look_up_rounding(grids: Sequence[Grid]) -> float:
    """The most that float32 is off in the place of a point, in cells."""
    axes = [axis for grid in grids for axis in grid.axes]
    shifts = (abs(Fraction(float(np.float32(float(a.origin)))) - a.origin) / a.width for a in axes)
    return max(
        (float(shift) + 8 * 2.0**-24 * a.count for shift, a in zip(shifts, axes, strict=True)), default=0.0
    )
