"""Numbers, names and expressions that a user gives, in a scenario or as arguments."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import count, takewhile
from numbers import Real
from typing import Any

import numpy as np

from kktgen.problem.reading.arrays import Names
from kktgen.problem.reading.floats import FloatFunction, compile_floats
from kktgen.problem.reading.source import Place, Source, shown, suggest
from kktgen.problem.reading.values import describe, scalar
from kktgen.results import Floats


def written(value: Any, place: Place) -> Any:
    """A sympy symbol or expression as its text; anything else as it is."""
    if not hasattr(value, "free_symbols"):
        return value
    from kktgen.problem.reading.sympy_text import sympy_text

    try:
        return sympy_text(value, any(str(symbol) == "pi" for symbol in value.free_symbols))
    except ValueError as error:
        raise place.error(str(error)) from None


def named(
    table: Any, place: Place, known: Collection[str] | None = None, kind: str = "name"
) -> dict[str, Any]:
    """A table whose keys are the user's names, all of them `known`."""
    if not isinstance(table, Mapping):
        raise place.error(f"expected a table with a line a name, but found {describe(table)}")
    table = {written(name, place): written(value, place / str(name)) for name, value in table.items()}
    for name in table:
        if not isinstance(name, str) or (known is not None and name not in known):
            raise place.error(f"no {kind} is called {shown(name)}{suggest(str(name), known or ())}")
    return table


def vectors(names: Collection[str]) -> dict[str, list[str]]:
    """The entries of each vector among `names`: `x1` and `x2` of `x`, or a preview's `r_0` to `r_N`."""
    found: dict[str, list[str]] = {}
    for stem, joint, first in (
        *((name[:-1], "", 1) for name in names if name.endswith("1")),
        *((name[:-2], "_", int(name[-1])) for name in names if name.endswith(("_0", "_1"))),
    ):
        entries = list(takewhile(names.__contains__, (f"{stem}{joint}{i}" for i in count(first))))
        if stem not in names and len(entries) > max(1, len(found.get(stem, ()))):
            found[stem] = entries
    return found


def _by_entry(values: dict[str, Any], names: Sequence[str], place: Place) -> dict[str, Any]:
    """The last axis of a vector's value runs over its entries. One number serves a whole preview."""
    for name, entries in vectors(names).items():
        if name not in values:
            continue
        value = np.array(values.pop(name), dtype=object)
        if value.shape == (len(entries), 1):
            value = value[:, 0]
        if not value.ndim and entries[0].endswith("_0"):
            value = np.repeat(value, len(entries))
        if value.shape[-1:] != (len(entries),):
            raise place.error(f"{name} needs {len(entries)} values, for {entries[0]} to {entries[-1]}")
        if twice := [entry for entry in entries if entry in values]:
            raise place.error(f"{twice[0]} is given twice: alone, and in its vector")
        values |= dict(zip(entries, np.moveaxis(value, -1, 0).tolist(), strict=True))
    return values


def in_order(values: Mapping[str, Any], names: Sequence[str], where: str) -> list[Any]:
    """One value for each of the parameters `names`, in their order."""
    place = Source(where).at()
    values = named(_by_entry(named(values, place), names, place), place, names, "parameter")
    if missing := [name for name in names if name not in values]:
        raise place.error(f"there is no value for {', '.join(missing)}")
    return [values[name] for name in names]


def as_points(given: Any, names: Sequence[str], where: str, *, one: bool = False) -> Floats:
    """Rows of parameters from an array, or from a mapping or data frame of columns and numbers."""
    place = Source(where).at()
    if hasattr(given, "keys"):  # A data frame's order of columns is not the problem's.
        columns = in_order({name: given[name] for name in given.keys()}, names, where)  # noqa: SIM118
    else:
        columns = None
    try:
        parts = [np.asarray(part) for part in ([given] if columns is None else columns)]
        if any(part.dtype.kind == "c" or None in part.flat for part in parts if part.dtype.kind not in "fiu"):
            raise TypeError
        parts = list(np.broadcast_arrays(*(part.astype(np.float64) for part in parts)))
    except (TypeError, ValueError, OverflowError):
        raise place.error("expected real numbers, in rows or columns of one length") from None
    if columns is not None:
        rows = np.column_stack([part.ravel() for part in parts]) if names else np.empty((1, 0))
    elif one or (len(names) == 1 and parts[0].ndim == 1):
        rows = parts[0].reshape((1, -1) if one else (-1, 1))
    else:
        rows = parts[0].reshape(0, len(names)) if parts[0].shape == (0,) else parts[0]
    if rows.ndim != 2 or rows.shape[1] != len(names) or (one and len(rows) != 1):
        wanted = f"{'one value' if one else 'a column'} for each of ({', '.join(names)})"
        raise place.error(f"expected {wanted}, but found an array of shape {parts[0].shape}")
    return rows


def function(value: Any, place: Place, names: Collection[str]) -> FloatFunction:
    """An expression in `names`, which need not be a polynomial."""
    parsed = scalar(value, place, Names(names, {}))
    return compile_floats(parsed, parsed.root, names)


def real(value: Any, place: Place, constants: Mapping[str, float] | None = None) -> float:
    """A finite number. With `constants`, a string that works out to one will do."""
    if isinstance(value, str) and constants is not None:
        value = function(value, place, constants)(constants)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise place.error(f"expected a number, but found {describe(value)}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise place.error(f"expected a finite number, but found {number}")
    return number


def whole(value: Any, place: Place, least: int, most: int) -> int:
    number = real(value, place)
    if not (number.is_integer() and least <= number <= most):
        raise place.error(f"expected a whole number from {least:,} to {most:,}, but found {describe(value)}")
    return int(number)
