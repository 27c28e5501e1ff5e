"""The most that an instruction can wait for the flash, in the model of targets/emulator/counter.c.

Nothing is taken to be in a cache. Only the prefetch of the next line helps.
"""

from __future__ import annotations

from typing import NamedTuple

from capstone import arm_const as arm

from kktgen.deploy.cycles import Instruction, words_read

LINE_BYTES = 16
_HIDDEN = 3
"""A line takes four cycles at least to run, and the next is ready one cycle after its wait states."""


class FlashUse(NamedTuple):
    crossings: int = 0
    """From one line of code into the next."""
    jumps: int = 0
    reads: int = 0
    """Lines of data, from anywhere but the stack."""

    def after(self, instruction: Instruction, jumps: bool) -> FlashUse:
        crosses = instruction.address % LINE_BYTES + instruction.size >= LINE_BYTES
        base, words = words_read(instruction)
        lines = 0 if base == arm.ARM_REG_SP or not words else 1 + -(-4 * (words - 1) // LINE_BYTES)
        return FlashUse(self.crossings + crosses, self.jumps + jumps, self.reads + lines)

    def cycles(self, wait_states: int) -> int:
        """A jump may land at the end of a line, which then hides nothing of the next one's fetch."""
        hidden = min(_HIDDEN, wait_states)
        return (
            (wait_states - hidden) * self.crossings
            + (wait_states + hidden) * self.jumps
            + wait_states * self.reads
        )
