"""What a scenario demands of the closed loop, beyond right answers."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from kktgen.check.values import whole, written
from kktgen.problem.reading.arrays import Names
from kktgen.problem.reading.document import describe, fields
from kktgen.problem.reading.floats import FloatFunction, compile_floats
from kktgen.problem.reading.source import Place, shown, suggest
from kktgen.problem.reading.values import formulas
from kktgen.results import Status

_AT_MOST, _AT_LEAST = "<=?|\u2264", ">=?|\u2265"
_STATUSES = {str(status): status for status in Status}


@dataclass(frozen=True)
class Expectation:
    """A status, or a chain of comparisons, that must hold over a range of steps."""

    text: str
    first: int
    last: int | None
    """Inclusive. None stands for the run's last step."""
    statuses: tuple[Status, ...] = ()
    """Any of these will do."""
    rising: tuple[tuple[FloatFunction, FloatFunction], ...] = ()
    """Pairs whose first side must not be above the second."""

    def __str__(self) -> str:
        if self.last is not None:
            return f"{self.text} at steps {self.first} to {self.last}"
        return f"{self.text} from step {self.first}" if self.first else f"{self.text} at every step"

    def miss(self, rows: Sequence[Mapping[str, float]], statuses: Sequence[int]) -> str | None:
        """Why it does not hold, given the named values and the status of each step."""
        last = len(rows) - 1 if self.last is None else self.last
        for step in range(self.first, min(last + 1, len(rows))):
            if self.statuses and statuses[step] not in self.statuses:
                return f"expected {self}, but step {step} is {Status(statuses[step])}"
            for lower, upper in self.rising:
                if not (small := lower(rows[step])) <= (large := upper(rows[step])):
                    return f"expected {self}, but at step {step}, {small:.8g} is above {large:.8g}"
        if max(self.first, last) >= len(rows):
            return f"expected {self}, but the run has only {len(rows):,} steps"
        return None


def _comparisons(text: Any, place: Place, names: Names) -> list[tuple[FloatFunction, FloatFunction]]:
    """Vectors are compared entry by entry."""
    parts = re.split(f"({_AT_MOST}|{_AT_LEAST})", text) if isinstance(text, str) else []
    if len(parts) < 3:
        raise place.error(f'expected a comparison such as "abs(x) <= 0.1", but found {describe(text)}')
    names = replace(names, text=f"{names.text} {text}")
    sides = [
        [compile_floats(entry, entry.root, names.declared) for entry in formulas(side, place, names).flat]
        for side in parts[::2]
    ]
    count = max(map(len, sides))
    if odd := [side for side in sides if len(side) not in (1, count)]:
        raise place.error(f"cannot compare {count} entries and {len(odd[0])}")
    pairs = itertools.pairwise(side * (count // len(side)) for side in sides)
    return [
        (left, right) if re.match(_AT_MOST, sign) else (right, left)
        for pair, sign in zip(pairs, parts[1::2], strict=True)
        for left, right in zip(*pair, strict=True)
    ]


def _read_one(item: Any, place: Place, names: Names, most: int) -> Expectation:
    is_bare = isinstance(item, str) or hasattr(item, "free_symbols")
    keys = {"that": item} if is_bare else fields(item, place, ("that", "status", "from", "to"))
    first = whole(keys.get("from", 0), place / "from", 0, most)
    last = whole(keys["to"], place / "to", first, most) if "to" in keys else None
    if ("that" in keys) == ("status" in keys):
        raise place.error('give either that = "abs(x) <= 0.1" or status = "optimal"')
    if "that" in keys:
        that, place = keys["that"], place / "that"
        texts = [written(part, place) for part in (that.args if type(that).__name__ == "And" else [that])]
        rising = tuple(pair for text in texts for pair in _comparisons(text, place, names))
        return Expectation(" ".join(" and ".join(texts).split()), first, last, rising=rising)
    given = (
        keys["status"] if isinstance(keys["status"], list | tuple) and keys["status"] else [keys["status"]]
    )
    words = [str(word).strip().casefold() for word in given]
    for word in words:
        if word not in _STATUSES:
            raise (place / "status").error(f"there is no status {shown(word)}{suggest(word, _STATUSES)}")
    return Expectation(f"status {' or '.join(words)}", first, last, tuple(_STATUSES[word] for word in words))


def read_expectations(items: Any, place: Place, names: Names, most: int) -> tuple[Expectation, ...]:
    if not isinstance(items, list | tuple):
        return (_read_one(items, place, names, most),)
    return tuple(_read_one(item, place / row, names, most) for row, item in enumerate(items))
