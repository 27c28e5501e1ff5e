"""Closed loops on a problem's own model, along which warm starts are measured."""

from __future__ import annotations

import inspect
import sys

import numpy as np

from benchmarks.cases import Case
from benchmarks.emulation import Arrays, cached
from kktgen.check import sampling
from kktgen.problem import Problem
from kktgen.problem.expr import evaluate
from kktgen.results import Floats
from kktgen.targets import open_target

LOOPS = 8
STEPS = 20
"""Warm steps in each loop. Most then lie in the transient, where a warm start helps least."""


def _drive(problem: Problem, points: Floats) -> Arrays:
    control, steps = problem.control, []
    assert control is not None
    with open_target(problem, "reference") as reference:
        for _ in range(STEPS + 1):
            answers = reference.solve_batch(points)
            steps.append((points, answers.answered, answers.cost, answers.variables))
            values = dict(zip(problem.parameter_names, points.T, strict=True))
            values |= dict(zip(control.inputs, answers.variables.T, strict=False))
            points = points.copy()
            points[:, : len(control.states)] = np.float32(evaluate(control.next, values)).T
    columns = (np.concatenate(np.stack(column, axis=1)) for column in zip(*steps, strict=True))
    return dict(zip(("points", "answered", "cost", "optimizer"), columns, strict=True))


def loop_case(case: Case) -> Case:
    """The float64 reference drives them, from points spread over the case's, so no solver picks its states.

    A step counts if it has a history, and is in the range that the solver is built for.
    """
    problem, feasible = case.problem, case.points[case.feasible]
    starts = feasible[np.linspace(1, len(feasible) - 1, LOOPS).astype(int)]
    content = inspect.getsource(sys.modules[__name__]), problem.fingerprint, starts.tolist()
    run = cached(content, lambda: _drive(problem, starts))
    points, (low, high) = run["points"], sampling.bounds(problem, served=True)
    fresh = np.arange(len(points)) % (STEPS + 1) == 0
    counted = run["answered"] & ~fresh & ((low <= points) & (points <= high)).all(axis=1)
    return Case(problem, points, counted, counted, run["cost"], run["optimizer"], fresh)
