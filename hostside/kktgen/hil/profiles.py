"""A signal's values from a CSV file: which column is the clock, in what unit, and from when."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from kktgen.errors import InputError
from kktgen.problem.reading.source import shown, suggest
from kktgen.problem.reading.tokens import plain
from kktgen.results import Floats
from kktgen.tables import Column, list_columns, read_cells, read_column, read_stamps

STEPS = "steps"
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNITS = {
    spelling: unit
    for unit, spellings in {
        "ns": "ns nanoseconds",
        "us": "us \u03bcs usec micros microseconds",
        "ms": "ms msec millis milliseconds",
        "s": "s sec secs second seconds sek",
        "min": "min mins minute minutes",
        "h": "h hr hrs hour hours",
        "d": "d day days",
        STEPS: "step steps sample samples",
    }.items()
    for spelling in spellings.split()
}
_NO_UNIT = ("", "-", "#", "1")
_TIME = re.compile(
    r"(?:(?:(?:elapsed|sim)[ _]?)?time|elapsed|tout|zeit|temps|tiempo|tempo|tijd)[ _/]*(?:in )?(\w*)"
)
_SHORT_TIME = re.compile(r"t(?:[ _/]+(\w+))?")
_CLOCKLIKE = re.compile(r"time|date|zeit|datum|clock|epoch|tick|millis|micros|second|minute|hour")
_TIME_OF_DAY = re.compile(
    r"(\d+):([0-5]\d)(?::([0-5]\d))?(?:[.,:](\d+))? ?([ap]m)?", re.ASCII | re.IGNORECASE
)
_DATED = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_ROW_NUMBERS = ("", "k", "n", "index", "row", "sample")
_CURE = 'name the clock, as in clock = "{}", or write clock = false for a row a step'


@dataclass
class Profile:
    """Each value holds from its step to the next one's. Of values with one step, the last holds."""

    values: Floats
    steps: Floats
    timing: str = "a row a step"
    """How the file was read, for people."""
    warnings: list[str] = field(default_factory=list)


def unit_of(written: str) -> str | None:
    return _UNITS.get(plain(written).strip().casefold())


def _named_unit(column: Column) -> tuple[int, str] | None:
    """If a column is named as a clock: its rank, 0 for a sure name, and its unit as written."""
    word, unit = column.name.casefold(), "" if column.unit in _NO_UNIT else column.unit
    if word in ("step", "steps"):
        return 0, unit if unit_of(unit) else STEPS
    if (match := _TIME.fullmatch(word)) and (not match[1] or unit_of(match[1])):
        return 0, unit or match[1]
    # A capital T is as often a temperature, so only a unit of time makes it a clock.
    if (match := _SHORT_TIME.fullmatch(word)) and (not match[1] or unit_of(match[1])):
        if unit_of(unit):
            return 0, unit
        if column.name[0] == "t" and not unit:
            return 1, match[1] or ""
    return (1, unit) if unit_of(unit) and _CLOCKLIKE.search(word) else None


def _seconds(cell: str, form: str) -> float:
    """Of a time such as 12:30:05.25. `form` says what one with two parts is. Raises ValueError."""
    if _DATED.match(cell):
        moment = datetime.fromisoformat(cell)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    if not (match := _TIME_OF_DAY.fullmatch(cell)):
        raise ValueError(f"{shown(cell)} is no time such as 12:30:05")
    first, second, third, decimals, half = match.groups()
    if third is None and not half and (decimals or form == "mm:ss"):
        return 60 * int(first) + float(f"{second}.{decimals or 0}")
    if third is None and not half and form != "hh:mm":
        raise ValueError(f'{cell} is ambiguous; give clock_unit as "hh:mm" or "mm:ss"')
    hours = int(first) % 12 + 12 * (half.casefold() == "pm") if half else int(first)
    return 3600 * hours + 60 * int(second) + float(f"{third or 0}.{decimals or 0}")


