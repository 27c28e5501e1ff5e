"""Points a second on this computer, in one batch on one core."""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np

from benchmarks.cases import load_case
from kktgen.problem import Problem
from kktgen.results import Floats
from kktgen.targets import open_target

POINTS = 50_000
REPEATS = 3


def uniform_points(problem: Problem, count: int) -> Floats:
    low, high = np.array([(p.low, p.high) for p in problem.parameters], float).T
    return np.random.default_rng(0).uniform(low, high, (count, len(low)))


def _rate(problem: Problem) -> int:
    points, seconds = uniform_points(problem, POINTS), []
    with open_target(problem, "host") as host:
        for _ in range(REPEATS):
            start = time.thread_time()  # other work on the computer is not the solver's
            host.solve_batch(points)
            seconds.append(time.thread_time() - start)
    return int(round(POINTS / min(seconds), -3))


def throughput(problems: Sequence[str]) -> str:
    return "; ".join(f"`{name}` {_rate(load_case(name).problem):,}" for name in problems) + "."
