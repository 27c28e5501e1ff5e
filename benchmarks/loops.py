"""The states of closed loops on a problem's own model, at which warm starts are measured."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from benchmarks.cases import Case, Mask
from benchmarks.emulation import Arrays, cached
from kktgen.check import sampling
from kktgen.problem.expr import evaluate
from kktgen.results import Floats
from kktgen.targets import open_target

LOOPS = 8
STEPS = 20
"""Warm steps in each loop. Most then lie in the transient, where a warm start helps least."""


class Loops(NamedTuple):
    points: Floats
    fresh: Mask
    """The first step of each loop, which has no history."""
    counted: Mask
    """The other steps, where the state is in the range that the solver is built for."""


def closed_loops(case: Case) -> Loops:
    """From feasible points spread over the case's. Every solver is given these same states."""
    problem, control = case.problem, case.problem.control
    assert control is not None
    starts = case.points[case.feasible]
    course = [starts[np.linspace(1, len(starts) - 1, LOOPS).astype(int)]]
    with open_target(problem, "host") as host:
        for _ in range(STEPS):
            moves = host.solve_batch(course[-1]).variables
            values = dict(zip(problem.parameter_names, course[-1].T, strict=True))
            values |= dict(zip(control.inputs, moves.T, strict=False))
            course.append(course[-1].copy())
            course[-1][:, : len(control.states)] = np.transpose(evaluate(control.next, values))
    points = np.stack(course, axis=1).reshape(LOOPS * (STEPS + 1), -1).astype(np.float32).astype(np.float64)
    fresh = np.arange(len(points)) % (STEPS + 1) == 0
    low, high = sampling.bounds(problem, served=True)
    return Loops(points, fresh, ~fresh & ((low <= points) & (points <= high)).all(axis=1))


def loop_case(case: Case) -> Case:
    """The closed loops, with the optima of the float64 reference."""
    loops = closed_loops(case)

    def solve() -> Arrays:
        with open_target(case.problem, "reference") as reference:
            answers = reference.solve_batch(loops.points)
        return {"answered": answers.answered, "cost": answers.cost, "optimizer": answers.variables}

    best = cached((case.problem.fingerprint, loops.points.tolist()), solve)
    scored = loops.counted & best["answered"]
    return Case(case.problem, loops.points, scored, scored, best["cost"], best["optimizer"], loops.fresh)
