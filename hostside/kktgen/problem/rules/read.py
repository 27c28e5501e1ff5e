"""Read constraints as written: each comparison, of each entry of a vector, becomes a rule."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from kktgen.errors import LimitError
from kktgen.problem.expr import ONE, Expr
from kktgen.problem.limits import MAX_CONSTRAINTS, MAX_HORIZON, MAX_LISTED
from kktgen.problem.numbers import decimal
from kktgen.problem.reading.arrays import Expansion
from kktgen.problem.reading.document import Document, describe, fields
from kktgen.problem.reading.floats import reference
from kktgen.problem.reading.source import Place, shown
from kktgen.problem.reading.syntax import Formula, Node, parse_comparison
from kktgen.problem.rules.absolute import is_abs, lowered, signed
from kktgen.problem.scope import KinkError, Scope

_MAX_NAME_LENGTH = 48
_MIRRORED = {"<=": ">=", ">=": "<=", "==": "=="}
_SOFT_KEYS = ("soft", "weight", "linear_weight", "slack")
_STEP_KEYS = ("steps", "from", "to")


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
    soft: Softness | None = None
    steps: frozenset[int] | None = None
    """The values of k at which it holds, if the user chose them."""
    scale: Expr = ONE
    """The positive divisors that it was multiplied by. A slack is multiplied by them too."""
    values: tuple[Fraction, ...] = ()
    """Those that it lists, if it was written with `in`."""

    def name(self, spelled: Mapping[str, str], when: str) -> str:
        name = "".join(spelled.get(word, word) for word in self.words)
        return name if len(name) <= _MAX_NAME_LENGTH else self.label + when


def check_count(count: int, place: Place) -> None:
    if count > MAX_CONSTRAINTS:
        message = f"there are more constraints than the limit of {MAX_CONSTRAINTS:,}"
        raise place.error(message, kind=LimitError)


def read_rules(document: Document, key: str, scope: Scope, has_steps: bool = False) -> list[Rule]:
    rules: list[Rule] = []
    for index, (entry, place) in enumerate(document.entries(key)):
        texts, soft, steps = _read_entry(document, entry, place)
        if steps is not None and not has_steps:
            raise place.error("only a constraint under subject_to, in an MPC problem, has steps to choose")
        for text in texts:
            if not isinstance(text, str):
                raise place.error(f'expected a constraint such as "x <= 5", but found {describe(text)}')
            parsed = parse_comparison(text, place)
            check_count(len(rules) + len(parsed.comparisons), place)
            for rule in _rules_of_entries(document, parsed, scope, f"{key} {index + 1}", soft):
                rules.append(replace(rule, soft=soft, steps=steps))
                check_count(len(rules), place)
    return rules


def _read_entry(
    document: Document, entry: Any, place: Place
) -> tuple[list[object], Softness | None, frozenset[int] | None]:
    if not isinstance(entry, Mapping):
        return [entry], None, None
    given = fields(entry, place, ("that", *_SOFT_KEYS, *_STEP_KEYS))
    if "that" in given and given.keys() & {*_SOFT_KEYS}:
        raise place.error(
            "a constraint with a weight is soft: write `soft` in place of `that`, and only once"
        )
    texts = given.get("that", given.get("soft"))
    soft = None if "that" in given else _read_softness(document, given, place)
    return texts if isinstance(texts, list) else [texts], soft, _read_steps(document, given, place)


def _read_softness(document: Document, given: Mapping[str, Any], place: Place) -> Softness:
    if "soft" not in given or not given.keys() & {"weight", "linear_weight"}:
        raise place.error(
            'a soft constraint is written { soft = "x <= 5", weight = 100 }, '
            'and one on chosen steps { that = "x <= 5", from = 3 }'
        )
    weights = [document.constant(given.get(key, 0), place / key) for key in ("weight", "linear_weight")]
    if min(weights) < 0 or not any(weights):
        raise place.error("the weight of a soft constraint must be above zero")
    if not isinstance(slack := given.get("slack"), str | None):
        raise (place / "slack").error(f"expected a name in quotes, but found {describe(slack)}")
    return Softness(weights[0], weights[1], slack)


def _read_steps(document: Document, given: Mapping[str, Any], place: Place) -> frozenset[int] | None:
    def step(value: Any, key: str) -> int:
        return document.whole_number(value, place / key, MAX_HORIZON, least=0)

    if not given.keys() & {*_STEP_KEYS}:
        return None
    if "steps" not in given:
        return frozenset(
            range(step(given.get("from", 0), "from"), step(given.get("to", MAX_HORIZON), "to") + 1)
        )
    if given.keys() & {"from", "to"}:
        raise place.error("give a list of steps, or from and to, but not both")
    chosen = given["steps"] if isinstance(given["steps"], list) else [given["steps"]]
    return frozenset(step(value, "steps") for value in chosen)


def _rules_of_entries(
    document: Document, parsed: Formula, scope: Scope, label: str, soft: Softness | None
) -> Iterator[Rule]:
    sides, words = Expansion(parsed, document.names).sides(), _words(parsed)
    count = sides[0].size
    for index in range(count):
        numbered = f"{label}, row {index + 1}" if count > 1 else label
        nodes = [side.flat[index] for side in (sides[:1] if parsed.comparisons == ("in",) else sides)]
        own = [
            _entry_words(document, node, written, whole, index) if count > 1 else written
            for node, whole, written in zip(nodes, parsed.sides, words, strict=False)
        ]
        if parsed.comparisons != ("in",):
            yield from _parted(document, replace(parsed, sides=tuple(nodes)), own, scope, numbered, soft)
        elif soft:
            raise parsed.place.error("listed values cannot be soft")
        else:
            yield from _listing(parsed, nodes[0], list(sides[1].flat), own[0], scope, numbered)


def _entry_words(document: Document, node: Node, words: list[str], whole: Node, index: int) -> list[str]:
    """The name of one entry of a side."""
    if node.kind == "negative" and reference(node.args[0]):
        return ["-", *_entry_words(document, node.args[0], words, whole, index)]
    if name := reference(node):
        return [decimal(document.constants[name]) if "(" in name and name in document.constants else name]
    if any(inner.name in document.names.arrays or inner.kind in ("row", "rows") for inner in whole.walk()):
        return [decimal(node.value)] if node.kind == "number" else [*words, f" (row {index + 1})"]
    return words


def _names_in(*sides: Node) -> frozenset[str]:
    return frozenset(node.name for side in sides for node in side.walk())


def _listing(
    parsed: Formula, side: Node, members: Sequence[Node], words: list[str], scope: Scope, label: str
) -> Iterator[Rule]:
    """The product that is zero at the values, and the bounds that they lie within."""
    expr, listed = scope.lower(parsed, side), set[Fraction]()
    for member in members:
        if (value := scope.lower(parsed, member)).symbols:
            raise parsed.error("a listed value must be a constant", member)
        listed.add(value.value)
    if len(listed) > MAX_LISTED:
        raise parsed.error(
            f"there are more values than the limit of {MAX_LISTED}", parsed.sides[1], LimitError
        )
    values = tuple(sorted(listed))
    product = math.prod((expr - value for value in values), start=ONE)
    name = (*words, f" in {{{', '.join(map(decimal, values))}}}")
    yield (rule := Rule(product, True, name, label, _names_in(side), parsed.place, values=values))
    for excess, comparison, end in (
        (values[0] - expr, ">=", values[0]),
        (expr - values[-1], "<=", values[-1]),
    ):
        if len(values) > 1:
            name = (*words, f" {comparison} {decimal(end)}")
            yield replace(
                rule, expr=excess, equality=False, words=name, label=f"{label} {comparison}", values=()
            )


def _finite_part(document: Document, parsed: Formula) -> slice:
    """The sides of a chain, without an infinite limit at either end."""
    signs = [document.infinity(side) for side in parsed.sides]
    for index, (comparison, (left, right)) in enumerate(
        zip(parsed.comparisons, itertools.pairwise(signs), strict=True)
    ):
        if (left or right) and comparison != ("<=" if left < right else ">=" if left > right else ""):
            node = parsed.sides[index + (not left)]
            raise parsed.error("no value meets this infinite limit; is its sign wrong?", node)
    return slice(bool(signs[0]), len(signs) - bool(signs[-1]))


def _parted(
    document: Document,
    parsed: Formula,
    words: list[list[str]],
    scope: Scope,
    label: str,
    soft: Softness | None,
) -> list[Rule]:
    """`max(a, b) <= c` is exactly a limit on each, and so is `min(a, b) >= c`."""
    try:
        return list(_rules(document, parsed, words, scope, label, soft))
    except KinkError:
        outer = {"<=": ["max", "min"], ">=": ["min", "max"]}.get(" ".join(parsed.comparisons), [])
        at = next((i for i, name in enumerate(outer) if parsed.sides[i].name == name), None)
        if at is None or not parsed.sides[at].args:
            raise
    rules = []
    for index, arg in enumerate(parsed.sides[at].args, 1):
        sides, own = [*parsed.sides], [*words]
        sides[at], own[at] = arg, [*words[at], f" ({index})"]
        rules += _parted(document, replace(parsed, sides=tuple(sides)), own, scope, f"{label}.{index}", soft)
    return rules


def _rules(
    document: Document,
    parsed: Formula,
    words: list[list[str]],
    scope: Scope,
    label: str,
    soft: Softness | None,
) -> Iterator[Rule]:
    finite, written = _finite_part(document, parsed), _names_in(*parsed.sides)
    comparisons = parsed.comparisons[finite.start : finite.stop - 1]
    if not comparisons:
        for side in parsed.sides[finite]:  # It is no constraint, but a wrong name in it is still a mistake.
            lowered(replace(parsed, sides=(side,), comparisons=()), scope)
        return
    parsed, words = replace(parsed, sides=parsed.sides[finite], comparisons=comparisons), words[finite]
    sides, arguments = lowered(parsed, scope)
    if len(arguments) == 1 and comparisons in (("<=",), (">=",)):
        small, large = (0, 1) if comparisons == ("<=",) else (1, 0)
        limit, limit_words = sides[large], words[large]
        if is_abs(parsed.sides[small]) and words[small][0] == "abs" and limit.symbols.isdisjoint(arguments):
            # The very chain that one would write by hand, so that both give the same solver.
            negated = ["-", *limit_words] if len(limit_words) == 1 else ["-(", *limit_words, ")"]
            sides, comparisons = [-limit, *arguments.values(), limit], ("<=", "<=")
            inner = words[small][2:]
            words = [negated, inner[:-1] if inner[-1] == ")" else [*inner[:-2], inner[-1]], limit_words]
    if cause := _contradiction(sides, comparisons):
        if soft is None or "==" in comparisons:
            raise parsed.place.error(cause, parsed.text, (0, len(parsed.text)))
        document.warnings.append(f"the soft constraint {shown(parsed.text)} is always broken: {cause}")
    for part, comparison in enumerate(comparisons):
        left, right = sides[part : part + 2]
        if left.symbols or not right.symbols:
            name = (*words[part], f" {comparison} ", *words[part + 1])
        else:
            name = (*words[part + 1], f" {_MIRRORED[comparison]} ", *words[part])
        numbered = f"{label}.{part + 1}" if len(comparisons) > 1 else label
        for mark, expr in signed(right - left if comparison == ">=" else left - right, arguments):
            yield Rule(expr, comparison == "==", (*name, mark), numbered + mark, written, parsed.place)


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


def _words(parsed: Formula) -> list[list[str]]:
    """Each side in a plain spelling, with `next(x)` as one word."""
    sides: list[list[str]] = [[]]
    previous = None
    for token in parsed.tokens[:-1]:
        words, text = sides[-1], token.text
        after_value = (
            bool(words) and previous is not None and (previous.kind != "operator" or words[-1][-1] in ")'")
        )
        previous = token
        if text in _MIRRORED or (text == "in" and parsed.comparisons == ("in",)):
            sides.append([])
        elif text == ")" and words[-3:-1] in (["next", "("], ["prev", "("]):
            words[-3:] = ["".join(words[-3:]) + ")"]
        elif text == ")" and words[-5:-3] == ["prev", "("] and words[-2] == ",":
            words[-5:] = [f"prev({words[-3]}, {words[-1]})"]
        elif text in "+-" and after_value:
            words.append(f" {text} ")
        elif token.kind == "superscript":
            words.append(f"^{text}")
        else:
            words.extend(
                ["*", text] if after_value and token.kind == "name" else [text.replace("\u2044", "/")]
            )
    return sides
