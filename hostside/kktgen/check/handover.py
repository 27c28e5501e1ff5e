"""The check that a solver must pass before `generate`, `build` or `flash` hands it over."""

from __future__ import annotations

import logging

from kktgen import codegen
from kktgen.check.judging.judge import Judge, Verdict
from kktgen.check.sweep import UNCERTAIN_SHARE, Verification, sweep
from kktgen.check.tally import counted, percent
from kktgen.codegen.library import Library
from kktgen.errors import CheckError
from kktgen.problem import Problem
from kktgen.problem.constraints import simple_bounds
from kktgen.results import Status
from kktgen.targets import Target, open_target

QUICK_POINTS = 2_000
"""Enough to meet every kind of point that a sweep seeks out, in a second or two."""

USELESS_SHARE = 0.5
"""With more answers than this share uncertain or unchecked, a solver cannot be said to hold."""


def quick_check(judge: Judge, target: Target) -> Verification:
    """Raises CheckError unless the solver holds. Warns if it is often uncertain, or never feasible."""
    name = judge.problem.name
    if (count := judge.affordable(QUICK_POINTS)) < QUICK_POINTS and judge.problem.parameters:
        note = "%s: the reference is slow on this degenerate problem, so only %d points are checked"
        logging.getLogger("kktgen").warning(note + "; `kktgen verify` checks more", name, count)
    result = sweep(judge, target, count, max_uncertain=1.0)
    again = f"`kktgen verify --points {count}` repeats this check and saves the points"
    if result.wrong:
        raise CheckError(
            f"the solver for {name} does not hold, so nothing was written: "
            f"{result.wrong:,} of {counted(result.points, 'answer')} differ from the reference\n  "
            + "\n  ".join(result.tally.examples)
            + f"\n{again}. Narrower ranges or a better conditioned cost may help."
        )
    if result.tally.unchecked:
        raise CheckError(
            f"the solver for {name} could not be checked, so nothing was written: "
            f"{result.tally.unchecked}. {again}."
        )
    for verdict, who in ((Verdict.UNCERTAIN, "solver"), (Verdict.UNJUDGED, "reference")):
        share = result.tally.verdicts[verdict] / result.points
        doubt = (
            f"the {who} answers `uncertain` at {percent(share)} of {counted(result.points, 'checked point')}"
        )
        if share > USELESS_SHARE:
            raise CheckError(
                f"the solver for {name} does not hold, so nothing was written: {doubt}. {again}."
            )
        if share > UNCERTAIN_SHARE:
            logging.getLogger("kktgen").warning("%s: %s; `kktgen verify` shows where", name, doubt)
    if result.tally.statuses[Status.INFEASIBLE] and not result.tally.statuses[Status.OPTIMAL]:
        logging.getLogger("kktgen").warning(
            "%s: WARNING: the problem is infeasible at every checked point, so this solver may only ever "
            "return its fallback. %s",
            name,
            _why_infeasible(judge.problem),
        )
    return result


def _why_infeasible(problem: Problem) -> str:
    for name, (low, high) in simple_bounds(problem.constraints).items():
        if low is not None and high is not None and low > high:
            return f"The constraints hold {name} to at least {float(low):g} and at most {float(high):g}."
    return "Look for constraints that contradict each other, or that cannot be met from within the ranges."


def checked_library(problem: Problem, *, time_budget: float | None = None) -> Library:
    """Generate the library, and hold it against the reference on this computer."""
    library = codegen.generate(problem, time_budget=time_budget)
    with open_target(problem, "host", library=library) as target:
        result = quick_check(Judge(problem), target)
    if result.uncertain > UNCERTAIN_SHARE * result.points and not library.level_proved:
        logging.getLogger("kktgen").warning(
            "%s: the optimum may run off to infinity within the ranges. Bounds on the variables cure that",
            problem.name,
        )
    return library
