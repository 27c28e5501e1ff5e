"""Read columns of numbers from a CSV file as people and spreadsheets save it, a block at a time."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from kktgen.errors import InputError, LimitError
from kktgen.problem.reading.source import shown, suggest
from kktgen.problem.reading.text import open_text
from kktgen.problem.reading.tokens import plain

BLOCK_CELLS = 1 << 16
"""About how many cells are in memory at once."""
_MAX_LINE = 1 << 20
_MAX_LINES_ABOVE = 200
_DELIMITERS = (",", ";", "\t", "|", " ")
_INVISIBLE = re.compile("[\u200b-\u200f\u2060\ufeff\x1a]")
_NO_VALUE = re.compile(
    r"#[A-Z/0]+[!?]|#?N[/.]?[AV]\.?|#{4,}|null|none|\?+|[-+]?(nan|inf|infinity|\u221e)", re.I
)
_TIME_OF_DAY = r"\d\d?:\d\d:\d\d(?:[.,:]\d+)?"
_STAMP = re.compile(rf"({_TIME_OF_DAY}) -?>[ ]?|\[({_TIME_OF_DAY})\] ")
_UNIT = re.compile(r"\s*(\[[^][]*\]|\([^()]*\))$")
# One mark before three digits may be a decimal mark or set off thousands. Anything else shows which.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_DECIMAL = {
    mark: re.compile(
        rf"^(?![^\d.,\n]*[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+\s*$).*\{mark}\d*(?:[eE].*)? *$", re.MULTILINE
    )
    for mark in ".,"
}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ '\u2019.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")


@dataclass(frozen=True)
class _Header:
    delimiter: str
    cells: list[str]
    columns: dict[str, int]
    line: int


@dataclass(frozen=True)
class Column:
    """A column as the file describes it."""

    index: int
    title: str
    name: str
    """The title without a unit in brackets."""
    unit: str
    """From the title, or else from the row of units. It may be empty."""


def list_columns(path: str | PathLike[str], name: str) -> tuple[Column, list[Column]]:
    """The column for `name`, and all the others."""
    with open_text(path) as stream:
        header, rest = _find_header(_lines(stream, path), path, [name])
        below = _split(next(rest, "").lstrip("#%"), header.delimiter)
    units = below if _is_units(below) else []
    columns = []
    for index, cell in enumerate(header.cells):
        title = cell.strip("'")[:200]
        unit = match[1] if (match := _UNIT.search(title)) else "".join(units[index : index + 1])
        columns.append(Column(index, title, _UNIT.sub("", title), unit.strip("[]() ")))
    return columns.pop(header.columns[name]), columns


def read_column(
    path: str | PathLike[str], name: str, column: Column
) -> tuple[NDArray[np.float64], list[int]]:
    """One of `list_columns(path, name)`, whole, with the line number of each value."""
    with open_text(path) as stream:
        header, rest = _find_header(_lines(stream, path), path, [name])
        # The column of `name` is read too, as it may show which mark is the decimal one.
        both = {f"{column.title} " if column.title == name else name: header.columns[name]}
        header = replace(header, columns={**both, column.title: column.index})
        numbers = _Numbers(path, header, [column.title, *both])
        blocks = [(numbers.read(rows, lines)[:, 0], lines) for rows, lines in _blocks(rest, path, header)]
    values = np.concatenate([np.empty(0), *(block for block, _ in blocks)])
    return values, [line for _, lines in blocks for line in lines]


def read_cells(path: str | PathLike[str], name: str, column: Column) -> Iterator[tuple[str, int]]:
    """One of `list_columns(path, name)` as text, with the line number of each cell."""
    with open_text(path) as stream:
        header, rest = _find_header(_lines(stream, path), path, [name])
        for rows, lines in _blocks(rest, path, header):
            yield from zip((_clean(row[column.index]) for row in rows), lines, strict=True)


def read_stamps(path: str | PathLike[str]) -> dict[int, str]:
    """The time that a serial monitor wrote before a line, by the line's number."""
    with open_text(path) as stream:
        stamps = enumerate(map(_STAMP.match, stream), 1)
        return {number: stamp[1] or stamp[2] for number, stamp in stamps if stamp}


def read_header(path: str | PathLike[str], names: Sequence[str], optional: Sequence[str] = ()) -> list[str]:
    """Those of `names` and `optional` that the file has a column for. All of `names` must be there."""
    with open_text(path) as stream:
        return list(_find_header(_lines(stream, path), path, names, optional)[0].columns)


def read_columns(path: str | PathLike[str], names: Sequence[str]) -> Iterator[NDArray[np.float64]]:
    """Blocks of rows, with a column for each of `names`. Cells may be `nan` or `inf`, but not empty."""
    with open_text(path) as stream:
        header, rest = _find_header(_lines(stream, path), path, names)
        numbers = _Numbers(path, header, names)
        for rows, lines in _blocks(rest, path, header):
            yield numbers.read(rows, lines)


