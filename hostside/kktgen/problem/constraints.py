"""Constraints as written, their names, their slack variables, and the simple bounds among them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from kktgen.errors import LimitError
from kktgen.problem.absolute import is_abs, lowered, signed
from kktgen.problem.expr import ZERO, Expr, evaluate, symbol
from kktgen.problem.limits import MAX_CONSTRAINTS
from kktgen.problem.model import Constraint
from kktgen.problem.polynomial import Scope
from kktgen.problem.reading.document import Document, describe, fields
from kktgen.problem.reading.source import Place, shown, suggest
from kktgen.problem.reading.syntax import Formula, parse_comparison

Bounds = dict[str, tuple[Fraction | None, Fraction | None]]

_MAX_NAME_LENGTH = 48
_MIRRORED = {"<=": ">=", ">=": "<=", "==": "=="}


@dataclass(frozen=True)
class Softness:
    """The price of breaking a constraint by s: `weight*s^2 + linear_weight*s`."""

    weight: Fraction
    linear_weight: Fraction
    slack: str | None
    """The user's name for s. Constraints that name the same slack share it."""


@dataclass(frozen=True, eq=False)
class Rule:
    """One comparison of a constraint string, before it is placed at a step of a horizon."""

    expr: Expr
    equality: bool
    words: tuple[str, ...]
    """Its name, in pieces, so that the names in it can be given their step."""
    label: str
    """Stands in for a name that would be too long."""
    written: frozenset[str]
    """Every name in the whole string."""
    place: Place
    soft: Softness | None

    def name(self, spelled: Mapping[str, str], when: str) -> str:
        name = "".join(spelled.get(word, word) for word in self.words)
        return name if len(name) <= _MAX_NAME_LENGTH else self.label + when


def read_rules(document: Document, key: str, scope: Scope) -> list[Rule]:
    rules: list[Rule] = []
    for index, (entry, place) in enumerate(document.entries(key)):
        texts, soft = _read_soft(document, entry, place) if isinstance(entry, Mapping) else ([entry], None)
        for text in texts:
            if not isinstance(text, str):
                raise place.error(f'expected a constraint such as "x <= 5", but found {describe(text)}')
            parsed = parse_comparison(text, place)
            _check_count(len(rules) + len(parsed.comparisons), place)
            for rule in _rules(document, parsed, scope, f"{key} {index + 1}", soft):
                rules.append(rule)
                _check_count(len(rules), place)
    return rules


def _rules(
    document: Document, parsed: Formula, scope: Scope, label: str, soft: Softness | None
) -> Iterator[Rule]:
    sides, arguments = lowered(parsed, scope)
    words, comparisons = _words(parsed), parsed.comparisons
    if len(arguments) == 1 and comparisons in (("<=",), (">=",)):
        small, large = (0, 1) if comparisons == ("<=",) else (1, 0)
        limit, limit_words = sides[large], words[large]
        if is_abs(parsed.sides[small]) and words[small][0] == "abs" and limit.symbols.isdisjoint(arguments):
            # The very chain that one would write by hand, so that both give the same solver.
            negated = ["-", *limit_words] if len(limit_words) == 1 else ["-(", *limit_words, ")"]
            sides, comparisons = [-limit, *arguments.values(), limit], ("<=", "<=")
            words = [negated, words[small][2:-1], limit_words]
    if cause := _contradiction(sides, comparisons):
        if soft is None or "==" in comparisons:
            raise parsed.place.error(cause, parsed.text, (0, len(parsed.text)))
        document.warnings.append(f"the soft constraint {shown(parsed.text)} is always broken: {cause}")
    written = frozenset(node.name for side in parsed.sides for node in side.walk())
    for part, comparison in enumerate(comparisons):
        left, right = sides[part : part + 2]
        if left.symbols or not right.symbols:
            name = (*words[part], f" {comparison} ", *words[part + 1])
        else:
            name = (*words[part + 1], f" {_MIRRORED[comparison]} ", *words[part])
        numbered = f"{label}.{part + 1}" if len(comparisons) > 1 else label
        for mark, expr in signed(right - left if comparison == ">=" else left - right, arguments):
            yield Rule(expr, comparison == "==", (*name, mark), numbered + mark, written, parsed.place, soft)


