"""The float32 routines for `sin`, `exp` and the rest: their C, their errors and their work."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable

from kktgen.paths import FIRMWARE

INSTRUCTIONS = {
    "sin": (50, 200),
    "cos": (50, 200),
    "sincos": (70, 0),
    "tan": (65, 280),
    "exp": (45, 160),
    "log": (42, 150),
    "sqrt": (5, 70),
    "tanh": (70, 210),
    "atan": (45, 160),
    "recip": (7, 80),
    "abs": (1, 50),
    "sign": (10, 70),
    "floor": (16, 90),
    "ceil": (18, 95),
    "min": (4, 90),
    "max": (4, 85),
    "hypot": (30, 150),
    "atan2": (75, 280),
    "asin": (90, 270),
    "acos": (90, 270),
}
"""About the most that a Cortex-M4F takes for `kkt_NAME` and for `kkt_NAME_ball`."""

_FILES = ("kkt_functions.h", "kkt_parameter_functions.h")
_WORD = re.compile(r"\b(?:kkt|KKT)_\w+")
_DEFINITION = re.compile(r"^(?:#define |KKT_(?:INLINE|OUTLINE) \w+ )(\w+)", re.MULTILINE)
_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)


@functools.cache
def _paragraphs() -> list[str]:
    """The heading, then the definitions, each after those that it uses. A blank line parts them."""
    texts = ((FIRMWARE / "solver" / name).read_text(encoding="utf-8") for name in _FILES)
    return [paragraph for text in texts for paragraph in text.strip().split("\n\n")]


def routines_for(code: str) -> str:
    """The definitions that some C code uses, with those that they use. They go after `kkt_base.h`."""
    heading, *paragraphs = _paragraphs()
    wanted, kept = set(_WORD.findall(_COMMENT.sub("", code))), []
    for paragraph in reversed(paragraphs):
        if wanted.intersection(_DEFINITION.findall(paragraph)):
            wanted.update(_WORD.findall(_COMMENT.sub("", paragraph)))
            kept.append(paragraph)
    return "\n\n".join([heading, *reversed(kept)]) if kept else ""


def routines(names: Iterable[str]) -> str:
    """The C of routines such as `sin`, `sin_ball` and `sincos`."""
    return routines_for(" ".join(f"kkt_{name}" for name in names))


@functools.cache
def relative_error(name: str) -> float:
    """What `kkt_NAME` is off by at most, as a share of its value. KKT_UNDERFLOW comes on top."""
    if name not in INSTRUCTIONS:
        raise KeyError(name)
    macro = f"KKT_{name.replace('sincos', 'sin').upper()}_ERROR"
    stated = re.search(rf"#define {macro} \(([\d.]+)f \* KKT_ROUNDOFF\)", "\n".join(_paragraphs()))
    return float(stated[1]) * 2.0**-24 if stated else 0.0
