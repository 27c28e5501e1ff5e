"""The check that a solver must pass before `generate`, `build` or `flash` hands it over."""

from __future__ import annotations

import logging
import time

from kktgen import codegen
from kktgen.check.allowance import Allowance
from kktgen.check.judging.judge import Judge, Verdict
from kktgen.check.sweep import UNCERTAIN_SHARE, Verification, mostly_infeasible, sweep
from kktgen.check.tally import counted, percent
from kktgen.codegen.library import Library
from kktgen.codegen.method import choose
from kktgen.errors import CheckError
from kktgen.offline import analyze
from kktgen.offline.limits import TimeBudgetError
from kktgen.problem import Problem
from kktgen.problem.constraints import simple_bounds
from kktgen.results import Status
from kktgen.targets import Target, open_target

QUICK_POINTS, QUICK_SECONDS = 2_000, 7.0
"""Enough to meet every kind of point that a sweep seeks out; fewer, where the reference would take longer."""

FEWEST_POINTS = 20
"""A check that a deadline cuts shorter than this is none."""

USELESS_SHARE = 0.5
"""With more answers than this share uncertain or unchecked, a solver cannot be said to hold."""


def quick_check(judge: Judge, target: Target, deadline: float | None = None) -> Verification:
    """Raises CheckError unless the solver holds. Warns if it is often uncertain, or seldom feasible."""
    name = judge.problem.name
    result = sweep(
        judge,
        target,
        QUICK_POINTS,
        max_uncertain=1.0,
        allowance=Allowance(judge, max(QUICK_SECONDS - judge.spent, QUICK_SECONDS / 2), deadline),
    )
    again = "`kktgen verify` makes a longer check, and saves the points"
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
    if (
        judge.problem.parameters
        and result.points < FEWEST_POINTS
        and deadline
        and time.monotonic() > deadline
    ):
        raise _out_of_time(judge.problem)
    if judge.problem.parameters and result.points < QUICK_POINTS / 4:
        note = "%s: the reference is slow on this problem, so %d points were checked"
        logging.getLogger("kktgen").warning(note + "; `kktgen verify` checks more", name, result.points)
    if result.tally.statuses[Status.OPTIMAL] or result.tally.statuses[Status.LOCAL]:
        for warning in mostly_infeasible(judge):
            logging.getLogger("kktgen").warning("%s: %s", name, warning)
    elif result.tally.statuses[Status.INFEASIBLE] or result.tally.verdicts[Verdict.UNSOLVED]:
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


def _out_of_time(problem: Problem) -> TimeBudgetError:
    return TimeBudgetError(
        f"{problem.name}: the time budget ran out before the solver was checked, so nothing was written. "
        "The solver is kept: run the command again to check it"
    )


def checked_library(problem: Problem, *, time_budget: float | None = None) -> Library:
    """Generate the library, and hold it against the reference on this computer, all within the budget."""
    deadline = None if time_budget is None else time.monotonic() + time_budget
    library = codegen.generate(problem, time_budget=time_budget)
    with open_target(problem, "host", library=library) as target:
        if deadline is not None and choose(problem).engine == "algebraic":
            analyze(problem, time_budget=deadline - time.monotonic())  # The reference then finds it done.
        if deadline is not None and time.monotonic() > deadline:
            raise _out_of_time(problem)
        result = quick_check(Judge(problem), target, deadline)
    if result.uncertain > UNCERTAIN_SHARE * result.points and not library.level_proved:
        logging.getLogger("kktgen").warning(
            "%s: the optimum may run off to infinity within the ranges. Bounds on the variables cure that",
            problem.name,
        )
    return library
