"""What trials choose for a solver, and the tables that hold it: see kkt_shapes.h."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from kktgen.codegen.emit.literals import inward, single
from kktgen.codegen.emit.tables import ConstTable, TableRow, braced, floats
from kktgen.codegen.newton.chain import Chain
from kktgen.codegen.newton.habits import Habits
from kktgen.problem.limits import MAX_WORK

HOLD, COAST, INSIDE, NEAREST = range(4)
"""The kinds of guess."""
GUESSES, PROOFS = 10, 4
"""The most that one solve tries."""

_KINDS = ("KKT_HOLD", "KKT_COAST", "KKT_INSIDE", "KKT_NEAREST", "-1")


@dataclass(frozen=True)
class Tuning:
    """The fields of kkt_tuning, and the table of starts."""

    habits: Habits
    near: float
    stiffness: float = 8.0
    cautions: tuple[float, ...] = (1.0,)
    starts: int = 1
    order: tuple[int, ...] = (HOLD, COAST)
    table: NDArray[np.int8] = field(default_factory=lambda: np.zeros((0, 0), np.int8))
    work: int = MAX_WORK

    @property
    def by_entry(self) -> list[tuple[float, ...]]:
        own = self.habits
        return list(zip(own.size, own.curvature, own.rest, own.unit, own.balance, strict=True))

    @property
    def numbers(self) -> list[float]:
        return [
            self.habits.typical,
            self.habits.noise,
            self.stiffness,
            self.near,
            *(*self.cautions, *[0.0] * PROOFS)[:PROOFS],
        ]

    @property
    def counts(self) -> list[int]:
        return [self.starts, len(self.table), *(*self.order, *[-1] * GUESSES)[:GUESSES]]


def _rows(labels: Iterable[str], entries: Iterable[Iterable[object]]) -> list[TableRow]:
    return [TableRow(label, [braced(entry)]) for label, entry in zip(labels, entries, strict=True)]


def _row_tables(chain: Chain, habits: Habits) -> list[ConstTable]:
    names, limits, steps = [row.name for _, row in chain.rows], [], []
    words = (chain.steps + 31) // 32
    for (_, row), slop, weight in zip(chain.rows, habits.slop, habits.weight, strict=True):
        low, high = inward(row.low, up=True), inward(row.high, up=False)
        if row.low is not None and high - low < 4 * slop:
            low = high = single(row.low)
        limits.append([*floats([low, high, slop, weight]), int(chain.is_affine(row.expr))])
        bits = sum(1 << k for k in row.steps)
        steps.append([f"{bits >> 32 * word & 0xFFFFFFFF:#x}u" for word in range(words)])
    imposed = "For each row, a bit for each step at which it is imposed and an input can change it."
    return [
        ConstTable(
            "row", "kkt_row", "For each row.", _rows(names, limits), blank="{0.0f, 0.0f, 0.0f, 0.0f, 0}"
        ),
        ConstTable("steps", "uint32_t", imposed, _rows(names, steps), f"[{words}]", "{0u}"),
    ]


def tables_of(chain: Chain, tuning: Tuning, scheduled: Sequence[str]) -> list[ConstTable]:
    numbers, counts = floats(tuning.numbers), tuning.counts
    chosen = [*numbers[:4], braced(numbers[4:]), *counts[:2], braced(_KINDS[kind] for kind in counts[2:])]
    entries = (f"z[{i}]: {name}" for i, name in enumerate(chain.names))
    places = [str(k * len(chain.entries) + j) for k, j in chain.places]
    starts = [
        TableRow(f"start {n}", [f"{{{start[0]}", *map(str, start[1:-1]), f"{start[-1]}}}"])
        for n, start in enumerate(tuning.table)
    ]
    tables = [
        ConstTable(
            "habit", "kkt_habit", "For each entry of z.", _rows(entries, map(floats, tuning.by_entry))
        ),
        *_row_tables(chain, tuning.habits),
        ConstTable(
            "place", "uint16_t", "Each variable's step times KKT_Z, plus its entry.", [TableRow("", places)]
        ),
        ConstTable("tuning", "kkt_tuning", "What trials chose.", _rows([""], [chosen])),
        ConstTable(
            "start",
            "signed char",
            "Optima to start from. Each has its parameters, from -127 to 127 over their ranges, then z at "
            "each step, in its habit's units.",
            starts,
            "[KKT_PARAMETERS + (KKT_STEPS + 1) * KKT_Z]",
            "{0}",
        ),
    ]
    if scheduled:
        steps = range(chain.steps + 1)
        values = (floats(chain.schedule[name][k].value for name in scheduled) for k in steps)
        meaning = f"At each step: {', '.join(name.lstrip('#') for name in scheduled)}."
        rows = _rows((f"step {k}" for k in steps), values)
        tables.append(ConstTable("schedule", "float", meaning, rows, f"[{len(scheduled)}]"))
    return tables
