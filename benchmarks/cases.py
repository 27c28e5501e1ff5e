"""The control problems with their expected optima, and how a solver's answers are scored."""

from __future__ import annotations

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kktgen.problem import Problem, load_problem
from kktgen.problem.expr import evaluate
from kktgen.results import Floats, Solutions

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "hostside" / "tests" / "data"
SMALL = tuple(sorted(path.stem for path in (DATA / "control").glob("*.toml")))
LONG = ("cartpole", "duffing20", "vanderpol20")
NAMES = SMALL + LONG

# All three are far looser than what kktgen is held to, so that a peer's rounding counts only as error.
VIOLATION = 1e-3
"""An answer is infeasible if a move by this share of its size cannot explain a constraint's violation."""
FAR = 1e-2
"""An answer misses the global optimum only if it is this far from it, as a share of its size, ..."""
DEARER = 1e-3
"""... and also costs this share more."""

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Case:
    problem: Problem
    points: Floats
    feasible: Mask
    unique: Mask
    cost: Floats
    optimizer: Floats
    """NaN at an infeasible point, as is the cost."""
    fresh: Mask | None = None
    """If the points are closed loops, the first of each. Only counted steps then pass for feasible."""

    @property
    def size(self) -> Floats:
        """What errors are relative to: the optimizer's largest entry, or the median of those if more."""
        largest = np.abs(np.nan_to_num(self.optimizer)).max(axis=1)
        return np.maximum(largest, np.median(largest[self.feasible]) or 1.0)

    def at(self, variables: Floats) -> tuple[Floats, Floats]:
        """The cost at each point, and a row for each constraint that is positive where it is violated."""
        problem = self.problem
        names, columns = problem.parameter_names + problem.variables, [*self.points.T, *variables.T]
        roots = [problem.cost, *(row.expr for row in problem.constraints)]
        cost, *rows = evaluate(roots, dict(zip(names, columns, strict=True)))
        rows = [
            abs(value) if row.equality else value
            for row, value in zip(problem.constraints, rows, strict=True)
        ]
        return cost, np.array(rows).reshape(len(rows), len(self.points))


def load_case(name: str) -> Case:
    folder = DATA / ("long" if name in LONG else "control")
    problem = load_problem(folder / f"{name}.toml")
    with (folder / f"{name}.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))

    def numbers(*names: str) -> Floats:
        return np.array([[float(row[name] or "nan") for name in names] for row in rows])

    return Case(
        problem,
        numbers(*problem.parameter_names),
        np.array([row["status"] == "optimal" for row in rows]),
        np.array([row["unique"] == "1" for row in rows]),
        numbers("cost")[:, 0],
        numbers(*problem.variables),
    )


@dataclass(frozen=True)
class Score:
    """Over the feasible points alone, since the peer has no way to say `infeasible`."""

    failed: int
    """No answer, a status other than `optimal` or `local`, or a point that breaks a constraint."""
    missed: int
    """A feasible point that is not the global optimum."""
    errors: Floats
    """The relative error of each other answer, where the optimizer is unique."""


def score(case: Case, answers: Solutions) -> Score:
    found, size = answers.variables, case.size
    with np.errstate(all="ignore"):
        cost, rows = case.at(found)
        moves = [VIOLATION * np.outer(size, unit) for unit in np.eye(found.shape[1])]
        explained = sum(abs(case.at(found + move)[1] - rows) for move in moves)
        holds = (rows <= explained + 1e-12).all(axis=0) & np.isfinite(found).all(axis=1)
        error = np.abs(found - case.optimizer).max(axis=1) / size
        elsewhere = (error > FAR) & (cost - case.cost > DEARER * abs(case.cost) + 1e-6)
    answered = case.feasible & answers.answered & holds
    return Score(
        int((case.feasible & ~answered).sum()),
        int((answered & elsewhere).sum()),
        error[answered & ~elsewhere & case.unique],
    )
