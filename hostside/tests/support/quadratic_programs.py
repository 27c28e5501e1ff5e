"""Seeded convex quadratic and linear programs, and what DAQP and HiGHS make of them in float64."""

import functools
import itertools
from fractions import Fraction
from unittest import mock

import daqp
import numpy as np
from scipy import optimize

from kktgen import codegen
from kktgen.codegen.quadratic import design
from kktgen.problem import parse_problem
from kktgen.problem.expr import evaluate
from kktgen.results import Status

STATIC_KINDS = ("definite", "stiff", "singular", "linear", "degenerate", "units", "terms")
MPC_KINDS = ("stable", "unstable", "soft", "rates", "terminal", "norm")


def _sum(weights, names):
    return " + ".join(f"({w:.4g})*{name}" for w, name in zip(weights, names, strict=True) if w) or "0"


def _table(name, entries):
    return f"[{name}]\n" + "".join(f"{key} = {value}\n" for key, value in entries.items())


def _static_text(kind, rng, n):
    whole = kind == "degenerate"
    units = 10.0 ** rng.integers(-4, 5, n) if kind == "units" else np.ones(n)
    names = [f"(x{j}/{unit:g})" for j, unit in enumerate(units)]
    given = ["p", "q", "r", "1"] + ["sin(2*p)", "(q*r)", "abs(r)"] * (kind == "terms")

    def draw(count):
        return rng.integers(-1, 2, count) if whole else rng.normal(size=count) * (rng.random(count) < 0.8)

    squares = {"singular": n // 2, "linear": 0, "degenerate": rng.choice([0, 1, n])}.get(kind, n + 1)
    weights = 10.0 ** rng.uniform(-4, 3, squares) if kind == "stiff" else np.ones(squares)
    cost = [f"{w:.3g}*({_sum(draw(n), names)} + {_sum(draw(len(given)), given)})^2" for w in weights]
    if kind in ("linear", "degenerate") or (kind == "singular" and rng.random() < 0.5):
        cost += [f"({_sum(draw(len(given)), given)})*{name}" for name in names]
    rows = [f"{-1 if whole else -rng.integers(0, 3)} <= {name} <= {rng.integers(1, 3)}" for name in names]
    if kind in ("definite", "stiff") and rng.random() < 0.5:
        rows = rows[: n // 2]
    for index in range(rng.integers(1, 2 * n)):
        slopes = draw(n)
        slopes[index % n] = slopes[index % n] or 1
        relation = "==" if index == 0 and rng.random() < 0.4 else "<= 1 +"
        rows.append(f"{_sum(slopes, names)} {relation} {_sum(draw(len(given)) / 2, given)}")
    scale = 10.0 ** rng.integers(-6, 7) if kind == "units" else 1
    return (
        f"variables = {[f'x{j}' for j in range(n)]}\nminimize = '{scale:g}*({' + '.join(cost)})'\n"
        f"subject_to = {rows}\n" + _table("parameters", dict.fromkeys("pqr", "[-1, 1]"))
    )


def _mpc_text(kind, rng, states, inputs, horizon):
    x, u = [f"x{i}" for i in range(states)], [f"u{i}" for i in range(inputs)]
    a = np.eye(states) + 0.15 * rng.normal(size=(states, states)) * (rng.random((states, states)) < 0.6)
    a *= (1 + 3.5 / horizon if kind == "unstable" else 0.99) / np.abs(np.linalg.eigvals(a)).max()
    b = 0.2 * rng.normal(size=(states, inputs))
    cost = [f"{10 ** rng.uniform(-1, 2):.3g}*(next({s}) - {'r' if s == 'x0' else 0})^2" for s in x]
    cost += [f"{10 ** rng.uniform(-3, 0):.3g}*{name}^2" for name in u]
    rows = [repr(f"-1 <= {name} <= 1") for name in u]
    limits = [f"-1.5 <= {s} <= 1.5" for s in x if s == "x0" or rng.random() < 0.6]
    parameters, extra = {"r": [-2, 2]}, ""
    if kind == "soft":
        prices = rng.choice(["weight = 1000", "linear_weight = 100", "weight = 10, linear_weight = 1000"])
        rows.append(f"{{ soft = {limits}, {prices} }}")
    elif kind != "unstable" or rng.random() < 0.6:
        rows += map(repr, limits)
    if kind == "rates":
        rows += [repr(f"-0.25 <= {name} - prev({name}) <= 0.25") for name in u]
        parameters |= {f"{name}_prev": [-1, 1] for name in u}
        extra = f"control_horizon = {rng.integers(horizon // 2, horizon + 1)}\n"
    if kind == "terminal":
        extra = f"terminal_constraints = {[f'{s} == 0' for s in x[: inputs + 1]]}\n"
    if kind == "norm":
        cost = ["t", *(f"{rng.normal() / 10:.2g}*{name}" for name in u)]
        rows.append(repr("abs(next(x0) - r) <= t"))
    model = {s: repr(_sum([*a[i], *b[i]], x + u)) for i, s in enumerate(x)}
    return (
        f"inputs = {u + ['t'] * (kind == 'norm')}\nhorizon = {horizon}\nstage_cost = '{' + '.join(cost)}'\n"
        f"subject_to = [{', '.join(rows)}]\n{extra}"
        + _table("states", dict.fromkeys(x, "[-1, 1]"))
        + _table("parameters", parameters)
        + _table("next", model)
    )


def random_program(kind, seed, size=None):
    """`size` is the count of variables, or of states, inputs and steps."""
    rng = np.random.default_rng([seed, (STATIC_KINDS + MPC_KINDS).index(kind)])
    if kind in STATIC_KINDS:
        text = _static_text(kind, rng, size or rng.integers(2, 16))
    else:
        text = _mpc_text(kind, rng, *(size or (rng.integers(2, 7), rng.integers(1, 3), rng.integers(6, 26))))
    return parse_problem(f"name = '{kind}_{seed}'\nmethod = 'newton'\n{text}")


@functools.cache
def random_solver(kind, seed, size=None, swept=False):
    """The problem and its library. With `swept`, G is not held as a table, as for a far larger problem."""
    problem = random_program(kind, seed, size)
    with mock.patch.object(design, "MAX_TABULATED", 0 if swept else design.MAX_TABULATED):
        return problem, codegen.generate(problem)


def sample_points(problem, count, seed=0):
    """Uniform ones, some nearer the middle, and some round ones that make vertices degenerate."""
    rng = np.random.default_rng(seed)
    low, high = np.array([(p.low, p.high) for p in problem.parameters], dtype=float).reshape(-1, 2).T
    shares = rng.random((count, len(low)))
    shares[1::4] = 0.5 + (shares[1::4] - 0.5) / 3
    shares[::4] = np.round(4 * shares[::4]) / 4
    return (low + (high - low) * shares).astype(np.float32).astype(float)


def _extended(value):
    return np.longdouble(float(value)) + np.longdouble(float(value - Fraction(float(value))))


class DenseProgram:
    """The condensed problem's matrices, read off its values in extended precision."""

    def __init__(self, problem, scales=None):
        self.problem, n = problem, len(problem.variables)
        self.scales = np.ones(n) if scales is None else scales
        self.equality = np.array([row.equality for row in problem.constraints], dtype=bool)
        self._moves = np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
        middle = np.array([float(p.low + p.high) / 2 for p in problem.parameters])
        ones = self.values(middle, self._moves)
        self.normals = ((ones[1:, 1 : n + 1] - ones[1:, n + 1 :]) / 2).astype(float)
        pairs = np.array(list(itertools.combinations_with_replacement(range(n), 2)))
        i, j = pairs.T
        twos = self.values(middle, np.eye(n)[i] + np.eye(n)[j], rows=False)[0]
        self.hessian = np.zeros((n, n))
        self.hessian[i, j] = self.hessian[j, i] = twos - ones[0, 1 + i] - ones[0, 1 + j] + ones[0, 0]
        bends = np.linalg.eigvalsh(self.hessian)
        self.definite = bends[0] > max(1e-14 * bends[-1], 1e-15 * np.abs(twos).max())

    def values(self, points, scaled, rows=True):
        """The cost and the constraints, one line for each."""
        problem, wide = self.problem, np.longdouble
        given = dict(zip(problem.parameter_names, np.asarray(points, dtype=wide).T, strict=True))
        given |= dict(zip(problem.variables, (scaled * self.scales).astype(wide).T, strict=True))
        roots = [problem.cost, *(row.expr for row in problem.constraints if rows)]
        found = evaluate(roots, given, _extended)
        return np.array([np.broadcast_to(value, len(scaled)) for value in found])

    def _solve(self, slope, room):
        lengths = np.linalg.norm(self.normals, axis=1)
        real = lengths > 0
        if (room[~real] < -1e-7).any():
            return None
        normals, room = self.normals[real] / lengths[real, None], room[real] / lengths[real]
        equal, size = self.equality[real], np.abs(self.hessian).max() if self.definite else 1.0
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        linear = np.abs(self.hessian).max() < 1e-12 * np.abs(slope).max()
        if linear and len(room):
            return optimize.linprog(
                slope, normals, room, normals[equal], room[equal], (None, None), options=tight
            ).x
        x, _, flag, _ = daqp.solve(
            self.hessian / size, slope / size, normals, room, np.where(equal, room, -1e30),
            (5 * equal).astype(np.intc), primal_tol=1e-10, iter_limit=20_000,
            eps_prox=0 if self.definite else 1e-3, eta_prox=1e-10,
        )  # fmt: skip
        return np.array(x) if flag > 0 else None

    def optima(self, points):
        """Scaled, with NaN where the solver finds no point."""
        n = len(self.scales)
        ones = self.values(np.repeat(points, 2 * n + 1, axis=0), np.tile(self._moves, (len(points), 1)))
        found = []
        for each in np.split(ones, len(points), axis=1):
            slope = (each[0, 1 : n + 1] - each[0, n + 1 :]) / 2
            best = self._solve(slope.astype(float), -each[1:, 0].astype(float))
            found.append(np.full(n, np.nan) if best is None else best)
        return np.array(found)

    def faults(self, points, answers, tolerance, best=None):
        """What is wrong with each answer that claims a wrong thing, by its index."""
        best = self.optima(points) if best is None else best
        known, got = ~np.isnan(best[:, 0]), answers.variables / self.scales
        sizes = np.nan_to_num(np.abs(best * self.scales).max(axis=1))
        typical = np.median(sizes[known]) if known.any() else 1.0
        steps = tolerance * np.maximum(sizes, typical or 1.0)
        mine, theirs = self.values(points, got), self.values(points, np.nan_to_num(best))
        moves = np.minimum(steps[:, None] / self.scales, 1e-2 * np.maximum(np.abs(got), 1))
        slack = 0.2 * np.abs(self.normals) @ moves.T + 3e-7 * ~self.normals.any(axis=1)[:, None]
        broken = (np.where(self.equality[:, None], np.abs(mine[1:]), mine[1:]) > slack).any(axis=0)
        n, faults = len(self.scales), {}
        shifted = (got[:, None] + moves[:, None] * np.eye(n)).reshape(-1, n)
        nearby = self.values(np.repeat(points, n, axis=0), shifted, rows=False).reshape(-1, n)
        for i, status in enumerate(answers.status):
            if status == Status.INFEASIBLE and known[i] and (theirs[1:, i] < 1e-13).all():
                faults[i] = "infeasible, but it has a point"
            if status != Status.OPTIMAL:
                continue
            explained = np.abs(nearby[i] - mine[0, i]).sum() + 1e-4 * abs(mine[0, i]) + 1e-6
            error = np.abs((got[i] - best[i]) * self.scales).max() / steps[i]
            if broken[i]:
                faults[i] = "a constraint is broken"
            elif abs(answers.cost[i] - mine[0, i]) > explained:
                faults[i] = f"the cost is {mine[0, i]}, and not {answers.cost[i]}"
            elif known[i] and (error > 1 if self.definite else mine[0, i] - theirs[0, i] > explained / 100):
                faults[i] = f"off by {error:.3g} tolerances, at a cost of {mine[0, i]} against {theirs[0, i]}"
        return faults
