"""Entries and slices of a vector or a matrix."""

from __future__ import annotations

from typing import Any

from kktgen.problem.reading.arrays.grids import SIZE_ADVICE, Grid, Trees, by, grid, number
from kktgen.problem.reading.floats import FUNCTIONS, NO_INDEX
from kktgen.problem.reading.source import shown
from kktgen.problem.reading.syntax import Node


def _is_square(trees: Trees, call: Node) -> bool:
    return trees.parsed.text[call.span[1] - 1] == "]"


def is_indexed(trees: Trees, call: Node) -> bool:
    """A scalar counts as a vector of one in `u[0]`, and in `u(1)` where vectors are indexed so."""
    index, names = call.args[0], trees.names
    is_entry = index.kind == "number" and (
        _is_square(trees, call) or any(f"{vector}(1)" in names.text for vector in names.arrays)
    )
    return call.name in names.arrays or (
        (is_entry or index.kind == "slice") and call.name in names.declared and call.name not in FUNCTIONS
    )


def entries(trees: Trees, call: Node) -> Grid:
    """Round brackets count from 1. Square ones count as the problem shows, or else `k` from 0."""
    names, error, name = trees.names, trees.parsed.error, shown(call.name)
    whole = names.arrays.get(call.name, grid([[call.name]]))
    cells = whole.ravel() if len(call.args) == 1 and 1 in whole.shape else whole
    by_step = ["k" not in names.declared and any(n.name == "k" for n in arg.walk()) for arg in call.args]
    # In other tools, x(:,1) and x(end) are as often the first and the last step of a trajectory.
    is_timed = call.args[-1].name in ("end", "N") or (
        whole.shape[1] == 1 and call.args[0].kind == "slice" and call.args[1:]
    )
    if (any(by_step) or is_timed) and not {*cells.flat} & names.constants.keys():
        raise error(f"{name} {NO_INDEX}", call)
    if cells.ndim != len(call.args):
        raise error(f"{name} is {by(cells)}: give a row and a column", call)
    shown_first = names.first_index() if _is_square(trees, call) else 1
    first = shown_first or 0
    if cells.size == 1 and call.args[0].value != first:
        raise error(f"{name} is a scalar; {SIZE_ADVICE}", call)
    if shown_first is None and not any(by_step):
        message = f"square brackets may count from 0 or from 1; write {call.name}(...), which counts from 1"
        raise error(message, call)
    chosen = [
        [None] if by_step[axis] else _places(trees, index, cells.shape[axis], first)
        for axis, index in enumerate(call.args)
    ]

    def pick(part: Any, places: tuple[int | None, ...]) -> Node:
        if not places:
            return Node("name", call.span, name=part)
        if places[0] is not None:
            return pick(part[places[0]], places[1:])
        index = trees.node(call, "sum", call.args[-len(places)], number(call, -first))
        return trees.node(call, "pick", index, *(pick(row, places[1:]) for row in part))

    if cells.ndim == 1:
        column = grid([[pick(cells, (i,))] for i in chosen[0]])
        return column.T if whole.shape[1] > 1 else column
    return grid([[pick(cells, (i, j)) for j in chosen[1]] for i in chosen[0]])


def _places(trees: Trees, index: Node, size: int, first: int) -> list[Any]:
    """From 0. Counted from 1 a slice holds its end, as in MATLAB and Julia; from 0 it is Python's."""

    def place(node: Node, beyond: int = 0) -> int:
        if first:
            return trees.whole(node, 1, size, end=size) - 1 + beyond
        return trees.whole(node, 0, size - 1 + beyond)

    if index.kind != "slice":
        return [place(index)]
    low, high = index.args
    places = range(place(low) if _is_given(low) else 0, place(high, 1) if _is_given(high) else size)
    if not places:
        raise trees.parsed.error("this slice is empty", index)
    return list(places)


def _is_given(end: Node) -> bool:
    return end.kind != "name" or bool(end.name)
