"""The values of a problem's keys: numbers, expressions, and vectors and matrices of them."""

from __future__ import annotations

import graphlib
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from kktgen.errors import LimitError
from kktgen.problem.numbers import checked, exact
from kktgen.problem.reading.arrays import SIZE_ADVICE, Expansion, Grid, Names, by, grid
from kktgen.problem.reading.floats import FUNCTIONS
from kktgen.problem.reading.source import Place, shown
from kktgen.problem.reading.syntax import Formula, parse_expression


def describe(value: object) -> str:
    """A value of the wrong type, for a message."""
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    return "a table" if isinstance(value, Mapping) else shown(value)


def literal(value: Any, place: Place) -> Fraction:
    """A number that was not written as a string."""
    if isinstance(value, bool) or not isinstance(value, int | float | Decimal | Fraction):
        raise place.error(f"expected a number, but found {describe(value)}")
    try:
        if isinstance(value, int | Fraction):
            return checked(Fraction(value))
        if not (decimal := Decimal(str(value))).is_finite():
            raise place.error(f"expected a finite number, but found {value}")
        return exact(decimal)
    except OverflowError as error:
        raise place.error(str(error), kind=LimitError) from None


def formula(value: Any, place: Place) -> Formula:
    """An expression, given as a string or as a number."""
    if isinstance(value, list | tuple | Mapping | bool):
        raise place.error(f"expected a number or an expression in quotes, but found {describe(value)}")
    return parse_expression(value if isinstance(value, str) else str(literal(value, place)), place)


def sized(written: Any, size: int = 0) -> tuple[Any, int]:
    """The name and the size of `u[2]`. Anything else is a name, with `size`: 0 for a scalar."""
    match = (
        re.fullmatch(r"(\w+) *[\[(]([1-9][0-9]{0,8})[\])]", written.strip())
        if isinstance(written, str)
        else None
    )
    return (match[1], int(match[2])) if match else (written, size)


def _parsed(value: Any, place: Place) -> list[list[Formula]]:
    """The rows of a list of lists. A plain list is a column, and anything else is one entry."""

    def entry(item: Any, at: Place) -> Formula:
        is_infinite = isinstance(item, float | Decimal) and item in (math.inf, -math.inf)
        return formula(str(float(item)) if is_infinite else item, at)

    if not isinstance(value, list | tuple):
        return [[entry(value, place)]]
    rows = [row if isinstance(row, list | tuple) else [row] for row in value]
    if not rows or not all(rows):
        raise place.error("the list is empty")
    return [[entry(item, place / i) for item in row] for i, row in enumerate(rows)]


def formulas(value: Any, place: Place, names: Names) -> Grid:
    """A scalar formula for each entry of a number, an expression, or a list of them. Lists join blocks."""
    rows = []
    for written in _parsed(value, place):
        blocks = []
        for parsed in written:
            (cells,) = Expansion(parsed, names).sides()
            blocks.append(grid([[replace(parsed, sides=(node,)) for node in row] for row in cells]))
        if odd := [block for block in blocks if len(block) != len(blocks[0])]:
            raise written[0].place.error(f"cannot join {by(blocks[0])} and {by(odd[0])} in one row")
        rows.append(np.hstack(blocks))
        if rows[-1].shape[1] != rows[0].shape[1]:
            raise written[0].place.error(f"this row is {by(rows[-1])}, and the first is {by(rows[0])}")
    return np.vstack(rows)


def is_list(value: Any, cells: Grid) -> bool:
    """Whether `value` is one string such as "[a, b]", and has given a row."""
    is_row = isinstance(value, str) and len(cells) == 1 and value.lstrip("- \n").startswith("[")
    return is_row and ";" not in value.rstrip("; \n") and "," in value


def scalar(value: Any, place: Place, names: Names) -> Formula:
    if isinstance(value, list | tuple):
        raise place.error(f"expected a number or an expression in quotes, but found {describe(value)}")
    if (cells := formulas(value, place, names)).size > 1:
        error = place.error(f"expected a scalar (1 by 1), but this is {by(cells)}")
        raise names.misspelt(formula(value, place)) or error
    return cells.item()


def spread(table: Mapping[str, Any], place: Place, names: Names) -> dict[str, Formula]:
    """A table with a formula for each entry, where its key is a vector or a matrix."""
    found: dict[str, Formula] = {}
    for key, value in table.items():
        cells, entries = formulas(value, place / key, names), names.arrays.get(key, grid([[key]]))
        cells = cells.T if is_list(value, cells) and entries.shape == cells.T.shape else cells
        is_constant = all(cell.names <= names.constants.keys() for cell in cells.flat)
        if cells.shape != entries.shape and not (cells.size == 1 and is_constant):
            hint = f"; {SIZE_ADVICE}" * (cells.shape[1] > 1 or entries.size == 1)
            raise (place / key).error(f"{shown(key)} is {by(entries)}, but this is {by(cells)}{hint}")
        for name, cell in zip(entries.flat, np.broadcast_to(cells, entries.shape).flat, strict=True):
            if name in found:
                raise (place / key).error(f"{shown(name)} is given twice: alone, and in its vector")
            found[name] = cell
    return found


def names_in(value: Any, place: Place) -> set[str]:
    """Those that a value uses. A constant may be called like the function that gives it."""
    nodes = [node for row in _parsed(value, place) for cell in row for node in cell.root.walk()]
    return {node.name for node in nodes if node.kind == "name" or node.name not in (*FUNCTIONS, "")}


def in_order(needs: Mapping[str, Collection[str]], place: Place) -> list[str]:
    """The keys of a table whose values use each other, each after those that it needs."""
    try:
        known = {name: sorted(needs.keys() & {*others}) for name, others in needs.items()}
        return list(graphlib.TopologicalSorter(known).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1]
        raise (place / circle[0]).error(
            f"it is defined in terms of itself: {' -> '.join(circle[:10])}"
        ) from None
