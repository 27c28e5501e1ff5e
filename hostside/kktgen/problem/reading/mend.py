"""TOML as people type and paste it: mend what can mean one thing only, and explain the rest.

Only text that is no valid TOML comes here, and every line keeps its number.
"""

from __future__ import annotations

import re
from collections.abc import Collection

from kktgen.errors import InputError
from kktgen.problem.reading.source import excerpt
from kktgen.problem.reading.tokens import MINUS_SIGNS

_DOUBLE, _SINGLE = "\u201c\u201d\u201e", "\u2018\u2019\u201a"
_PIECE = re.compile(
    rf"""(?P<kept>\"\"\"(?:[^\\]|\\.)*?\"{{3,5}}|'''.*?'{{3,5}}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')
    |(?P<comment>[#%][^\n]*)
    |(?P<curly>["{_DOUBLE}][^"{_DOUBLE}\n]*["{_DOUBLE}]|[{_SINGLE}][^{_SINGLE}\n]*[{_SINGLE}])
    |(?P<invisible>```\w*|[\u200b-\u200f\u2060\ufeff\x1a]|;(?=[ \t]*(?:[#%\n]|\Z)))
    |(?P<space>[^\S\n])
    |(?P<word>[\w.+\-{MINUS_SIGNS}\u0300-\u036f]+)
    |.""",
    re.VERBOSE | re.DOTALL,
)
_NUMBER = re.compile(r"([-+]?)(?=\.?\d)0*(\d*)(\.\d*)?([eE][-+]?\d+)?", re.ASCII)
_DECIMAL_COMMA = re.compile(rf"([-+{MINUS_SIGNS}]?\d+),(\d+(?:[eE][-+]?\d+)?)(?=[ \t]*;?[ \t]*(?:[#%\n]|\Z))")
_KEY_END = re.compile(r"[^\S\n]*=")
_POSITION = re.compile(r"(.*) \(at (?:line (\d+), column (\d+)|end of document)\)", re.DOTALL)
_OF_A_STATE = [
    re.compile(form.replace("NAME", r"([^\W\d]\w*?)"))
    for form in (
        "NAME(?:['\u2019\u2032+]|[(\\[][ktn]\\+1[)\\]]|_?(?:dot|next|new|plus|prime))",
        r"d\(?NAME\)?[/_]?dt",
        r"(?:next|der|dot|diff|d/dt)[(_]?NAME\)?",
        "d_?NAME",
    )
]
"""Ways to write a state's derivative or its next value."""


def own_name_advice(key: str, states: Collection[str] | None = None) -> str | None:
    """The cure for a key such as `dv/dt` or `v_dot`, of one of `states` if they are known."""
    for form in _OF_A_STATE:
        if (match := form.fullmatch(key[:200].replace(" ", ""))) and (states is None or match[1] in states):
            return f'under [derivatives] or [next], the key is the state\'s own name: {match[1]} = "..."'
    return None


def mended(text: str, origin: str) -> str:
    """With plain quotes, spaces, comments and numbers, and keys such as Greek letters in quotes."""
    pieces, at, depth, last = list[str](), 0, 0, ""
    while match := _PIECE.match(text, at):
        piece = match[0]
        if match.lastgroup == "comment":
            # After a number, % may as well be a percentage.
            is_comment = piece[0] == "#" or not last[-1:].isdigit() or _is_remark(pieces[-1], piece)
            piece = "" if is_comment else piece
        elif match.lastgroup == "curly":
            piece = f'"{piece[1:-1]}"'
        elif match.lastgroup in ("space", "invisible"):
            piece = " " * (match.lastgroup == "space")
        elif match.lastgroup == "word":
            if last == "=" and not depth and (number := _DECIMAL_COMMA.match(text, at)):
                match, piece = number, _with_point(number, origin)
            is_key = last != "=" and _KEY_END.match(text, match.end())
            piece = _key(piece) if is_key else _number(piece)
        depth += (piece in ("[", "{")) - (piece in ("]", "}"))
        last = piece if piece.strip(" ") else last
        pieces.append(piece)
        at = match.end()
    return "".join(pieces)


def _is_remark(before: str, comment: str) -> bool:
    return before in (" ", "") and bool(re.match(r"%+\s*[^\s#\],]", comment))


def _key(word: str) -> str:
    return word if word.isascii() else ".".join(f'"{part}"' for part in word.split("."))


def _number(word: str) -> str:
    if not (match := _NUMBER.fullmatch(re.sub(f"[{MINUS_SIGNS}]", "-", word))):
        return word
    sign, whole, decimals, exponent = match.groups("")
    return f"{sign}{whole or 0}{'.0' if decimals == '.' else decimals}{exponent}"


def _with_point(number: re.Match[str], origin: str) -> str:
    whole, decimals = number.groups()
    if re.fullmatch(r"\D?[1-9]\d{0,2},\d{3}", number[0]):
        line = number.string.count("\n", 0, number.start()) + 1
        raise InputError(
            f"{origin}:{line}: {number[0]} is ambiguous; write {whole}.{decimals} or {whole}{decimals}"
        )
    return f"{whole}.{decimals}"


def advice(message: str, text: str, origin: str) -> str:
    """A message of `tomllib`, with the line that it is about and the likely cure."""
    if not (match := _POSITION.fullmatch(message)):
        return f"{origin}: {message}"
    lines = text.rstrip().split("\n")
    number = min(int(match[2] or len(lines)), len(lines))
    line, cause = lines[number - 1], match[1][0].lower() + match[1][1:]
    column = min(int(match[3] or len(line) + 1) - 1, len(line))
    key, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    if "overwrite" in cause or "twice" in cause:
        cause = "this key or table is given twice"
    elif equals and re.search("['\u2019\u2032+(\\[/]", key) and (cure := own_name_advice(key)):
        cause = cure
    elif re.match(r";\s*\w+\s*=", line[column:]):
        cause = "give each key a line of its own"
    elif not match[2]:
        cause = "the file ends early: a value, a closing quote or a closing bracket is missing"
    elif "illegal character '\\n'" in cause:
        cause = 'the closing quote is missing; put an expression of several lines between """ and """'
    elif "unclosed array" in cause and re.search(r"\d;? +-?\.?\d.*;|;.*]", value):
        cause = 'a matrix as MATLAB writes it goes in quotes, as in A = "[0 1; -2 -3]"'
    elif "unclosed array" in cause:
        cause = "a comma or ] is missing; in a list, put commas between entries and quotes round expressions"
    elif "\\" in line:
        cause += "; within double quotes, write / or \\\\ for a backslash"
    elif equals and value and value[0] not in "\"'[{":
        cause += '; anything but a plain number goes in quotes, as in h = "1/20"'
    elif equals and value.startswith("[") and "invalid value" in cause:
        cause += '; in a list, names and expressions go in quotes, as in ["u", "2*pi"]'
    elif not equals and "expected '='" in cause:
        cause = "expected key = value; begin a title or a remark with #"
    named = f" {key}:" if equals and key.isidentifier() else ""
    return f"{origin}:{number}:{named} {cause}{excerpt(line, (column, column + 1))}"
