"""A map over the first two parameters: the control law, and its active sets or where it is proved global."""

from __future__ import annotations

import colorsys
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kktgen.check import sampling
from kktgen.check.batches import is_reference
from kktgen.reference import ScreenedReference
from kktgen.report.chart import INK, Chart, Line, Patch, labels
from kktgen.report.record import Record
from kktgen.results import Floats, Ints, Solutions, Status
from kktgen.targets import open_target

CELLS, SOLVER_CELLS, SEARCH_CELLS = 80, 48, 16
"""Along each side of the map: from the algebraic reference, a larger problem's solver, and its reference."""

LINE_CELLS = 5
"""Where there is just one parameter, it has so many times the cells of a side."""

MAPPED_VARIABLES = 4
"""Of a static problem, so many are mapped."""

SHOWN_HELD = 12
LEVELS = 11
_LOW, _MIDDLE, _HIGH = np.array([(52, 116, 184), (245, 245, 240), (214, 92, 50)])
_UNCONSTRAINED, _NO_ANSWER = "#f1f4f7", "#b4b9bf"
_STATUS_COLOURS = {Status.OPTIMAL: "#9fd3b0", Status.LOCAL: "#a9c9e4", Status.UNCERTAIN: "#f2c58a"}

Key = list[tuple[str, str]]
"""A colour and its meaning, for each colour of a chart."""


@dataclass(frozen=True)
class LawMap:
    charts: list[tuple[Chart, Key]]
    note: str
    """Whose answers these are, and the parameters that the map does not vary."""


@dataclass(frozen=True)
class _Law:
    solve: Callable[[Floats], Solutions]
    cells: int
    source: str
    regions: Callable[[Solutions], tuple[Ints, Key]]
    title: str
    """Of the regions."""


def _law(run: Record) -> _Law:
    """Only the generated solver knows where its proof holds. It gives the same bits on this computer."""
    judge = run.tally.judge
    if not isinstance(judge.reference, ScreenedReference):
        return _Law(judge.expected, CELLS, "The reference's optimum", _regions, "Active sets")
    if is_reference(run.tally.info):
        return _Law(judge.expected, SEARCH_CELLS, "The reference's best minimum", _statuses, "Status")

    def solve(points: Floats) -> Solutions:
        with open_target(run.problem, "host") as target:
            return target.solve_batch(points)

    return _Law(
        solve, SOLVER_CELLS, "The solver's answer from a cold start", _statuses, "Where the proof holds"
    )


def _statuses(answers: Solutions) -> tuple[Ints, Key]:
    statuses, numbers, counts = np.unique(answers.status, return_inverse=True, return_counts=True)
    return numbers, [
        (_STATUS_COLOURS.get(status, _NO_ANSWER), f"{Status(status)} ({count / len(answers):.0%})")
        for status, count in zip(statuses.tolist(), counts, strict=True)
    ]


def _regions(answers: Solutions) -> tuple[Ints, Key]:
    """Number each point's active set, or its status where there is no optimum, the largest first."""
    kinds = [
        (", ".join(answer.active or ()), True)
        if answer.status == Status.OPTIMAL
        else (str(answer.status), False)
        for answer in answers
    ]
    numbers = {label: number for number, (label, _) in enumerate(Counter(kinds).most_common())}
    key = []
    for (words, solved), number in numbers.items():
        # Steps of the golden angle keep any number of hues apart.
        parts = colorsys.hls_to_rgb((0.382 * number + 0.2) % 1, (0.74, 0.62, 0.82)[number % 3], 0.6)
        colour = "#" + bytes(round(255 * part) for part in parts).hex()
        key.append(
            (_NO_ANSWER, words)
            if not solved
            else (colour, words)
            if words
            else (_UNCONSTRAINED, "no constraint")
        )
    return np.array([numbers[label] for label in kinds], dtype=np.int64), key


