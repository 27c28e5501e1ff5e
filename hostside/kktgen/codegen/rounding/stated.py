"""The numbers that the C runtime defines, for the generator's models of it."""

from __future__ import annotations

import functools
import re

from kktgen.paths import FIRMWARE


@functools.cache
def stated(header: str, name: str) -> float:
    """The plain number that `#define KKT_<name>` gives in a file of firmware/solver/."""
    text = (FIRMWARE / "solver" / header).read_text(encoding="utf-8")
    (number,) = re.findall(rf"^#define KKT_{name} ([-\w.]+)", text, re.MULTILINE)
    return (float.fromhex if number.startswith("0x") else float)(number.removesuffix("f"))
