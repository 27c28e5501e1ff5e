"""Inputs from earlier steps: what they are called in an expression, and as a parameter."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from kktgen.problem.limits import MAX_BACK


class Earlier(NamedTuple):
    """The move of an input some steps back. With none, it is the input itself."""

    input: str
    back: int

    @property
    def word(self) -> str:
        return {0: self.input, 1: f"prev({self.input})"}.get(self.back, f"prev({self.input}, {self.back})")

    @property
    def parameter(self) -> str:
        """The one that holds it at step 0."""
        return f"{self.input}_prev{self.back if self.back > 1 else ''}"

    @property
    def source(self) -> str:
        """The word whose value it takes over at the next step."""
        return Earlier(self.input, self.back - 1).word


def every_earlier(inputs: Sequence[str]) -> list[Earlier]:
    return [Earlier(u, back) for u in inputs for back in range(1, MAX_BACK + 1)]


def remembered(inputs: Sequence[str], used: Collection[str]) -> list[Earlier]:
    """The earlier moves among `used`, and all that lie between those and the present."""
    deepest = {move.input: move.back for move in every_earlier(inputs) if move.word in used}
    return [Earlier(u, back) for u, depth in deepest.items() for back in range(1, depth + 1)]
