"""Global optima of a problem file, found with none of kktgen's code: not even its parser.

SCIP and a dense grid propose points; SLSQP and Newton's method polish them. The oracle only ever
offers a point that it has checked to be feasible, so a miss of its own cannot convict a solver.

It works in units where the variables are of order one. A comment `# sizes = [1e-3, 50]` in the file
gives them. It reads plain problem files only, and trusts them.
"""

import ast
import csv
import json
import operator
import re
import tomllib
import warnings
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pyscipopt
from flint import fmpq, fmpq_mpoly_ctx
from scipy.optimize import minimize

REACH = 4.0
"""The grid covers this many sizes either way. SCIP looks 25 times as far."""
FEASIBLE = 1e-12
"""Of a constraint whose largest coefficient is one."""
TIE = 1e-5
"""Minima this close in cost, as a share of the terms that make it up, are alike to single precision."""

_OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}


@dataclass(frozen=True)
class Answer:
    point: tuple
    cost: float | None = None
    """None where the problem is infeasible."""
    variables: tuple = ()
    unique: bool = False
    """Whether the minimizer is the only one, and known to full precision."""


def _exact(value):
    return fmpq(*Fraction(value).as_integer_ratio())


class OracleProblem:
    """A problem file as exact polynomials in the scaled variables and the parameters."""

    def __init__(self, text):
        table = tomllib.loads(text, parse_float=Fraction)
        self.ranges = {**table.get("states", {}), **table.get("parameters", {})}
        steps = range(table.get("horizon", 0))
        self.variables = table.get("variables") or [f"{u}_{k}" for k in steps for u in table["inputs"]]
        stated = re.search(r"^# sizes = (.*)$", text, re.MULTILINE)
        self.sizes = np.array(json.loads(stated[1]) if stated else [1] * len(self.variables), dtype=float)
        self._ring = fmpq_mpoly_ctx.get(("g", len(self.variables) + len(self.ranges)), "lex")
        generators = self._ring.gens()
        moves = [_exact(size) * g for size, g in zip(self.sizes, generators, strict=False)]
        names = {name: self._ring.constant(_exact(v)) for name, v in table.get("constants", {}).items()}
        names |= dict(zip(self.ranges, generators[len(moves) :], strict=True))
        if steps:
            self._cost, self._rows = self._unroll(table, names, iter(moves))
        else:
            names |= dict(zip(self.variables, moves, strict=True))
            self._cost = self._value(table["minimize"], names)
            self._rows = self._compare(table.get("subject_to", []), names)

    def _unroll(self, table, names, moves):
        inputs, rules = table["inputs"], table.get("subject_to", [])
        early = [rule for rule in rules if re.search(rf"\b({'|'.join(inputs)}|next)\b", rule)]
        names |= {f"prev({u})": names.get(f"{u}_prev") for u in inputs}
        cost, rows = self._ring.constant(0), []
        for _ in range(table["horizon"]):
            names |= {u: next(moves) for u in inputs}
            names |= {f"next({x})": self._value(update, names) for x, update in table["next"].items()}
            cost += self._value(table["stage_cost"], names)
            rows += self._compare(early, names)
            names |= {x: names[f"next({x})"] for x in table["next"]} | {
                f"prev({u})": names[u] for u in inputs
            }
            rows += self._compare([rule for rule in rules if rule not in early], names)
        rows += self._compare(table.get("terminal_constraints", []), names)
        return cost + self._value(table.get("terminal_cost", "0"), names), rows

    def _compare(self, rules, names):
        rows = []
        for rule in rules:
            sides = [self._value(side, names) for side in re.split("[<>=]=", rule)]
            for left, sign, right in zip(sides, re.findall("[<>=]=", rule), sides[1:], strict=False):
                rows.append((right - left if sign == ">=" else left - right, sign == "=="))
        return rows

    def _value(self, text, names):
        def walk(node):
            match node:
                case ast.Constant(value=str(name)):
                    return names[name]
                case ast.Constant(value=value):
                    return self._ring.constant(_exact(repr(value)))
                case ast.UnaryOp(op=ast.USub(), operand=inner):
                    return -walk(inner)
                case ast.BinOp(left=base, op=ast.Pow(), right=ast.Constant(value=exponent)):
                    return walk(base) ** exponent
            return _OPERATORS[type(node.op)](walk(node.left), walk(node.right))

        quoted = re.sub(r"\b(?:next|prev)\(\w+\)|\b[A-Za-z]\w*", r"'\g<0>'", text).replace("^", "**")
        return walk(ast.parse(f"({quoted})", mode="eval").body)

    def at(self, point):
        count = len(self.variables)
        values = {count + k: _exact(value) for k, value in enumerate(point)}
        polynomials = [p.subs(values) if values else p for p in (self._cost, *(row for row, _ in self._rows))]
        return OraclePoint(polynomials, np.array([equal for _, equal in self._rows], dtype=bool), count)

    def solve(self, point):
        instance = self.at(point)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            found = instance.minima()
        if not found:
            return Answer(tuple(point))
        best, regular = found[0]
        cost = instance.values(best)[0]
        rivals = [u for u, _ in found if np.abs(u - best).max() > 1e-4 * max(1, *np.abs(best))]
        tied = any(instance.values(u)[0] - cost <= TIE * instance.terms(u)[0] + 1e-14 for u in rivals)
        return Answer(
            tuple(point), instance.true_cost(best), tuple((best * self.sizes).tolist()), regular and not tied
        )


