"""Write the vectors and matrices of a parsed expression out, as one scalar tree for each entry."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kktgen.errors import InputError, LimitError
from kktgen.problem.limits import MAX_INVERSE, MAX_NAMES, MAX_OPERATIONS
from kktgen.problem.reading.floats import FUNCTIONS, NO_INDEX, SHIFTS, compile_floats
from kktgen.problem.reading.source import shown
from kktgen.problem.reading.syntax import Formula, Node

Grid: TypeAlias = NDArray[Any]
"""Rows and columns of objects. A scalar is 1 by 1."""

_BUILDERS = ("eye", "zeros", "ones", "inf", "Inf")
_ALIASES = {"sum1": "sum", "norm_2": "norm", "block_diag": "blkdiag", "diags": "diag"}
_JOINS = {"array": "rows", "vertcat": "rows", "horzcat": "row"}
ARRAY_FUNCTIONS = (*_BUILDERS, "diag", "sum", "norm", "dot", "cross", "inv", "blkdiag", *_ALIASES, *_JOINS)
SIZE_ADVICE = 'declare a vector with its size, as in inputs = ["u[2]"], or with a range for each entry'
_FACTOR_FOLLOWS = re.compile(r"\s*(\.?\*(?!\*)|[@(\w\u00b7\u00d7\u22c5])")


def grid(rows: Sequence[Sequence[object]]) -> Grid:
    cells = np.empty((len(rows), len(rows[0])), dtype=object)
    cells[:] = rows
    return cells


def by(cells: Grid) -> str:
    return " by ".join(map(str, cells.shape))


@dataclass
class Names:
    """What an expression may name."""

    declared: Collection[str]
    constants: Mapping[str, Fraction]
    arrays: dict[str, Grid] = field(default_factory=dict)
    """The names of the entries of each vector and matrix."""
    text: str = ""
    """All the expressions of the problem."""

    def first_index(self) -> int | None:
        """Where square brackets count from, if an `x[0]` or an `x[n]` of n entries shows it."""
        used = set(re.findall(r"(\w+)\[ *([0-9]{1,9}) *\]", self.text))
        if any(not int(index) for _, index in used):
            return 0
        return 1 if any(x in self.arrays and int(i) == self.arrays[x].size for x, i in used) else None


class Expansion:
    """Products follow MATLAB: `*` is that of matrices, and `.*`, `./` and `.^` go by entry, as does `**`."""

    def __init__(self, parsed: Formula, names: Names) -> None:
        self._parsed, self._names = parsed, names
        self._sizes: dict[Node, int] = {}

    def sides(self) -> list[Grid]:
        parsed = self._parsed
        if not any(self._is_array(node) for side in parsed.sides for node in side.walk()):
            return [grid([[side]]) for side in parsed.sides]
        if token := parsed.doubtful:
            message = "these square brackets are ambiguous; group with round ones, or write a list as [a, b]"
            raise parsed.place.error(message, parsed.text, (token.start, token.end))
        sides = [self._expand(side) for side in parsed.sides]
        if parsed.comparisons == ("in",):
            return sides
        return self._alike(sides, parsed.sides, "compare")

    def _is_array(self, node: Node) -> bool:
        if node.kind in ("name", "call") and node.name in self._names.arrays:
            return True
        if node.kind == "call":
            is_deep = node.name == "prev" and [arg.kind for arg in node.args] != ["name"]
            return (
                is_deep
                or self._is_indexed(node)
                or (node.name in ARRAY_FUNCTIONS and node.name not in self._names.declared)
            )
        if node.kind == "power":
            return _transposed(node) is not None and "T" not in self._names.declared
        return node.kind in ("transpose", "rows", "row")

    def _is_indexed(self, node: Node) -> bool:
        """A scalar with a number in square brackets counts as a vector of one."""
        is_square = self._parsed.text[node.span[1] - 1] == "]" and node.args[0].kind == "number"
        return node.name in self._names.arrays or (
            is_square and node.name in self._names.declared and node.name not in FUNCTIONS
        )

    def _node(self, at: Node, kind: Any, *args: Node, name: str = "") -> Node:
        node = Node(kind, at.span, args, name)
        self._sizes[node] = size = 1 + sum(self._sizes.get(arg, 1) for arg in args)
        self._afford(max(size, len(self._sizes)), at)
        return node

    def _afford(self, count: int, at: Node) -> None:
        if count > MAX_OPERATIONS:
            message = f"written out, this takes more than {MAX_OPERATIONS:,} operations"
            raise self._parsed.error(f"{message}; name a part of it under [constants]", at, LimitError)

    def _times(self, at: Node, *factors: Node) -> Node:
        flat = [part for f in factors for part in (f.args if f.kind == "product" else [f])]
        return self._node(at, "product", *flat)

    def _square(self, at: Node, base: Node) -> Node:
        return self._node(at, "power", base, _number(at, 2))

    def _each(self, make: Callable[..., Node], parts: Sequence[Grid]) -> Grid:
        return np.frompyfunc(make, len(parts), 1)(*parts)

    def _alike(self, parts: Sequence[Grid], written: Sequence[Node], doing: str) -> list[Grid]:
        """With one shape. A scalar serves every entry, and a list with commas also serves as a column."""
        pairs = sorted(zip(parts, written, strict=True), key=lambda p: (p[0].size == 1, _is_row(p[1])))
        (lead, first), alike = pairs[0], []
        for part, node in zip(parts, written, strict=True):
            part = part.T if _is_row(node) and part.T.shape == lead.shape else part
            if part.size > 1 and part.shape != lead.shape:
                raise self._mismatch(doing, (lead, first), (part, node))
            alike.append(np.broadcast_to(part, lead.shape))
        return alike

    def _mismatch(self, doing: str, *pairs: tuple[Grid, Node], hint: str = "") -> InputError:
        a, b = (f"{shown(self._parsed.quote(node).lstrip('- '))} ({by(cells)})" for cells, node in pairs)
        return self._parsed.error(f"cannot {doing} {a} and {b}{hint}", pairs[1][1])

    def _expand(self, node: Node) -> Grid:
        if node.kind == "name" and node.name in self._names.arrays:
            return self._each(lambda name: replace(node, name=name), [self._names.arrays[node.name]])
        if not node.args:
            return grid([[node]])
        if node.kind == "product":
            return self._product(node)
        if node.kind == "call" and node.name not in FUNCTIONS.keys() - self._names.arrays.keys():
            return self._call(node)
        parts = [self._expand(arg) for arg in node.args]
        if node.kind in ("rows", "row"):
            for part, arg in zip(parts, node.args, strict=True):
                if part.shape[node.kind == "rows"] != parts[0].shape[node.kind == "rows"]:
                    raise self._mismatch("join", (parts[0], node.args[0]), (part, arg))
            return np.concatenate(parts, axis=int(node.kind == "row"))
        is_vector = parts[0].size > 1 and not node.dotted
        if _transposed(node) and (node.kind == "transpose" or is_vector or "T" not in self._names.declared):
            if parts[0].size == 1 and not _FACTOR_FOLLOWS.match(self._parsed.text, node.span[1]):
                raise self._parsed.error("this transposes a scalar; it does not mean a derivative", node)
            return parts[0].T
        if node.kind == "power" and is_vector:
            return self._matrix_power(node, parts[0])
        if node.kind == "power" and node.args[0].name == "norm" and node.args[1].value == 2:
            return (
                grid([[parts[0].item().args[0]]]) if node.args[0].kind == "call" else self._map(node, parts)
            )
        return self._map(node, parts)

    def _map(self, node: Node, parts: Sequence[Grid]) -> Grid:
        alike = self._alike(parts, node.args, "add" if node.kind == "sum" else "combine")
        if len(alike) == 1:
            return self._each(lambda arg: self._node(node, node.kind, arg, name=node.name), alike)
        rows = np.stack(alike, axis=-1)
        return grid([[self._node(node, node.kind, *args, name=node.name) for args in row] for row in rows])

    def _matrix_power(self, node: Node, base: Grid) -> Grid:
        if base.shape[0] != base.shape[1]:
            x = self._parsed.quote(node.args[0])
            message = f"{shown(x)} is {by(base)}, and only a square matrix has a power; write .^ for that of "
            raise self._parsed.error(message + "each entry, or x'*x for the sum of the squares of x", node)
        result = base
        for _ in range(1, self._whole(node.args[1], 1, MAX_NAMES)):
            result = self._matrix_product(node, result, base)
        return result

    def _matrix_product(self, at: Node, a: Grid, b: Grid) -> Grid:
        self._afford(a.size * b.shape[1], at)
        return grid([[self._dot(at, row, column) for column in b.T] for row in a])

    def _dot(self, at: Node, a: Grid, b: Grid) -> Node:
        return self._node(at, "sum", *(self._times(at, x, y) for x, y in zip(a.flat, b.flat, strict=True)))

    def _product(self, node: Node) -> Grid:
        factors, dots = list(node.args), list(node.dotted)
        result: Grid | None = None
        so_far = node
        while factors:
            used, right = self._quadratic_form(factors, dots) or (1, self._expand(factors[0]))
            factor = replace(factors[0], span=(factors[0].span[0], factors[used - 1].span[1]))
            if factor.kind == "reciprocal" and right.size > 1 and not dots[0]:
                message = (
                    f"cannot divide by a {by(right)} array; write ./ to divide by each entry, or use inv()"
                )
                raise self._parsed.error(message, factor)
            if result is None:
                result, so_far = right, factor
            else:
                if (
                    dots[0]
                    and all(m == n or 1 in (m, n) for m, n in zip(result.shape, right.shape, strict=True))
                    and max(min(result.shape), min(right.shape)) > 1
                ):
                    result = self._each(
                        lambda a, b: self._times(node, a, b), [result, right]
                    )  # By rows or columns.
                elif dots[0] or 1 in (result.size, right.size):
                    parts = self._alike([result, right], [so_far, factor], "multiply")
                    result = self._each(lambda a, b: self._times(node, a, b), parts)
                elif result.shape[1] == right.shape[0]:
                    result = self._matrix_product(node, result, right)
                else:
                    hint = "; ' transposes, and .* multiplies entry by entry" * (len(result) == len(right))
                    raise self._mismatch("multiply", (result, so_far), (right, factor), hint=hint)
                so_far = replace(node, span=(node.span[0], factor.span[1]))
            del factors[:used], dots[:used]
        assert result is not None
        return result

    def _quadratic_form(self, factors: Sequence[Node], dots: Sequence[bool]) -> tuple[int, Grid] | None:
        """x'*x or x'*Q*x with its squares as squares, which shows the solver that they are not negative."""
        if (base := _transposed(factors[0])) is None:
            return None
        same = [self._parsed.quote(factor) == self._parsed.quote(base) for factor in factors[1:3]]
        if True not in same or any(dots[: (used := 2 + same.index(True))]):
            return None
        at, x = factors[0], self._expand(base)
        weights = self._expand(factors[1]) if used == 3 else grid([[_number(at, 1)]])
        if x.shape[1] > 1 or (
            weights.size > 1 and (weights.shape != (len(x),) * 2 or factors[1].kind == "reciprocal")
        ):
            return None
        terms = []
        for i, j in itertools.combinations_with_replacement(range(len(x)), 2):
            if i == j:
                weight = weights.item() if weights.size == 1 else weights[i, i]
                terms.append(self._times(at, weight, self._square(at, x[i, 0])))
            elif weights.size > 1:
                weight = self._node(at, "sum", weights[i, j], weights[j, i])
                terms.append(self._times(at, weight, x[i, 0], x[j, 0]))
        return used, grid([[self._node(at, "sum", *terms)]])

    def _whole(self, node: Node, least: int, most: int) -> int:
        names = {inner.name for inner in node.walk()} & self._names.constants.keys()
        values = {name: float(self._names.constants[name]) for name in names}
        value = compile_floats(self._parsed, node, values)(values)
        if not (value.is_integer() and least <= value <= most):
            raise self._parsed.error(f"expected a whole number from {least} to {most}, not {value:g}", node)
        return int(value)

    def _call(self, node: Node) -> Grid:
        if self._is_indexed(node):
            return grid([[self._entry(node)]])
        if node.name in SHIFTS:
            return self._shifted(node)
        if node.name not in ARRAY_FUNCTIONS or node.name in self._names.declared:
            return grid([[node]])  # Whoever reads the tree says what is wrong with it.
        node = replace(node, name=_ALIASES.get(node.name, node.name))
        if node.name in _JOINS:
            cells = self._expand(replace(node, kind=_JOINS[node.name]))  # type: ignore[arg-type]
            return cells.T if node.name == "array" and node.args[0].kind == "row" else cells
        counts = {**dict.fromkeys(_BUILDERS[1:], (1, 2)), **dict.fromkeys(["dot", "cross"], (2,))}
        counts |= dict.fromkeys(["diag", "blkdiag"], tuple(range(1, MAX_NAMES)))
        if len(node.args) not in counts.get(node.name, (1,)):
            raise self._parsed.error(f"{node.name} does not take {len(node.args)} argument(s)", node)
        if node.name in _BUILDERS:
            # One size gives a square, as in MATLAB. That of numpy's `np.ones(3)` gives a vector.
            shape = [self._whole(node.args[i], 1, MAX_NAMES) for i in (0, -1)]
            if node.name == "eye":
                return np.where(np.eye(shape[0], dtype=bool), *(grid([[_number(node, v)]]) for v in (1, 0)))
            if len(node.args) == 1 and self._parsed.text[: node.span[0]].endswith("."):
                shape[1] = 1
            is_finite = node.name in ("zeros", "ones")
            return np.full(
                shape,
                _number(node, node.name == "ones") if is_finite else Node("name", node.span, name=node.name),
            )
        parts = [self._expand(arg) for arg in node.args]
        if node.name == "inv":
            return self._inverse(node, parts[0])
        if node.name == "blkdiag":
            self._afford(sum(map(len, parts)) * sum(part.shape[1] for part in parts), node)
            zero = _number(node, 0)
            return np.block(
                [
                    [b if i == j else np.full((len(a), b.shape[1]), zero) for j, b in enumerate(parts)]
                    for i, a in enumerate(parts)
                ]
            )
        for part, arg in zip(parts, node.args, strict=True):
            if min(part.shape) > 1:
                raise self._parsed.error(f"{node.name} takes a vector, and this is {by(part)}", arg)
        return self._of_vectors(node, [part.reshape(-1, 1) for part in parts])

    def _of_vectors(self, node: Node, parts: list[Grid]) -> Grid:
        a, b = parts[0], parts[-1]
        if node.name == "diag":
            entries = np.concatenate(parts).ravel()
            self._afford(len(entries) ** 2, node)
            return np.where(np.eye(len(entries), dtype=bool), entries, grid([[_number(node, 0)]]))
        if node.name == "sum":
            return grid([[self._node(node, "sum", *a.flat)]])
        if node.name == "norm":
            squares = self._node(node, "sum", *(self._square(node, x) for x in a.flat))
            return grid([[self._node(node, "call", squares, name="sqrt")]])
        if len(a) != len(b) or (node.name == "cross" and len(a) != 3):
            raise self._mismatch(f"take the {node.name} product of", (a, node.args[0]), (b, node.args[1]))
        if node.name == "dot":
            return grid([[self._dot(node, a, b)]])
        pairs = np.hstack([a, b])
        return grid([[self._determinant(node, pairs[[i - 2, i - 1]])] for i in range(3)])

    def _determinant(self, at: Node, cells: Grid) -> Node:
        if not cells.size:
            return _number(at, 1)
        terms = [self._times(at, x, self._cofactor(at, cells, 0, j)) for j, x in enumerate(cells[0])]
        return self._node(at, "sum", *terms)

    def _cofactor(self, at: Node, cells: Grid, i: int, j: int) -> Node:
        minor = self._determinant(at, np.delete(np.delete(cells, i, 0), j, 1))
        return self._node(at, "negative", minor) if (i + j) % 2 else minor

    def _inverse(self, at: Node, cells: Grid) -> Grid:
        if (n := len(cells)) != cells.shape[1] or n > MAX_INVERSE:
            message = f"inv takes a square matrix of up to {MAX_INVERSE} rows, and this is {by(cells)}"
            raise self._parsed.error(message, at)
        share = self._node(at, "reciprocal", self._determinant(at, cells))
        return grid(
            [[self._times(at, self._cofactor(at, cells, j, i), share) for j in range(n)] for i in range(n)]
        )

    def _shifted(self, node: Node) -> Grid:
        inner, depth = node, 0
        while inner.kind == "call" and inner.name == node.name == "prev" and len(inner.args) <= 2:
            depth += self._whole(inner.args[1], 1, MAX_NAMES) if inner.args[1:] else 1
            inner = inner.args[0]
        if not depth and len(node.args) > 1:
            return grid([[node]])
        back = [_number(node, depth)] if depth > 1 else []
        names = self._expand(inner if depth else node.args[0])
        return self._each(lambda name: self._node(node, "call", name, *back, name=node.name), [names])

    def _entry(self, node: Node) -> Node:
        """Round brackets count from 1. Square ones count as the problem shows, or else `k` from 0."""
        cells = self._names.arrays.get(node.name, grid([[node.name]]))
        cells = cells.ravel() if len(node.args) == 1 and 1 in cells.shape else cells
        if cells.ndim != len(node.args):
            raise self._parsed.error(f"{shown(node.name)} is {by(cells)}: give a row and a column", node)
        by_step = [
            "k" not in self._names.declared and any(n.name == "k" for n in arg.walk()) for arg in node.args
        ]
        shown_first = self._names.first_index() if self._parsed.text[node.span[1] - 1] == "]" else 1
        first = shown_first or 0
        if any(by_step) and cells.flat[0] not in self._names.constants:
            raise self._parsed.error(f"{shown(node.name)} {NO_INDEX}", node)
        if cells.size == 1 and node.args[0].value != first:
            raise self._parsed.error(f"{shown(node.name)} is a scalar; {SIZE_ADVICE}", node)
        if shown_first is None and not any(by_step):
            message = (
                f"square brackets may count from 0 or from 1; write {node.name}(...), which counts from 1"
            )
            raise self._parsed.error(message, node)

        def pick(part: Any, axis: int) -> Node:
            if axis == len(node.args):
                return Node("name", node.span, name=part)
            if not by_step[axis]:
                return pick(
                    part[self._whole(node.args[axis], first, len(part) - 1 + first) - first], axis + 1
                )
            index = self._node(node, "sum", node.args[axis], _number(node, -first))
            return self._node(node, "pick", index, *(pick(row, axis + 1) for row in part))

        return pick(cells, 0)


def _number(at: Node, value: int) -> Node:
    return Node("number", at.span, value=Fraction(value))


def _is_row(node: Node) -> bool:
    return (node.args[0] if node.kind == "negative" else node).kind == "row"


def _transposed(node: Node) -> Node | None:
    """The x of x' or x^T."""
    is_t = node.kind == "power" and node.args[1].kind == "name" and node.args[1].name == "T"
    return node.args[0] if is_t or node.kind == "transpose" else None
