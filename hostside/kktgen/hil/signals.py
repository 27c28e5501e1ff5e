"""Values that change over a run: references, disturbances, and a plant's constants."""

from __future__ import annotations

import bisect
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from kktgen.check.values import function, real
from kktgen.errors import InputError
from kktgen.hil.profiles import read_profile
from kktgen.problem.reading.document import describe, fields
from kktgen.problem.reading.source import Place, shown

Signal = Callable[[int], float]
"""A value for each step."""

TIME_SLACK = 1e-6
"""A time this share of a step past a sample still belongs to it, as 3 * 0.1 is above 0.3."""


@dataclass(frozen=True)
class Context:
    """What a signal may refer to."""

    constants: Mapping[str, float]
    sample_time: float | None
    folder: Path
    """Files are named relative to this."""
    profiles: list[str] = field(default_factory=list)
    """How each CSV file was read, for the summary."""
    warnings: list[str] = field(default_factory=list)

    def file(self, name: str | os.PathLike[str], place: Place) -> Path:
        """A file that the scenario names."""
        path = self.folder / name
        if re.search(r"[\x00-\x1f]", os.fspath(name)) or (
            "\\" in str(path) and os.sep == "/" and not path.exists()
        ):
            raise place.error(
                f"there is no file {shown(name)}; write / between folders, on Windows too, "
                "as a backslash within double quotes begins an escape such as \\n"
            )
        return path

    def clock(self, step: float) -> dict[str, float]:
        """The names of the step number and, with a sample time, of the time."""
        if self.sample_time is None:
            return {"step": step}
        return {"step": step, "t": step * self.sample_time, "time": step * self.sample_time}


def _held(steps: Sequence[float], values: Sequence[float], place: Place) -> Signal:
    """Each value holds from its step to the next one's."""
    if not values:
        raise place.error("there are no values")
    for row in range(1, len(steps)):
        if steps[row] < steps[row - 1]:
            raise place.error(f"the steps must rise, and that of entry {row + 1} does not")
    if steps[0] > TIME_SLACK:
        raise place.error("the first value must be for step 0")
    return lambda step: values[bisect.bisect_right(steps, step + TIME_SLACK) - 1]


def _from_list(items: Sequence[Any], place: Place, context: Context) -> Signal:
    if not any(isinstance(item, list | tuple) for item in items):
        values = [real(item, place / row, context.constants) for row, item in enumerate(items)]
        return _held(range(len(values)), values, place)
    steps, values = [], []
    for row, item in enumerate(items):
        if not isinstance(item, list | tuple) or len(item) != 2:
            raise (place / row).error(f"expected a pair [step, value], but found {describe(item)}")
        steps.append(real(item[0], place / row))
        if abs(steps[-1] - round(steps[-1])) > TIME_SLACK:
            raise (place / row).error(f"a pair is [step, value], and {steps[-1]:.12g} is no whole step")
        values.append(real(item[1], place / row, context.constants))
    return _held(steps, values, place)


def _from_csv(table: Mapping[str, Any], name: str, place: Place, context: Context) -> Signal:
    keys = fields(table, place, ("csv", "column", "clock", "clock_unit"))
    file, column = keys.get("csv"), keys.get("column", name)
    if not isinstance(file, str | os.PathLike) or not isinstance(column, str):
        raise place.error(
            f'expected a file and a column in quotes, as in {{ csv = "a.csv", column = "{name}" }}'
        )
    clock, unit = keys.get("clock"), keys.get("clock_unit")
    if clock is not False and not isinstance(clock, str | None):
        raise (place / "clock").error(f"expected a column in quotes, or false, but found {describe(clock)}")
    if not isinstance(unit, str | None):
        raise (place / "clock_unit").error(f'expected a unit such as "ms", but found {describe(unit)}')
    path = context.file(file, place)
    try:
        profile = read_profile(path, column, context.sample_time, clock, unit)
    except InputError as error:
        raise place.error(str(error), kind=type(error)) from None
    context.profiles.append(f"{name} from {os.fspath(file)}, {profile.timing}")
    context.warnings.extend(warning for warning in profile.warnings if warning not in context.warnings)
    return _held(profile.steps.tolist(), profile.values.tolist(), place)


def read_signal(value: Any, name: str, place: Place, context: Context) -> Signal:
    """A number, an expression, [step, value] pairs, a value a step, a CSV column, or a function."""
    if isinstance(value, np.ndarray):
        value = (value[:, 0] if value.shape[1:] == (1,) else value).tolist()
    if isinstance(value, Mapping):
        return _from_csv(value, name, place, context)
    if isinstance(value, list | tuple):
        return _from_list(value, place, context)
    if callable(value):
        return lambda step: real(value(step), place)
    if not isinstance(value, str):
        constant = real(value, place)
        return lambda step: constant
    if re.search(r"\.(csv|tsv|txt|dat)\s*$", value, re.IGNORECASE):
        raise place.error(f'to read a file, write {{ csv = "{shown(value, 200)[1:-1]}" }}')
    compiled = function(value, place, {*context.clock(0), *context.constants})

    def evaluate(step: int) -> float:
        result = compiled({**context.clock(step), **context.constants})
        if not np.isfinite(result):
            raise place.error(f"it has no finite value at step {step}")
        return result

    return evaluate
