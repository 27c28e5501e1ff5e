"""One run of IPOPT on a problem in multiple shooting, and the curvature of what it finds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from kktgen.halton import low_discrepancy
from kktgen.problem.expr import Expr, nodes
from kktgen.reference.numerical.graphs import column, converted, predicted_states, symbols
from kktgen.reference.tolerances import BARRIER_ACCURACY, BARRIER_GAP, ROUGH_ACCURACY
from kktgen.reference.values import Values, constant_bounds
from kktgen.results import Floats

_ACCEPTABLE = 1e3 * BARRIER_ACCURACY
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": BARRIER_ACCURACY,
    "compl_inf_tol": BARRIER_GAP,
    "acceptable_tol": _ACCEPTABLE,
    "acceptable_compl_inf_tol": 100 * BARRIER_GAP,
    "acceptable_iter": 5,
    "max_iter": 200,
    "nlp_scaling_method": "none",
    "bound_relax_factor": BARRIER_ACCURACY / 10,
    "honor_original_bounds": "yes",
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
    "min_refinement_steps": 0,
}
_FAR = {"mu_init": 1e-3}
"""A heavier barrier would draw every start onto one central path."""
_NEAR = {"mu_init": 1e-8, "bound_push": 1e-6, "slack_bound_push": 1e-7, "bound_mult_init_method": "mu-based"}

_ITERATION_SECONDS, _ENTRY_SECONDS, _OPERATION_SECONDS = 2.2e-4, 4e-7, 4e-9
"""What an iteration takes: in all, for each entry of its matrix, and for each operation that fills it."""
_SAMPLE = 8
"""Points of the range from which the scales are taken."""
_INSET = 1e-9
"""A square root has no slope on the bound that ends its domain. A second run stays this far inside."""
_LOOSE_BOUND = 100
"""A bound so many Newton steps away says nothing of a variable's size."""


@dataclass(frozen=True)
class Descent:
    """Where a run ended."""

    unknowns: Floats
    """The variables, then the predicted states."""
    cost: float
    multipliers: Floats
    """Of the scaled defects and rows."""
    pressed: NDArray[np.bool_]
    """The variables, then the rows, whose limit pushes."""


def _has_settled(stats: dict[str, Any]) -> bool:
    """Rounding may keep the barrier from its last steps, and the run then ends at a point that will do."""
    if stats["return_status"] == "Maximum_Iterations_Exceeded":
        return all(stats["iterations"][error][-1] <= _ACCEPTABLE for error in ("inf_pr", "inf_du", "mu"))
    return bool(stats["success"] or stats["return_status"] == "Search_Direction_Becomes_Too_Small")