def _contradiction(sides: Sequence[Expr], comparisons: Sequence[str]) -> str | None:
    """Why the constants of a chain leave no value between them, if they do not."""
    constants = [index for index, side in enumerate(sides) if not side.symbols]
    for first, last in itertools.pairwise(constants):
        a, b, between = sides[first].value, sides[last].value, set(comparisons[first:last])
        if last == first + 1 or a == b:
            continue
        if between == {"=="}:
            return (
                "no value equals both ends; was <= meant? Saving in a Windows code page turns its sign into ="
            )
        if ("<=" if a < b else ">=") not in between:
            return (
                f"no value is at least {float(max(a, b)):g} and at most {float(min(a, b)):g}; "
                "are the limits swapped, or is a sign wrong?"
            )
    return None


def _check_count(count: int, place: Place) -> None:
    if count > MAX_CONSTRAINTS:
        raise place.error(
            f"there are more constraints than the limit of {MAX_CONSTRAINTS:,}", kind=LimitError
        )


def _read_soft(
    document: Document, entry: Mapping[str, object], place: Place
) -> tuple[list[object], Softness]:
    given = fields(entry, place, ("soft", "weight", "linear_weight", "slack"))
    if "soft" not in given or not given.keys() & {"weight", "linear_weight"}:
        raise place.error('a soft constraint is written { soft = "x <= 5", weight = 100 }')
    weights = [document.constant(given.get(key, 0), place / key) for key in ("weight", "linear_weight")]
    if min(weights) < 0 or not any(weights):
        raise place.error("the weight of a soft constraint must be above zero")
    if not isinstance(slack := given.get("slack"), str | None):
        raise (place / "slack").error(f"expected a name in quotes, but found {describe(slack)}")
    texts = given["soft"] if isinstance(given["soft"], list) else [given["soft"]]
    return texts, Softness(weights[0], weights[1], slack)


def _words(parsed: Formula) -> list[list[str]]:
    """Each side in a plain spelling, with `next(x)` as one word."""
    sides: list[list[str]] = [[]]
    previous = None
    for token in parsed.tokens[:-1]:
        words, text = sides[-1], token.text
        after_value = (
            bool(words) and previous is not None and (previous.kind != "operator" or words[-1][-1] == ")")
        )
        previous = token
        if text in _MIRRORED:
            sides.append([])
        elif text == ")" and words[-3:-1] in (["next", "("], ["prev", "("]):
            words[-3:] = ["".join(words[-3:]) + ")"]
        elif text in "+-" and after_value:
            words.append(f" {text} ")
        elif token.kind == "superscript":
            words.append(f"^{text}")
        else:
            words.extend(
                ["*", text] if after_value and token.kind == "name" else [text.replace("\u2044", "/")]
            )
    return sides


