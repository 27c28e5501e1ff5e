"""Typed access to the keys of a problem, and the names that it declares."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from kktgen.errors import LimitError
from kktgen.problem.expr import Expr, number, symbol
from kktgen.problem.limits import MAX_NAMES, MAX_RANGE_MAGNITUDE
from kktgen.problem.model import Parameter
from kktgen.problem.reading.arrays import INFINITY, Grid, Names, grid
from kktgen.problem.reading.floats import FUNCTIONS, PI_NAMES, SHIFTS
from kktgen.problem.reading.source import Place, Source, shown, suggest
from kktgen.problem.reading.syntax import Formula, Node
from kktgen.problem.reading.tokens import plain, tokenize
from kktgen.problem.reading.values import (
    describe,
    formulas,
    in_order,
    is_list,
    literal,
    names_in,
    scalar,
    sized,
    spread,
)
from kktgen.problem.scope import Scope

COMMON_KEYS = (
    "name",
    "constants",
    "parameters",
    "subject_to",
    "fallback",
    "fit",
    "work_limit",
    "method",
    "outputs",
)
STATIC_KEYS = ("variables", "minimize")
MPC_KEYS = (
    *("inputs", "horizon", "states", "next", "stage_cost", "terminal_cost", "terminal_constraints"),
    *(
        "control_horizon",
        "derivatives",
        "sample_time",
        "discretization",
        "equilibrium",
        "substeps",
        "preview",
    ),
)
KEYS = COMMON_KEYS + STATIC_KEYS + MPC_KEYS
SCENARIO_ONLY_KEYS = ("steps", "start", "plant", "expect", "noise", "disturbance", "delay", "seed")

_MAX_NAME_LENGTH = 63
_OTHER_WORDS = {
    **dict.fromkeys(["cost", "objective"], "the cost is 'minimize', or 'stage_cost' for MPC"),
    **dict.fromkeys(["maximize", "maximise"], 'to maximize f, write minimize = "-(f)"'),
    **dict.fromkeys(["constraints", "bounds", "st"], "did you mean 'subject_to'?"),
    **dict.fromkeys(["dynamics", "model", "ode"], "the model is [next], or [derivatives] in continuous time"),
    **dict.fromkeys(["dt", "ts"], "did you mean 'sample_time'?"),
    **dict.fromkeys(["n", "prediction_horizon"], "did you mean 'horizon'?"),
    **dict.fromkeys(SCENARIO_ONLY_KEYS, "it belongs in a scenario file, which --scenario names"),
    **dict.fromkeys(["blocks", "move_blocks"], "move blocks are written control_horizon = [2, 2, 6]"),
    **dict.fromkeys(["q", "r"], "put it under [constants], and write stage_cost = \"x'*Q*x + u'*R*u\""),
    **dict.fromkeys(["binary", "integer"], 'list the values under subject_to, as in "u in {0, 1}"'),
    "delay": "in a model, write prev(u, 2); that of a plant belongs in a scenario file",
    "controls": "did you mean 'inputs'?",
}


def fields(table: Any, place: Place, known: Collection[str]) -> dict[str, Any]:
    """A table whose keys are all `known` ones, in any letter case."""
    if not isinstance(table, Mapping):
        raise place.error(f"expected a table with {', '.join(known)}, but found {describe(table)}")
    found: dict[str, Any] = {}
    for written, value in table.items():
        key = re.sub("[- ]", "_", plain(str(written)).strip().casefold())
        if key not in known:
            hint = f"; {_OTHER_WORDS[key]}" if not place.keys and key in _OTHER_WORDS else suggest(key, known)
            raise (place / written).error(f"unknown key{hint}")
        if key in found:
            raise (place / written).error("the key is given twice, in different spellings")
        found[key] = value
    return found


def is_problem(table: Mapping[str, Any]) -> bool:
    """Whether a file is meant as a problem, and not as a scenario."""
    keys = {key.casefold() for key in table}
    return len(keys & {*STATIC_KEYS, "inputs", "horizon", "states", "stage_cost"}) > 1


def _indexed(name: str, cells: Grid) -> Grid:
    """Names for the entries of an array. No name of the user's holds a bracket."""
    return grid([[f"{name}({i + 1},{j + 1})" for j in range(cells.shape[1])] for i in range(len(cells))])


