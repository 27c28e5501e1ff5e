"""A problem's constraints with their slack variables, the simple bounds among them, and the fallback."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import replace
from fractions import Fraction

from kktgen.problem.expr import ZERO, Expr, evaluate, symbol
from kktgen.problem.model import Constraint
from kktgen.problem.reading.document import Document
from kktgen.problem.reading.source import Place, shown, suggest
from kktgen.problem.rules.ratios import multiplied_out, without_root
from kktgen.problem.rules.read import Rule, Softness, check_count
from kktgen.problem.signs import Bounds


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
        self.chosen: set[str] = set()
        """The variables whose values were listed with `in`."""

    def exact_form(self, rule: Rule, sign_of: Callable[[Expr], int], given: Set[str]) -> Rule:
        """The same constraint with no more roots and divisions than it needs."""
        if rule.expr.polynomial or (rule.soft and (rule.equality or self._document.for_search)):
            return rule
        expr, scale = multiplied_out(rule.expr if rule.soft else without_root(rule.expr), sign_of, given)
        return replace(rule, expr=expr, scale=scale)

    def row(self, rule: Rule) -> Expr:
        """The left minus the right side of the constraint that a rule makes, with its slack if it is soft."""
        if rule.soft is None:
            return rule.expr
        if not rule.equality:
            return rule.expr - symbol(self._slack(rule, rule.soft)) * rule.scale
        if rule.soft.linear_weight or rule.soft.slack:
            raise rule.place.error("a soft equality takes only a weight, which prices its squared error")
        return rule.expr

    def add(self, rule: Rule, expr: Expr, name: str, only_if_new: bool = False) -> bool:
        """Add `rule`, whose `row` is `expr` at this step. Whether that made a constraint."""
        if rule.soft and rule.equality:
            self._squares += rule.soft.weight * expr**2
            return False
        if only_if_new and not expr.symbols and (expr.value == 0 if rule.equality else expr.value <= 0):
            return False
        if rule.values and len(expr.symbols) == 1:
            self.chosen.update(expr.symbols)
        row = Constraint(name + " (soft)" * bool(rule.soft), expr, rule.equality)
        return self._append(row, rule.place, only_if_new)

    def _append(self, row: Constraint, place: Place, only_if_new: bool = False) -> bool:
        if only_if_new and (row.expr, row.equality) in self._seen:
            return False
        check_count(len(self._rows) + 1, place)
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


def hard_bounds(rules: Iterable[Rule]) -> Bounds:
    """Those that hold at every step, and cannot give way."""
    return simple_bounds(rule for rule in rules if rule.soft is None and rule.steps is None)


def read_fallback(
    document: Document,
    variables: Sequence[str],
    constraints: Iterable[Constraint],
    groups: Mapping[str, Sequence[str]],
    listed: Mapping[str, Sequence[Fraction]],
) -> tuple[Fraction, ...]:
    """The user's values, else those nearest zero within the bounds. `groups` are inputs and their moves."""
    bounds = simple_bounds(constraints)

    def clamped(name: str, value: Fraction) -> Fraction:
        low, high = bounds.get(name, (None, None))
        value = value if low is None else max(value, low)
        value = value if high is None else min(value, high)
        allowed = [
            v for v in listed.get(name, ()) if (low is None or low <= v) and (high is None or v <= high)
        ]
        return min(allowed, key=lambda v: abs(v - value), default=value)

    values = {name: clamped(name, Fraction(0)) for name in variables}
    known = {**groups, **{name: [name] for name in variables}}
    entries = document.spread(document.section("fallback"), document.source.at("fallback"))
    for key, given in sorted(entries.items(), key=lambda item: item[0] not in groups):
        place = given.place
        if key not in known:
            raise place.error(f"no variable or input has this name{suggest(key, known)}")
        value = document.value_of(given)
        for name in known[key]:
            if (edge := clamped(name, value)) != value:
                if name in listed:
                    raise place.error(
                        f"{name} cannot be {float(value):g}; the nearest value is {float(edge):g}"
                    )
                raise place.error(f"{float(value):g} is beyond the bound of {float(edge):g} on {name}")
            values[name] = value
    return tuple(values.values())
