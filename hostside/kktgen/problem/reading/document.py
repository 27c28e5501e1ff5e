"""Typed access to the keys of a problem, and the names that it declares."""

from __future__ import annotations

import graphlib
import re
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

from kktgen.errors import LimitError
from kktgen.problem.expr import Expr, number, symbol
from kktgen.problem.limits import MAX_NAMES, MAX_RANGE_MAGNITUDE
from kktgen.problem.model import Parameter
from kktgen.problem.numbers import checked, exact
from kktgen.problem.polynomial import Scope
from kktgen.problem.reading.source import Place, Source, shown, suggest
from kktgen.problem.reading.syntax import Formula, parse_expression
from kktgen.problem.reading.tokens import plain, tokenize

COMMON_KEYS = ("name", "constants", "parameters", "subject_to", "fallback", "fit", "work_limit", "method")
STATIC_KEYS = ("variables", "minimize")
MPC_KEYS = (
    *("inputs", "horizon", "states", "next", "stage_cost", "terminal_cost", "terminal_constraints"),
    *("control_horizon", "derivatives", "sample_time", "discretization", "equilibrium"),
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
    "controls": "did you mean 'inputs'?",
}


def describe(value: object) -> str:
    """A value of the wrong type, for a message."""
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    return "a table" if isinstance(value, Mapping) else shown(value)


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


class Document:
    """A problem's table while it is read."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.table = fields(source.table, source.at(), KEYS)
        self.kinds: dict[str, str] = {}
        """What each declared name is: 'a constant', 'a state' and so on."""
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.constants: dict[str, Fraction] = {}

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

    def names(self, key: str, kind: str) -> tuple[str, ...]:
        entries = self.entries(key)
        if not entries:
            raise self.source.at(key).error("at least one name is needed")
        self.check_count(len(entries), key, self.source.at(key))
        return tuple(self.declare(name, kind, place) for name, place in entries)

    def check_count(self, count: int, what: str, place: Place) -> None:
        if count > MAX_NAMES:
            raise place.error(f"there are {count:,} {what}; the limit is {MAX_NAMES}", kind=LimitError)

    def read_constants(self) -> None:
        """Constants may be written in terms of each other, in any order."""
        formulas = {}
        for name, value in self.section("constants").items():
            place = self.source.at("constants", name)
            formulas[self.declare(name, "a constant", place)] = formula(value, place)
        needs = {name: sorted(parsed.names & formulas.keys()) for name, parsed in formulas.items()}
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1]
            message = f"it is defined in terms of itself: {' -> '.join(circle[:10])}"
            raise self.source.at("constants", circle[0]).error(message) from None
        values: dict[str, Expr] = {}
        scope = Scope(values, self._not_constants())
        for name in order:
            values[name] = scope.polynomial(formulas[name])
        self.constants = {name: values[name].value for name in formulas}

    def _not_constants(self) -> dict[str, str]:
        names = [*self.kinds, *self.section("states"), *self.section("parameters")]
        return {
            name: f"{shown(name)} is not a constant, and only constants can be used here" for name in names
        }

    def scope(self, names: Collection[str] = ()) -> dict[str, Expr]:
        """The constants, and a symbol for each of `names`."""
        return {**{k: number(v) for k, v in self.constants.items()}, **{name: symbol(name) for name in names}}

    def constant(self, value: Any, place: Place) -> Fraction:
        """A number, or a string that works out to one."""
        if not isinstance(value, str):
            return literal(value, place)
        return Scope(self.scope(), self._not_constants()).polynomial(formula(value, place)).value

    def choice(self, key: str, known: Sequence[str], what: str) -> str:
        """One of the `known` words. The first is the default."""
        word = plain(str(self.table.get(key, known[0]))).strip().casefold()
        if word not in known:
            raise self.source.at(key).error(f"unknown {what} {shown(word)}{suggest(word, known)}")
        return word

    def whole_number(self, value: Any, place: Place, limit: int) -> int:
        count = self.constant(value, place)
        if count.denominator != 1 or count < 1:
            raise place.error(f"expected a whole number from 1, but found {float(count):g}")
        if count > limit:
            raise place.error(f"{float(count):g} is beyond the limit of {limit}", kind=LimitError)
        return int(count)

    def interval(self, value: Any, place: Place) -> tuple[Fraction, Fraction]:
        if not isinstance(value, list | tuple) or len(value) != 2:
            commas = isinstance(value, list) and len(value) in (3, 4)
            hint = "; write decimals with a point, not a comma" if commas else ""
            raise place.error(f"expected a range [low, high], but found {describe(value)}{hint}")
        low, high = (self.constant(end, place) for end in value)
        if low > high:
            raise place.error(f"the range is reversed: {float(low):g} is above {float(high):g}")
        if low == high:
            raise place.error("the range has no width; put a value that never changes under [constants]")
        if not Fraction(1, 10**MAX_RANGE_MAGNITUDE) <= max(-low, high) <= 10**MAX_RANGE_MAGNITUDE:
            bounds = f"1e-{MAX_RANGE_MAGNITUDE} to 1e{MAX_RANGE_MAGNITUDE}"
            message = f"the range is beyond single precision ({bounds} in size); change its unit"
            raise place.error(message, kind=LimitError)
        return low, high

    def ranges(self, key: str, kind: str) -> tuple[Parameter, ...]:
        section = self.section(key)
        self.check_count(len(section), key, self.source.at(key))
        places = {name: self.source.at(key, name) for name in section}
        return tuple(
            Parameter(self.declare(name, kind, places[name]), *self.interval(value, places[name]))
            for name, value in section.items()
        )
