"""The budget of work that one solve has, unless the problem sets its own."""

from __future__ import annotations

import math
import statistics

from kktgen.codegen.algebraic.plan import Plan
from kktgen.codegen.algebraic.routes.effort import code_work, finder_work
from kktgen.codegen.algebraic.routes.tape import CarefulTape
from kktgen.codegen.algebraic.shortcut.model import PROOFS, ROUNDS
from kktgen.problem.limits import MAX_WORK

_REFINEMENTS = 16
"""How often a solve can afford to find a candidate again, by a careful route of the usual length."""
_ROUND_WORK = 12_000
"""What a refinement takes beside its route, with a long list of candidates."""
_SLOW = 2.5
"""A slow visit to a sub-variety takes this many usual ones."""


def _careful_work(tape: CarefulTape, start: int) -> float:
    """With every relation tried, two zooms for each factor, and one root for each variable."""
    work: float = tape.work(0, tape.assess_steps)
    for stage in range(start, start + len(tape.program.variables)):
        for factor in tape.stage(stage):
            zoom = _SLOW * finder_work(factor.degree) + 400 + 30 * factor.degree**2 if factor.degree else 0
            work += 500 + tape.work(factor.first, factor.length) + 2 * zoom
    return work


def default_work(plan: Plan) -> int:
    """Several times what the sweep of `verify` needs, which still leaves a bound that is of use."""
    variables, assessment = len(plan.program.variables), plan.assessment
    judging = code_work(
        [*(r.error for r in assessment.ranges), *(e for g in assessment.gradient for e in g.error)]
    )
    quick = [_SLOW * variety.quick.work + judging for variety in plan.varieties] or [0.0]
    # Pivoting takes about one visit for each constraint that ends up active.
    work = (
        max(quick) + 2 * min(len(quick), 3 * variables + 1) * statistics.fmean(quick)
        if plan.multipliers
        else 0
    )
    if plan.tape:  # each sub-variety twice, each refinement on an average route, and four on the longest
        careful = [_careful_work(plan.tape, start) for v in plan.varieties for start in v.careful] or [0.0]
        refinements = _REFINEMENTS * (statistics.fmean(careful) + _ROUND_WORK) + 4 * max(careful)
        work += 2 * sum(quick) + max(1, variables / 2) * refinements
    if plan.shortcut:
        work += ROUNDS * plan.shortcut.round_work + PROOFS * plan.shortcut.proof_work
    return min(1000 * math.ceil(work / 1000 + 2), MAX_WORK)
