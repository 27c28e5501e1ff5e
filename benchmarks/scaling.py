"""How offline time, code size and solve time grow, each family up to its first refusal."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from unittest import mock

import numpy as np

from benchmarks.cases import DATA
from benchmarks.emulation import measure
from benchmarks.markdown import table
from benchmarks.throughput import uniform_points
from kktgen import codegen
from kktgen.errors import KktgenError, LimitError
from kktgen.offline import analyze
from kktgen.problem import parse_problem
from kktgen.results import Status

POINTS = 200
SECONDS = 120
"""The time budget of the offline algorithm."""

_LINEAR = """
name = "cart"
inputs = ["u"]
horizon = {}
stage_cost = "next(p)^2 + next(v)^2 + 0.1*u^2"
subject_to = ["-1 <= u <= 1"]
states = {{ p = [-2, 2], v = [-2, 2] }}
next = {{ p = "p + 0.2*v", v = "v + 0.2*u" }}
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


FAMILIES: dict[str, tuple[Callable[[int], str], Sequence[int]]] = {
    "horizon": (duffing_horizon, (1, 2, 3, 4, 5)),
    "linear-horizon": (_LINEAR.format, (1, 2, 3, 4, 5, 6, 7, 8)),
    "constraints": (polygon, (4, 8, 16, 32, 64, 128)),
    "parameters": (preview, (1, 2, 4, 8, 16, 32, 64, 128, 256)),
}


def _processor_seconds() -> float:
    """With those of finished workers. Unlike the clock's, they do not depend on the cores or their load."""
    return sum(os.times()[:4])


def _figures(text: str) -> list[object]:
    problem = parse_problem(text, "problem")
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, KKTGEN_CACHE_DIR=empty):
        start = _processor_seconds()
        analysis = analyze(problem, time_budget=SECONDS)
        analyzed = _processor_seconds()
        library = codegen.generate(problem)
        generated = _processor_seconds()
    result = measure(library, uniform_points(problem, POINTS))
    counts = result.answers.timing["instructions"]
    return [
        len(analysis.subvarieties),
        f"{analyzed - start:.1f}",
        f"{generated - analyzed:.1f}",
        *(result.flash, result.stack),
        f"{round(np.median(counts)):,} / {counts.max():,}",
        int((result.answers.status == Status.UNCERTAIN).sum()),
    ]


def scaling(families: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each table and its name, as it is ready."""
    header = ["Sub-varieties", "Analyze, s", "Generate, s", "Flash", "Stack", "Instructions", "Uncertain"]
    for family in families:
        make, sizes = FAMILIES[family]
        rows, ending = [], ""
        for size in sizes:
            try:
                rows.append([size, *_figures(make(size))])
            except KktgenError as error:
                verdict = "is refused" if isinstance(error, LimitError) else "fails"
                ending = f"\n\n{size} {verdict}: {' '.join(str(error).split())}"
                break
        yield family, table([family.replace("-", " ").capitalize(), *header], rows, 0) + ending
