"""The user's names as C identifiers, and the user's text inside C comments."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

_HEADERS = frozenset(
    [
        "arduino",
        "assert",
        "complex",
        "ctype",
        "errno",
        "features",
        "fenv",
        "float",
        "inttypes",
        "limits",
        "locale",
        "math",
        "memory",
        "setjmp",
        "signal",
        "stdarg",
        "stdbool",
        "stddef",
        "stdint",
        "stdio",
        "stdlib",
        "string",
        "strings",
        "time",
        "unistd",
        "wchar",
    ]
)
"""A header of one of these names would hide the system's own."""


def prefix_of(name: str) -> str:
    """The problem's name, unless C reserves it or the firmware's own files begin with it."""
    reserved = name.lower() in _HEADERS or name.startswith("_") or re.match(r"kkt(_|$)", name.lower())
    return "problem_" + name.lstrip("_") if reserved else name


def index_names(stem: str, names: Iterable[str]) -> list[str]:
    """Distinct identifiers that keep the user's letter case. Other letters are spelled out."""
    taken: list[str] = []
    for name in names:
        spelled = "".join(c if c.isascii() else _spelled(c) for c in unicodedata.normalize("NFKD", name))
        word = re.sub(r"_+", "_", f"{stem}_{re.sub(r'[^A-Za-z0-9]', '_', spelled)}")
        unique, copy = word, 1
        while unique in taken:
            copy += 1
            unique = f"{word.rstrip('_')}_{copy}"
        taken.append(unique)
    return taken


def _spelled(letter: str) -> str:
    if unicodedata.combining(letter):
        return ""
    words = unicodedata.name(letter, "").split()
    if words[:1] == ["GREEK"]:
        word = words[-1].replace("LAMDA", "LAMBDA")
        return word.capitalize() if letter.isupper() else word.lower()
    return f"u{ord(letter):04x}"


def in_comment(text: str) -> str:
    """ASCII that can neither end a comment, nor start one, nor form a trigraph."""
    plain = "".join(c if " " <= c <= "~" else _spelled(c) for c in text)
    return plain.replace("*/", "* /").replace("/*", "/ *").replace("??", "? ?").replace("\\", "/ ")
