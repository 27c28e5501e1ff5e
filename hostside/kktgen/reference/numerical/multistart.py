"""The best local minimum that IPOPT reaches from several starts. It is global where the problem is convex."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kktgen.problem import Problem
from kktgen.reference.numerical.graphs import variable_degrees
from kktgen.reference.numerical.shooting import Descent, Shooting
from kktgen.reference.screened import ContinuousReference, Found
from kktgen.reference.tolerances import (
    ACCURACY,
    BARRIER_ACCURACY,
    BARRIER_GAP,
    LENIENCE,
    NEGATIVE_CURVATURE,
    SLIGHT_CURVATURE,
)
from kktgen.results import Floats, Status

_FEWEST_STARTS, _MORE_STARTS, _MOST_STARTS = 4, 4, 16
"""Each further minimum that turns up is a sign of others, and earns more starts."""
_FAILED_STARTS = 4
"""After so many that all end with no feasible point, the search gives up."""
_SADDLE_STEP, _SADDLES = 0.05, 3
"""A saddle is left by this share of the variables' sizes, up to so many times in a row."""


class MultistartReference(ContinuousReference):
    """`optimal` and `infeasible` only where convexity shows it. Otherwise `local`, or `uncertain`."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        with np.errstate(all="ignore"):
            self._shooting = shooting = Shooting(self.values)
        degrees = np.array(variable_degrees(self.values.roots, problem.variables), dtype=float)
        degrees[1:][self.values.equality & (degrees[1:] > 1)] = np.inf
        self._quadratic = bool(degrees.max() <= 2)
        self._curved = [0, *(1 + len(shooting.homes) + np.flatnonzero(degrees[1 + shooting.rows] == 2))]
        self._constant_curvature = self.is_global = False
        self.cost_noise = 100 * BARRIER_GAP * shooting.units[0]
        if self._quadratic:
            first, *others = (self._hessians(point) for point in shooting.sample[:3])
            self._constant_curvature = all(np.allclose(first, h, rtol=ACCURACY, atol=0) for h in others)
            self.is_global = self._constant_curvature and _semidefinite(first)

    @property
    def spent(self) -> float:
        return super().spent + self._shooting.spent

    def _hessians(self, point: Floats) -> Floats:
        shooting = self._shooting
        at, weights = shooting.lifted(point, self.fallback), np.eye(len(shooting.units))[self._curved]
        return np.array([shooting.condensed_hessian(point, at, row) for row in weights])

    def _is_convex(self, point: Floats) -> bool:
        return (
            self.is_global
            if self._constant_curvature
            else self._quadratic and _semidefinite(self._hessians(point))
        )

    def search(self, points: Floats, room: Floats, thorough: bool = True) -> Found:
        count, rows = len(self.fallback), self._shooting.rows
        status = np.empty(len(points), dtype=np.int64)
        variables, active = np.full((len(points), count), np.nan), np.zeros(room.shape, dtype=bool)
        for row, point in enumerate(points):
            convex = self._is_convex(point)
            best = self._best(point, room[row], thorough and not convex)
            if not isinstance(best, Descent) and not room[row].any() and convex:
                # Every target serves a problem that only rounding has made infeasible.
                terms = self.values.parameter_terms(point[None], self.fallback[None])[0, 1:]
                best = self._best(point, np.where(self.values.equality, 0.0, LENIENCE * terms), False)
            if isinstance(best, Descent):
                status[row], variables[row] = (
                    Status.OPTIMAL if convex else Status.LOCAL,
                    best.unknowns[:count],
                )
                active[row, rows] = best.pressed[count:]
            else:
                status[row] = Status.INFEASIBLE if convex and best else Status.UNCERTAIN
        bounds = ~self.values.gate & ~np.isin(range(room.shape[1]), rows)
        active |= bounds & (
            self.values.values(points, variables)[:, 1:]
            > -1e3 * BARRIER_ACCURACY * self._shooting.size[:count].max()
        )
        return Found(status, variables, active)

    def lowest_within(self, point: Floats, centre: Floats, radius: Floats, room: Floats) -> Floats | None:
        box = centre - radius, centre + radius
        found = self._minimum(point, self._shooting.lifted(point, centre), room, box)
        return found.unknowns[: len(centre)] if isinstance(found, Descent) else None

    def _best(self, point: Floats, room: Floats, thorough: bool) -> Descent | bool:
        """The cheapest minimum, or else whether every start ended where no step nears feasibility."""
        minima: list[Descent] = []
        stuck, same = True, 1e4 * BARRIER_ACCURACY * self._shooting.units[0]
        for tried, start in enumerate(self._starts(point), 1):
            found = self._minimum(point, start, room)
            if not isinstance(found, Descent):
                stuck &= found
            elif all(abs(found.cost - other.cost) > same for other in minima):
                minima.append(found)
            if minima:
                wanted = _FEWEST_STARTS + _MORE_STARTS * (len(minima) - 1) if thorough else 1
            else:
                wanted = _FAILED_STARTS if thorough or not stuck else 1
            if tried >= wanted:
                break
        return min(minima, key=lambda found: found.cost) if minima else stuck

    def _minimum(
        self, point: Floats, start: Floats, room: Floats, box: tuple[Floats, Floats] | None = None
    ) -> Descent | bool:
        """IPOPT may stop at a saddle, as it does on any symmetric problem. From there, go on downhill."""
        shooting, count = self._shooting, len(self.fallback)
        best = shooting.descend(point, start, room, box)
        below = -NEGATIVE_CURVATURE if box is None else SLIGHT_CURVATURE
        for _ in range(0 if self.is_global else _SADDLES):
            if not isinstance(best, Descent) or (down := shooting.way_down(point, best, below)) is None:
                break
            length = _SADDLE_STEP if box is None else 0.4 * (np.diff(box, axis=0) / np.abs(down)).min()
            starts = (shooting.lifted(point, best.unknowns[:count] + way * down) for way in (length, -length))
            ends = [shooting.descend(point, moved, room, box) for moved in starts]
            if not (
                lower := [
                    end for end in ends if isinstance(end, Descent) and end.cost < best.cost - self.cost_noise
                ]
            ):
                break
            best = min(lower, key=lambda end: end.cost)
        return best

    def _starts(self, point: Floats) -> Iterator[Floats]:
        """The same for every point, so that an answer depends on nothing but its parameters."""
        shooting, count, rng = self._shooting, len(self.fallback), np.random.default_rng(0)
        yield np.append(self.fallback, point[shooting.homes])
        reach = 3 * shooting.size[:count]
        low = np.maximum(self.lower, self.fallback - reach)
        high = np.minimum(self.upper, self.fallback + reach)
        stages = self.problem.stages
        inputs = len(stages.inputs) if stages else count
        share = np.zeros(count)
        for index in range(_MOST_STARTS - 1):
            # An input holds each level for a while: noise would average out along the horizon.
            pieces = min(1 + index // 2, 6)
            piece = np.arange(count) // inputs * pieces // -(-count // inputs)
            levels = rng.random((pieces, inputs))
            if index < 2 or index % 4 > 1:
                levels = 0.5 + 0.45 * np.sign(levels - 0.5) * np.abs(2 * levels - 1) ** 0.3
            share = 1 - share if index % 2 else levels[piece, np.arange(count) % inputs]
            yield shooting.lifted(point, low + share * (high - low), 0.25)


def _semidefinite(hessians: Floats) -> bool:
    if not np.isfinite(hessians).all():
        return False
    curvatures = np.linalg.eigvalsh(hessians)
    return bool((curvatures[:, 0] >= -1e-3 * ACCURACY * np.abs(curvatures).max(axis=1)).all())
