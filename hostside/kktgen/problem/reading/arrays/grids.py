"""Arrays of scalar trees, and the arithmetic that makes them."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kktgen.errors import InputError, LimitError
from kktgen.problem.limits import MAX_OPERATIONS
from kktgen.problem.reading.floats import PI_NAMES, compile_floats, unknown_name
from kktgen.problem.reading.source import shown
from kktgen.problem.reading.syntax import Formula, Node

Grid: TypeAlias = NDArray[Any]
"""Rows and columns of objects. A scalar is 1 by 1."""

INFINITY = ("inf", "Inf")
SIZE_ADVICE = 'declare a vector with its size, as in inputs = ["u[2]"], or with a range for each entry'


def grid(rows: Sequence[Sequence[object]]) -> Grid:
    cells = np.empty((len(rows), len(rows[0])), dtype=object)
    cells[:] = rows
    return cells


def by(cells: Grid) -> str:
    return " by ".join(map(str, cells.shape))


def number(at: Node, value: int | Fraction) -> Node:
    return Node("number", at.span, value=Fraction(value))


def each(make: Callable[..., Node], parts: Sequence[Grid]) -> Grid:
    return np.frompyfunc(make, len(parts), 1)(*parts)


@dataclass
class Names:
    """What an expression may name."""

    declared: Collection[str]
    constants: Mapping[str, Fraction]
    arrays: dict[str, Grid] = field(default_factory=dict)
    """The names of the entries of each vector and matrix."""
    text: str = ""
    """All the expressions of the problem."""
    lists: set[str] = field(default_factory=set)
    """The constants written as "[a, b]", which is a row in MATLAB and any vector in Python."""

    def first_index(self) -> int | None:
        """Where square brackets count from, if an `x[0]`, an `x[:2]` or an `x[n]` of n entries shows it."""
        if re.search(r"\b[^\W\d]\w*\[(?:[\w: ]+,)? *(?:0+ *[],:]|: *[0-9]|[0-9]+ *: *[],])", self.text):
            return 0
        used = set(re.findall(r"(\w+)\[ *([0-9]{1,9}) *\]", self.text))
        return 1 if any(x in self.arrays and int(i) == self.arrays[x].size for x, i in used) else None

    def is_list(self, node: Node) -> bool:
        """Whether this row may also serve as a column."""
        node = node.args[0] if node.kind == "negative" else node
        return node.kind == "row" or (node.kind == "name" and node.name in self.lists)

    def misspelt(self, parsed: Formula) -> InputError | None:
        """An unknown name counts as a scalar, so it is the likelier cause of a wrong shape."""
        known = {*self.declared, *self.arrays}
        for node in (node for side in parsed.sides for node in side.walk() if node.kind == "name"):
            is_entry = "(" in node.name
            if not is_entry and node.name not in (*known, *PI_NAMES, *INFINITY, "k", "t", "T", "end", ""):
                return parsed.error(unknown_name(node.name, sorted(known)), node)
        return None


class Trees:
    """Makes the trees of one formula, within the limit on their size."""

    def __init__(self, parsed: Formula, names: Names) -> None:
        self.parsed, self.names = parsed, names
        self._sizes: dict[Node, int] = {}

    def node(self, at: Node, kind: Any, *args: Node, name: str = "") -> Node:
        node = Node(kind, at.span, args, name)
        self._sizes[node] = size = 1 + sum(self._sizes.get(arg, 1) for arg in args)
        self.afford(max(size, len(self._sizes)), at)
        return node

    def afford(self, count: int, at: Node) -> None:
        if count > MAX_OPERATIONS:
            message = f"written out, this takes more than {MAX_OPERATIONS:,} operations"
            raise self.parsed.error(f"{message}; name a part of it under [constants]", at, LimitError)

    def times(self, at: Node, *factors: Node) -> Node:
        flat = [part for f in factors for part in (f.args if f.kind == "product" else [f])]
        return self.node(at, "product", *flat)

    def square(self, at: Node, base: Node) -> Node:
        return self.node(at, "power", base, number(at, 2))

    def alike(self, parts: Sequence[Grid], written: Sequence[Node], doing: str) -> list[Grid]:
        """With one shape. A scalar serves every entry, and a list with commas also serves as a column."""
        pairs = sorted(
            zip(parts, written, strict=True), key=lambda p: (p[0].size == 1, self.names.is_list(p[1]))
        )
        (lead, first), alike = pairs[0], []
        for part, node in zip(parts, written, strict=True):
            part = part.T if self.names.is_list(node) and part.T.shape == lead.shape else part
            if part.size > 1 and part.shape != lead.shape:
                raise self.mismatch(doing, (lead, first), (part, node))
            alike.append(np.broadcast_to(part, lead.shape))
        return alike

    def mismatch(self, doing: str, *pairs: tuple[Grid, Node], hint: str = "") -> InputError:
        a, b = (f"{shown(self.parsed.quote(node).lstrip('- '))} ({by(cells)})" for cells, node in pairs)
        error = self.parsed.error(f"cannot {doing} {a} and {b}{hint}", pairs[1][1])
        return self.names.misspelt(self.parsed) or error

    def matrix_product(self, at: Node, a: Grid, b: Grid) -> Grid:
        self.afford(a.size * b.shape[1], at)
        return grid([[self.dot(at, row, column) for column in b.T] for row in a])

    def dot(self, at: Node, a: Grid, b: Grid) -> Node:
        return self.node(at, "sum", *(self.times(at, x, y) for x, y in zip(a.flat, b.flat, strict=True)))

    def whole(self, node: Node, least: int, most: int, **more: float) -> int:
        names = {inner.name for inner in node.walk()} & self.names.constants.keys()
        values = more | {name: float(self.names.constants[name]) for name in names}
        value = compile_floats(self.parsed, node, values)(values)
        if not (value.is_integer() and least <= value <= most):
            raise self.parsed.error(f"expected a whole number from {least} to {most}, not {value:g}", node)
        return int(value)
