"""Sizes, curvatures and penalty weights from sample trajectories, in float64. No verdict rests on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kktgen.codegen.newton.chain import ARRIVAL, FINAL, MOVE, Chain
from kktgen.codegen.newton.terms import gradient
from kktgen.codegen.rounding.scales import coarse, typical_of
from kktgen.problem.expr import Expr, evaluate
from kktgen.results import Floats

_SLOP = 2.0**-22
"""Of the terms of a row: more than they round by, and so little that a state may ride its limit."""
_RESOLVED = 2.0**-8
"""An input's size is at least this share of the largest that it was seen to take."""


@dataclass(frozen=True)
class Habits:
    """The fields of kkt_habit by entry, those of kkt_row by row, and two of kkt_tuning."""

    size: Floats
    curvature: Floats
    rest: Floats
    unit: Floats
    balance: Floats
    slop: Floats
    weight: Floats
    typical: float
    noise: float


class _Samples:
    """Values with the shape (points, steps)."""

    def __init__(self, chain: Chain, points: Floats, paths: Floats) -> None:
        self.chain, self.paths, self.shape = chain, paths, (len(points), chain.steps)
        self.given = dict(zip(chain.problem.parameter_names, points.T, strict=True))
        self.schedule = {name: self.of_parameters(values) for name, values in chain.schedule.items()}

    def of_parameters(self, exprs: Sequence[Expr]) -> Floats:
        columns = [np.broadcast_to(value, self.shape[0]) for value in evaluate(exprs, self.given)]
        return np.array(columns, dtype=float).reshape(len(exprs), self.shape[0]).T

    def at(self, part: int, exprs: Sequence[Expr]) -> Floats:
        z = self.paths[:, :-1] if part == MOVE else self.paths[:, 1:]
        values = {name: value[:, None] for name, value in self.given.items()}
        values |= {name: v[:, 1:] if part == FINAL else v[:, :-1] for name, v in self.schedule.items()}
        values |= {name: z[:, :, i] for i, name in enumerate(self.chain.entries)}
        found = np.zeros((*self.shape, len(exprs)))
        for i, value in enumerate(evaluate(exprs, values)):
            found[:, :, i] = value
        if part == FINAL:
            found[:, :-1] = 0
        return np.nan_to_num(found, nan=0.0, posinf=0.0, neginf=0.0)

    def slopes(self, part: int, exprs: Sequence[Expr]) -> Floats:
        entries = self.chain.entries
        flat = [slope for expr in exprs for slope in gradient(expr, entries)]
        return self.at(part, flat).reshape(*self.shape, len(exprs), len(entries))


def _coarse(values: Floats) -> Floats:
    return np.array(
        [coarse(float(value), up=True) if value else 0.0 for value in np.clip(values, -1e30, 1e30)]
    )


def _usual(values: Floats, otherwise: Floats | float) -> Floats:
    """For each entry of the last axis: the median over the points of the largest magnitude over the steps."""
    largest = np.abs(values).max(axis=1)
    usual = np.array([typical_of(column, np.inf) for column in largest.T])
    return np.where(np.isfinite(usual), np.maximum(usual, _RESOLVED * largest.max(axis=0)), otherwise)


def resting_paths(chain: Chain, points: Floats) -> Floats:
    """Each state stays where it starts. Each input is a little inside its bounds, near its fallback."""
    paths = np.zeros((len(points), chain.steps + 1, len(chain.entries)))
    samples = _Samples(chain, points, paths)
    paths[:, :, : chain.states] = samples.of_parameters(chain.start)[:, None]
    fallback = {j: float(value) for (_, j), value in zip(chain.places, chain.problem.fallback, strict=True)}
    for j, given in enumerate(chain.inputs, chain.states):
        low = samples.at(MOVE, given.lows).max(axis=2, initial=-np.inf)
        high = samples.at(MOVE, given.highs).min(axis=2, initial=np.inf)
        inset = np.where(np.isfinite(high - low), (high - low) / 4, 1.0)
        paths[:, :-1, j] = np.minimum(np.maximum(fallback[j], low + inset), high - inset)
    return paths


