"""Split an expression into tokens, whether it was typed, or pasted from a paper, MATLAB or Python."""

from __future__ import annotations

import re
import unicodedata
from typing import Literal, NamedTuple

from kktgen.errors import LimitError
from kktgen.problem.limits import MAX_EXPRESSION_LENGTH
from kktgen.problem.reading.source import Place, shown

MINUS_SIGNS = "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"
COMPARISONS = ("<=", ">=", "==")

_SUPERSCRIPTS = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
_SPELLINGS = {
    "^": ["^", "**", ".^", "\u02c6"],
    "*": ["*", ".*", "@", *"\u00b7\u00d7\u22c5\u2219\u2217\u2022"],
    "/": ["/", "./", *"\u00f7\u2215\u2044"],
    "+": ["+", ".+", "\uff0b"],
    "-": ["-", ".-", *MINUS_SIGNS],
    "(": ["(", "[", "{", "\uff08"],
    ")": [")", "]", "}", "\uff09"],
    ",": [","],
    ";": [";"],
    ":": [":"],
    ".dot": [".dot"],
    "'": ["'", ".'", ".T", "\u2019", "\u2032"],
    # A minimum is attained only on a closed set, so a strict inequality stands for its closure.
    "<=": ["<=", "<", "=<", ".<=", *"\u2264\u2266\u2a7d"],
    ">=": [">=", ">", "=>", ".>=", *"\u2265\u2267\u2a7e"],
    "==": ["==", "="],
}
_OPERATORS = {spelling: operator for operator, spellings in _SPELLINGS.items() for spelling in spellings}
_WORDS = {"\u221e": "inf", "\u2208": "in"}
_MODULES = "np|numpy|jnp|math|ca|cs|casadi|sp|sympy|scipy|sparse|linalg|cp|cvxpy|m"
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_EXPONENT = rf"(?:[eE][-+{MINUS_SIGNS}]?[0-9]+)?"
_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b-\u200f\u2060\ufeff]+|\.\.\.[ \t]*\n|;\s*\Z)
    |(?P<module>(?:{_MODULES})\.(?=[a-z])(?!dot\([^,()]*\))|(?:std|CppAD|casadi)::)
    |(?P<number>(?:{_DIGITS}(?:\.(?![*/^]|\.\.)(?:{_DIGITS})?)?|\.{_DIGITS}){_EXPONENT})
    |(?P<superscript>[\u207a\u207b]?[{_SUPERSCRIPTS}]+)
    |(?P<fraction>[\u00bc-\u00be\u2150-\u215e])
    |(?P<name>[^\W\d{_SUPERSCRIPTS}\u02c6](?:[^\W{_SUPERSCRIPTS}\u02c6]|[\u0300-\u036f])*|[\u221e\u2208])
    |(?P<operator>{"|".join(map(re.escape, sorted(_OPERATORS, key=len, reverse=True)))})""",
    re.VERBOSE,
)
_HINTS = {
    "!\u2260~": "'not equal' has no minimum to find; use <=, >= or ==",
    "|": "write |x| <= 1 as abs(x) <= 1; in a cost, square it. The length of a vector is norm(x)",
    ".": "write a list out in full, and a method as a function: sum(x) for x.sum()",
    "&": "give each constraint a string of its own",
    "%": "write a percentage as a fraction, and keep comments outside the quotes",
    "\\": "write A\\b as inv(A)*b, and LaTeX as plain text",
    "\u221a": "write a root as sqrt(...)",
    "\u00b0": "write an angle in radians, such as 30*pi/180",
}


class Token(NamedTuple):
    kind: Literal["number", "superscript", "fraction", "name", "operator", "end"]
    text: str
    """In its plain spelling."""
    start: int
    end: int


def plain(text: str) -> str:
    """One spelling for characters that look alike: subscript digits, the two mus, italic letters."""
    return re.sub(f"[{MINUS_SIGNS}]", "-", unicodedata.normalize("NFKC", text))


def tokenize(text: str, place: Place) -> list[Token]:
    """The tokens of `text`, with an `end` token last."""
    if len(text) > MAX_EXPRESSION_LENGTH:
        message = f"the expression has {len(text):,} characters; the limit is {MAX_EXPRESSION_LENGTH:,}"
        raise place.error(message, kind=LimitError)
    tokens, at = [], 0
    while at < len(text):
        match = _TOKEN.match(text, at)
        if match is None:
            hint = next((f": {hint}" for marks, hint in _HINTS.items() if text[at] in marks), "")
            raise place.error(f"unexpected character {shown(text[at])}{hint}", text, (at, at + 1))
        if match.lastgroup not in ("space", "module"):
            word = (
                _OPERATORS[match[0]]
                if match.lastgroup == "operator"
                else _WORDS.get(match[0]) or plain(match[0])
            )
            tokens.append(Token(match.lastgroup, word, at, match.end()))  # type: ignore[arg-type]
        at = match.end()
    return [*tokens, Token("end", "", len(text), len(text) + 1)]
