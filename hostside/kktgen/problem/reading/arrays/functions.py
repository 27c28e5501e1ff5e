"""The functions that take or give whole vectors and matrices."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kktgen.problem.limits import MAX_INVERSE, MAX_NAMES
from kktgen.problem.reading.arrays.grids import INFINITY, Grid, Trees, by, each, grid, number
from kktgen.problem.reading.syntax import Node

_BUILDERS = ("eye", "zeros", "ones", *INFINITY)
_COUNTS = {
    **dict.fromkeys(_BUILDERS, range(1, 3)),
    **dict.fromkeys(["diag", "blkdiag"], range(1, MAX_NAMES)),
    **dict.fromkeys(["dot", "cross", "kron"], range(2, 3)),
    **dict.fromkeys(["sum", "norm", "inv", "vec", "transpose"], range(1, 2)),
}
"""The numbers of arguments that each takes."""
ARRAY_FUNCTIONS = tuple(_COUNTS)


def array_call(trees: Trees, call: Node, expand: Callable[[Node], Grid]) -> Grid:
    """One of the `ARRAY_FUNCTIONS`, or `min` or `max` of one vector."""
    if len(call.args) not in _COUNTS.get(call.name, [1]):
        raise trees.parsed.error(f"{call.name} does not take {len(call.args)} argument(s)", call)
    if call.name in _BUILDERS:
        return _built(trees, call)
    parts = [expand(arg) for arg in call.args]
    a, b = parts[0], parts[-1]
    if call.name == "transpose":
        return a.T
    if call.name == "vec":
        return a.T.reshape(-1, 1)
    if call.name == "inv":
        return inverse(trees, call, a)
    if call.name == "kron":
        trees.afford(a.size * b.size, call)
        factors = [a.repeat(len(b), 0).repeat(b.shape[1], 1), np.tile(b, a.shape)]
        return each(lambda x, y: trees.times(call, x, y), factors)
    if call.name == "blkdiag":
        trees.afford(sum(map(len, parts)) * sum(part.shape[1] for part in parts), call)
        zero = number(call, 0)
        return np.block(
            [
                [q if i == j else np.full((len(p), q.shape[1]), zero) for j, q in enumerate(parts)]
                for i, p in enumerate(parts)
            ]
        )
    if call.name == "diag" and len(parts) == 1 and min(a.shape) > 1:
        return a.diagonal().reshape(-1, 1)
    if call.name == "dot" and min(a.shape) > 1 and a.shape[1] == len(b):  # As in numpy.
        return trees.matrix_product(call, a, b)
    for part, arg in zip(parts, call.args, strict=True):
        if min(part.shape) > 1:
            raise trees.parsed.error(f"{call.name} takes a vector, and this is {by(part)}", arg)
    return _of_vectors(trees, call, [part.reshape(-1, 1) for part in parts])


def _built(trees: Trees, call: Node) -> Grid:
    """One size gives a square, as in MATLAB. That of numpy's `np.ones(3)` gives a vector."""
    rows, columns = (trees.whole(call.args[i], 1, MAX_NAMES) for i in (0, -1))
    if call.name == "eye":
        return np.where(np.eye(rows, columns, dtype=bool), *(grid([[number(call, v)]]) for v in (1, 0)))
    if len(call.args) == 1 and trees.parsed.text[: call.span[0]].endswith("."):
        columns = 1
    if call.name in INFINITY:
        return np.full((rows, columns), Node("name", call.span, name=call.name))
    return np.full((rows, columns), number(call, call.name == "ones"))


def _of_vectors(trees: Trees, node: Node, parts: list[Grid]) -> Grid:
    a, b = parts[0], parts[-1]
    if node.name == "diag":
        entries = np.concatenate(parts).ravel()
        trees.afford(len(entries) ** 2, node)
        return np.where(np.eye(len(entries), dtype=bool), entries, grid([[number(node, 0)]]))
    if node.name == "sum":
        return grid([[trees.node(node, "sum", *a.flat)]])
    if node.name in ("min", "max"):
        return grid([[_extreme(trees, node, list(a.flat))]])
    if node.name == "norm":
        squares = trees.node(node, "sum", *(trees.square(node, x) for x in a.flat))
        return grid([[trees.node(node, "call", squares, name="sqrt")]])
    if len(a) != len(b) or (node.name == "cross" and len(a) != 3):
        raise trees.mismatch(f"take the {node.name} product of", (a, node.args[0]), (b, node.args[1]))
    if node.name == "dot":
        return grid([[trees.dot(node, a, b)]])
    pairs = np.hstack([a, b])
    return grid([[_determinant(trees, node, pairs[[i - 2, i - 1]])] for i in range(3)])


def _determinant(trees: Trees, at: Node, cells: Grid) -> Node:
    if not cells.size:
        return number(at, 1)
    terms = [trees.times(at, x, _cofactor(trees, at, cells, 0, j)) for j, x in enumerate(cells[0])]
    return trees.node(at, "sum", *terms)


def _cofactor(trees: Trees, at: Node, cells: Grid, i: int, j: int) -> Node:
    minor = _determinant(trees, at, np.delete(np.delete(cells, i, 0), j, 1))
    return trees.node(at, "negative", minor) if (i + j) % 2 else minor


def inverse(trees: Trees, at: Node, cells: Grid) -> Grid:
    if (n := len(cells)) != cells.shape[1] or n > MAX_INVERSE:
        message = f"inv takes a square matrix of up to {MAX_INVERSE} rows, and this is {by(cells)}"
        raise trees.parsed.error(message, at)
    share = trees.node(at, "reciprocal", _determinant(trees, at, cells))
    return grid(
        [[trees.times(at, _cofactor(trees, at, cells, j, i), share) for j in range(n)] for i in range(n)]
    )


def _extreme(trees: Trees, call: Node, entries: list[Node]) -> Node:
    if half := len(entries) // 2:
        halves = (_extreme(trees, call, part) for part in (entries[:half], entries[half:]))
        return trees.node(call, "call", *halves, name=call.name)
    return entries[0]
