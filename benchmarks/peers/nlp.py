"""A problem as a CasADi user would state it, and the points that the peer starts from.

The form is the one kindest to an SQP solver: states eliminated, simple bounds as bounds, both sides
of a constraint in one row, and no row for a constraint that holds no variable.
"""

from __future__ import annotations

import inspect
import sys
from fractions import Fraction
from functools import cached_property

import casadi
import numpy as np

from benchmarks.cases import Case
from benchmarks.emulation import cached
from kktgen.problem import Problem
from kktgen.problem.expr import Expr, evaluate
from kktgen.reference.numerical.graphs import converted, predicted_states
from kktgen.results import Floats

WARM_STEP = 0.01
"""A warm start is the optimum of a point that is this share of each parameter's range away."""


def _bounds_and_rows(problem: Problem) -> tuple[Floats, dict[Expr, list[float]]]:
    """The lower and upper limit of each variable, and of each other constrained expression."""
    names, rng = problem.parameter_names + problem.variables, np.random.default_rng(0)
    # In floats, as the degree of a long horizon is beyond exact numbers.
    probes = dict(zip(names, rng.uniform(0.1, 0.5, (len(names), 3)), strict=True))
    exprs = [constraint.expr for constraint in problem.constraints]
    probed = dict(zip(exprs, evaluate(exprs, probes), strict=True))
    bounds = np.tile([-np.inf, np.inf], (len(problem.variables), 1))
    rows: dict[Expr, list[float]] = {}
    for constraint in problem.constraints:
        expr, low = constraint.expr, 0.0 if constraint.equality else -np.inf
        if not expr.symbols & set(problem.variables):
            continue
        if len(expr.symbols) == expr.degree == 1:
            (name,) = expr.symbols
            at_0, at_1 = (evaluate([expr], {name: Fraction(value)}, Fraction)[0] for value in (0, 1))
            ends = sorted(float((end - at_0) / (at_1 - at_0)) for end in (low, 0))
            limits = bounds[problem.variables.index(name)]
            limits[:] = max(limits[0], ends[0]), min(limits[1], ends[1])
            continue
        for other, ends in rows.items():
            sums = probed[expr] + probed[other]
            if np.ptp(sums) < 1e-9 * np.ptp(probed[expr]) and not constraint.equality:
                ends[0] = max(ends[0], float(f"{sums[0]:.12g}"))
                break
        else:
            rows[expr] = [low, 0.0]
    return bounds, rows


def _power_of_two(values: Floats) -> Floats:
    return 2.0 ** np.round(np.log2(np.where(values > 0, values, 1)))


