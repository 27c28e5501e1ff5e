"""A convex quadratic or linear program with constant matrices, by DAQP. IPOPT takes what that leaves."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import daqp
import numpy as np

from kktgen.problem import Problem
from kktgen.reference.numerical.graphs import column, converted, symbols
from kktgen.reference.numerical.multistart import MultistartReference
from kktgen.reference.screened import ContinuousReference, Found
from kktgen.reference.tolerances import ACCURACY, LENIENCE
from kktgen.results import Floats, Status

_SOLVED, _NO_POINT, _EQUALITY, _FAR = 1, -1, 5, 1e30
"""DAQP's exit flags, its mark of an equality, and its infinity."""
_SOLVE_SECONDS, _ENTRY_SECONDS = 1.5e-4, 1e-9
"""What a solve takes: in all, and for each variable times each entry of the matrices."""


class QuadraticReference(ContinuousReference):
    """Minimize x'Hx/2 + f'x subject to Ax <= b. Only f and b depend on the parameters."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._rows = np.flatnonzero(~self.values.gate)
        variables, parameters, names = symbols(problem)
        roots = converted([self.values.roots[0], *(self.values.roots[1 + row] for row in self._rows)], names)
        both = column([ca.gradient(roots[0], variables), *ca.vertsplit(roots)[1:]])
        self._linear = ca.Function("linear", [variables, parameters], [both])
        count, centre = len(problem.variables), [float(p.low + p.high) / 2 for p in problem.parameters]
        slopes = self._linear.forward(1)
        matrix = np.column_stack([slopes(0, centre, 0, unit, 0).full() for unit in np.eye(count)])
        hessian, normals = (matrix[:count] + matrix[:count].T) / 2, matrix[count:]

        # The variables get a curvature of 1, or else their bounds' size, and the rows a length of 1.
        curvature, span = np.diag(hessian), np.maximum(np.abs(self.lower), np.abs(self.upper))
        span = np.where(np.isfinite(span) & (span > 0), span, 1.0)
        self._unit = np.median((curvature * span**2)[curvature > 0]) if (curvature > 0).any() else 1.0
        self._size = np.sqrt(np.divide(self._unit, curvature, out=span**2, where=curvature > 0))
        self._hessian = hessian * np.outer(self._size, self._size) / self._unit
        self.cost_noise = ACCURACY / 1e3 * self._unit
        lengths = np.linalg.norm(normals * self._size, axis=1)
        self._lengths = np.where(lengths > 0, lengths, 1.0)
        self._normals = normals * self._size / self._lengths[:, None]
        self._equality = self.values.equality[self._rows]

    @cached_property
    def _interior(self) -> MultistartReference:
        return MultistartReference(self.problem)

    @property
    def spent(self) -> float:
        return super().spent + (self._interior.spent if "_interior" in vars(self) else 0.0)

    def _vectors(self, points: Floats, room: Floats) -> tuple[Floats, Floats]:
        count = len(self._size)
        both = np.array([self._linear(0, point).full().ravel() for point in points])
        both = both.reshape(len(points), count + len(self._rows))
        self._spent += len(points) * 4 * _ENTRY_SECONDS * self._linear.n_instructions()
        return both[:, :count] * self._size / self._unit, (
            room[:, self._rows] - both[:, count:]
        ) / self._lengths

    def search(self, points: Floats, room: Floats, thorough: bool = True) -> Found:
        found = self._exactly(points, room)
        # Every target serves a problem that only rounding has made infeasible.
        rows = np.flatnonzero((found.status == Status.INFEASIBLE) & ~room.any(axis=1))
        terms = self.values.parameter_terms(points[rows], np.zeros((len(rows), len(self._size))))[:, 1:]
        _patch(
            found, rows, self._exactly(points[rows], np.where(self.values.equality, 0.0, LENIENCE * terms))
        )
        if len(rows := np.flatnonzero(found.status == Status.UNCERTAIN)):
            _patch(found, rows, self._interior.search(points[rows], room[rows]))
        return found

    def lowest_within(self, point: Floats, centre: Floats, radius: Floats, room: Floats) -> Floats | None:
        (pull,), (top,) = self._vectors(point[None], room[None])
        box = np.append(centre + radius, radius - centre) / np.tile(self._size, 2)
        normals = np.concatenate([self._normals, np.eye(len(centre)), -np.eye(len(centre))])
        status, at, _ = self._solve(pull, normals, np.append(top, box))
        if status == Status.UNCERTAIN:
            return self._interior.lowest_within(point, centre, radius, room)
        return at * self._size if status == Status.OPTIMAL else None

    def _exactly(self, points: Floats, room: Floats) -> Found:
        status = np.empty(len(points), dtype=np.int64)
        variables, active = np.full((len(points), len(self._size)), np.nan), np.zeros(room.shape, dtype=bool)
        for row, (pull, top) in enumerate(zip(*self._vectors(points, room), strict=True)):
            status[row], at, multipliers = self._solve(pull, self._normals, top)
            if status[row] == Status.OPTIMAL:
                variables[row] = np.clip(at * self._size, self.lower, self.upper)
                active[row, self._rows] = multipliers != 0
        return Found(status, variables, active)

    def _solve(self, pull: Floats, normals: Floats, top: Floats) -> tuple[Status, Floats, Floats]:
        """`optimal` only where the KKT conditions are seen to hold."""
        count, hessian = len(pull), self._hessian
        self._spent += _SOLVE_SECONDS + _ENTRY_SECONDS * count * (normals.size + count**2) / 4
        if not (np.isfinite(pull).all() and np.isfinite(top).all()):
            return Status.UNCERTAIN, pull, top
        equality = np.append(self._equality, np.zeros(len(top) - len(self._equality), dtype=bool))
        limits = normals, top, np.where(equality, top, -_FAR), (_EQUALITY * equality).astype(np.intc)
        if not hessian.any():
            pull = pull / (np.abs(pull).max() or 1.0)
        settings = {"primal_tol": ACCURACY / 10, "iter_limit": 20 * (count + len(top))}
        at, _, flag, info = daqp.solve(hessian, pull, *(part.copy() for part in limits), **settings)
        if flag < _SOLVED:
            # The nearest feasible point is a problem of the best condition, whatever the cost's.
            flag = daqp.solve(np.eye(count), np.zeros(count), *limits, **settings)[2]
            return Status.INFEASIBLE if flag == _NO_POINT else Status.UNCERTAIN, pull, top
        multipliers = np.array(info["lam"])
        held = (multipliers != 0) | equality
        for refined in (False, True):
            residual, excess = hessian @ at + pull + multipliers @ normals, normals @ at - top
            force = (
                np.abs(hessian) @ np.abs(at) + np.abs(pull) + np.abs(multipliers) @ np.abs(normals)
            ).max()
            exact = ACCURACY if refined else ACCURACY / 1e3
            if (
                np.abs(residual).max() <= exact * force
                and np.where(held, np.abs(excess), excess).max(initial=0.0)
                <= ACCURACY * (1 + np.abs(at).max())
                and multipliers[~equality].min(initial=0.0) >= -ACCURACY * force
            ):
                return Status.OPTIMAL, at, multipliers
            # A Newton step on the active set removes what proximal steps and updated factors have left.
            system = np.block([[hessian, normals[held].T], [normals[held], np.zeros((held.sum(),) * 2)]])
            step = np.linalg.lstsq(system, -np.append(residual, excess[held]), rcond=1e-14)[0]
            at, multipliers[held] = at + step[:count], multipliers[held] + step[count:]
            self._spent += _SOLVE_SECONDS + _ENTRY_SECONDS * 4 * len(system) ** 3
        return Status.UNCERTAIN, at, multipliers


def _patch(found: Found, rows: np.ndarray, better: Found) -> None:
    for whole, part in zip(vars(found).values(), vars(better).values(), strict=True):
        whole[rows] = part
