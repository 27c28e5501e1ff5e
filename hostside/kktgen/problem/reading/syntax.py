"""Parse an expression into a tree. None of the user's text is ever run."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

from kktgen.errors import InputError, LimitError
from kktgen.problem.limits import MAX_NESTING
from kktgen.problem.numbers import exact
from kktgen.problem.reading.source import Place, Span, shown
from kktgen.problem.reading.tokens import COMPARISONS, Token, tokenize

_DECIMAL_COMMA = re.compile(r"\d+,\d+([eE].?\d+)?")
_REPEATED = re.compile(r"\[[-\w.]+\] *\* *\d+(?![\w.])")
_MAX_METHODS = 4
"""Each makes the tree deeper without a further level of brackets."""
_CLOSING = {"(": ")", "[": "]", "{": "}", "\uff08": "\uff09"}
_UNARY = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log log2 log10 sqrt floor ceil"
OF_MATH = tuple(_UNARY.split())
"""The functions of one argument that `math` has. Within these, a comma can only be a decimal one."""
_Kind = Literal[
    "number",
    "name",
    "call",
    "sum",
    "negative",
    "product",
    "reciprocal",
    "power",
    "transpose",
    "rows",
    "row",
    "pick",
    "slice",
]


@dataclass(frozen=True, eq=False)
class Node:
    """A sum or a product holds all its terms, so a tree is only as deep as its brackets.

    `rows` and `row` join arrays. In a `pick`, the first argument chooses among the others, from 0.
    An end that a `slice` leaves out is an empty name.
    """

    kind: _Kind
    span: Span
    args: tuple[Node, ...] = ()
    name: str = ""
    value: Fraction = Fraction(0)
    dotted: tuple[bool, ...] = ()
    """For each factor of a product, whether it follows `.*` or `./`. A power by entry has one True."""

    def walk(self) -> Iterator[Node]:
        stack = [self]
        while stack:
            yield (node := stack.pop())
            stack.extend(reversed(node.args))


@dataclass(frozen=True)
class Formula:
    """A parsed string: one expression, or several with comparisons between them."""

    text: str
    place: Place
    sides: tuple[Node, ...]
    comparisons: tuple[str, ...]
    tokens: tuple[Token, ...]
    doubtful: Token | None = None
    """Where square brackets that were read as round ones may hold a list: `[0,5]`, `[1 -2]`, `[1]*3`."""

    @property
    def root(self) -> Node:
        """The expression, where there is only one."""
        return self.sides[0]

    @property
    def names(self) -> set[str]:
        return {node.name for side in self.sides for node in side.walk() if node.kind == "name"}

    def error(self, message: str, node: Node, kind: type[InputError] = InputError) -> InputError:
        return self.place.error(message, self.text, node.span, kind)

    def quote(self, node: Node) -> str:
        return " ".join(self.text[node.span[0] : node.span[1]].split())


def parse_expression(text: str, place: Place) -> Formula:
    return _Parser(text, place).formula(comparing=False)


def parse_comparison(text: str, place: Place) -> Formula:
    return _Parser(text, place).formula(comparing=True)


class _Parser:
    def __init__(self, text: str, place: Place) -> None:
        self.text, self.place = text, place
        self.tokens = tokenize(text, place)
        self.at = self.depth = self.lists = 0
        self.inside_chain = False
        self.brackets: list[str] = []
        self.doubtful: Token | None = None

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    @property
    def last(self) -> Token:
        return self.tokens[self.at - 1]

    def take(self, *operators: str) -> bool:
        found = self.next.kind == "operator" and self.next.text in operators
        self.at += found
        return found

    def fail(self, message: str, token: Token, kind: type[InputError] = InputError) -> InputError:
        return self.place.error(message, self.text, (token.start, token.end), kind)

    def formula(self, comparing: bool) -> Formula:
        if self.next.kind == "end":
            raise self.place.error("the expression is empty")
        count = sum(token.text in COMPARISONS for token in self.tokens)
        sides, comparisons = [self.sum()], list[str]()
        if comparing and self.next.text == "in":
            sides, comparisons = [*sides, self.members()], ["in"]
        while comparing and comparisons != ["in"] and self.take(*COMPARISONS):
            comparisons.append(self.last.text)
            self.inside_chain = len(comparisons) < count
            sides.append(self.sum())
        if self.next.kind != "end":
            raise self.unexpected()
        if comparing and not comparisons:
            raise self.place.error("a constraint needs <=, >= or ==", self.text, (0, len(self.text)))
        return Formula(
            self.text, self.place, tuple(sides), tuple(comparisons), tuple(self.tokens), self.doubtful
        )

    def members(self) -> Node:
        self.at += 1
        opening = self.next
        if not self.take("(") or self.text[opening.start] != "{":
            raise self.fail("write listed values as w in {0, 1}, and an interval as 0 <= w <= 1", opening)
        return self.array(opening)

    def array(self, opening: Token, spaced: bool = False) -> Node:
        """Entries between commas, and rows between semicolons. If `spaced`, spaces and lines part them."""
        self.lists += 1
        self.brackets.append("spaced" if spaced else "list")
        rows = [[self.sum()]]
        while self.take(",", ";") or (spaced and self.begins_entry(self.at)):
            is_new_row = self.last.text == ";" or (spaced and "\n" in self.gap(self.at).partition("...")[0])
            if self.next.text != ")":
                rows += [[]] * is_new_row
                rows[-1].append(self.sum())
        self.lists -= 1
        self.close(opening)
        self.brackets.pop()
        span = opening.start, self.last.end
        if len(rows) > 1:
            return Node(
                "rows", span, tuple(Node("row", (r[0].span[0], r[-1].span[1]), tuple(r)) for r in rows)
            )
        is_nested = not spaced and all(entry.kind == "row" for entry in rows[0])  # As Python writes a matrix.
        return Node("rows" if is_nested else "row", span, tuple(rows[0]))

    def gap(self, at: int) -> str:
        return self.text[self.tokens[at - 1].end : self.tokens[at].start]

    def begins_entry(self, at: int) -> bool:
        """Whether MATLAB would begin an entry of a matrix at this token, as at the sign of `[1 -2]`."""
        before, token = self.tokens[at - 1 : at + 1]
        if not self.gap(at) or (before.kind == "operator" and before.text not in (")", "'")):
            return False
        if token.text in ("+", "-"):
            return not self.gap(at + 1)
        return token.kind in ("number", "name") or token.text == "("

    def ends_entry(self) -> bool:
        return self.brackets[-1:] == ["spaced"] and self.begins_entry(self.at)

    def bracket_kind(self) -> str:
        """A "list" with commas, a "spaced" one without, or "[" for a square bracket that only groups."""
        depth, joined, kind, doubtful = 0, 0, "[", None
        for at in range(self.at, len(self.tokens) - 1):
            before, token, after = self.tokens[at - 1 : at + 2]
            if not depth and token.text == ",":
                if (
                    self.lists
                    or joined == at - 1
                    or not _DECIMAL_COMMA.fullmatch(self.text[before.start : after.end])
                ):
                    return "list"
                joined, doubtful = at + 1, token
            elif not depth and (token.text == ";" or self.begins_entry(at)):
                # A sign, or the product in `[2 x]`, has a meaning without a list.
                is_apart = token.kind == "number" or (token.kind == "name" and before.kind == "name")
                kind, doubtful = "spaced" if token.text == ";" or is_apart else kind, token
            depth += (token.text == "(") - (token.text == ")")
            if depth < 0:
                break
        if kind == "[":
            self.doubtful = self.doubtful or doubtful
        return "list" if joined and kind == "spaced" else kind

    def unexpected(self) -> InputError:
        token = self.next
        if token.text in COMPARISONS:
            return self.fail("a comparison does not belong here", token)
        if token.text == ")":
            return self.fail("this bracket closes nothing", token)
        if "or" in (token.text, self.last.text):
            return self.fail("'or' is no constraint; list values as in u in {0, 1}", token)
        if token.text == ":":
            return self.fail("a colon belongs in the index of a vector, as in x(1:2)", token)
        if token.text == ";":
            return self.fail("unexpected semicolon; give each constraint a string of its own", token)
        if self.brackets[-1:] in (["list"], ["spaced"]) and token.text != ",":
            return self.fail("a comma, or an operator such as *, is missing here", token)
        if token.text == ",":
            return self.fail("unexpected comma; write decimals with a point, and one formula a string", token)
        return self.fail(f"an operator such as * is missing before {shown(token.text)}", token)

    def sum(self) -> Node:
        start, terms = self.next.start, [self.product()]
        while not self.ends_entry() and self.take("+", "-"):
            sign = self.last
            if (
                self.brackets[-1:] == ["list"]
                and self.text[sign.start - 1] == " "
                and sign.end == self.next.start
            ):
                raise self.fail(
                    "in a list this has two readings; put a comma before it, or a space after", sign
                )
            term = self.product()
            terms.append(Node("negative", (sign.start, self.last.end), (term,)) if sign.text == "-" else term)
        return terms[0] if len(terms) == 1 else Node("sum", (start, self.last.end), tuple(terms))

    def product(self) -> Node:
        start, factors = self.next.start, [self.signed()]
        dotted = [False]
        while True:
            dotted.append(self.next.kind == "operator" and self.text[self.next.start] == ".")
            if self.take("/"):
                slash, divisor = self.last, self.signed()
                factors.append(Node("reciprocal", (slash.start, self.last.end), (divisor,)))
            elif self.take("*") or self.implied_product(factors[-1]):
                factors.append(self.signed())
            else:
                break
        if len(factors) == 1:
            return factors[0]
        return Node("product", (start, self.last.end), tuple(factors), dotted=tuple(dotted[:-1]))

    def implied_product(self, left: Node) -> bool:
        """Whether this is `2x`, `2(x + 1)` or `(a + b)(a - b)`, as papers print them."""
        if self.next.kind != "name" and self.next.text != "(":
            return False
        if self.next.text == "in" and self.tokens[self.at + 1].text == "(":
            return False
        if self.brackets[-1:] in (["list"], ["spaced"]) and self.gap(self.at):
            return False
        if self.last.kind == "name" or "\n" in self.text[self.last.end : self.next.start]:
            return False
        while left.kind == "negative":
            left = left.args[0]
        if left.kind == "reciprocal" or (left.kind == "power" and self.last.kind == "number"):
            raise self.fail("without a * or brackets, this product can be read in two ways", self.next)
        return True

    def signed(self) -> Node:
        start, negative = self.next.start, False
        while self.take("+", "-"):
            negative ^= self.last.text == "-"
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.fail(f"the nesting is deeper than the limit of {MAX_NESTING}", self.next, LimitError)
        base_start, node = self.next.start, self.atom()
        node = self.with_methods(node, base_start)
        if self.next.kind == "superscript":
            self.at += 1
            node = Node("power", (base_start, self.last.end), (node, self.number(self.last)))
        elif self.take("^"):
            dotted, exponent = (True,) * (self.text[self.last.start] in ".*"), self.signed()
            node = Node("power", (base_start, self.last.end), (node, exponent), dotted=dotted)
        self.depth -= 1
        return Node("negative", (start, self.last.end), (node,)) if negative else node

    def with_methods(self, node: Node, start: int) -> Node:
        """With a transpose, and with numpy's `.dot(b)`, which binds as tightly."""
        for _ in range(_MAX_METHODS):
            if self.take("'"):
                node = Node("transpose", (start, self.last.end), (node,))
            if not self.take(".dot"):
                return node
            if self.next.text != "(":
                break
            right = self.atom()
            node = Node("product", (start, self.last.end), (node, right), dotted=(False, False))
        raise self.fail("write this product with @", self.last)

    def atom(self) -> Node:
        token = self.next
        if self.take("("):
            if self.text[token.start] == "[" and (kind := self.bracket_kind()) != "[":
                return self.array(token, kind == "spaced")
            self.brackets.append(self.text[token.start])
            inner = self.sum()
            self.close(token)
            self.brackets.pop()
            if _REPEATED.match(self.text, token.start):
                self.doubtful = self.doubtful or token
            return inner
        if token.kind not in ("number", "fraction", "name"):
            found = "the end" if token.kind == "end" else shown(self.text[token.start : token.end])
            raise self.fail(f"expected a number, a name or a bracket, but found {found}", token)
        self.at += 1
        if token.kind == "fraction":
            return Node("number", (token.start, token.end), value=Fraction(token.text.replace("\u2044", "/")))
        if token.kind == "number":
            return self.number(self.with_decimal_comma(token))
        if self.ends_entry() or not self.take("("):
            return Node("name", (token.start, token.end), name=token.text)
        opening, listing = self.last, token.text not in (*OF_MATH, "ln", "abs", "sign")
        self.brackets.append("(")
        self.lists += listing
        is_shape = token.text in ("zeros", "ones") and self.is_tuple() and self.take("(")
        shape, args = self.last, [self.argument()]
        while self.take(","):
            args.append(self.argument())
        if is_shape:
            self.close(shape)
        self.lists -= listing
        self.brackets.pop()
        self.close(opening)
        return Node("call", (token.start, self.last.end), tuple(args), token.text)

    def is_tuple(self) -> bool:
        """Whether this is the shape of `np.zeros((3, 1))`."""
        return [token.text for token in self.tokens[self.at : self.at + 3 : 2]] == ["(", ","]

    def argument(self) -> Node:
        start = self.next.start
        absent = Node("name", (start, start))
        low = absent if self.next.text == ":" else self.sum()
        if not self.take(":"):
            return low
        high = absent if self.next.text in (",", ")") else self.sum()
        return Node("slice", (start, self.last.end), (low, high))

    def close(self, opening: Token) -> None:
        if self.next.kind == "end":
            raise self.fail("this bracket is never closed", opening)
        if not self.take(")"):
            raise self.unexpected()
        if self.text[self.last.start] != _CLOSING[self.text[opening.start]]:
            raise self.fail(f"this does not match the bracket at column {opening.start + 1}", self.last)

    def with_decimal_comma(self, whole: Token) -> Token:
        """Join `0,05` into one number, where the comma can mean nothing else."""
        if self.next.text != "," or self.lists:
            return whole
        tail = self.tokens[self.at + 1]
        written = self.text[whole.start : tail.end]
        if tail.kind != "number" or not _DECIMAL_COMMA.fullmatch(written):
            return whole
        joined = Token("number", f"{whole.text}.{tail.text}", whole.start, tail.end)
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", written):
            raise self.fail(f"{written} is ambiguous; write {joined.text} or {whole.text}{tail.text}", joined)
        if self.inside_chain:
            return whole
        self.at += 2
        return joined

    def number(self, token: Token) -> Node:
        try:
            return Node("number", (token.start, token.end), value=exact(token.text))
        except OverflowError as error:
            raise self.fail(str(error), token, LimitError) from None
