"""The stored problems, their generated solvers, and inputs that are hard on them."""

import csv
import dataclasses
import functools
import re
from unittest import mock

import numpy as np

from kktgen import codegen, load_problem
from kktgen.codegen.algebraic import plan
from kktgen.codegen.algebraic.render import render
from kktgen.codegen.algebraic.shortcut import model
from support import DATA

FILES = [
    f"{folder}/{path.stem}"
    for folder in ("control", "published", "degenerate")
    for path in sorted((DATA / folder).glob("*.toml"))
]
EXTREMES = [0.0, 1e-45, 1e-38, 1e-30, 1e-19, 1e-10, 1e-5, 1e5, 1e10, 1e19, 1e30, 3.4e38, np.inf, np.nan]


@functools.cache
def stored(name):
    """A problem, its rows of expected answers, and their points."""
    problem = load_problem(DATA / f"{name}.toml")
    with (DATA / f"{name}.csv").open() as file:
        rows = list(csv.DictReader(file))
    return problem, rows, np.array([[float(row[p]) for p in problem.parameter_names] for row in rows])


@functools.cache
def library_of(name):
    return codegen.generate(stored(name)[0])


def awkward_points(problem, count):
    """Mixtures of ordinary values, round ones that meet in symmetries, ends of ranges and extremes."""
    rng, shape = np.random.default_rng(0), (count, len(problem.parameters))
    ends = [(p.low, p.high, *p.served) for p in problem.parameters]
    low, high, *served = np.array(ends, dtype=float).reshape(-1, 4).T
    kinds = [
        rng.uniform(low, high, shape),
        low + (high - low) * rng.integers(0, 5, shape) / 4,
        np.where(rng.random(shape) < 0.5, *served) * (1 + rng.integers(-2, 3, shape) * 2.0**-23),
        rng.choice(EXTREMES, shape) * rng.choice((-1, 1), shape),
    ]
    kind = np.where(rng.random(shape) < 0.7, rng.integers(0, 4, (count, 1)), rng.integers(0, 4, shape))
    return np.choose(kind, kinds).astype(np.float32).astype(float)


def edited(library, pattern, new):
    """The library with the one match of a pattern in its source replaced."""
    path = f"src/{library.prefix}.c"
    source, count = re.subn(pattern, new, library.files[path], flags=re.MULTILINE)
    assert count == 1
    return dataclasses.replace(library, files={**library.files, path: source})


def with_shortcut(problem):
    """The solver with the shortcut, however seldom that holds."""
    with mock.patch.multiple(model, _PROVED_SHARE=0, _GAIN=0), mock.patch.object(plan, "_PIVOTING_SHARE", 2):
        library = render(plan.make_plan(problem))
    assert "#define KKT_SHORTCUTS 1" in library.sources[f"{library.prefix}.c"]
    return library