class Shooting:
    """The unknowns are the variables and the predicted states. Defects tie each state to the step before."""

    def __init__(self, values: Values) -> None:
        problem = values.problem
        self._count, (self.lower, self.upper) = len(problem.variables), constant_bounds(problem)
        bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        limited = {name for name, flag in zip(problem.variables, bounded, strict=True) if flag}
        is_bound = [
            c.expr.degree == 1 and len(c.expr.symbols) == 1 and c.expr.symbols <= limited
            for c in problem.constraints
        ]
        self.rows = np.flatnonzero(~values.gate & ~np.array(is_bound, dtype=bool))
        """The constraints that are no constant bound, and hold a variable."""
        self._equality = values.equality[self.rows]
        self._has_roots = any(node.op == "call" and node.name == "sqrt" for node in nodes(values.roots))
        self.spent = 0.0

        variables, self._parameters, names = symbols(problem)
        homes, states, defects = predicted_states(problem), {}, []

        def lift(node: Expr, value: Any) -> Any:
            if node in homes:
                states[node] = ca.SX.sym("x")
                defects.append(states[node] - value)
            return states.get(node, value)

        roots = converted([values.roots[0], *(values.roots[1 + row] for row in self.rows)], names, lift)
        self.homes = np.array([homes[node] for node in states], dtype=np.int64)
        """For each predicted state, the parameter that is its first value."""
        unknowns = column([variables, *states.values()])
        functions = column([roots[0], *defects, *ca.vertsplit(roots)[1:]])
        self._functions = ca.Function("functions", [unknowns, self._parameters], [functions])

        low, high = np.array([(p.low, p.high) for p in problem.parameters], dtype=float).reshape(-1, 2).T
        reach, width = ca.SX.sym("reach"), np.where(high > low, high - low, 1.0)

        def held(node: Expr, value: Any) -> Any:
            if (home := homes.get(node)) is None:
                return value
            return ca.fmin(ca.fmax(value, low[home] - reach * width[home]), high[home] + reach * width[home])

        course = converted(list(states), names, held)
        self._rollout = ca.Function("rollout", [variables, self._parameters, reach], [course])
        self.sample = low_discrepancy(low, high, _SAMPLE if len(low) else 1)
        slopes = ca.Function("slopes", [unknowns, self._parameters], [ca.jacobian(functions, unknowns)])
        curvature = ca.Function(
            "curvature", [unknowns, self._parameters], [ca.hessian(roots[0], unknowns)[0]]
        )
        self._scale(np.array(problem.fallback, dtype=float), slopes, curvature, np.maximum(-low, high))

    def _scale(self, fallback: Floats, slopes: Any, curvature: Any, reach: Floats) -> None:
        """Sizes for the unknowns, and units in which each function's largest slope is 1."""
        count, steps, jacobians = self._count, [], []
        for point in self.sample:
            at = self.lifted(point, fallback, 0.0)
            jacobian = np.nan_to_num(slopes(at, point).full(), posinf=0, neginf=0)
            basis = self._basis(jacobian[1:])
            hessian = np.nan_to_num(basis.T @ curvature(at, point).full() @ basis, posinf=0, neginf=0)
            unit = np.sqrt(np.abs(np.diag(hessian))) + np.finfo(float).tiny ** 0.25
            pull = np.nan_to_num(jacobian[0] @ basis / unit, posinf=0, neginf=0)
            steps.append(np.abs(np.linalg.lstsq(hessian / np.outer(unit, unit), pull, rcond=1e-9)[0] / unit))
        step = np.median(steps, axis=0) + np.abs(fallback)
        span = np.maximum(np.abs(self.lower), np.abs(self.upper))
        step = np.where(step > 0, np.maximum(step, 0.1 * np.median(step)), np.inf)
        size = np.where(np.isfinite(span), np.minimum(span, _LOOSE_BOUND * step), step)
        size = np.concatenate([size, reach[self.homes]])
        self.size = np.where(np.isfinite(size) & (size > 0), size, 1.0)
        rng = np.random.default_rng(0)
        for point in self.sample:
            variables = np.clip(
                fallback + self.size[:count] * rng.uniform(-1, 1, count), self.lower, self.upper
            )
            jacobian = np.abs(slopes(self.lifted(point, variables, 0.0), point).full())
            jacobians.append(np.nan_to_num(jacobian * self.size, posinf=0).max(axis=1))
        units = np.median(jacobians, axis=0)
        self.units = np.where(units > 0, units, 1.0)

    def lifted(self, point: Floats, variables: Floats, reach: float = np.inf) -> Floats:
        """The variables with their prediction, which is held within `reach` widths of the ranges."""
        return np.concatenate([variables, self._rollout(variables, point, reach).full().ravel()])

    def _solver(self, options: dict[str, Any], **known: Any) -> Any:
        settings: dict[str, Any] = {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "ipopt": _OPTIONS | options,
        }
        return ca.nlpsol("reference", "ipopt", self._program, settings | known)

    @cached_property
    def _program(self) -> dict[str, Any]:
        scaled = ca.SX.sym("z", len(self.size))
        functions = self._functions(scaled * self.size, self._parameters) / self.units
        return {
            "x": scaled,
            "p": self._parameters,
            "f": functions[0],
            "g": column(ca.vertsplit(functions)[1:]),
        }

    @cached_property
    def _far(self) -> Any:
        return self._solver(_FAR)

    @cached_property
    def _near(self) -> Any:
        known = {name: self._far.get_function(f"nlp_{name}") for name in ("grad_f", "jac_g")}
        return self._solver(_NEAR, hess_lag=self._far.get_function("nlp_hess_l"), **known)

    @cached_property
    def _iteration_seconds(self) -> float:
        functions = [self._far.get_function(name) for name in ("nlp_hess_l", "nlp_jac_g")]
        entries = sum(function.nnz_out() for function in functions) + 2 * (len(self.size) + len(self.units))
        operations = sum(function.n_instructions() for function in functions)
        return _ITERATION_SECONDS + _ENTRY_SECONDS * entries + _OPERATION_SECONDS * operations

    def descend(
        self, point: Floats, start: Floats, room: Floats, box: tuple[Floats, Floats] | None = None
    ) -> Descent | bool:
        """A KKT point, with the variables in `box` if there is one. Else whether it is stuck infeasible."""
        found = self._descend(point, start, room, box, 0.0)
        if found is False and self._has_roots:
            return self._descend(point, start, room, box, _INSET) or False
        return found

    def _descend(
        self, point: Floats, start: Floats, room: Floats, box: tuple[Floats, Floats] | None, inset: float
    ) -> Descent | bool:
        count, states = self._count, len(self.homes)
        inward = np.minimum(inset * self.size[:count], (self.upper - self.lower) / 2)
        ends = self.lower + inward, self.upper - inward
        low, high = ends if box is None else np.clip(box, *ends)
        low, high = (
            np.append(end / self.size[:count], [far] * states)
            for end, far in ((low, -np.inf), (high, np.inf))
        )
        top = np.append(np.zeros(states), room[self.rows]) / self.units[1:]
        bottom = np.where(np.append(np.ones(states, dtype=bool), self._equality), top, -np.inf)
        solver = self._far if box is None else self._near
        result = solver(x0=np.nan_to_num(start / self.size), p=point, lbx=low, ubx=high, lbg=bottom, ubg=top)
        stats = solver.stats()
        if stats["return_status"] in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
            raise KeyboardInterrupt  # CasADi has caught it.
        self.spent += (stats.get("iter_count", 0) + 5) * self._iteration_seconds
        at, rows, on_bounds, on_rows = (result[key].full().ravel() for key in ("x", "g", "lam_x", "lam_g"))
        if not _has_settled(stats):
            return stats["return_status"] == "Infeasible_Problem_Detected"
        if not np.maximum(rows - top, bottom - rows).max(initial=0.0) <= ROUGH_ACCURACY / 100:
            return False
        gaps = np.append(np.minimum(at - low, high - at)[:count], (top - rows)[states:])
        forces = np.abs(np.append(on_bounds[:count], on_rows[states:]))
        pressed = (forces > gaps) | np.append((low == high)[:count], self._equality)
        return Descent(at * self.size, float(result["f"]) * self.units[0], on_rows, pressed)

    def _basis(self, jacobian: Floats) -> Floats:
        """How all the unknowns follow the variables, given the slopes of the defects."""
        count, defects = self._count, jacobian[: len(self.homes)]
        if not len(defects):
            return np.eye(count)
        states = solve_triangular(defects[:, count:], -defects[:, :count], lower=True, check_finite=False)
        return np.concatenate([np.eye(count), states])

    def derivatives(self, point: Floats, unknowns: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """In the scaled variables: the rows' slopes, and the Hessian of a weighted sum of all functions."""
        at = unknowns / self.size
        jacobian = self._far.get_function("nlp_jac_g")(at, point)[1].full()
        upper = self._far.get_function("nlp_hess_l")(at, point, weights[0], weights[1:]).full()
        basis = self._basis(jacobian)
        self.spent += self._iteration_seconds + _OPERATION_SECONDS * 4 * len(at) ** 2
        return jacobian[len(self.homes) :] @ basis, basis.T @ (upper + np.triu(upper, 1).T) @ basis

    def condensed_hessian(self, point: Floats, unknowns: Floats, weights: Floats) -> Floats:
        """Of a weighted sum of the cost and the rows, with the costates that its own slope calls for."""
        at, states = unknowns / self.size, slice(1, 1 + len(self.homes))
        if len(self.homes):
            jacobian = self._far.get_function("nlp_jac_g")(at, point)[1].full()[:, self._count :]
            slope = self._far.get_function("nlp_grad_f")(at, point)[1].full().ravel()[self._count :]
            pull, weights = weights[0] * slope + weights[1:] @ jacobian, weights.copy()
            weights[states] = -solve_triangular(jacobian[: len(self.homes)].T, pull, check_finite=False)
        return self.derivatives(point, unknowns, weights)[1]

    def way_down(self, point: Floats, found: Descent, below: float) -> Floats | None:
        """The direction along the limits that push which curves least, if its curvature is `below` this."""
        slopes, hessian = self.derivatives(point, found.unknowns, np.append(1.0, found.multipliers))
        normals = np.concatenate([np.eye(self._count), slopes])[found.pressed]
        if not (np.isfinite(hessian).all() and np.isfinite(normals).all()):
            return None
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
        _, singular, right = np.linalg.svd(normals)
        tangent = right[np.count_nonzero(singular > ROUGH_ACCURACY) :].T
        curvatures, directions = np.linalg.eigh(tangent.T @ hessian @ tangent)
        if not len(curvatures) or curvatures[0] >= below:
            return None
        direction = tangent @ directions[:, 0]
        return direction / np.abs(direction).max() * self.size[: self._count]
