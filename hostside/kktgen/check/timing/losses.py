"""The answers that a work limit costs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from kktgen.check import sampling
from kktgen.check.handover import QUICK_SECONDS, USELESS_SHARE
from kktgen.check.judging.judge import Judge
from kktgen.check.sweep import DEFAULT_POINTS, Allowance, sought_points
from kktgen.check.tally import Rows, percent
from kktgen.codegen.library import Library
from kktgen.problem import Problem
from kktgen.progress import progress
from kktgen.results import Floats, Status
from kktgen.targets.host import HostTarget

_FEWEST_POINTS = 1_000


def _points(problem: Problem, count: int | None) -> Iterator[tuple[str, Floats]]:
    """Those of a sweep. Where its reference is slow, plain ones make up the number, as they need none."""
    judge, done = Judge(problem), 0
    allowance = None if count else Allowance(judge, QUICK_SECONDS)
    for kind, points, _ in sought_points(judge, count or DEFAULT_POINTS, 0, allowance):
        done += len(points)
        yield kind, points
    if not count and problem.parameters and done < _FEWEST_POINTS:
        shape = _FEWEST_POINTS - done, len(problem.parameters)
        yield "sample", np.random.default_rng(0).uniform(*sampling.bounds(problem), shape)


def loss_rows(problem: Problem, default: Library, limited: Library, count: int | None) -> Rows:
    """Both solvers at the same points. An answer is lost where its status turns weaker."""
    totals, lost, uncertain, dearer = Counter[str](), Counter[str](), 0, 0
    with HostTarget(default) as full, HostTarget(limited) as short, progress("Comparing the answers"):
        for kind, points in _points(problem, count):
            whole, cut = (target.solve_batch(points) for target in (full, short))
            before, after = whole.status, cut.status
            both = (before == Status.LOCAL) & (after == Status.LOCAL)
            excess = cut.cost[both] - whole.cost[both]
            dearer += int((excess > default.tolerance * np.abs(whole.cost[both])).sum())
            weaker = (after != before) & (before != Status.UNCERTAIN) & (after != Status.OPTIMAL)
            totals[kind] += len(points)
            lost[kind] += int(weaker.sum())
            uncertain += int((after == Status.UNCERTAIN).sum())
    total = totals.total()
    kinds = {"sample": "spread over the range", "switches": "sought at switches"}
    parts = [f"{percent(lost[k] / totals[k])} of those {words}" for k, words in kinds.items() if totals[k]]
    useless = ", and `generate` refuses such a solver" * (uncertain > USELESS_SHARE * total)
    return [
        (
            "costs",
            f"{percent(lost.total() / total)} of answers: {lost.total():,} of {total:,} points",
        ),
        *([("", ", ".join(parts))] if lost.total() else []),
        *([("dearer", f"{percent(dearer / total)} stay `local`, at a costlier minimum")] if dearer else []),
        ("uncertain", f"{percent(uncertain / total)} in all under this limit{useless}"),
    ]
