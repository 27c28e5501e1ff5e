"""Answers as CSV text, with enough digits to read back the same numbers."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

from kktgen.check.batches import is_reference
from kktgen.problem import Problem
from kktgen.results import Floats, Ints, Solutions, Status
from kktgen.targets.base import TargetInfo

DOUBLE, SINGLE = "%r", "%.9g"
"""Formats that give back every float64 and every float32."""

_STATUS_NAMES = {int(status): str(status) for status in Status}


def status_names(status: Ints) -> list[str]:
    return [_STATUS_NAMES[value] for value in status.tolist()]


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def ours(name: str, own: Sequence[str]) -> str:
    """The name of a column that kktgen adds. It gives way to the user's `own` names."""
    while name in own:
        name += "_"
    return name


def answer_header(problem: Problem, info: TargetInfo) -> str:
    own = (*problem.parameter_names, *problem.variables)
    status, cost, *timing = (ours(name, own) for name in ("status", "cost", *info.timing))
    return csv_text([[*problem.parameter_names, status, cost, *problem.variables, *timing]])


def answer_rows(points: Floats, answers: Solutions, info: TargetInfo) -> str:
    number = DOUBLE if is_reference(info) else SINGLE
    formats = [*[DOUBLE] * points.shape[1], "%s", *[number] * (1 + answers.variables.shape[1])]
    line = ",".join(formats + ["%d"] * len(info.timing)) + "\n"
    columns = [
        *points.T.tolist(),
        status_names(answers.status),
        answers.cost.tolist(),
        *(answers.variables.T + 0.0).tolist(),
        *(answers.timing[name].tolist() for name in info.timing),
    ]
    return "".join(map(line.__mod__, zip(*columns, strict=True)))
