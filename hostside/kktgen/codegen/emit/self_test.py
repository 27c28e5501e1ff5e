"""The optional header by which firmware checks that its compiler gives the solver's bits."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jinja2
import numpy as np

from kktgen.codegen.emit.assembly import TEMPLATES
from kktgen.codegen.emit.tables import TableRow
from kktgen.codegen.library import Library
from kktgen.results import Floats, Solution

_PRIME = 16777619
"""Odd, so that a change of any one word changes the digest."""


class KnownAnswer(NamedTuple):
    label: str
    point: Floats
    answer: Solution


def _bits(values: Floats | Sequence[float]) -> list[int]:
    return list(np.array(values, dtype=np.float32).view(np.uint32).tolist())


def _row(known: KnownAnswer) -> str:
    digest = int(known.answer.status)
    for word in _bits([known.answer.cost, *known.answer.variables]):
        digest = (digest * _PRIME + word) % 2**32
    entries = [f"0x{word:08x}u" for word in (*_bits(known.point), digest)]
    entries[0] = "{" + entries[0]
    entries[-1] += "}"
    return "    " + str(TableRow(f"{known.answer.status}{known.label}", entries)).replace("\n", "\n    ")


def add_self_test(library: Library, cold: Sequence[KnownAnswer], warm: Sequence[KnownAnswer]) -> Library:
    """The `warm` answers came one after another from a clear memory. The solver's sources do not change."""
    source = (TEMPLATES / "self_test.h.j2").read_text(encoding="utf-8")
    template = jinja2.Template(
        source, undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    text = template.render(
        prefix=library.prefix,
        upper=library.prefix.upper(),
        cases=[_row(known) for known in (*cold, *warm)],
        warm_from=len(cold) if warm else None,
        prime=_PRIME,
    )
    return dataclasses.replace(
        library, files={**library.files, f"include/{library.prefix}_self_test.h": text}
    )