def _lines(stream: TextIO, path: object) -> Iterator[str]:
    """Without the time that a serial monitor writes before each."""
    while line := stream.readline(_MAX_LINE):
        if len(line) == _MAX_LINE:
            raise LimitError(f"{path}: a line is longer than the limit of {_MAX_LINE:,} characters")
        yield line[stamp.end() :] if (stamp := _STAMP.match(line)) else line


def _clean(cell: str) -> str:
    return _INVISIBLE.sub("", plain(cell)).strip()


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip().replace("\t", " ") if delimiter == " " else line
    try:
        return [
            _clean(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:
        return []


def _matches(cells: Sequence[str], names: Sequence[str]) -> dict[str, list[int]]:
    """The columns of each name: as it is written, else without a unit, else in any letter case."""
    written = [cell.strip("'") for cell in cells]
    bare = [_UNIT.sub("", cell[:200]) for cell in written]
    folded = [None if cell in names else cell.casefold() for cell in bare]
    found = {}
    for name in names:
        alone = sum(other.casefold() == name.casefold() for other in names) == 1
        for wanted, row in ((name, written), (name, bare), (name.casefold() if alone else name, folded)):
            if columns := [index for index, cell in enumerate(row) if cell == wanted]:
                found[name] = columns
                break
    return found


def _is_data(cells: Iterable[str]) -> bool:
    return any(re.match(r"[-+]?[.,]?\d|[-+]?(nan|inf)$", cell, re.IGNORECASE) for cell in cells)


def _find_header(
    lines: Iterator[str], path: object, names: Sequence[str], optional: Sequence[str] = ()
) -> tuple[_Header, Iterator[str]]:
    """The header, and the lines below it. Of several lines that name every column, a title comes first."""
    head = list(itertools.islice(lines, _MAX_LINES_ABOVE))
    wanted = list(dict.fromkeys([*names, *optional]))
    best: tuple[tuple[int, bool], int, str, list[str]] | None = None
    for number, line in enumerate(head):
        if best and best[0][0] == len(set(names)):
            below = _split(line, best[2])
            columns = [column for found in _matches(best[3], names).values() for column in found]
            if _is_data(below[column] for column in columns if column < len(below)):
                break
        splits = [(d, _split(re.sub(r"^\s*[#%]+[ ]*", "", line), d)) for d in _DELIMITERS]
        splits = splits[:-1] if re.search("[,;]", line) else splits
        delimiter, cells = max(splits, key=lambda split: len(_matches(split[1], names)))
        if not any(cells):
            continue
        if not (count := len(_matches(cells, names))):
            delimiter, cells = max(splits[:4], key=lambda split: len(split[1]))
        score = (count, delimiter != " " if count else len(cells) > 1)
        if best is None or score > best[0] or (score == best[0] and count):
            best = score, number, delimiter, cells
    if best is None:
        raise InputError(f"{path}: the file is empty; it needs a header with {', '.join(names)}")
    _, number, delimiter, cells = best
    found = _matches(cells, wanted)
    if missing := [name for name in names if name not in found]:
        taken = {column for columns in found.values() for column in columns}
        others = [cell[:40] for index, cell in enumerate(cells) if cell and index not in taken]
        hint = suggest(missing[0], [cell for cell in others if cell.isprintable()])
        hint = hint.replace("did you mean", "is it").replace("known", "the others are")
        if not found and all(_is_data([cell]) for cell in others):
            hint = f"; add a header line with {', '.join(names)}"
        raise InputError(
            f"{path}:{number + 1}: there is no column for {', '.join(map(shown, missing))}{hint}"
        )
    for name, columns in found.items():
        if len(columns) > 1:
            both = f"columns {columns[0] + 1} and {columns[1] + 1}"
            raise InputError(f"{path}:{number + 1}: {both} are both called {shown(name)}; rename one")
    # A file of one column has no delimiter, so a comma in it is part of a number.
    delimiter = delimiter if len(cells) > 1 else "\t"
    header = _Header(delimiter, cells, {name: columns[0] for name, columns in found.items()}, number + 1)
    return header, itertools.chain(head[number + 1 :], lines)


def _blocks(
    lines: Iterator[str], path: object, header: _Header
) -> Iterator[tuple[list[list[str]], list[int]]]:
    """The rows that hold data, as wide as the header, with the line number of each."""
    if header.delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    width, first = len(header.cells), min(header.columns.values(), default=0)
    size = max(1, BLOCK_CELLS // width)
    rows, numbers, done = list[list[str]](), list[int](), 0
    try:
        for row in reader:
            line, done = header.line + done + 1, reader.line_num
            is_usual = len(row) == width and row[first][-1:].isdigit() and row[first][0] in "0123456789-"
            if not is_usual or row[0][:1] == "#":
                cells = [_clean(cell) for cell in row]
                if _is_aside(cells, header) or (line == header.line + 1 and _is_units(cells)):
                    continue
                if any(cells[width:]) or (header.delimiter == " " and len(cells) < width):
                    hint = "; with decimal commas, separate the cells by semicolons" * (
                        header.delimiter == ","
                    )
                    raise InputError(
                        f"{path}:{line}: the row has {len(row)} cells and the header {width}{hint}"
                    )
                row += [""] * (width - len(row))
            rows.append(row)
            numbers.append(line)
            if len(rows) == size:
                yield rows, numbers
                rows, numbers = [], []
    except csv.Error as error:
        raise InputError(
            f"{path}:{header.line + done + 1}: the quotes of this row do not pair up ({error})"
        ) from None
    if rows:
        yield rows, numbers


def _is_aside(cells: list[str], header: _Header) -> bool:
    """A blank row, a comment, a Markdown fence, or the header again."""
    if not any(cells) or cells == header.cells:
        return True
    # A label such as #1 may begin a row of data, and a spreadsheet's #N/A is a value that failed.
    first, columns = cells[0], header.columns.values()
    if 0 not in columns and re.fullmatch(r"#\w+", first):
        return not _is_data(cells[column] for column in columns if column < len(cells))
    return first.startswith(("#", "%", "```")) and not _NO_VALUE.fullmatch(first)


def _is_units(cells: list[str]) -> bool:
    """Whether the row below the header holds units, and nothing that was meant as a value."""
    return not any(
        _NO_VALUE.fullmatch(cell) or re.search(r"(?<![\w^])(?<![\w^]-)\d(?!/)", cell) for cell in cells
    )


class _Numbers:
    """Turns cells into numbers, and learns from them which decimal mark each column uses."""

    def __init__(self, path: object, header: _Header, names: Sequence[str]) -> None:
        self._path, self._header, self._names = path, header, names
        self._marks: dict[str, set[str]] = {name: set() for name in names}

    def read(self, rows: list[list[str]], lines: list[int]) -> NDArray[np.float64]:
        cells = {name: [row[self._header.columns[name]] for row in rows] for name in self._names}
        texts = {name: "\n".join(column) for name, column in cells.items()}
        for name, text in texts.items():
            self._marks[name] |= {mark for mark in ".," if mark in text and _DECIMAL[mark].search(text)}
        block = np.empty((len(rows), len(self._names)))
        for index, name in enumerate(self._names):
            try:
                block[:, index] = self._plain_column(name, cells[name], texts[name])
            except ValueError:
                block[:, index] = [self._cell(name, *pair) for pair in zip(cells[name], lines, strict=True)]
        return block

    def _plain_column(self, name: str, cells: list[str], text: str) -> list[float]:
        if "_" in text or any(mark in text and not self._is_decimal(name, mark) for mark in ".,"):
            raise ValueError
        return list(map(float, [cell.replace(",", ".") for cell in cells] if "," in text else cells))

    def _is_decimal(self, name: str, mark: str) -> bool | None:
        """What `mark` is in a cell such as 1.234: by its column, else its file. None if nothing tells."""
        if len(own := self._marks[name]) == 1:
            return mark in own
        seen = set().union(*self._marks.values()) or {"," if self._header.delimiter == ";" else "."}
        return seen == {mark} or None

    def _cell(self, name: str, written: str, line: int) -> float:
        place = f"{self._path}:{line}: column {shown(name)}"
        cell = _clean(written).removeprefix("'").replace("\u221e", "inf")
        if not cell:
            raise InputError(f"{place}: the cell is empty")
        if match := _AMBIGUOUS.fullmatch(cell):
            if (is_decimal := self._is_decimal(name, match[1])) is None:
                whole = cell.replace(match[1], "")
                raise InputError(
                    f"{place}: {cell} is ambiguous; write {cell}0 for a decimal, or else {whole}"
                )
            cell = cell if is_decimal else cell.replace(match[1], "")
        elif match := _GROUPED.fullmatch(cell):
            cell = cell.replace(match[1], "")
        try:
            # Python alone reads 1_0 as a number, and cleaning would turn a superscript into a digit.
            if not re.search("[_\u00b2\u00b3\u00b9\u2070-\u2079]", written):
                return float(cell.replace(",", "."))
        except ValueError:
            pass
        hint = "; write a negative one as -1.5" if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell) else ""
        raise InputError(f"{place}: {shown(written.strip())} is not a number{hint}")
