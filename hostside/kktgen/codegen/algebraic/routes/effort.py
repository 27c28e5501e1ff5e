"""What a quick route takes in a slow solve, in rough instructions."""

from __future__ import annotations

from collections.abc import Iterable

from kktgen.codegen.algebraic.routes.route import Route
from kktgen.codegen.rounding.operations import Op, ordered

_CANDIDATE_WORK = 700


def operation_count(roots: Iterable[Op]) -> int:
    return sum(1 for op in ordered(list(roots)) if op.args)


def route_operations(route: Route) -> int:
    coefficients = (op for p in route.all_polynomials for op in (*p.values, *p.errors))
    return operation_count([*coefficients, *route.variables, route.radius])


def finder_work(degree: int, rising: bool = False) -> float:
    return 50 if degree == 1 else 200 + 50 * degree if rising else 300 + 150 * degree**2


def quick_work(route: Route) -> float:
    """With about half of the roots real."""
    work, branches = 0.0, 1.0
    for level in route.levels:
        work += branches * sum(finder_work(p.degree, p.rising) for p in level.polynomials)
        branches *= sum(1 if p.rising else min(p.degree, 1 + p.degree / 2) for p in level.polynomials)
    return work + branches * (route_operations(route) + _CANDIDATE_WORK)
