"""Python values as the strings, numbers, lists and tables of a problem file."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Mapping, Sequence, Set
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from kktgen.errors import LimitError
from kktgen.problem.limits import MAX_NAMES
from kktgen.problem.reading.source import Place, Source
from kktgen.problem.reading.values import describe, formula, literal, sized

_COLLAPSED = (
    "this is {} before kktgen sees it. Write an equality as sympy.Eq(a, b), and use symbols without "
    "assumptions such as positive=True, by which sympy decides a comparison at once"
)
_FUNCTION = (
    "expected expressions, but found a Python function; call it on sympy symbols and give the result, "
    "as in f(x, u)"
)


def _is_sympy(value: object, kind: str = "Basic") -> bool:
    sympy = sys.modules.get("sympy")
    return sympy is not None and isinstance(value, getattr(sympy, kind))


def _dense(value: Any) -> Any:
    """A matrix of scipy.sparse as one of numpy."""
    return value.toarray() if hasattr(value, "toarray") else value


def is_matrix(value: object) -> bool:
    return (
        isinstance(value, list | tuple) or _is_sympy(value, "MatrixBase") or bool(getattr(value, "ndim", 0))
    )


def _flat(value: Any) -> list[Any]:
    """The entries of a vector or of nested lists; one thing alone stands for a list of one."""
    if isinstance(value := _dense(value), np.ndarray):
        return list(value.flat)
    if is_matrix(value) or isinstance(value, Iterator | type({}.keys()) | type({}.values())):
        return [entry for item in value for entry in _flat(item)]
    return [value]


def name_of(value: Any, place: Place) -> str:
    if isinstance(value, str) or _is_sympy(value, "Symbol"):
        return str(getattr(value, "name", value))
    hint = "; a set has no order, so give a list" if isinstance(value, Set) else ""
    raise place.error(f"expected a name or a sympy symbol, but found {describe(value)}{hint}")


class Converter:
    """Converts the arguments of one call. `declared` are those that hold the problem's names."""

    def __init__(self, origin: str, *declared: Any) -> None:
        self.origin, self.at = origin, Source(origin).at
        groups = [list(group) if isinstance(group, Mapping) else group for group in declared]
        self._pi_is_taken = any(
            str(name) == "pi" for g in groups if not isinstance(g, Iterator) for name in _flat(g)
        )

    def value(self, value: Any, place: Place) -> Any:
        if isinstance(value, Mapping):
            table = {self.text(k, place): self.value(v, place / str(k)) for k, v in value.items()}
            if len(table) < len(value):
                raise place.error("two of its keys have the same name")
            return table
        is_pair = isinstance(value, tuple) and len(value) == 2 and place.keys[0] in ("states", "parameters")
        if is_pair and all(isinstance(end, np.ndarray) and end.size == value[0].size > 1 for end in value):
            value = np.column_stack([end.ravel() for end in value])  # The low ends, and the high ones.
        if isinstance(value := _dense(value), np.ndarray) or _is_sympy(value, "MatrixBase"):
            entries, shape = _flat(value), value.shape
            if len(shape) > 2:
                raise place.error(f"expected a vector or a matrix, but found an array of shape {shape}")
            # A row keeps its shape where it may be a factor. Elsewhere it is a range, or a list.
            if len(shape) == 2 and shape[1] > 1 and (shape[0] > 1 or place.keys[0] == "constants"):
                entries = [entries[start : start + shape[1]] for start in range(0, len(entries), shape[1])]
            value = entries[0] if math.prod(shape) == 1 else entries
        if isinstance(value, list | tuple | range):
            return [self.value(item, place / index) for index, item in enumerate(value)]
        if isinstance(value, str):
            return str(value)
        if _is_sympy(value):
            from kktgen.problem.reading.sympy_text import sympy_text

            try:
                return sympy_text(value.as_expr() if value.is_Poly else value, self._pi_is_taken)
            except ValueError as error:
                raise place.error(str(error)) from None
        if callable(value):
            raise place.error(_FUNCTION)
        # A float stands for the shortest decimal that gives it, so 0.1 is 1/10 as in a file.
        if isinstance(value, float | np.floating):
            value = Decimal(str(value))
        value = int(value) if isinstance(value, np.integer) else value
        if isinstance(value, Decimal) and value.is_infinite():
            return str(float(value))
        literal(value, place)
        return str(value) if isinstance(value, Fraction) else value

    def text(self, value: Any, place: Place) -> str:
        """One whole expression, which can be put in brackets or added to another."""
        converted = self.value(value, place)
        formula(converted, place)
        return str(converted).rstrip().removesuffix(";")

    def names(self, key: str, values: Any) -> list[str]:
        names = [name_of(value, self.at(key, index)) for index, value in enumerate(_flat(values))]
        self._pi_is_taken |= "pi" in names
        return names

    def entries(self, key: str, names: Sequence[str], sizes: Sequence[int]) -> list[str]:
        """With the entries of each vector, whose size is in `sizes` or in its name, as in `u[2]`."""
        found = []
        for written, given in zip(names, sizes, strict=True):
            name, size = sized(written, given)
            if size > MAX_NAMES:
                raise self.at(key).error(
                    f"there are {size:,} entries; the limit is {MAX_NAMES}", kind=LimitError
                )
            found += [f"{name}{i + 1}" for i in range(size)] or [name]
        return found

    def names_any(self, value: Any, names: Sequence[str]) -> bool:
        """Whether a matrix is one expression in `names`, as x.T * P * x gives."""
        entries = _flat(value)
        return len(entries) == 1 and any(str(s) in names for s in getattr(entries[0], "free_symbols", ()))

    def by_state(self, key: str, model: Any, states: Sequence[str], keys: Sequence[str]) -> Any:
        """`keys` are the states as they were declared, with one name for a vector."""
        if model is None or isinstance(model, Mapping):
            return model
        if isinstance(model, str) and len(keys) == 1:
            return {keys[0]: model}
        if callable(model) and not _is_sympy(model):
            raise self.at(key).error(_FUNCTION)
        if len(sides := _flat(model)) != len(states):
            raise self.at(key).error(f"there are {len(states)} states, but {len(sides)} expressions")
        return dict(zip(states, sides, strict=True))

    def quadratic(self, key: str, weights: Any, names: Sequence[str]) -> str:
        place, n = self.at(key), len(names)
        entries = _flat(weights := _dense(weights))
        shape = np.shape(np.array(weights, dtype=object)) if is_matrix(weights) else ()
        if shape == (n, n) and len(entries) == n * n:
            cells = [(i, j, entries[i * n + j]) for i in range(n) for j in range(n)]
        elif not shape or (shape == (n,) and len(entries) == n):
            cells = [(i, i, entries[i if shape else 0]) for i in range(n)]
        else:
            found = " by ".join(map(str, shape))
            raise place.error(
                f"expected {n} by {n} weights for {', '.join(names)}, or a diagonal, but found {found}"
            )
        terms = []
        for i, j, entry in cells:
            weight = self.text(entry, place)
            weight = weight if weight.replace(".", "").isalnum() else f"({weight})"
            if entry != 0:
                terms.append(f"{weight}*{names[i]}^2" if i == j else f"{weight}*{names[i]}*{names[j]}")
        return " + ".join(terms) or "0"

    def constraints(self, key: str, given: Any) -> list[Any]:
        """One entry a relation. The parts of a soft list, or of a soft `And`, share a slack."""
        entries: list[Any] = []
        for index, entry in enumerate(_flat(given)):
            place = self.at(key, index)
            kind = next((k for k in ("soft", "that") if isinstance(entry, Mapping) and k in entry), None)
            if kind is None:
                entries += [entry] if isinstance(entry, Mapping) else self._relations(entry, place)
                continue
            parts = [part for item in _flat(entry[kind]) for part in self._relations(item, place)]
            entries.append({**entry, kind: parts[0] if len(parts) == 1 else parts})
        return entries

    def _relations(self, entry: Any, place: Place) -> list[Any]:
        if _is_sympy(entry, "And"):
            return list(entry.args)
        if isinstance(entry, bool | np.bool_) or (
            _is_sympy(entry) and entry in (True, False) and not entry.is_number
        ):
            raise place.error(_COLLAPSED.format(entry))
        if _is_sympy(entry, "Or"):
            raise place.error("'or' is no constraint; write x <= a or x >= b as (x - a)*(x - b) >= 0")
        return [entry]