def _shifted(values: Floats, horizon: int) -> Floats:
    """They are in the order of the steps. The first steps may have fewer, where no move reaches a state."""
    width = -(-len(values) // horizon)
    return np.append(values[width:], values[len(values) - width :])


class Nlp:
    """With `scaled`, the variables and the slopes of the cost and the constraints are of size about 1."""

    def __init__(self, case: Case, scaled: bool) -> None:
        problem = case.problem
        self.case, self.scaled = case, scaled
        optima, points = case.optimizer[case.feasible], case.points[case.feasible]
        self.units = _power_of_two(np.abs(optima).mean(axis=0) * scaled)
        x, p = casadi.SX.sym("x", len(problem.variables)), casadi.SX.sym("p", len(problem.parameters))
        symbols = casadi.vertsplit(casadi.vertcat(p, x * self.units))
        values = dict(zip(problem.parameter_names + problem.variables, symbols, strict=True))
        self._values, (bounds, rows) = values, _bounds_and_rows(problem)
        functions = casadi.vertcat(*evaluate([problem.cost, *rows], values))

        # The cost's slope vanishes at an optimum, so it is taken at the cold start.
        slope = casadi.Function("slope", [x, p], [casadi.sum2(casadi.fabs(casadi.jacobian(functions, x)))])
        slopes = np.array(slope((optima / self.units).T, points.T))
        slopes[0] = np.array(slope(np.array(problem.fallback, float) / self.units, points.T))[0]
        sizes = _power_of_two(np.median(slopes, axis=1) * scaled)
        self._cost_size, self._row_sizes = sizes[0], sizes[1:]
        cost, *others = casadi.vertsplit(casadi.cse(functions * (1 / sizes)))
        self.symbolic = {"x": x, "p": p, "f": cost, "g": casadi.vertcat(casadi.SX(0, 1), *others)}
        self.lbx, self.ubx = bounds.T / self.units
        self.lbg, self.ubg = np.array([*rows.values()]).reshape(-1, 2).T / sizes[1:]

    @cached_property
    def cold_starts(self) -> Floats:
        """For each point the variables, their multipliers and those of the rows: the fallback and zeros."""
        start = np.array(self.case.problem.fallback, float) / self.units
        return np.tile([*start, *np.zeros(len(self.lbx) + len(self.lbg))], (len(self.case.points), 1))

    def gauss_newton_hessian(self) -> casadi.Function:
        """The cost's curvature in the variables and the predicted states, without that of the model."""
        problem, x, p = self.case.problem, self.symbolic["x"], self.symbolic["p"]
        states = list(predicted_states(problem))
        lifted, cuts = casadi.SX.sym("states", len(states)), {node: i for i, node in enumerate(states)}
        cost = converted(
            [problem.cost], self._values, lambda node, v: lifted[cuts[node]] if node in cuts else v
        )
        curvature = casadi.hessian(cost / self._cost_size, casadi.vertcat(x, lifted))[0]
        course = converted(states, self._values)
        slopes = casadi.jacobian(casadi.vertcat(x, course), x)
        product = slopes.T @ casadi.substitute(curvature, lifted, course) @ slopes
        weight, multipliers = casadi.SX.sym("weight"), casadi.SX.sym("multipliers", len(self.lbg))
        hessian = casadi.cse(casadi.triu2symm(casadi.triu(weight * product)))
        return casadi.Function("nlp_hess_l", [x, p, weight, multipliers], [hessian])

    def warm_starts(self, case: Case) -> Floats:
        """For the points of this very case, or of its closed loops."""
        method = inspect.getsource(sys.modules[__name__]), casadi.__version__
        content = method, case.problem.fingerprint, case.points.tolist(), case.optimizer.tolist(), self.scaled
        find = self._neighbours_optima if case.fresh is None else self._shifted_optima
        return cached(content, lambda: {"starts": find(case).astype(np.float32)})["starts"].astype(np.float64)

    @cached_property
    def _ipopt(self) -> casadi.Function:
        quiet = {"print_level": 0, "sb": "yes"}
        near = {"mu_init": 1e-6, "bound_push": 1e-6, "bound_frac": 1e-6, "tol": 1e-10, "max_iter": 100}
        return casadi.nlpsol("near", "ipopt", self.symbolic, {"ipopt": quiet | near, "print_time": False})

    def _start_at(self, point: Floats, guess: Floats) -> Floats | None:
        """IPOPT finds it from an expected optimum, so a warm start is in the right basin."""
        limits = {name: getattr(self, name) for name in ("lbx", "ubx", "lbg", "ubg")}
        lows, highs = np.concatenate([self.lbx, self.lbg]), np.concatenate([self.ubx, self.ubg])
        found = self._ipopt(x0=guess / self.units, p=point, **limits)
        if not self._ipopt.stats()["success"]:
            return None
        values = np.array(casadi.vertcat(found["x"], found["g"])).ravel()
        multipliers = np.array(casadi.vertcat(found["lam_x"], found["lam_g"])).ravel()
        # qrqp takes any multiplier but 0 for an active constraint.
        multipliers[abs(multipliers) < np.minimum(values - lows, highs - values)] = 0
        return np.concatenate([np.clip(values, lows, highs)[: len(self.lbx)], multipliers])

    def _neighbours_optima(self, case: Case) -> Floats:
        starts = self.cold_starts.copy()
        low, high = np.array([(p.low, p.high) for p in case.problem.parameters], float).T
        steps = WARM_STEP * (high - low) * np.random.default_rng(0).choice([-1, 1], case.points.shape)
        for row in np.flatnonzero(case.feasible):
            for direction in (1, -1, 0):  # a neighbour may be infeasible
                neighbour = np.clip(case.points[row] + direction * steps[row], low, high)
                if (start := self._start_at(neighbour, case.optimizer[row])) is not None:
                    starts[row] = start
                    break
        return starts

    def _shifted_optima(self, case: Case) -> Floats:
        """The optimum of the step before, one step on, with its last step repeated."""
        starts, count = np.tile(self.cold_starts[0], (len(case.points), 1)), len(self.lbx)
        horizon = case.problem.control.horizon
        units = np.concatenate([self.units, 1 / self.units, 1 / self._row_sizes])
        for row in np.flatnonzero(case.feasible):
            guess = np.nan_to_num(case.optimizer[row - 1])
            if (start := self._start_at(case.points[row - 1], guess)) is not None:
                parts = np.split(start * units, [count, 2 * count])
                starts[row] = np.concatenate([_shifted(part, horizon) for part in parts]) / units
        return starts
