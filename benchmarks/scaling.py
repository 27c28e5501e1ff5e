"""How offline time, code size and solve time grow with a problem's size."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Callable, Sequence
from fractions import Fraction
from unittest import mock

import numpy as np

from benchmarks.cases import DATA
from benchmarks.emulation import LONG_LIMIT, measure
from benchmarks.markdown import table
from benchmarks.throughput import uniform_points
from kktgen import codegen
from kktgen.problem import parse_problem
from kktgen.results import Status

POINTS = 100

_LINEAR = """
name = "cart"
inputs = ["u"]
horizon = {}
stage_cost = "next(p)^2 + next(v)^2 + 0.1*u^2"
subject_to = ["-1 <= u <= 1"]
states = {{ p = [-2, 2], v = [-2, 2] }}
next = {{ p = "p + 0.2*v", v = "v + 0.2*u" }}
"""
_CART_STATES = "p{k} = [-2, 2]\nv{k} = [-1, 1]\na{k} = [-1, 1]\n"
_CART_MODEL = """
p{k} = "p{k} + 0.1*v{k}"
v{k} = "v{k} + 0.1*(a{k} + {spring})"
a{k} = "0.8*a{k} + 0.2*u{k}"
"""


def duffing_horizon(horizon: int) -> str:
    return re.sub(r"horizon = \d+", f"horizon = {horizon}", (DATA / "control/duffing.toml").read_text())


def polygon(sides: int) -> str:
    """A double well over a polygon, whose sides touch the unit circle at rational points."""
    slopes = [Fraction(np.tan(np.pi * ((k + 0.3) / sides - 0.5))).limit_denominator(20) for k in range(sides)]
    rows = [f"({1 - t * t})*x + ({2 * t})*y <= {1 + t * t}" for t in slopes]
    return f"""
name = "polygon"
variables = ["x", "y"]
minimize = "(x^2 - 1)^2 + y^2 - a*x - b*y"
subject_to = {rows}
parameters = {{ a = [-4, 4], b = [-4, 4] }}
"""


def preview(count: int) -> str:
    """A double well in a box, coupled to a cost whose coefficients each depend on every parameter."""
    names = [f"r{k}" for k in range(count)]
    pull = " + ".join(f"{name}/{k + 1}" for k, name in enumerate(names))
    goal = " + ".join(f"{(-1) ** k}*{name}/{count}" for k, name in enumerate(names))
    return f"""
name = "preview"
variables = ["x", "y"]
minimize = "(x^2 - 1)^2 - ({pull})*x + (y - x/2 - ({goal}))^2"
subject_to = ["-1 <= x <= 1", "-1 <= y <= 1"]
[parameters]
""" + "".join(f"{name} = [-2, 2]\n" for name in names)


def carts(states: int) -> str:
    """At horizon 50: carts with a lag in their drives, each with a spring to the next."""
    count = states // 3
    springs = [f"0.1*(p{(k + 1) % count} - p{k})" for k in range(count)]
    return f"""
name = "carts"
inputs = {[f"u{k}" for k in range(count)]}
horizon = 50
stage_cost = "{" + ".join(f"next(p{k})^2 + next(v{k})^2 + 0.1*u{k}^2" for k in range(count))}"
subject_to = {[rule for k in range(count) for rule in (f"-1 <= u{k} <= 1", f"-1.5 <= v{k} <= 1.5")]}
[states]
{"".join(_CART_STATES.format(k=k) for k in range(count))}
[next]
{"".join(_CART_MODEL.format(k=k, spring=spring) for k, spring in enumerate(springs))}
"""


FAMILIES: dict[str, tuple[Callable[[int], str], Sequence[int]]] = {
    "horizon": (duffing_horizon, (3, 10, 50)),
    "linear-horizon": (_LINEAR.format, (3, 10, 50)),
    "states": (carts, (6, 12)),
    "constraints": (polygon, (4, 16)),
    "parameters": (preview, (4, 64)),
}


def _processor_seconds() -> float:
    """With those of finished workers. Unlike the clock's, they do not depend on the cores or their load."""
    return sum(os.times()[:4])


def _figures(text: str) -> list[object]:
    problem = parse_problem(text, "problem")
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, KKTGEN_CACHE_DIR=empty):
        start = _processor_seconds()
        library = codegen.generate(problem)
        seconds = _processor_seconds() - start
    result = measure(library, uniform_points(problem, POINTS), limit=LONG_LIMIT)
    counts, status = result.answers.timing["instructions"], result.answers.status
    return [
        library.method,
        f"{seconds:.1f}",
        *(result.flash, result.ram + result.stack),
        *(round(np.median(counts)), int(counts.max())),
        int(np.isin(status, (Status.OPTIMAL, Status.INFEASIBLE)).sum()),
    ]


def scaling(families: Sequence[str]) -> str:
    rows = []
    for family in families:
        make, sizes = FAMILIES[family]
        rows += [[f"{family} {size}", *_figures(make(size))] for size in sizes]
    return table(["Size", "Method", "Seconds", "Flash", "RAM", "Median", "Worst", "Proved"], rows, 2)