def _levels(values: Floats, solved: np.ndarray) -> tuple[Ints, Key]:
    """Number each value's band. The points with no optimum come last."""
    # Bands of equal area show the law where it is gentle too. A saturated value counts once.
    distinct = np.unique(values[solved].astype(np.float32)) if solved.any() else np.zeros(1)
    edges = np.quantile(distinct, np.linspace(0, 1, min(LEVELS, len(distinct)) + 1))
    key, ends = [], labels(edges.tolist(), 3)
    for level, share in enumerate(np.linspace(-1, 1, len(edges) - 1)):
        colour = _MIDDLE + abs(share) * ((_HIGH if share > 0 else _LOW) - _MIDDLE)
        words = f"{ends[level]} to {ends[level + 1]}"
        key.append(("#" + bytes(colour.round().astype(int).tolist()).hex(), words))
    bands = np.where(solved, np.digitize(values, edges[1:-1]), len(key))
    return bands, key + [(_NO_ANSWER, "no optimum")] * (not solved.all())


def _patches(numbers: Ints, key: Key, across: Floats, up: Floats) -> list[Patch]:
    """Join the cells of each row that have one colour. `across` and `up` are the cells' edges."""
    boxes: dict[int, list[list[float]]] = {}
    for row, cells in enumerate(numbers.reshape(len(up) - 1, -1)):
        starts = np.flatnonzero(np.diff(cells, prepend=-1))
        for start, end in zip(starts, [*starts[1:], len(cells)], strict=True):
            boxes.setdefault(cells[start], []).append([across[start], up[row], across[end], up[row + 1]])
    return [Patch(np.array(found), *key[number]) for number, found in boxes.items()]


def _line_map(run: Record, mapped: Sequence[str], law: _Law) -> LawMap:
    points = np.linspace(*sampling.bounds(run.problem), LINE_CELLS * law.cells)
    answers = law.solve(points)
    regions, key = law.regions(answers)
    key = [(INK if colour == _UNCONSTRAINED else colour, words) for colour, words in key]
    charts = []
    for name, column in zip(mapped, answers.variables.T, strict=False):
        chart = Chart(
            f"Optimal {name}, by {'active set' if law.regions is _regions else 'status'}",
            run.problem.parameter_names[0],
            name,
            height=400,
        )
        for number, (colour, _) in enumerate(key):
            rows = regions == number
            chart.lines.append(Line(points[rows, 0], column[rows], "", colour, "dots"))
        charts.append((chart, key))
    return LawMap(charts, f"{law.source} over the declared range.")


def law_map(run: Record) -> LawMap:
    """Each input and the active set. Further parameters are held at their median in the run."""
    problem, names = run.problem, run.problem.parameter_names
    mapped = problem.control.inputs if problem.control else problem.variables[:MAPPED_VARIABLES]
    law = _law(run)
    if len(names) < 2:
        return _line_map(run, mapped, law) if names else LawMap([], "")
    low, high = sampling.bounds(problem)
    seen = np.nan_to_num(run.judgement.points)
    usual = np.median(np.clip(seen, low, high), axis=0) if len(run) else (low + high) / 2
    across, up = np.linspace(low[:2], high[:2], law.cells + 1).T
    points = np.tile(usual, (law.cells**2, 1))
    centres = np.meshgrid((across[1:] + across[:-1]) / 2, (up[1:] + up[:-1]) / 2)
    points[:, :2] = np.column_stack([grid.ravel() for grid in centres])
    answers = law.solve(points)

    path = Line(run[names[0]], run[names[1]], "this run", INK, framed=False)
    charts = [
        (Chart(title, names[0], names[1], [path], [], _patches(numbers, key, across, up), height=400), key)
        for title, (numbers, key) in {
            **{
                f"Optimal {name}": _levels(column, answers.answered)
                for name, column in zip(mapped, answers.variables.T, strict=False)
            },
            law.title: law.regions(answers),
        }.items()
    ]
    held = [f"{name} = {value:.4g}" for name, value in zip(names[2:], usual[2:], strict=True)]
    held[SHOWN_HELD:] = [f"and {len(held) - SHOWN_HELD} more at their medians"] * (len(held) > SHOWN_HELD)
    return LawMap(charts, f"{law.source} over the declared range{', with ' * bool(held)}{', '.join(held)}.")
