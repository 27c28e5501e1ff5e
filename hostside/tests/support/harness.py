"""Small problems, and targets that misbehave on request, for the tests of the harness."""

import csv
import dataclasses
import io
from functools import cache

import kktgen
from kktgen.cli.main import main
from kktgen.targets import Target, TargetInfo
from support import DATA

# With one step, the optimum is u = clip(5*(r - a*x), -1, 1).
LAG = """
name = "lag"
inputs = ["u"]
horizon = 1
sample_time = 0.5
stage_cost = "(next(x) - r)^2 + 0.01*u^2"
subject_to = ["-1 <= u <= 1"]
[constants]
a = 0.9
b = "1 - a"
[states]
x = [-2, 2]
[parameters]
r = [-1, 1]
[next]
x = "a*x + b*u"
"""

CLAMP = """
name = "clamp"
variables = ["v"]
minimize = "(v - p)^2"
subject_to = ["-1 <= v <= 1", "v >= q"]
[parameters]
p = [-3, 3]
q = [-2, 2]
"""

DUFFING = DATA / "control" / "duffing.toml"


@cache
def problem_of(text):
    return kktgen.parse_problem(text)


class Tampered(Target):
    """The reference, with each batch of answers passed through `change(points, answers)`."""

    def __init__(self, problem, change, **info):
        self.info = TargetInfo("tampered", **info)
        self._honest, self._change = kktgen.open_target(problem, "reference"), change

    def solve_batch(self, points):
        answers = self._honest.solve_batch(points)
        return dataclasses.replace(answers, **self._change(points, answers))


def command(capsys, *words):
    """Run the command line in this process. Returns its exit status, output and messages."""
    try:
        status = main([str(word) for word in words])
    except SystemExit as stop:
        status = stop.code
    return status, *capsys.readouterr()


def table(text):
    return list(csv.DictReader(io.StringIO(text)))
