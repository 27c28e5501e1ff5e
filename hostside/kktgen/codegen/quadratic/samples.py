"""Optima at sample parameters, in float64. They set scales and sizes, and no verdict rests on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from kktgen.codegen.quadratic.network import Network
from kktgen.codegen.rounding.scales import NOISE, typical_of
from kktgen.halton import low_discrepancy
from kktgen.offline.limits import Budget
from kktgen.problem import Problem
from kktgen.problem.expr import Expr, evaluate
from kktgen.results import Floats

_POINTS = 127
_ENOUGH = 15
"""Optima. Where the range holds fewer, smaller boxes about its middle are tried."""
_SAMPLE_WORK = 3e8
"""Rows times variables squared, over all the samples: a few seconds."""
_PROXIMAL_STEPS = 5


@dataclass(frozen=True)
class SampledOptima:
    """One line for each feasible sample."""

    given: Floats
    variables: Floats
    free: Floats
    cost: Floats

    @property
    def typical_cost(self) -> float:
        return min(1.0, typical_of(np.abs(self.cost)))


def given_values(
    problem: Problem, given: Sequence[Expr], shrink: float = 1.0, count: int = _POINTS
) -> Floats:
    """At points of the range, or of a part of it about its middle, where all are finite."""
    low, high = np.array([(p.low, p.high) for p in problem.parameters], dtype=float).reshape(-1, 2).T
    points = low_discrepancy(low, high, count if len(low) else 1)
    points = shrink * points + (1 - shrink) * (low + high) / 2
    with np.errstate(all="ignore"):
        values = evaluate(given, dict(zip(problem.parameter_names, points.T, strict=True)))
    table = np.column_stack([np.broadcast_to(value, len(points)) for value in values])
    return table[np.isfinite(table).all(axis=1)]


def _nearest(normals: Floats, least: Floats) -> tuple[Floats | None, Floats]:
    """The shortest x with `normals @ x >= least`, by Lawson and Hanson's reduction to least squares.

    With it come multipliers, up to a factor. Where there is no x, they show why.
    """
    x, used, weights = np.zeros(normals.shape[1]), np.zeros(len(least), dtype=bool), np.zeros(len(least))
    size = least.max(initial=0.0)
    while (broken := (normals @ x < least - NOISE * size) & ~used).any():
        used |= broken
        matrix = np.vstack([normals[used].T, least[used] / size])
        goal = np.eye(len(matrix))[-1]
        try:
            weights[used] = optimize.nnls(matrix, goal, maxiter=10 * sum(matrix.shape))[0]
        except (RuntimeError, np.linalg.LinAlgError):
            return None, weights
        rest = matrix @ weights[used] - goal
        if -rest[-1] < 1e-13:
            return None, weights
        x = -size * rest[:-1] / rest[-1]
    return x, weights


class Projector:
    """Moves w from the optimum without constraints to the nearest feasible point."""

    def __init__(self, network: Network) -> None:
        self._limits, gradients = network.limits, network.gradients
        lengths = np.tile(np.linalg.norm(gradients, axis=1), 2)
        self._real = np.isfinite(np.concatenate(self._limits)) & (lengths > 0)
        self._lengths = lengths[self._real]
        self._normals = np.vstack([gradients, -gradients])[self._real] / self._lengths[:, None]

    def __call__(self, rows: Floats) -> tuple[Floats | None, Floats]:
        """The move, and a multiple of the rows' multipliers, which are positive at a high limit."""
        (low, high), sides = self._limits, np.zeros(len(self._real))
        move, weights = _nearest(
            self._normals, np.concatenate([low - rows, rows - high])[self._real] / self._lengths
        )
        sides[self._real] = weights / self._lengths
        return move, sides[len(rows) :] - sides[: len(rows)]


def _optimum(network: Network, project: Projector, given: Floats) -> tuple[Floats, Floats, float] | None:
    gradients, (low, high) = network.gradients, network.limits
    given = np.concatenate([given, np.zeros(len(network.flat))])
    for step in range(_PROXIMAL_STEPS if network.flat else 1):
        rows = network.response @ given
        if (move := project(rows)[0]) is None:
            return None
        variables = (rows + gradients @ move)[: network.variables]
        # What cancels to a bound of zero leaves noise.
        variables[np.abs(variables) < NOISE * np.abs(rows[: network.variables])] = 0
        free = move - network.slopes @ given
        prices = network.transfer[network.priced, : network.free.stop] @ np.concatenate([given, free])
        cost = free @ free / 2 + given @ prices
        if step < _PROXIMAL_STEPS - 1:
            given[network.given - len(network.flat) :] = variables[network.flat]
    inputs, matrix = np.concatenate([given, variables]), network.open_loop[network.row_nodes]
    excess = np.maximum(low - matrix @ inputs, matrix @ inputs - high)
    if (excess > 1e-4 * (np.abs(matrix) @ np.abs(inputs))).any():
        return None
    return variables, free, 0.0 if abs(cost) < NOISE * (free @ free) else cost


def sampled_optima(
    problem: Problem, given: Sequence[Expr], network: Network, budget: Budget
) -> SampledOptima:
    work = len(network.rows) * network.variables**2 * (_PROXIMAL_STEPS if network.flat else 1)
    count, found = max(_ENOUGH + 2, int(_SAMPLE_WORK / work)), []
    project = Projector(network)
    for shrink in (1, 1 / 2, 1 / 4, 1 / 16):
        for values in given_values(problem, given, shrink)[:count]:
            budget.spend()
            if (optimum := _optimum(network, project, values)) is not None:
                found.append((values, *optimum))
        if len(found) >= _ENOUGH or not problem.parameters:
            break
    widths = len(given), network.variables, network.variables
    tables = (np.array([each[i] for each in found]).reshape(-1, width) for i, width in enumerate(widths))
    values, variables, free = tables
    return SampledOptima(values, variables, free, np.array([each[3] for each in found]))


def falling_direction(network: Network, flat: Sequence[int], given: Floats) -> Floats | None:
    """A change of the variables that no limit stops and along which the cost falls, at one of the samples.

    `flat` are the variables whose pivot is zero.
    """
    low, high = network.limits
    if not flat or np.isfinite(high - low)[: network.variables].all():
        return None
    gradients = network.gradients[:, flat]
    gradients = gradients * (np.abs(gradients) > 1e-13 * np.abs(network.gradients).max(axis=1)[:, None])
    normals = np.vstack([gradients[np.isfinite(high)], -gradients[np.isfinite(low)]])
    normals /= np.abs(normals).max(axis=1, initial=np.finfo(float).tiny)[:, None]
    slopes = network.slopes[:, : given.shape[1]]
    sizes = np.linalg.norm(np.abs(slopes) @ np.abs(given).max(axis=0, initial=0.0))
    for slope in np.unique(given[: 4 * _ENOUGH] @ slopes[flat].T, axis=0) / (sizes or 1.0):
        best = optimize.linprog(slope, normals, np.zeros(len(normals)), bounds=(-1, 1))
        if best.status == 0 and best.fun < -1e-6:
            return np.asarray(gradients[: network.variables] @ best.x)
    return None
