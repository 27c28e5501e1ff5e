"""The budget of work that one solve has, and the sizes on which the runtime's prices depend."""

from __future__ import annotations

import math
import statistics

from kktgen.codegen.algebraic.convex import ITERATIONS
from kktgen.codegen.algebraic.plan import Plan
from kktgen.codegen.algebraic.routes.careful import Tape
from kktgen.codegen.algebraic.routes.effort import finder_work, operation_count, quick_work, route_operations
from kktgen.problem.limits import MAX_WORK

_REFINEMENTS = 16
"""How often a solve can afford to find a candidate again, by a careful route of the usual length."""

# Work is in rough instructions, as are the runtime's prices.
_STEP_WORK = 60
_REFINEMENT_WORK = 12_000


def _careful_work(tape: Tape, start: int) -> float:
    """With every relation tried, two zooms for each factor, and one root for each variable."""
    work: float = _STEP_WORK * tape.assess_steps
    for first in tape.stages[start : start + len(tape.program.variables)]:
        for _, steps, _, degree, ends, _ in tape.factors[first:]:
            zoom = finder_work(degree) + 400 + 30 * degree**2 if degree else 0
            work += 500 + _STEP_WORK * steps + 2 * zoom
            if ends == "STAGE":
                break
    return work


def _budget(plan: Plan) -> int:
    """Several times what the sweep of `verify` needs, which still leaves a bound that is of use."""
    variables = len(plan.program.variables)
    quick = [quick_work(variety.quick) for variety in plan.varieties] or [0.0]
    if plan.tape is None:  # pivoting takes about one visit for each constraint that ends up active
        work = max(quick) + 2 * min(len(quick), 3 * variables + 1) * statistics.fmean(quick)
    else:  # each sub-variety twice, each refinement on an average route, and four on the longest
        starts = [start for variety in plan.varieties for start in variety.careful]
        careful = [_careful_work(plan.tape, start) for start in starts] or [0.0]
        refinements = _REFINEMENTS * (statistics.fmean(careful) + _REFINEMENT_WORK) + 4 * max(careful)
        work = 2 * sum(quick) + max(1, variables / 2) * refinements
    if plan.shortcut:
        work += ITERATIONS * plan.shortcut.iteration_work + 3 * plan.shortcut.proof_work
    return min(1000 * math.ceil(work / 1000 + 2), MAX_WORK)


def work_sizes(plan: Plan) -> dict[str, int]:
    """The macros that firmware/solver/kkt_work.h needs, without their prefix."""
    routes = [route for variety in plan.varieties for route in (variety.quick, variety.polish) if route]
    assessment = plan.assessment
    limited = [op for each in assessment.ranges for op in (each.value, each.error)]
    return {
        "ROUTE_OPERATIONS": max(map(route_operations, routes), default=0),
        "ROUTE_POLYNOMIALS": max((len(route.all_polynomials) for route in routes), default=0),
        "ASSESS_OPERATIONS": 25 * len(assessment.ranges)
        + operation_count([assessment.cost, assessment.cost_error, *limited]),
        "WORK": plan.program.problem.work_limit or _budget(plan),
    }
