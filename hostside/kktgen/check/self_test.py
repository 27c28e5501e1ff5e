"""The points of a solver's self-test: a few of each kind of answer, at the switches between them."""

from __future__ import annotations

import numpy as np

from kktgen.check import sampling
from kktgen.check.batches import single
from kktgen.codegen.emit.self_test import KnownAnswer, add_self_test
from kktgen.codegen.library import Library
from kktgen.problem import Problem
from kktgen.problem.constraints import simple_bounds
from kktgen.results import Floats, Ints, Solutions
from kktgen.targets import Target
from kktgen.targets.host import HostTarget

_SAMPLES = 64
_HALVINGS = 20
_MOST_POINTS = 5
"""Of the ordinary kinds, and as many again at switches."""
_TABLE_WORDS = 256
"""What each of those two groups may take of the flash, though it has two points at least."""


def _kinds(problem: Problem, answers: Solutions) -> Ints:
    """A number for the status and for which variables rest on which bounds."""
    marks, bounds = [answers.status], simple_bounds(problem.constraints)
    for name, column in zip(problem.variables, answers.variables.T, strict=True):
        marks += [np.isclose(column, float(end), 2e-7, 0) for end in bounds.get(name, ()) if end is not None]
    weights = np.random.default_rng(0).integers(1, 2**40, len(marks))
    return np.asarray(weights @ np.array(marks, dtype=np.int64))


def _cases(problem: Problem, host: Target) -> list[tuple[str, Floats]]:
    """None is near the subnormal numbers: an FPU that flushes those keeps the error bounds."""
    if not problem.parameters:
        return [("", np.empty(0))]
    low, high = sampling.bounds(problem)
    points = single(np.random.default_rng(0).uniform(low, high, (_SAMPLES, len(low))))
    answers = host.solve_batch(points)
    kinds, count = _kinds(problem, answers), max(2, min(_MOST_POINTS, _TABLE_WORDS // len(low)))
    firsts = (np.unique(key, return_index=True)[1].tolist() for key in (answers.status, kinds))
    rows = list(dict.fromkeys([*next(firsts), *next(firsts), *range(count)]))[:count]
    pairs = np.flatnonzero(kinds[:-1] != kinds[1:])[:count]
    near, far = points[pairs], points[pairs + 1]
    for _ in range(_HALVINGS):
        middle = single((near + far) / 2)
        same = (_kinds(problem, host.solve_batch(middle)) == kinds[pairs])[:, None]
        near, far = np.where(same, middle, near), np.where(same, far, middle)
    refused = sampling.refused(problem, 2 * len(low), np.random.default_rng(0))[[0, len(low)]]
    groups = {"": np.concatenate([points[rows], single(refused)]), ", at a switch": near}
    return [(label, point) for label, group in groups.items() for point in group]


def with_self_test(problem: Problem, library: Library) -> Library:
    """The library with a header that holds these points and what this computer answers there."""
    with HostTarget(library) as host:
        cold = [
            KnownAnswer(label, point, host.solve(point.tolist())) for label, point in _cases(problem, host)
        ]
        best = min(cold, key=lambda known: known.answer.status).point
        steps = single(np.outer((1.0, 0.99) if library.warm else (), best))
        warm = [KnownAnswer(", from a warm start", point, host.solve_warm(point.tolist())) for point in steps]
    return add_self_test(library, cold, warm)