class Document:
    """A problem's table while it is read."""

    def __init__(self, source: Source, for_search: bool = False) -> None:
        self.source = source
        self.for_search = for_search
        """A search takes kinks, and needs each slack without a factor."""
        self.table = fields(source.table, source.at(), KEYS)
        self.kinds: dict[str, str] = {}
        """What each declared name is: 'a constant', 'a state' and so on."""
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.constants: dict[str, Fraction] = {}
        self.infinite: dict[str, int] = {}
        """The sign of each constant that is infinite."""
        self.written: dict[str, Formula] = {}
        """Each finite constant as it was written, after those that it uses."""
        self.names = Names(self.kinds, self.constants, text=self.text)

    @cached_property
    def text(self) -> str:
        """All the strings of the problem, but for those that declare its unknowns."""
        strings, stack = (
            [],
            [value for key, value in self.table.items() if key not in ("inputs", "variables")],
        )
        while stack:
            if isinstance(value := stack.pop(), str):
                strings.append(value)
            elif isinstance(value, Mapping | list):
                stack.extend(value.values() if isinstance(value, Mapping) else value)
        return " ".join(strings)

    def require(self, key: str, example: str) -> Any:
        if key not in self.table:
            raise self.source.at().error(f"{shown(key)} is missing; add it, as in: {example}")
        return self.table[key]

    def section(self, key: str) -> dict[str, Any]:
        """A table whose keys are the user's."""
        table, place = self.table.get(key, {}), self.source.at(key)
        if not isinstance(table, Mapping):
            raise place.error(f"expected a table, [{key}] with a line a name, but found {describe(table)}")
        entries = {plain(str(name)).strip(): value for name, value in table.items()}
        if len(entries) < len(table):
            raise place.error("two of its keys are spellings of the same name")
        return entries

    def entries(self, key: str) -> list[tuple[Any, Place]]:
        """The items of a list. One string stands for a list of one."""
        value, place = self.table.get(key, []), self.source.at(key)
        if isinstance(value, str):
            return [(value, place)]
        if not isinstance(value, list | tuple):
            raise place.error(f'expected a list such as ["a", "b"], but found {describe(value)}')
        return [(item, place / index) for index, item in enumerate(value)]

    def declare(self, name: Any, kind: str, place: Place) -> str:
        if not isinstance(name, str):
            raise place.error(f"expected a name in quotes, but found {describe(name)}")
        name = plain(name).strip()
        if not name.isidentifier() or [token.kind for token in tokenize(name, place)] != ["name", "end"]:
            raise place.error(f"{shown(name)} is not a name: use letters, digits and _, with no digit first")
        if len(name) > _MAX_NAME_LENGTH:
            raise place.error(f"the name is longer than {_MAX_NAME_LENGTH} characters", kind=LimitError)
        if name in self.kinds:
            raise place.error(f"{shown(name)} is already {self.kinds[name]}, so it cannot also be {kind}")
        self.kinds[name] = kind
        return name

    def declare_vector(self, name: Any, size: int, kind: str, place: Place, suffix: str = "") -> list[str]:
        """The entries of `x` are `x1`, `x2` and so on, and those of `u_prev` are `u1_prev` and so on."""
        self.check_count(size, "entries", place)
        name = self.declare(name, "a vector", place)
        entries = [
            self.declare(f"{name.removesuffix(suffix)}{i + 1}{suffix}", kind, place) for i in range(size)
        ]
        self.names.arrays[name] = grid([[entry] for entry in entries])
        return entries

    def declare_all(self, key: str, kind: str, sizes: Mapping[str, int] | None = None) -> tuple[str, ...]:
        """A list of names. `u[2]` is a vector, and so is a name that has one of the `sizes`."""
        names: list[str] = []
        for written, place in self.entries(key):
            name, size = sized(written, (sizes or {}).get(str(written), 0))
            names += (
                self.declare_vector(name, size, kind, place) if size else [self.declare(name, kind, place)]
            )
            self.check_count(len(names), key, self.source.at(key))
        if not names:
            raise self.source.at(key).error("at least one name is needed")
        return tuple(names)

    def join_numbered(self, names: Sequence[str]) -> None:
        """Where `names` are just `u1`, `u2` and so on, and `u` is free, that is their vector."""
        stem = names[0].removesuffix("1")
        to_come = [name for key in ("states", "parameters", "outputs") for name in self.section(key)]
        is_free = stem not in (*self.kinds, *to_come, "k", *PI_NAMES, *FUNCTIONS, *SHIFTS)
        if is_free and len(names) > 1 and [*names] == [f"{stem}{i + 1}" for i in range(len(names))]:
            self.names.arrays[stem] = grid([[name] for name in names])

    def entries_of(self, name: str) -> list[str]:
        return list(self.names.arrays[name].flat) if name in self.names.arrays else [name]

    def check_count(self, count: int, what: str, place: Place, cure: str = "") -> None:
        if count > MAX_NAMES:
            raise place.error(f"there are {count:,} {what}; the limit is {MAX_NAMES}{cure}", kind=LimitError)

    def read_constants(self) -> None:
        """Constants may be written in terms of each other, in any order."""
        section, at = self.section("constants"), self.source.at("constants")
        needs = {
            self.declare(name, "a constant", at / name): names_in(v, at / name) for name, v in section.items()
        }
        values: dict[str, Expr] = {}
        for name in in_order(needs, at):
            cells, entries = formulas(section[name], at / name, self.names), grid([[name]])
            if cells.size > 1:
                entries = self.names.arrays[name] = _indexed(name, cells)
            if is_list(section[name], cells):
                self.names.lists.add(name)
            if cells.flat[0].doubtful and cells.flat[0].text.lstrip().startswith("["):
                self.warnings.append(
                    f"the constant {shown(name)} is read as one number; write a list as [a, b]"
                )
            scope = Scope(values, self._not_constants())
            for entry, cell in zip(entries.flat, cells.flat, strict=True):
                if sign := self.infinity(cell.root):
                    self.infinite[entry] = sign
                else:
                    values[entry], self.written[entry] = scope.lower(cell), cell
                    self.constants[entry] = values[entry].value
        rank = {name: index for index, name in enumerate(section)}
        for name in sorted(self.constants, key=lambda entry: rank[entry.partition("(")[0]]):
            self.constants[name] = self.constants.pop(name)

    def infinity(self, node: Node) -> int:
        """The sign of a term that is infinite, and else 0."""
        if node.kind == "negative":
            return -self.infinity(node.args[0])
        if node.kind == "product":  # As in -inf*ones(2, 1).
            signs = [self.infinity(arg) for arg in node.args]
            rest = (arg for arg, sign in zip(node.args, signs, strict=True) if not sign)
            is_scaled = any(signs) and all(arg.kind == "number" and arg.value > 0 for arg in rest)
            return math.prod(filter(None, signs)) if is_scaled else 0
        if node.kind != "name":
            return 0
        return self.infinite.get(node.name, int(node.name in INFINITY and node.name not in self.kinds))

    @property
    def barred(self) -> dict[str, str]:
        """The infinite names, with why they cannot be used in a term."""
        names = [*self.infinite, *(name for name in INFINITY if name not in self.kinds)]
        return {name: f"{shown(name)} is infinite, so it can only stand alone, as a limit" for name in names}

    def _not_constants(self) -> dict[str, str]:
        names = [*self.kinds, *self.section("states"), *self.section("parameters")]
        barred = {
            name: f"{shown(name)} is not a constant, and only constants can be used here" for name in names
        }
        return barred | self.barred

    def scope(self, names: Collection[str] = ()) -> dict[str, Expr]:
        """The constants, and a symbol for each of `names`."""
        return {**{k: number(v) for k, v in self.constants.items()}, **{name: symbol(name) for name in names}}

    def scalar(self, value: Any, place: Place) -> Formula:
        return scalar(value, place, self.names)

    def spread(self, table: Mapping[str, Any], place: Place) -> dict[str, Formula]:
        return spread(table, place, self.names)

    def value_of(self, parsed: Formula) -> Fraction:
        used = parsed.names
        values = (
            self.scope() if used - self.constants.keys() else {k: number(self.constants[k]) for k in used}
        )
        return Scope(values, self._not_constants()).lower(parsed).value

    def constant(self, value: Any, place: Place) -> Fraction:
        """A number, or a string that works out to one."""
        return self.value_of(self.scalar(value, place)) if isinstance(value, str) else literal(value, place)

    def choice(self, key: str, known: Sequence[str], what: str, cure: str = "") -> str:
        """One of the `known` words. The first is the default."""
        word = plain(str(self.table.get(key, known[0]))).strip().casefold()
        if word not in known:
            raise self.source.at(key).error(f"unknown {what} {shown(word)}{suggest(word, known)}{cure}")
        return word

    def whole_number(self, value: Any, place: Place, limit: int, least: int = 1) -> int:
        count = self.constant(value, place)
        if count.denominator != 1 or count < least:
            raise place.error(f"expected a whole number from {least}, but found {float(count):g}")
        if count > limit:
            raise place.error(f"{float(count):g} is beyond the limit of {limit}", kind=LimitError)
        return int(count)

    def interval(self, value: Any, place: Place) -> tuple[Fraction, Fraction]:
        if not isinstance(value, list | tuple) or len(value) != 2:
            commas = isinstance(value, list) and len(value) in (3, 4)
            hint = "; write decimals with a point, not a comma" if commas else ""
            raise place.error(f"expected a range [low, high], but found {describe(value)}{hint}")
        ends = [end if isinstance(end, Formula) else self.scalar(end, place) for end in value]
        if any(self.infinity(end.root) for end in ends):
            raise place.error(
                "a range must be finite. It is no constraint: give the values that the solver will meet"
            )
        low, high = map(self.value_of, ends)
        if low > high:
            raise place.error(f"the range is reversed: {float(low):g} is above {float(high):g}")
        if low == high:
            cure = "put a value that never changes under [constants]"
            if isinstance(place.keys[-1], int) or place.keys[0] != "parameters":
                cure = f"it is no constraint, so give it some, as in [{float(low) - 1:g}, {float(low) + 1:g}]"
            raise place.error(f"the range has no width; {cure}")
        if not Fraction(1, 10**MAX_RANGE_MAGNITUDE) <= max(-low, high) <= 10**MAX_RANGE_MAGNITUDE:
            bounds = f"1e-{MAX_RANGE_MAGNITUDE} to 1e{MAX_RANGE_MAGNITUDE}"
            message = f"the range is beyond single precision ({bounds} in size); change its unit"
            raise place.error(message, kind=LimitError)
        return low, high

    def _by_entry(self, value: Any, place: Place) -> Any:
        """`[low, high]` with vectors as a range for each entry. Two lists of two numbers are that already."""
        if (
            not isinstance(value, list)
            or len(value) != 2
            or not any(isinstance(end, str | list) for end in value)
        ):
            return value
        if any(isinstance(end, list) and len(end) == 2 for end in value) and all(
            isinstance(end, list) for end in value
        ):
            return value
        low, high = (formulas(end, place, self.names).ravel() for end in value)
        if len(low) != len(high) and 1 not in (len(low), len(high)):
            raise place.error(f"its low end has {len(low)} entries, and its high end {len(high)}")
        pairs = [list(pair) for pair in zip(*np.broadcast_arrays(low, high), strict=True)]
        return pairs if len(pairs) > 1 else pairs[0]

    def ranges(self, key: str, kind: str) -> tuple[Parameter, ...]:
        section = self.section(key)
        self.check_count(len(section), key, self.source.at(key))
        parameters = []
        for name, value in section.items():
            value = self._by_entry(value, place := self.source.at(key, name))
            is_vector = isinstance(value, list) and bool(value) and all(isinstance(v, list) for v in value)
            stem = name.removesuffix("_prev")
            is_memory = (
                is_vector or stem in self.kinds or re.search(rf"prev\W+{re.escape(stem)}\b", self.text)
            )
            moves = self.entries_of(stem) if stem != name and is_memory else []
            moves = [u for u in moves if self.kinds.get(u) == "an input"]
            if len(moves) > 1:
                if is_vector and len(value) != len(moves):
                    raise place.error(f"there are {len(moves)} inputs, but {len(value)} ranges")
                value = value if is_vector else [value] * len(moves)
            elif not is_vector:
                parameters.append(Parameter(self.declare(name, kind, place), *self.interval(value, place)))
                continue
            entries = self.declare_vector(name, len(value), kind, place, "_prev" * (len(moves) > 1))
            parameters += [Parameter(x, *self.interval(value[i], place / i)) for i, x in enumerate(entries)]
            self.check_count(len(parameters), key, self.source.at(key))
        return tuple(parameters)

    def declare_outputs(self) -> dict[str, Formula]:
        """The named expressions, entry by entry, each after those that it uses."""
        section, at = self.section("outputs"), self.source.at("outputs")
        outputs = {}
        for name in in_order({name: names_in(value, at / name) for name, value in section.items()}, at):
            cells = formulas(section[name], at / name, self.names)
            if cells.size == 1:
                outputs[self.declare(name, "an output", at / name)] = cells.item()
                continue
            if cells.shape[1] == 1 or is_list(section[name], cells):
                self.declare_vector(name, cells.size, "an output", at / name)
            else:
                self.names.arrays[self.declare(name, "an output", at / name)] = _indexed(name, cells)
            outputs.update(zip(self.entries_of(name), cells.flat, strict=True))
        return outputs
