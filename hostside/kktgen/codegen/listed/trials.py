"""Plans tried in float64 at sampled parameters. They give sizes and boxes, and nothing that must hold."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kktgen.codegen.listed.chain import PlanChain
from kktgen.halton import low_discrepancy
from kktgen.problem.expr import Expr, evaluate
from kktgen.results import Floats

_POINTS = 192
_BEAM = 12
_CHOICES = 32
"""At most so many of a step's choices are tried from each state."""
_BROKEN = 1e30
"""Added to the cost for each broken row, so that the plans that break fewest go on."""


@dataclass(frozen=True)
class Trials:
    states: tuple[Floats, ...]
    """Before each step, with the shape (states, samples): some that a search without bounds would reach."""
    row_sizes: tuple[tuple[float, ...], tuple[float, ...]]
    """How much each row of the stage, and of the end, varies."""
    cost_size: float
    """What the least weighty choice does to the cost, as a rule."""


def _columns(roots: Sequence[Expr], values: dict[str, Floats], shape: tuple[int, ...]) -> Floats:
    results = evaluate(roots, values, np.float64)
    return np.array([np.broadcast_to(result, shape) for result in results]).reshape(len(roots), *shape)


def _choices(lists: Sequence[Sequence[float]], rng: np.random.Generator) -> Floats:
    if math.prod(map(len, lists)) <= _CHOICES:
        return np.array(list(itertools.product(*lists)))
    return np.array([rng.choice(values, _CHOICES) for values in lists]).T


def _beam(chain: PlanChain, ceiling: Floats | None) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
    """The kept states and their costs after each step, and the rows and the step's cost of all choices.

    It keeps the cheapest plans, or any of those under a ceiling for each point.
    """
    rng, problem = np.random.default_rng(0), chain.problem
    low, high = np.array([p.served for p in problem.parameters], dtype=float).reshape(-1, 2).T
    points = low_discrepancy(low, high, _POINTS)
    given = dict(zip(problem.parameter_names, points.T[:, :, None, None], strict=True))
    names = (*chain.states, *chain.slacks)
    state = np.zeros((len(names), _POINTS, 1, 1))
    state[: len(chain.states)] = _columns(chain.start, given, (_POINTS, 1, 1))
    cost = np.zeros((_POINTS, 1, 1))
    fixed: dict[int, Floats] = {}
    for k in range(chain.horizon + 1):
        link, levels = chain.link(k), chain.levels(k)
        fixed = {level: fixed[level] for level in levels.values() if level in fixed}
        free = [level for level in levels.values() if level not in fixed]
        choices = _choices([list(map(float, chain.values[level])) for level in free], rng)
        shape = (_POINTS, cost.shape[1], len(choices))
        fixed |= {
            level: np.broadcast_to(column, shape) for level, column in zip(free, choices.T, strict=True)
        }
        scheduled = chain.scheduled(k)
        values = given | dict(zip(scheduled, evaluate([*scheduled.values()], given, np.float64), strict=True))
        values |= dict(zip(names, state, strict=True)) | {u: fixed[level] for u, level in levels.items()}
        own, price, *_ = results = _columns(
            link.closed([link.cost, link.price, *link.next.values(), *link.slacks]), values, shape
        )
        rows = _columns(link.closed([row.expr for row in link.rows]), values, shape)
        cost = cost + own
        for row, value in zip(link.rows, rows, strict=True):
            cost += _BROKEN * (k in row.steps) * ((abs(value) if row.equality else value) > 1e-9)
        total = np.nan_to_num(cost + price, nan=np.inf).reshape(_POINTS, -1)
        rank = (
            total
            if ceiling is None
            else np.where(total <= ceiling[:, None], -rng.random(total.shape), abs(total))
        )
        kept = np.arange(_POINTS)[:, None], np.argsort(rank, axis=1, kind="stable")[:, :_BEAM]
        cost, *after = (np.reshape(a, total.shape)[kept][..., None] for a in (cost, *results[2:]))
        state = np.array(after).reshape(len(names), *cost.shape)
        fixed = {i: np.broadcast_to(a, shape).reshape(total.shape)[kept][..., None] for i, a in fixed.items()}
        yield state[..., 0], total[kept], rows, own


def _usual(values: Floats) -> float:
    """The median of the magnitudes that are not zero."""
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if sizes.size else 0.0


def try_plans(chain: PlanChain) -> Trials:
    with np.errstate(all="ignore"):
        sizes: list[list[list[float]]] = [[], []]
        changes = []
        for k, (_, total, rows, own) in enumerate(_beam(chain, None)):
            sizes[k == chain.horizon].append([_usual(row) for row in rows])
            changes += [_usual(np.diff(total[:, :2] % _BROKEN, axis=1)), _usual(np.diff(own, axis=2))]
        ceiling = total.min(axis=1)
        states = [np.empty((len(chain.states), 0))]
        for state, total, _, _ in _beam(chain, ceiling):
            states.append(state[: len(chain.states), (total <= ceiling[:, None]) & (total < _BROKEN / 2)])
    stage, end = (tuple(size or 1.0 for size in np.max(own, axis=0).tolist()) for own in sizes)
    return Trials(tuple(states), (stage, end), _usual(np.array(changes)))
