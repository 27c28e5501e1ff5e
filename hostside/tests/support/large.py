"""Judges for the problems that the algebra does not take, whether or not their solver is generated."""

import dataclasses
from functools import cache
from unittest import mock

import numpy as np

from kktgen import Solutions, parse_problem
from kktgen.check.judging.judge import Judge
from kktgen.codegen.method import Choice
from kktgen.reference.values import Values
from support.solvers import stored

ON_OFF = """
inputs = ["w"]
horizon = {horizon}
sample_time = 0.3
stage_cost = "(next(x) - 1)^2 + (next(y) - 1)^2"
subject_to = ["w in {{0, 1}}", "x <= 2.4"]
states = {{ x = [0.2, 2.5], y = [0.2, 2.5] }}
derivatives = {{ x = "x - x*y - 0.4*x*w", y = "-y + x*y - 0.2*y*w" }}
"""


@cache
def judge_of(source, engine="newton"):
    """`source` is a problem's text, or the name of a stored long one."""
    problem = parse_problem(source) if "=" in source else stored(f"long/{source}")[0]
    choice = Choice("search", engine, "", 1e-4) if engine == "listed" else Choice("newton", engine, "", 1e-3)
    with mock.patch("kktgen.check.judging.judge.SIZE_SAMPLE", 8):
        return Judge(problem, choice=choice)


def claim(judge, points, status, variables, **changes):
    """Answers that state their true cost."""
    points = np.array(points, dtype=float)
    variables = np.array(np.broadcast_to(variables, (len(points), len(judge.problem.variables))), dtype=float)
    cost = Values(judge.problem).cost(points, variables)
    answers = Solutions(np.array(np.broadcast_to(status, len(points))), cost, variables)
    return dataclasses.replace(answers, **changes)
