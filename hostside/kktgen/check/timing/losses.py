"""The answers that a work limit costs."""

from __future__ import annotations

from collections import Counter

from kktgen.check.handover import USELESS_SHARE
from kktgen.check.judging.judge import Judge
from kktgen.check.sweep import sought_points
from kktgen.check.tally import Rows, percent
from kktgen.codegen.library import Library
from kktgen.problem import Problem
from kktgen.progress import progress
from kktgen.results import Status
from kktgen.targets.host import HostTarget


def loss_rows(problem: Problem, default: Library, limited: Library, count: int) -> Rows:
    """Both solvers at the points of a sweep. An answer is lost where its status turns weaker."""
    judge = Judge(problem)
    count, totals, lost, uncertain = judge.affordable(count), Counter[str](), Counter[str](), 0
    with HostTarget(default) as full, HostTarget(limited) as short, progress("Comparing", count) as advance:
        for kind, points, _ in sought_points(judge, count, 0):
            before, after = (target.solve_batch(points).status for target in (full, short))
            weaker = (after != before) & (before != Status.UNCERTAIN) & (after != Status.OPTIMAL)
            totals[kind] += len(points)
            lost[kind] += int(weaker.sum())
            uncertain += int((after == Status.UNCERTAIN).sum())
            advance(len(points))
    total = totals.total()
    kinds = {"sample": "spread over the range", "switches": "sought at switches"}
    parts = [f"{percent(lost[k] / totals[k])} of those {words}" for k, words in kinds.items() if totals[k]]
    useless = ", and `generate` refuses such a solver" * (uncertain > USELESS_SHARE * total)
    return [
        (
            "costs",
            f"{percent(lost.total() / total)} of answers: {lost.total():,} of a sweep's {total:,} points",
        ),
        *([("", ", ".join(parts))] if lost.total() else []),
        ("uncertain", f"{percent(uncertain / total)} in all under this limit{useless}"),
    ]