class ConstraintSet:
    """Collects a problem's constraints, with the slack variables and penalties of the soft ones.

    One slack serves a whole entry at every step, since each further variable multiplies the number of
    active sets. With a quadratic penalty alone it needs no bound: a negative slack never pays.
    """

    def __init__(self, document: Document) -> None:
        self._document = document
        self._rows: dict[str, Constraint] = {}
        self._slacks: dict[object, tuple[str, Softness]] = {}
        self._seen: set[tuple[Expr, bool]] = set()
        self._squares = ZERO

    def add(self, rule: Rule, expr: Expr, name: str, only_if_new: bool = False) -> bool:
        """Add `rule`, whose left minus right side is `expr` at this step. Whether that made a row."""
        if rule.soft is None:
            holds = not expr.symbols and (expr.value == 0 if rule.equality else expr.value <= 0)
            if only_if_new and holds:
                return False
        elif rule.equality:
            if rule.soft.linear_weight or rule.soft.slack:
                raise rule.place.error("a soft equality takes only a weight, which prices its squared error")
            self._squares += rule.soft.weight * expr**2
            return False
        return self._append(self.row(rule, expr, name), rule.place, only_if_new)

    def row(self, rule: Rule, expr: Expr, name: str) -> Constraint:
        """The constraint that a rule makes, with its slack if it is soft."""
        if rule.soft is None:
            return Constraint(name, expr, rule.equality)
        return Constraint(f"{name} (soft)", expr - symbol(self._slack(rule, rule.soft)))

    def _append(self, row: Constraint, place: Place, only_if_new: bool = False) -> bool:
        if only_if_new and (row.expr, row.equality) in self._seen:
            return False
        _check_count(len(self._rows) + 1, place)
        name, copy = row.name, 1
        while name in self._rows:
            copy += 1
            name = f"{row.name} #{copy}"
        self._rows[name] = Constraint(name, row.expr, row.equality)
        self._seen.add((row.expr, row.equality))
        return True

    def _slack(self, rule: Rule, soft: Softness) -> str:
        key = soft.slack or rule.place.keys
        if key not in self._slacks:
            name = soft.slack or f"slack_{len(self._slacks) + 1}"
            self._slacks[key] = self._document.declare(name, "a slack variable", rule.place), soft
        name, first = self._slacks[key]
        if first != soft:
            raise rule.place.error(f"constraints that share the slack {shown(name)} need the same weights")
        return name

    def priced(self, cost: Expr) -> Expr:
        """`cost` and the price of the slacks."""
        for name, soft in self._slacks.values():
            cost += soft.weight * symbol(name) ** 2 + soft.linear_weight * symbol(name)
        return cost

    @property
    def slack_bounds(self) -> list[Constraint]:
        return [
            Constraint(f"{s} >= 0", -symbol(s)) for s, soft in self._slacks.values() if soft.linear_weight
        ]

    def finish(self) -> tuple[tuple[Constraint, ...], tuple[str, ...], Expr]:
        """The constraints, the slack variables, and what to add to the cost."""
        for row in self.slack_bounds:
            self._append(row, self._document.source.at("subject_to"))
        slacks = tuple(name for name, _ in self._slacks.values())
        return tuple(self._rows.values()), slacks, self.priced(self._squares)


def simple_bounds(rows: Iterable[Rule | Constraint]) -> Bounds:
    """The tightest constant bounds that the rows put on single symbols."""
    bounds: Bounds = {}
    for row in rows:
        if row.expr.degree != 1 or len(row.expr.symbols) != 1:
            continue
        (name,) = row.expr.symbols
        offset, at_one = (evaluate([row.expr], {name: Fraction(x)}, Fraction)[0] for x in (0, 1))
        if slope := at_one - offset:
            name = name.removeprefix("next(").removesuffix(")") if name.startswith("next(") else name
            low, high = bounds.get(name, (None, None))
            edge = -offset / slope
            if slope < 0 or row.equality:
                low = edge if low is None else max(low, edge)
            if slope > 0 or row.equality:
                high = edge if high is None else min(high, edge)
            bounds[name] = low, high
    return bounds


def read_fallback(
    document: Document,
    variables: Sequence[str],
    constraints: Iterable[Constraint],
    groups: Mapping[str, Sequence[str]],
) -> tuple[Fraction, ...]:
    """The user's values, else those nearest zero within the bounds. `groups` are inputs and their moves."""
    bounds = simple_bounds(constraints)

    def clamped(name: str, value: Fraction) -> Fraction:
        low, high = bounds.get(name, (None, None))
        value = value if low is None else max(value, low)
        return value if high is None else min(value, high)

    values = {name: clamped(name, Fraction(0)) for name in variables}
    known = {**groups, **{name: [name] for name in variables}}
    for key, given in sorted(document.section("fallback").items(), key=lambda item: item[0] not in groups):
        place = document.source.at("fallback", key)
        if key not in known:
            raise place.error(f"no variable or input has this name{suggest(key, known)}")
        value = document.constant(given, place)
        for name in known[key]:
            if (edge := clamped(name, value)) != value:
                raise place.error(f"{float(value):g} is beyond the bound of {float(edge):g} on {name}")
            values[name] = value
    return tuple(values.values())
