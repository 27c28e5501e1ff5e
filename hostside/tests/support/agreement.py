"""Hold a target's answers to one problem against the oracle's."""

from dataclasses import dataclass

import numpy as np

from kktgen import codegen
from kktgen.codegen.method import choose
from kktgen.offline import analyze
from kktgen.problem import parse_problem
from kktgen.results import Status
from kktgen.targets import open_target
from support import oracle

ROUNDING = 8 * 2.0**-24
"""Every target serves a problem that only single-precision rounding has made infeasible."""


@dataclass(frozen=True)
class Agreement:
    points: int
    faults: list[str]
    uncertain: int
    """Answers that claim no global optimum: `uncertain` and `local`."""
    unjudged: int
    """Answers that are feasible within the tolerance and cheaper than any that the oracle found."""
    engine: str


def compare(text, expected, on, time_budget=None):
    program, problem = oracle.OracleProblem(text), parse_problem(text)
    assert (problem.parameter_names, problem.variables) == (tuple(program.ranges), tuple(program.variables))
    library = None if on == "reference" else codegen.generate(problem, time_budget=time_budget)
    if not library and choose(problem).engine == "algebraic":
        analyze(problem, time_budget=time_budget)
    with open_target(problem, on, library=library) as target:
        answers = target.solve_batch(np.array([want.point for want in expected], dtype=float))
    tolerance = 1e-7 if on == "reference" else choose(problem).tolerance
    faults, unjudged = [], 0
    for want, got in zip(expected, answers, strict=True):
        if found := fault(program, want, got, tolerance):
            faults.append(f"at {want.point}: {found}")
        else:
            unjudged += beats(program, want, got)
    unproved = np.isin(answers.status, [Status.UNCERTAIN, Status.LOCAL])
    return Agreement(len(expected), faults, int(unproved.sum()), unjudged, choose(problem).engine)


def fault(program, want, got, tolerance):
    """What is wrong with a solver's answer, or None. `tolerance` is a share of each variable's size."""
    u, status = np.array(got.variables) / program.sizes, str(got.status)
    if not np.isfinite(u).all():
        return f"variables {got.variables}"
    if status == "uncertain" or (status == "infeasible" and want.cost is None):
        return None
    if status not in ("optimal", "local"):
        return f"status {status}, expected {want}"

    # Cost and constraints may be off by what a move within the tolerance explains.
    instance = program.at(want.point)
    step = tolerance * max(1, *np.abs(u))
    explained = np.abs(instance.values(u + step * np.eye(len(u))) - instance.values(u)).sum(axis=0)
    allowed = 0.2 * explained[1:] + tolerance * 1e-3
    if want.cost is None:
        allowed += ROUNDING * instance.terms(u)[1:]
    if (broken := instance.violations(u) > allowed).any():
        return f"{got.variables} violates constraint {broken.argmax()}, expected {want}"
    cost = instance.true_cost(u)
    slack = (explained[0] + tolerance * 1e-2) * instance.cost_unit()
    if not abs(got.cost - cost) <= slack + tolerance * abs(cost):
        return f"reported cost {got.cost}, true cost {cost}"
    if want.cost is None or status == "local" or beats(program, want, got):
        return None
    # A constant in the cost excuses nothing but the rounding of the stored optimum.
    if cost - want.cost > slack + tolerance * abs(instance.values(u)[0]) * instance.cost_unit() + 1e-12 * abs(
        cost
    ):
        return f"cost {cost} at {got.variables}, expected {want}"
    best = np.array(want.variables) / program.sizes
    if want.unique and np.abs(u - best).max() > step and not instance.is_another_minimum(u, best, step):
        return f"optimizer {got.variables}, expected {want}"
    return None


def beats(program, want, got):
    """Whether an `optimal` answer is clearly cheaper than the oracle's, which then says nothing about it."""
    if str(got.status) != "optimal":
        return False
    instance, u = program.at(want.point), np.array(got.variables) / program.sizes
    margin = 1e-4 * (instance.terms(u)[0] + 1e-2) * instance.cost_unit()
    return want.cost is None or instance.true_cost(u) < want.cost - margin
