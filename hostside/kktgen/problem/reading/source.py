"""Where a value came from, so that an error can name the file, the line, the key and the column."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from kktgen.errors import InputError

Span = tuple[int, int]

_EXCERPT_WIDTH = 90
_HEADER = re.compile(r"""\s*\[+\s*["']?([\w. ]+?)["']?\s*\]+\s*(#.*)?$""")
_ASSIGNMENT = re.compile(r"""\s*("[^"]*"|'[^']*'|[\w.-]+)\s*=(?!=)""")


def shown(value: object, width: int = 40) -> str:
    """A user's value, quoted, cut short and safe to print on a terminal."""
    text = str(value)
    return repr(text if len(text) <= width else text[: width - 3] + "...")


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: the nearest known one, or else all of them."""
    names = {name.casefold(): name for name in known}
    if close := difflib.get_close_matches(word[:100].casefold(), names, 1, 0.6 if len(word) > 2 else 0.5):
        return f"; did you mean {shown(names[close[0]])}?"
    listed = list(names.values())
    return f"; known: {', '.join(listed[:24])}{', ...' * (len(listed) > 24)}" if listed else ""


@dataclass(frozen=True)
class Source:
    """A problem as its author gave it."""

    origin: str
    table: Mapping[str, Any] = field(default_factory=dict, repr=False)
    text: str = field(default="", repr=False)
    """The file's text, where there was a file."""

    def at(self, *keys: str | int) -> Place:
        return Place(self, keys)

    def line_of(self, keys: tuple[str | int, ...], value: str = "") -> int | None:
        """The line that sets `keys`; within a list, the line that holds the string `value`."""
        wanted = [key.casefold() for key in keys if isinstance(key, str)]
        lines = self.text.split("\n")
        best, depth, section = None, 0, list[str]()
        for number, line in enumerate(lines if wanted else []):
            if header := _HEADER.match(line[:200]):
                path = section = header[1].casefold().split(".")
            elif assignment := _ASSIGNMENT.match(line[:200]):
                path = [*section, assignment[1].strip("\"'").casefold()]
            else:
                continue
            if depth < len(path) and path == wanted[: len(path)]:
                best, depth = number, len(path)
        if best is None:
            return None
        if value and any(isinstance(key, int) for key in keys):
            holds = (n for n in range(best, len(lines)) if any(q + value + q in lines[n] for q in "\"'"))
            best = next(holds, best)
        return best + 1


@dataclass(frozen=True)
class Place:
    """One key of a source."""

    source: Source
    keys: tuple[str | int, ...] = ()

    def __truediv__(self, key: str | int) -> Place:
        return Place(self.source, (*self.keys, key))

    def error(
        self, message: str, text: str = "", span: Span | None = None, kind: type[InputError] = InputError
    ) -> InputError:
        """An error to raise. With a `span`, it underlines that part of the expression `text`."""
        line = self.source.line_of(self.keys, text)
        parts = [f"{self.source.origin}:{line}" if line else self.source.origin]
        key = "".join(f", entry {k + 1}" if isinstance(k, int) else f".{shown(k)[1:-1]}" for k in self.keys)
        if span is not None:
            key += f", column {span[0] + 1}"
            message += excerpt(text, span)
        return kind(": ".join(part for part in (*parts, key.lstrip("., "), message) if part))


def excerpt(text: str, span: Span) -> str:
    start = max(0, min(span[0] - _EXCERPT_WIDTH // 3, len(text) - _EXCERPT_WIDTH))
    line = "".join(c if c.isprintable() else " " for c in text[start : start + _EXCERPT_WIDTH])
    before, after = "..." * (start > 0), "..." * (start + _EXCERPT_WIDTH < len(text))
    marks = "^" * max(1, min(span[1], start + _EXCERPT_WIDTH) - span[0])
    return f"\n    {before}{line}{after}\n    {' ' * (len(before) + span[0] - start)}{marks}"
