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
from kktgen.problem.reading.arrays import Grid, by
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


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def by_entry(name: str, value: Any, place: Place, arrays: Mapping[str, Grid]) -> dict[str, Any]:
    """A line of a scenario, for each entry if `name` is a vector or a matrix. One value serves them all."""
    if name not in arrays:
        return {name: value}
    names = arrays[name]
    if callable(value):

        def entry(index: int) -> Signal:
            return lambda step: by_entry(name, np.ravel(value(step)), place, arrays)[names.flat[index]]

        return {own: entry(index) for index, own in enumerate(names.flat)}
    value = value.toarray() if hasattr(value, "toarray") else value
    if isinstance(value, np.ndarray):
        is_series = value.ndim == 2 and value.shape != names.shape and value.shape[1] == names.size
        value = (value.T if is_series else value).tolist()
    if not isinstance(value, list | tuple):
        return dict.fromkeys(names.flat, value)
    is_list = list(map(_is_list, value))
    if value and all(is_list) and all(len(v) == 2 and _is_list(v[1]) > _is_list(v[0]) for v in value):
        steps = [(step, by_entry(name, vector, place, arrays)) for step, vector in value]
        return {own: [[step, vector[own]] for step, vector in steps] for own in names.flat}
    if names.shape[1] == 1 and len(value) == len(names):
        is_column = all(is_list) and all(len(item) == 1 and not _is_list(item[0]) for item in value)
        return {own: item[0] if is_column else item for own, item in zip(names.flat, value, strict=True)}
    if all(is_list) and [len(row) for row in value] == [names.shape[1]] * len(names):
        return dict(zip(names.flat, (item for row in value for item in row), strict=True))
    raise place.error(f"{shown(name)} is {by(names)}, but this is {describe(value)}")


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