def coasted(chain: Chain, points: Floats, paths: Floats, most: Floats) -> Floats:
    """With the inputs within their bounds, and the states that they lead to, up to the given magnitudes."""
    samples, x = _Samples(chain, points, paths), chain.states
    for j, given in enumerate(chain.inputs, x):
        low = samples.at(MOVE, given.lows).max(axis=2, initial=-np.inf)
        high = samples.at(MOVE, given.highs).min(axis=2, initial=np.inf)
        paths[:, :-1, j] = np.clip(paths[:, :-1, j], low, high) * (1 - samples.at(MOVE, [given.held])[..., 0])
    for k in range(chain.steps if x else 0):
        values = samples.given | {name: column[:, k] for name, column in samples.schedule.items()}
        with np.errstate(all="ignore"):
            following = evaluate(chain.model, values | dict(zip(chain.entries, paths[:, k].T, strict=True)))
        for a, value in enumerate(following):
            paths[:, k + 1, a] = np.clip(np.nan_to_num(value), -most[a], most[a])
    return paths


def first_sizes(chain: Chain, points: Floats, paths: Floats) -> Floats:
    """From the ranges and the bounds, and otherwise 1."""
    samples, sizes = _Samples(chain, points, paths), _usual(paths, np.nan)
    for j, given in enumerate(chain.inputs, chain.states):
        if given.lows and given.highs:
            sizes[j] = _usual(samples.at(MOVE, [given.highs[0] - given.lows[0]]), 2.0)[0] / 2
    return np.where(np.isfinite(sizes), sizes, 1.0)


def habits_of(chain: Chain, points: Floats, paths: Floats, sizes: Floats, resting: bool = False) -> Habits:
    """`paths` has the shape (points, steps + 1, entries). `sizes` serve where they are `resting`, or zero."""
    with np.errstate(all="ignore"):
        return _habits(_Samples(chain, points, paths), sizes, resting)


def _habits(samples: _Samples, sizes: Floats, resting: bool) -> Habits:
    chain, paths, count = samples.chain, samples.paths, samples.chain.states
    size = np.concatenate(
        [_usual(paths[..., :count], sizes[:count]), _usual(paths[:, :-1, count:], sizes[count:])]
    )
    size = _coarse(sizes if resting else size)
    model = samples.slopes(MOVE, chain.model)
    hessians, slopes = [], []
    for index, part in enumerate(chain.parts):
        # A term that is concave or linear in an entry still says how much that entry matters.
        hessian = samples.slopes(index, gradient(part.cost, chain.entries))
        values, vectors = np.linalg.eigh(hessian * size * size[:, None])
        hessians.append(
            vectors * np.abs(values)[..., None, :] @ vectors.swapaxes(-1, -2) / size / size[:, None]
        )
        slopes.append(samples.slopes(index, [part.cost])[:, :, 0])
        hessians[-1] += (np.abs(slopes[-1]) / size / 16)[..., None] * np.eye(len(size))
    pivots, diagonals, spreads = _riccati(samples, model, hessians, size)
    curvature = np.concatenate([_usual(diagonals, np.nan), _usual(pivots, np.nan)])
    energy = np.nanmax(np.append(curvature * size**2, 0.0)) or 1.0
    curvature = np.where(curvature * size**2 > 2.0**-40 * energy, curvature, energy / size**2)

    slop, weight = [], []
    for index, row in chain.rows:
        slope = samples.slopes(index, [row.expr])[:, :, 0]
        z = paths[:, :-1] if index == MOVE else paths[:, 1:]
        steps = sorted(row.steps)
        terms = np.abs(slope * z).sum(axis=2) + np.abs(samples.at(index, _summands(row.expr))).max(axis=2)
        natural = _usual((np.abs(slope) @ size)[..., None], 1.0)[0]
        limit = max(abs(float(end or 0)) for end in (row.low, row.high))
        slop.append(_SLOP * max(np.quantile(terms[:, steps].max(axis=1), 0.9), natural, 2 * limit))
        spread = np.einsum("pki,pkij,pkj->pk", slope, spreads[index != MOVE], slope)[:, steps]
        loose = np.abs(slope[:, steps]) ** 2 @ (1 / curvature)
        # A curved row's slope counts where it is nearest its limits. Elsewhere it may all but vanish.
        value = samples.at(index, [row.expr])[:, steps, 0]
        room = np.min([np.abs(value - float(end)) for end in (row.low, row.high) if end is not None], axis=0)
        give = np.maximum(spread / loose, 2.0**-14) * np.median(loose[room <= np.quantile(room, 0.05)])
        give = np.where(give > 0, give, np.nan)
        least = np.nanmedian(np.fmin.reduce(give, axis=1)) if np.isfinite(give).any() else natural**2 / energy
        weight.append(1 / least)
    costs = [np.abs(samples.at(i, _summands(part.cost))).max(axis=2) for i, part in enumerate(chain.parts)]
    sensitivity = sum(
        np.abs(slope * (paths[:, :-1] if i == MOVE else paths[:, 1:])).sum(axis=2)
        for i, slope in enumerate(slopes)
    )
    rest = np.median(paths[:, :-1].mean(axis=1), axis=0)
    rest = _coarse(np.where(np.abs(rest) > size / (64 if resting else 4), rest, 0.0))
    variables = np.array([paths[:, k, j] for k, j in chain.places]).T
    return Habits(
        size,
        _coarse(curvature),
        rest,
        units_of(paths, rest, size),
        _coarse(curvature**-0.5),
        _coarse(np.array(slop)),
        _coarse(np.array(weight)),
        coarse(0.8 * typical_of(np.abs(variables).max(axis=1)), up=False),
        coarse(
            2.0**-23 * float(np.median((np.sum(costs, axis=0) + sensitivity).sum(axis=1)))
            + 2.0**-46 * energy,
            up=True,
        ),
    )