class OraclePoint:
    """The cost and then the constraints at one parameter point, each with largest coefficient one."""

    def __init__(self, polynomials, equal, count):
        tables = [{tuple(map(int, m[:count])): float(c) for m, c in p.terms()} for p in polynomials]
        self._offset = tables[0].pop((0,) * count, 0.0)
        monomials = sorted({(0,) * count}.union(*tables))
        matrix = np.array([[table.get(m, 0.0) for m in monomials] for table in tables])
        self._units = np.abs(matrix).max(axis=1)
        self._units[self._units == 0] = 1.0
        self._matrix, self._powers = matrix / self._units[:, None], np.array(monomials)
        self._equal, self._count = equal, count

    def values(self, u):
        return np.prod(u[..., None, :] ** self._powers, axis=-1) @ self._matrix.T

    def terms(self, u):
        return np.prod(np.abs(u) ** self._powers, axis=-1) @ np.abs(self._matrix.T)

    def true_cost(self, u):
        return float(self.values(u)[0] * self._units[0] + self._offset)

    def cost_unit(self):
        return self._units[0]

    def violations(self, u):
        sides = self.values(u)[..., 1:]
        return np.where(self._equal, np.abs(sides), np.maximum(sides, 0))

    def _slopes(self, u):
        lowered = np.maximum(self._powers[:, None] - np.eye(self._count, dtype=int), 0)
        return self._matrix @ (self._powers * np.prod(u**lowered, axis=-1))

    def _curvature(self, u, weights):
        """By complex steps, which lose nothing to cancellation."""
        return np.array([weights @ self._slopes(u + 1e-30j * e).imag * 1e30 for e in np.eye(self._count)])

    def minima(self):
        """Feasible local minima, the cheapest first, each with whether Newton's method confirmed it."""
        found = []
        for start in [*self._scip(), *self._grid_starts()]:
            rough = self._descend(start)
            if not np.abs(rough).max() < 1e6 or any(r and np.abs(u - rough).max() < 1e-6 for u, r in found):
                continue
            u, regular = self._newton(rough)
            # At a cusp or a point of contact, a tiny violation buys a visible gain in cost.
            snapped = rough.round(3) + 0.0
            contact = np.abs(snapped - rough).max() < 2e-4 and (self.values(snapped)[1:] > -FEASIBLE).any()
            for candidate in [u] if regular else [snapped, rough, u] if contact else [rough, u]:
                if self.violations(candidate).max(initial=0) <= FEASIBLE:
                    found.append((candidate, regular))
                    break
        return sorted(found, key=lambda item: self.values(item[0])[0] - 1e-11 * item[1])

    def is_another_minimum(self, u, best, step):
        """Whether `u` is within `step` of a second global minimizer, which the search has missed."""
        near, regular = self._newton(self._descend(u))
        feasible = self.violations(near).max(initial=0) <= FEASIBLE
        tied = self.values(near)[0] - self.values(best)[0] <= 1e-12 * self.terms(near)[0]
        return regular and feasible and tied and np.abs(near - u).max() <= step

    def _scip(self):
        model = pyscipopt.Model()
        model.hideOutput()
        model.setParams({"limits/nodes": 300, "limits/absgap": 1e-6, "propagating/obbt/freq": -1})
        model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
        u = [model.addVar(lb=-25 * REACH, ub=25 * REACH) for _ in range(self._count)]
        monomials = [
            pyscipopt.quickprod(x ** int(k) for x, k in zip(u, m, strict=True)) for m in self._powers
        ]
        cost, *sides = (
            pyscipopt.quicksum(float(c) * m for c, m in zip(row, monomials, strict=True) if c)
            for row in self._matrix
        )
        model.setObjective(level := model.addVar(lb=None))
        model.addCons(cost <= level)
        for side, equal in zip(sides, self._equal, strict=True):
            model.addCons(side == 0 if equal else side <= 0)
        try:
            model.optimize()
        except Exception:  # SCIP reports numerical trouble so; the grid still has its say
            return []
        return [np.array([model.getVal(x) for x in u])] if model.getNSols() else []

    def _grid_starts(self):
        """The best points of the grid that lie apart, under a light and a heavy price on violations."""
        line = REACH * np.sinh(np.linspace(-2, 2, {1: 801, 2: 81, 3: 21}.get(self._count, 9))) / np.sinh(2)
        grid = np.stack(np.meshgrid(*[line] * self._count), axis=-1).reshape(-1, self._count)
        cost, violation = self.values(grid)[:, 0], self.violations(grid).sum(axis=1)
        for price in (5, 1000):
            merit = cost + price * violation
            for _ in range(6):
                yield (start := grid[merit.argmin()]) + 1e-3 * np.sin(1 + np.arange(self._count))
                merit[np.abs(grid - start).max(axis=1) < 0.5] = np.inf

    def _descend(self, start):
        moving = np.flatnonzero(self._matrix[1:, 1:].any(axis=1))
        rules = [
            {
                "type": kind,
                "fun": lambda u, k=k: -self.values(u)[k],
                "jac": lambda u, k=k: -self._slopes(u)[k],
            }
            for kind, equal in (("eq", True), ("ineq", False))
            if len(k := 1 + moving[self._equal[moving] == equal])
        ]
        return minimize(
            lambda u: self.values(u)[0],
            start,
            jac=lambda u: self._slopes(u)[0],
            constraints=rules,
            method="SLSQP",
            options={"ftol": 1e-15, "maxiter": 80},
        ).x

    def _newton(self, rough):
        """Solve the KKT equations of the constraints that are active near `rough`."""
        slopes, active = self._slopes(rough), []
        for k in 1 + np.flatnonzero(self._equal | (self.values(rough)[1:] > -1e-7)):
            if np.linalg.matrix_rank(slopes[[*active, k]], tol=1e-3) > len(active):
                active.append(k)
        u, weights = rough.copy(), np.eye(len(slopes))[0]
        weights[active] = np.linalg.lstsq(slopes[active].T, -slopes[0], rcond=None)[0]
        for _ in range(6):
            slopes = self._slopes(u)
            matrix = np.block(
                [
                    [self._curvature(u, weights), slopes[active].T],
                    [slopes[active], np.zeros([len(active)] * 2)],
                ]
            )
            if not np.isfinite(matrix).all():
                return rough, False
            step = np.linalg.lstsq(matrix, -np.r_[weights @ slopes, self.values(u)[active]], rcond=None)[0]
            u += step[: self._count]
            weights[active] += step[self._count :]
        settled = np.abs(step).max() < 1e-11 and np.linalg.svd(matrix, compute_uv=False)[-1] > 1e-5
        pushing = (weights[1:][~self._equal] > -1e-10).all()
        return u, bool(settled and pushing and np.abs(u - rough).max() < 1e-4)


def write_answers(path, program, answers):
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*program.ranges, "status", "cost", *program.variables, "unique"])
        for answer in answers:
            if answer.cost is None:
                rest = ["infeasible", *[""] * (len(program.variables) + 2)]
            else:
                numbers = [f"{value:.13g}" for value in (answer.cost, *answer.variables)]
                rest = ["optimal", *numbers, int(answer.unique)]
            writer.writerow([*map(repr, answer.point), *rest])


def read_answers(path, program):
    def answer(row):
        point = tuple(float(row[name]) for name in program.ranges)
        if row["status"] == "infeasible":
            return Answer(point)
        variables = tuple(float(row[name]) for name in program.variables)
        return Answer(point, float(row["cost"]), variables, row["unique"] == "1")

    with path.open(newline="") as file:
        return [answer(row) for row in csv.DictReader(file)]
