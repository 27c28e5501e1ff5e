"""Either/or limits, as one regular problem for each choice of factors.

Where two factors of an equality vanish together it has no gradient, which only the slow exact route can take.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math

import numpy as np

from kktgen.errors import InputError
from kktgen.offline import forecast, rings
from kktgen.offline.rings import fraction
from kktgen.problem.expr import ZERO, Expr, evaluate, number, symbol
from kktgen.problem.model import Problem
from kktgen.reference.algebraic.solver import Reference
from kktgen.reference.tolerances import ACCURACY, ROUNDING
from kktgen.reference.values import Values
from kktgen.results import Floats, Solutions, Status

_MOST_BRANCHES = 32
"""Each has an analysis of its own. With more, the problem is solved whole."""


def _factors(problem: Problem, expr: Expr) -> list[Expr]:
    """The distinct factors of a polynomial if each holds a variable, or else the polynomial itself."""
    if not expr.polynomial:
        return [expr]
    names = sorted(expr.symbols)
    ring = rings.rational_ring([f"x{i}" for i in range(len(names))])
    generators = dict(zip(names, ring.gens(), strict=True))
    found = []
    for factor, _ in evaluate([expr], generators, lambda c: rings.constant(ring, c))[0].factor()[1]:
        terms = (
            math.prod(
                (symbol(x) ** int(e) for x, e in zip(names, exponents, strict=True)),
                start=number(fraction(c)),
            )
            for exponents, c in factor.terms()
        )
        found.append(sum(terms, ZERO))
    return (
        found
        if len(found) > 1 and not any(f.symbols.isdisjoint(problem.variables) for f in found)
        else [expr]
    )


class BranchedReference:
    """The cheapest answer of the branches."""

    def __init__(self, problem: Problem, branches: list[Problem]) -> None:
        self._values, self._branches = Values(problem), [Reference(branch) for branch in branches]

    @property
    def spent(self) -> float:
        return sum(branch.spent for branch in self._branches)

    @np.errstate(all="ignore")
    def solve_batch(self, points: Floats, gated: bool = True) -> Solutions:
        answers = [branch.solve_batch(points, gated) for branch in self._branches]
        points, functions = np.asarray(points, dtype=np.float64), self._values
        costs, strained = [], []
        for answer in answers:
            values = functions.values(points, answer.variables)
            sizes = np.abs(answer.variables) + np.abs(answer.variables).mean(axis=1, keepdims=True)
            noise = functions.sensitivity(points, answer.variables, ACCURACY * sizes)
            noise += 16 * ROUNDING * functions.parameter_terms(points, answer.variables)
            broken = (functions.violations(values) > noise[:, 1:]) & ~functions.gate
            costs.append(np.where(np.isfinite(answer.cost), values[:, 0], np.inf))
            strained.append(broken.any(axis=1) | np.isinf(costs[-1]))
        # A branch that only a forgiven rounding keeps feasible counts only where no other is feasible.
        best, rows = np.lexsort((costs, strained), axis=0)[0], np.arange(len(points))
        status, cost, variables = (
            np.array([getattr(answer, name) for answer in answers])
            for name in ("status", "cost", "variables")
        )
        return Solutions(
            np.where((status == Status.UNCERTAIN).any(axis=0), Status.UNCERTAIN, status[best, rows]),
            cost[best, rows],
            variables[best, rows],
            active=tuple((answers[branch].active or ())[row] for row, branch in enumerate(best.tolist())),
        )


def polynomial_reference(problem: Problem) -> Reference | BranchedReference:
    regular = forecast(problem).regular_equalities
    choices = [
        [dataclasses.replace(row, expr=factor) for factor in _factors(problem, row.expr)]
        if row.equality and index not in regular and not row.expr.symbols.isdisjoint(problem.variables)
        else [row]
        for index, row in enumerate(problem.constraints)
    ]
    if 1 < math.prod(map(len, choices)) <= _MOST_BRANCHES:
        branches = [dataclasses.replace(problem, constraints=rows) for rows in itertools.product(*choices)]
        # What is proved of the whole may not be of a branch: an empty one has no minimum to prove.
        with contextlib.suppress(InputError):
            return BranchedReference(problem, branches)
    return Reference(problem)
