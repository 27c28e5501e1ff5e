"""The operators of an expression, on vectors and matrices."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kktgen.problem.limits import MAX_NAMES
from kktgen.problem.reading.arrays.functions import ARRAY_FUNCTIONS, array_call, inverse
from kktgen.problem.reading.arrays.grids import Grid, Trees, by, each, grid, number
from kktgen.problem.reading.arrays.indexing import entries, is_indexed
from kktgen.problem.reading.arrays.synonyms import SYNONYMS, in_own_words
from kktgen.problem.reading.floats import FUNCTIONS, SHIFTS, function_of
from kktgen.problem.reading.source import shown
from kktgen.problem.reading.syntax import Node

_JOINS = {"array": "rows", "vertcat": "rows", "horzcat": "row"}
_FACTOR_FOLLOWS = re.compile(r"\s*(\.?\*(?!\*)|[@(\w\u00b7\u00d7\u22c5])")


class Expansion(Trees):
    """Products follow MATLAB: `*` is that of matrices, and `.*`, `./` and `.^` go by entry, as does `**`."""

    def sides(self) -> list[Grid]:
        parsed = self.parsed
        if not any(self._is_array(node) for side in parsed.sides for node in side.walk()):
            return [grid([[side]]) for side in parsed.sides]
        if token := parsed.doubtful:
            message = "these square brackets are ambiguous; group with round ones, or write a list as [a, b]"
            raise parsed.place.error(message, parsed.text, (token.start, token.end))
        sides = [self._expand(side) for side in parsed.sides]
        if parsed.comparisons == ("in",):
            return sides
        return self.alike(sides, parsed.sides, "compare")

    def _is_array(self, node: Node) -> bool:
        if node.kind in ("name", "call") and node.name in self.names.arrays:
            return True
        if node.kind == "call":
            is_deep = node.name == "prev" and [arg.kind for arg in node.args] != ["name"]
            return is_deep or is_indexed(self, node) or self._takes_arrays(node)
        if node.kind == "power":
            return _transposed(node) is not None and "T" not in self.names.declared
        return node.kind in ("transpose", "rows", "row", "slice")

    def _takes_arrays(self, call: Node) -> bool:
        """A name that the problem declares is no such function."""
        is_extreme = call.name in ("min", "max") and len(call.args) == 1
        is_known = is_extreme or call.name in SYNONYMS or call.name in (*ARRAY_FUNCTIONS, *_JOINS)
        return is_known and call.name not in self.names.declared

    def _expand(self, node: Node) -> Grid:
        if node.kind == "name" and node.name in self.names.arrays:
            return each(lambda name: replace(node, name=name), [self.names.arrays[node.name]])
        if not node.args:
            return grid([[node]])
        if node.kind == "product":
            return self._product(node)
        if node.kind == "call":
            return self._call(node)
        if node.kind == "slice":
            raise self.parsed.error("a colon belongs in the index of a vector, as in x(1:2)", node)
        parts = [self._expand(arg) for arg in node.args]
        if node.kind in ("rows", "row"):
            for part, arg in zip(parts, node.args, strict=True):
                if part.shape[node.kind == "rows"] != parts[0].shape[node.kind == "rows"]:
                    raise self.mismatch("join", (parts[0], node.args[0]), (part, arg))
            return np.concatenate(parts, axis=int(node.kind == "row"))
        is_vector = parts[0].size > 1 and not node.dotted
        if _transposed(node) and (node.kind == "transpose" or is_vector or "T" not in self.names.declared):
            if parts[0].size == 1 and not _FACTOR_FOLLOWS.match(self.parsed.text, node.span[1]):
                raise self.parsed.error("this transposes a scalar; it does not mean a derivative", node)
            return parts[0].T
        if node.kind == "power" and is_vector:
            return self._matrix_power(node, parts[0])
        is_squared = node.kind == "power" and node.args[0].name == "norm" and node.args[1].value == 2
        if is_squared and (root := parts[0].flat[0]).kind == "call" and root.name == "sqrt":
            return grid([[root.args[0]]])
        return self._map(node, parts)

    def _map(self, node: Node, parts: Sequence[Grid]) -> Grid:
        alike = self.alike(parts, node.args, "add" if node.kind == "sum" else "combine")
        if len(alike) == 1:
            return each(lambda arg: self.node(node, node.kind, arg, name=node.name), alike)
        rows = np.stack(alike, axis=-1)
        return grid([[self.node(node, node.kind, *args, name=node.name) for args in row] for row in rows])

    def _matrix_power(self, node: Node, base: Grid) -> Grid:
        if base.shape[0] != base.shape[1]:
            x = self.parsed.quote(node.args[0])
            message = f"{shown(x)} is {by(base)}, and only a square matrix has a power; write .^ for that of "
            raise self.parsed.error(message + "each entry, or x'*x for the sum of the squares of x", node)
        if node.args[1].kind == "negative" and node.args[1].args[0].value == 1:
            return inverse(self, node, base)
        result = base
        for _ in range(1, self.whole(node.args[1], 1, MAX_NAMES)):
            result = self.matrix_product(node, result, base)
        return result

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
                raise self.parsed.error(message, factor)
            if result is None:
                result, so_far = right, factor
            else:
                if (
                    dots[0]
                    and all(m == n or 1 in (m, n) for m, n in zip(result.shape, right.shape, strict=True))
                    and max(min(result.shape), min(right.shape)) > 1
                ):
                    result = each(lambda a, b: self.times(node, a, b), [result, right])  # By rows or columns.
                elif dots[0] or 1 in (result.size, right.size):
                    parts = self.alike([result, right], [so_far, factor], "multiply")
                    result = each(lambda a, b: self.times(node, a, b), parts)
                elif result.shape[1] == right.shape[0]:
                    result = self.matrix_product(node, result, right)
                elif self._is_at(so_far, factor) and result.shape == (len(right), 1):
                    result = self.matrix_product(node, result.T, right).T
                else:
                    hint = "; ' transposes, and .* multiplies entry by entry" * (len(result) == len(right))
                    raise self.mismatch("multiply", (result, so_far), (right, factor), hint=hint)
                so_far = replace(node, span=(node.span[0], factor.span[1]))
            del factors[:used], dots[:used]
        assert result is not None
        return result

    def _is_at(self, left: Node, right: Node) -> bool:
        """Whether `@` or `.dot` joins them, before which numpy takes a vector as a row."""
        return bool(re.search(r"@|\.dot", self.parsed.text[left.span[1] : right.span[0]]))

    def _quadratic_form(self, factors: Sequence[Node], dots: Sequence[bool]) -> tuple[int, Grid] | None:
        """x'*x or x'*Q*x with its squares as squares, which shows the solver that they are not negative."""
        is_numpy = len(factors) > 1 and self._is_at(*factors[:2])
        if (base := _transposed(factors[0]) or (factors[0] if is_numpy else None)) is None:
            return None
        same = [self.parsed.quote(factor) == self.parsed.quote(base) for factor in factors[1:3]]
        if True not in same or any(dots[: (used := 2 + same.index(True))]):
            return None
        at, x = factors[0], self._expand(base)
        weights = self._expand(factors[1]) if used == 3 else grid([[number(at, 1)]])
        if x.shape[1] > 1 or (
            weights.size > 1 and (weights.shape != (len(x),) * 2 or factors[1].kind == "reciprocal")
        ):
            return None
        terms = []
        for i, j in itertools.combinations_with_replacement(range(len(x)), 2):
            if i == j:
                weight = weights.item() if weights.size == 1 else weights[i, i]
                terms.append(self.times(at, weight, self.square(at, x[i, 0])))
            elif weights.size > 1:
                weight = self.node(at, "sum", weights[i, j], weights[j, i])
                terms.append(self.times(at, weight, x[i, 0], x[j, 0]))
        return used, grid([[self.node(at, "sum", *terms)]])

    def _call(self, node: Node) -> Grid:
        if is_indexed(self, node):
            return entries(self, node)
        if node.name in SHIFTS:
            return self._shifted(node)
        if node.name in _JOINS and node.name not in self.names.declared:
            cells = self._expand(replace(node, kind=_JOINS[node.name]))  # type: ignore[arg-type]
            return cells.T if node.name == "array" and node.args[0].kind == "row" else cells
        if not self._takes_arrays(node):
            if node.name not in FUNCTIONS:
                function_of(self.parsed, node, self.names.declared)  # It says what is wrong.
            return self._map(node, [self._expand(arg) for arg in node.args])
        if node.name in SYNONYMS or (node.name == "norm" and len(node.args) == 2):
            return self._expand(in_own_words(self.parsed, node))
        return array_call(self, node, self._expand)

    def _shifted(self, node: Node) -> Grid:
        inner, depth = node, 0
        while inner.kind == "call" and inner.name == node.name == "prev" and len(inner.args) <= 2:
            depth += self.whole(inner.args[1], 1, MAX_NAMES) if inner.args[1:] else 1
            inner = inner.args[0]
        if not depth and len(node.args) > 1:
            return grid([[node]])
        back = [number(node, depth)] if depth > 1 else []
        names = self._expand(inner if depth else node.args[0])
        return each(lambda name: self.node(node, "call", name, *back, name=node.name), [names])


def _transposed(node: Node) -> Node | None:
    """The x of x' or x^T."""
    is_t = node.kind == "power" and node.args[1].kind == "name" and node.args[1].name == "T"
    return node.args[0] if is_t or node.kind == "transpose" else None
