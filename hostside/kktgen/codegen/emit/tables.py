"""The data of one problem as C: macros and constant tables, each with what it means."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

from kktgen.codegen.emit.literals import literal
from kktgen.codegen.emit.names import in_comment

_WIDTH = 108


def comment(text: str, depth: int = 0) -> str:
    """A C comment of as many lines as it takes, for a place that is indented `depth` times."""
    lines = textwrap.wrap(
        in_comment(text), _WIDTH - 6 - 4 * depth, break_long_words=False, break_on_hyphens=False
    )
    return "/* " + "\n * ".join(lines) + " */"


def braced(items: Iterable[object]) -> str:
    return "{" + ", ".join(map(str, items)) + "}"


def floats(values: Iterable[Fraction | float]) -> list[str]:
    return [literal(value) for value in values]


@dataclass(frozen=True)
class Macro:
    """`#define KKT_<name> <value>`. It is left out of a solver that does not use it."""

    name: str
    value: int | str
    meaning: str

    def __str__(self) -> str:
        value = f"({self.value})" if str(self.value).startswith("-") else self.value
        return f"{f'#define KKT_{self.name} {value}':<40} /* {in_comment(self.meaning)} */"


@dataclass(frozen=True)
class TableRow:
    """Some consecutive entries of a table, as C, and what they belong to."""

    label: str
    entries: Sequence[str]

    def __str__(self) -> str:
        words = " ".join(entry.replace(" ", "\0") + "," for entry in self.entries)
        lines = textwrap.wrap(words, _WIDTH - 4, break_long_words=False, break_on_hyphens=False)
        label = comment(self.label) if self.label else ""
        if len(lines) == 1 and len(lines[0]) + len(label) < _WIDTH - 4:
            lines = [f"{lines[0]} {label}".rstrip()]
        elif label:
            lines.insert(0, label)
        return textwrap.indent("\n".join(lines).replace("\0", " "), "    ")


@dataclass(frozen=True)
class ConstTable:
    """`static const <kind> kkt_<name>_table[]<shape>`. The entries of its rows follow each other."""

    name: str
    kind: str
    meaning: str
    rows: Sequence[TableRow]
    shape: str = ""
    """Further dimensions, such as `[KKT_VARIABLES]`. Each entry is then in braces."""
    blank: str = "0"
    """Stands in a table that has no entry, which C does not allow."""

    def __str__(self) -> str:
        rows = [row for row in self.rows if row.entries] or [TableRow("none", [self.blank])]
        head = f"static const {self.kind} kkt_{self.name}_table[]{self.shape} = {{"
        return "\n".join([comment(self.meaning), head, *map(str, rows), "};"])
