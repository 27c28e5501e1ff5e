"""A draft of the solver, compiled for this computer, whose tuning can be changed between runs.

Its bits are the same on every computer, so trials with it give every user the same solver.
"""

from __future__ import annotations

import ctypes
import re
import threading
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from kktgen.codegen.emit.assembly import runtime
from kktgen.codegen.newton.source import KEPT, PATH_AT, ChainSource
from kktgen.codegen.newton.tables import INSIDE, Tuning
from kktgen.native import load_native
from kktgen.offline.limits import Budget
from kktgen.problem.limits import MAX_WORK
from kktgen.results import ANSWERED, Floats, Ints

ENTRIES = 160
"""The most starts in a table."""

_TUNED = re.compile(r"^static const (?=[\w ]+ kkt_(?:habit|row|tuning|start)_table\[)", re.MULTILINE)
_LOCK = threading.Lock()
"""All users of one compiled draft share its tables."""


@dataclass(frozen=True)
class Flights:
    """One line for each point."""

    status: Ints
    cost: Floats
    work: Floats
    paths: Floats

    @property
    def answered(self) -> NDArray[np.bool_]:
        return np.isin(self.status, ANSWERED)


class Pilot:
    def __init__(self, source: ChainSource, first: Tuning, budget: Budget) -> None:
        self.source, self._budget = source, budget
        self.spent = 0.0
        """All the work so far, in the solver's own count."""
        chain = source.chain
        self._shape = chain.steps + 1, len(chain.entries)
        self._width = len(chain.problem.parameters) + self._shape[0] * self._shape[1]
        table = np.zeros((ENTRIES, self._width), np.int8)
        library = source.library(replace(first, order=(INSIDE,), table=table), constant=False)
        draft = _TUNED.sub("KKT_EXPORT ", library.sources[f"{library.prefix}.c"])
        sources = {
            f"{library.prefix}.h": library.sources[f"{library.prefix}.h"],
            "kkt_draft.h": re.sub(r"(#define KKT_WORK) \d+", rf"\1 {MAX_WORK}", draft),
            "kkt_pilot.c": runtime("newton/kkt_pilot.c"),
        }
        self._native = load_native(sources, optimization="-O1")

    def _table(self, name: str, kind: type[np.generic], *shape: int) -> NDArray[np.generic]:
        size = np.dtype(kind).itemsize * int(np.prod(shape))
        return np.frombuffer(
            memoryview((ctypes.c_char * size).in_dll(self._native, f"kkt_{name}_table")), kind
        ).reshape(shape)

    def _set(self, tuning: Tuning) -> None:
        habits = tuning.habits
        self._table("habit", np.float32, len(habits.size), 5)[:] = tuning.by_entry
        if len(habits.slop):
            self._table("row", np.float32, len(habits.slop), 5)[:, 2:4] = np.transpose(
                [habits.slop, habits.weight]
            )
        words = np.concatenate([np.array(tuning.numbers, np.float32).view(np.int32), tuning.counts])
        self._table("tuning", np.int32, len(words))[:] = words
        if len(tuning.table):
            self._table("start", np.int8, *tuning.table.shape)[:] = tuning.table

    def fly(self, tuning: Tuning, points: Floats, guesses: Floats | None = None) -> Flights:
        """Solves each point. With guesses it starts from those, and from nothing else."""
        self._budget.spend()
        count, size = len(points), self._shape[0] * self._shape[1]
        memory = np.zeros((count, self.source.memory), np.float32)
        if guesses is not None:
            # A warm start moves on by a step, except for the inputs that are held.
            earlier = np.concatenate([guesses[:, :1], guesses[:, :-1]], axis=1)
            chain = self.source.chain
            kept = [
                j
                for j, given in enumerate(chain.inputs, chain.states)
                if given.held.symbols or chain.steps == 1
            ]
            earlier[:, :, kept] = guesses[:, :, kept]
            memory[:, :PATH_AT] = KEPT, 0, tuning.stiffness
            memory[:, PATH_AT : PATH_AT + size] = earlier.reshape(count, size)
            tuning = replace(tuning, order=())
        params = np.ascontiguousarray(points, np.float32)
        status, cost, work = np.zeros(count, np.intc), np.zeros(count, np.float32), np.zeros(count)
        with _LOCK:
            self._set(tuning)
            arrays = (ctypes.c_void_p(array.ctypes.data) for array in (params, memory, status, cost, work))
            self._native.kkt_pilot(ctypes.c_size_t(count), *arrays)
        self.spent += work.sum()
        paths = memory[:, PATH_AT : PATH_AT + size].astype(float).reshape(count, *self._shape)
        return Flights(status.astype(np.int64), cost.astype(float), work, paths)