class _File:
    def __init__(self, path: Path, name: str, sample_time: float | None) -> None:
        self.path, self.name, self.sample_time = path, name, sample_time
        own, self.others = list_columns(path, name)
        if (name, own.name) == ("T", "t"):
            raise InputError(f"{path}: there is no column for 'T'; if 't' is meant, write column = \"t\"")
        self.values, self.lines = self.read(own)
        if not self.lines:
            raise InputError(f"{path}: there are no rows below the header")

    def read(self, column: Column) -> tuple[Floats, list[int]]:
        values, lines = read_column(self.path, self.name, column)
        if not (finite := np.isfinite(values)).all():
            line = lines[int(np.argmin(finite))]
            raise InputError(f"{self.path}:{line}: column {shown(column.title)}: the value is not finite")
        return values, lines

    def holds_times(self, column: Column) -> bool:
        """Whether a column is in hh:mm:ss or the like."""
        cell, _ = next(read_cells(self.path, self.name, column))
        return bool(_TIME_OF_DAY.fullmatch(cell) or _DATED.match(cell))

    def by_times(self, title: str, cells: Iterable[tuple[str, int]], form: str) -> Profile:
        times, lines = [], []
        for cell, line in cells:
            try:
                times.append(_seconds(cell, form.strip().casefold()))
            except (ValueError, OverflowError) as error:
                raise InputError(f"{self.path}:{line}: the clock {title}: {error}") from None
            lines.append(line)
        # From late in one day to early in the next, a time of day falls.
        day, seconds = _SECONDS["d"], np.array(times)
        midnights = (np.diff(seconds) < -day / 2) & (seconds[:-1] < day)
        seconds[1:] += day * np.cumsum(midnights)
        return self._timed(title, np.round(seconds - seconds[0], 6), lines, "s", "hh:mm:ss")

    def by_stamps(self) -> Profile | None:
        """By the times that a serial monitor wrote before the rows, if it did."""
        stamps = read_stamps(self.path)
        if stamps.keys().isdisjoint(self.lines):
            return None
        return self.by_times("of the serial monitor", ((stamps.get(n, ""), n) for n in self.lines), "")

    def by_clock(self, column: Column, written_unit: str) -> Profile:
        path, title = self.path, shown(column.title)
        if self.holds_times(column):
            return self.by_times(title, read_cells(path, self.name, column), written_unit)
        if (unit := unit_of(written_unit or "s")) is None:
            raise InputError(
                f"{path}: the unit {shown(written_unit)} of the clock {title} is unknown; "
                f"give clock_unit as one of {', '.join([*_SECONDS, STEPS])}"
            )
        return self._timed(title, *self.read(column), unit, unit)

    def _timed(self, title: str, times: Floats, lines: list[int], unit: str, written: str) -> Profile:
        path = self.path
        if unit == STEPS:
            scale = 1.0
        elif self.sample_time is None:
            raise InputError(f"{path} gives times, so the scenario or the problem needs a sample_time")
        else:
            scale = _SECONDS[unit] / self.sample_time
        if len(lines) != len(self.lines):
            raise InputError(f"{path}: the clock {title} and {shown(self.name)} differ in their rows")
        if len(falls := np.flatnonzero(np.diff(times) < 0)):
            row = falls[0] + 1
            raise InputError(
                f"{path}:{lines[row]}: the clock {title} falls from {times[row - 1]:.12g} to "
                f"{times[row]:.12g}; sort the rows"
            )
        origin = max(float(times[0]), 0.0)
        # A late origin, such as a date in seconds, leaves its rounding in every difference.
        steps = (times - origin - 2 * np.spacing(origin)) * scale
        profile = Profile(self.values, steps, f"by the clock {title} in {written}")
        if origin:
            profile.timing += f", with {origin:.12g} as step 0"
        if 1.5 < origin * scale < steps[-1]:
            profile.warnings.append(
                f"{path} starts at {origin:.12g}, taken as step 0; to keep its times, add a row for 0"
            )
        if len(crowded := np.flatnonzero(times[2:] == times[:-2])):
            profile.warnings.append(
                f"{path}:{lines[crowded[0]]}: three or more rows have one time, and only the last is used"
            )
        return profile

    def by_row(self) -> Profile:
        return Profile(self.values, np.arange(len(self.values), dtype=np.float64))

    def without_clock(self) -> Profile:
        """A row a step, unless a column that would be ignored may be the clock."""
        profile = self.by_row()
        for column in self.others if len(self.values) > 1 else ():
            clocklike, cure = _CLOCKLIKE.search(column.name.casefold()), _CURE.format(column.title)
            try:
                gaps = np.diff(self.read(column)[0])
            except InputError:
                if not clocklike:
                    continue
                raise InputError(
                    f"{self.path}: the column {shown(column.title)} looks like a clock, but does not hold "
                    "numbers; give the time in seconds or as hh:mm:ss, "
                    "or write clock = false for a row a step"
                ) from None
            counts_rows = column.name.casefold() in _ROW_NUMBERS and (gaps == 1).all()
            if (gaps < 0).any() or 2 * np.count_nonzero(gaps) <= len(gaps) or counts_rows:
                continue
            if clocklike:
                raise InputError(f"{self.path}: the column {shown(column.title)} looks like a clock; {cure}")
            profile.warnings.append(
                f"{self.path}: the column {shown(column.title)} rises like a clock, but is ignored; {cure}"
            )
        return profile


def read_profile(
    path: Path, name: str, sample_time: float | None, clock: str | bool | None, unit: str | None
) -> Profile:
    """The column `name`. `clock` names the clock, or is False for none; `unit` overrides the file's."""
    file = _File(path, name, sample_time)
    if clock is False:
        return file.by_row()
    if isinstance(clock, str):
        wanted = plain(clock).strip()
        if (column := next((c for c in file.others if wanted in (c.title, c.name)), None)) is None:
            hint = suggest(wanted, [other.title for other in file.others])
            raise InputError(f"{path}: there is no column {shown(clock)} for the clock{hint}")
        suffix = re.split("[ _/]", column.name)[1:][-1:]
        own = "" if column.unit in _NO_UNIT else column.unit
        own = own or next((word for word in suffix if unit_of(word)), "")
        return file.by_clock(column, unit or (_named_unit(column) or (0, own))[1])

    named = [(column, *found) for column in file.others if (found := _named_unit(column))]
    best = min((rank for _, rank, _ in named), default=0)
    clocks = [(column, written) for column, rank, written in named if rank == best]
    if sample_time is None:
        clocks = [pair for pair in clocks if unit_of(pair[1]) == STEPS] or clocks
    clocks = clocks or [(column, column.unit) for column in file.others if file.holds_times(column)]
    if not clocks:
        if unit:
            raise InputError(f'{path}: no column is named as a clock; give clock = "..." with clock_unit')
        by_row = file.without_clock()
        if not sample_time or (stamped := file.by_stamps()) is None:
            return by_row
        stamped.warnings += by_row.warnings
        return stamped
    first, *rivals = (file.by_clock(column, unit or written) for column, written in clocks)
    for (column, _), rival in zip(clocks[1:], rivals, strict=True):
        if np.abs(rival.steps - first.steps).max() > 0.5:
            raise InputError(
                f"{path}: the clocks {shown(clocks[0][0].title)} and {shown(column.title)} disagree; "
                + _CURE.format(column.title)
            )
    return first