def units_of(paths: Floats, rest: Floats, size: Floats) -> Floats:
    """In which a byte holds nearly all of the paths."""
    return _coarse(
        np.maximum(np.quantile(np.abs(paths[:, :-1] - rest).max(axis=1), 0.95, axis=0), size) / 120
    )


def _summands(expr: Expr) -> list[Expr]:
    """The terms of the outermost sum."""
    found: list[Expr] = []
    stack = [expr]
    while stack:
        if (node := stack.pop()).op in ("add", "sub", "neg"):
            stack += node.args
        else:
            found.append(node)
    return found


def _riccati(
    samples: _Samples, model: Floats, hessians: Sequence[Floats], size: Floats
) -> tuple[Floats, Floats, tuple[Floats, Floats]]:
    """With no limit active: the curvature in each input and state, and the inverse Hessian in z and in the
    next states, which says how readily a row gives way."""
    chain, (points, steps) = samples.chain, samples.shape
    x, width = chain.states, len(size)
    free = 1 - samples.at(MOVE, [given.held for given in chain.inputs])
    value = hessians[FINAL][:, -1, :x, :x]
    pivots, diagonals = np.zeros((points, steps, width - x)), np.zeros((points, steps, x))
    laws, inverses = [], []
    for k in reversed(range(steps)):
        value = value + hessians[ARRIVAL][:, k, :x, :x]
        diagonals[:, k] = np.diagonal(value, axis1=1, axis2=2)
        whole = hessians[MOVE][:, k] + model[:, k].swapaxes(1, 2) @ value @ model[:, k]
        whole = np.nan_to_num(whole, posinf=0.0, neginf=0.0)
        own = np.diagonal(whole[:, x:, x:], axis1=1, axis2=2)
        pivots[:, k] = own * free[:, k]
        least = 2.0**-12 * ((own * size[x:] ** 2).max(axis=1, keepdims=True) + 1e-300) / size[x:] ** 2
        mask = free[:, k, :, None] * free[:, k, None, :]
        floor = np.where(own > 0, 2.0**-12 * own, least) + (1 - free[:, k])
        inverse = np.linalg.inv(whole[:, x:, x:] * mask + floor[..., None] * np.eye(width - x)) * mask
        laws.append(-inverse @ whole[:, x:, :x])
        inverses.append(inverse)
        value = whole[:, :x, :x] + whole[:, :x, x:] @ laws[-1]
    spreads, state = np.zeros((2, points, steps, width, width)), np.zeros((points, x, x))
    for k, (law, inverse) in enumerate(zip(laws[::-1], inverses[::-1], strict=True)):
        lift = np.concatenate([np.broadcast_to(np.eye(x), (points, x, x)), law], axis=1)
        spreads[0, :, k] = lift @ state @ lift.swapaxes(1, 2)
        spreads[0, :, k, x:, x:] += inverse
        state = spreads[1, :, k, :x, :x] = model[:, k] @ spreads[0, :, k] @ model[:, k].swapaxes(1, 2)
    return pivots, diagonals, (spreads[0], spreads[1])
