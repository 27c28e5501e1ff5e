"""The Python side of counter.c, which counts what the built-in emulator runs."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from ctypes import c_int, c_int64, c_uint32, c_uint64, c_void_p
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import unicorn
from unicorn import arm_const as arm
from unicorn.unicorn_py3.unicorn import uclib

from kktgen.deploy.board import MemoryRegion
from kktgen.deploy.cycles import REFILL
from kktgen.native import load_native

_STUDY = ctypes.CFUNCTYPE(c_int, c_uint32, c_uint32)
_PAUSE = ctypes.CFUNCTYPE(c_int)


class BlockCost(NamedTuple):
    """A straight run of code."""

    end: int
    instructions: int
    cycles: int


class CounterState(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("instructions", "cycles", "waits")),
        ("pause_at", c_int64),  # beyond so many instructions, `pause` is asked before each block
        ("refill", c_uint32),
        ("wait_states", c_uint32),  # 0 switches the model of the flash off
        ("epsr", c_uint32),
        ("origins", c_uint32 * 2),  # of the flash and the RAM
        ("sizes", c_uint32 * 2),
        ("blocks", c_void_p * 2),  # for each, the cost of the block at every even address
        ("studied", c_uint32 * len(BlockCost._fields)),
        ("study", _STUDY),
        ("pause", _PAUSE),
        ("write_register", c_void_p),
        ("own", c_int64 * 64),  # room for what the C alone uses
    )


@functools.cache
def _native() -> ctypes.CDLL:
    source = Path(__file__).with_suffix(".c")
    return load_native({source.name: source.read_text(encoding="utf-8")})


class BlockCounter:
    """Counts on through resets of the board."""

    def __init__(
        self,
        memories: tuple[MemoryRegion, MemoryRegion],
        study: Callable[[int, int], tuple[BlockCost, bool]],
        pause: Callable[[], bool],
    ) -> None:
        """`study` gives the cost of a block by its address and size, and whether to keep it or ask again.

        `pause` says whether the emulator has been stopped. Neither may raise.
        """
        self._memories, self._study = memories, study
        self.state = state = CounterState(refill=REFILL, epsr=arm.UC_ARM_REG_EPSR)
        self._callbacks = state.study, state.pause = _STUDY(self._ask), _PAUSE(pause)
        state.write_register = ctypes.cast(uclib.uc_reg_write, c_void_p)
        state.origins[:], state.sizes[:] = zip(*memories, strict=True)
        self._blocks = [np.zeros((size // 2 + 1, len(BlockCost._fields)), np.uint32) for _, size in memories]
        state.blocks[:] = [table.ctypes.data for table in self._blocks]

    def _ask(self, address: int, size: int) -> bool:
        self.state.studied[:], keep = self._study(address, size)
        return keep

    def attach(self, engine: Any, flash_reads: bool) -> None:
        """Unicorn's own `hook_add` takes only Python functions."""
        flash, native = self._memories[0], _native()
        hooks = [(unicorn.UC_HOOK_BLOCK, native.kkt_on_block, 1, 0)]
        if flash_reads:
            hooks.append((unicorn.UC_HOOK_MEM_READ, native.kkt_on_flash_read, flash.origin, sum(flash) - 1))
        for kind, function, first, last in hooks:
            handle, state = ctypes.byref(ctypes.c_size_t()), ctypes.byref(self.state)
            pointer, span = ctypes.cast(function, c_void_p), (c_uint64(first), c_uint64(last))
            if status := uclib.uc_hook_add(engine._uch, handle, kind, pointer, state, *span):
                raise unicorn.UcError(status)

    def model_flash(self, wait_states: int) -> None:
        """From empty caches on."""
        self.state.wait_states = wait_states
        _native().kkt_empty_caches(ctypes.byref(self.state))

    def forget(self, address: int | None = None) -> None:
        """Have one block studied again, or all."""
        for (origin, size), table in zip(self._memories, self._blocks, strict=True):
            if address is None:
                table.fill(0)
            elif 0 <= address - origin < size:
                table[(address - origin) // 2] = 0
