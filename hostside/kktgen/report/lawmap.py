"""A map of the control law and its active sets over the first two parameters, from the reference."""

from __future__ import annotations

import colorsys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kktgen.check import sampling
from kktgen.report.chart import INK, Chart, Line, Patch, labels
from kktgen.report.record import Record
from kktgen.results import Floats, Ints, Solutions, Status

CELLS = 80
"""Along each side of the map."""

LINE_POINTS = 400
"""Along the only parameter, where there is just one."""

MAPPED_VARIABLES = 4
"""Of a static problem, so many are mapped."""

LEVELS = 11
_LOW, _MIDDLE, _HIGH = np.array([(52, 116, 184), (245, 245, 240), (214, 92, 50)])
_UNCONSTRAINED, _NO_ANSWER = "#f1f4f7", "#b4b9bf"

Key = list[tuple[str, str]]
"""A colour and its meaning, for each colour of a chart."""


@dataclass(frozen=True)
class LawMap:
    charts: list[tuple[Chart, Key]]
    held: dict[str, float]
    """The parameters that the map does not vary."""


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
    for row, cells in enumerate(numbers.reshape(CELLS, CELLS)):
        starts = np.flatnonzero(np.diff(cells, prepend=-1))
        for start, end in zip(starts, [*starts[1:], CELLS], strict=True):
            boxes.setdefault(cells[start], []).append([across[start], up[row], across[end], up[row + 1]])
    return [Patch(np.array(found), *key[number]) for number, found in boxes.items()]


def _line_map(run: Record, mapped: Sequence[str]) -> LawMap:
    points = np.linspace(*sampling.bounds(run.problem), LINE_POINTS)
    answers = run.tally.judge.expected(points)
    regions, key = _regions(answers)
    key = [(INK if colour == _UNCONSTRAINED else colour, words) for colour, words in key]
    charts = []
    for name, column in zip(mapped, answers.variables.T, strict=False):
        chart = Chart(f"Optimal {name}, by active set", run.problem.parameter_names[0], name, height=400)
        for number, (colour, _) in enumerate(key):
            rows = regions == number
            chart.lines.append(Line(points[rows, 0], column[rows], "", colour, "dots"))
        charts.append((chart, key))
    return LawMap(charts, {})


def law_map(run: Record) -> LawMap:
    """Each input and the active set. Further parameters are held at their median in the run."""
    problem, names = run.problem, run.problem.parameter_names
    mapped = problem.control.inputs if problem.control else problem.variables[:MAPPED_VARIABLES]
    if len(names) < 2:
        return _line_map(run, mapped) if names else LawMap([], {})
    low, high = sampling.bounds(problem)
    seen = np.nan_to_num(np.column_stack([run[parameter] for parameter in names]))
    usual = np.median(np.clip(seen, low, high), axis=0) if len(run) else (low + high) / 2
    across, up = np.linspace(low[:2], high[:2], CELLS + 1).T
    points = np.tile(usual, (CELLS * CELLS, 1))
    centres = np.meshgrid((across[1:] + across[:-1]) / 2, (up[1:] + up[:-1]) / 2)
    points[:, :2] = np.column_stack([grid.ravel() for grid in centres])
    answers = run.tally.judge.expected(points)

    path = Line(run[names[0]], run[names[1]], "this run", INK, framed=False)
    charts = [
        (Chart(title, names[0], names[1], [path], [], _patches(numbers, key, across, up), height=400), key)
        for title, (numbers, key) in {
            **{
                f"Optimal {name}": _levels(column, answers.status == Status.OPTIMAL)
                for name, column in zip(mapped, answers.variables.T, strict=False)
            },
            "Active sets": _regions(answers),
        }.items()
    ]
    return LawMap(charts, dict(zip(names[2:], usual[2:].tolist(), strict=True)))
