"""How long a check may take."""

from __future__ import annotations

import math
import time
from typing import Protocol


class Spender(Protocol):
    @property
    def spent(self) -> float:
        """Seconds so far, counted and not timed."""


class Allowance:
    """Counted `seconds` give the same points on every machine. A `deadline` is on `time.monotonic`."""

    def __init__(self, spender: Spender, seconds: float = math.inf, deadline: float | None = None) -> None:
        self._spender, self._seconds, self._until = spender, seconds, spender.spent + seconds
        self._started, self._deadline = time.monotonic(), math.inf if deadline is None else deadline

    @property
    def left(self) -> float:
        return min(self._until - self._spender.spent, self._deadline - time.monotonic())

    @property
    def is_open_ended(self) -> bool:
        return self.left == math.inf

    def part(self, share: float) -> Allowance:
        """A share of the whole, from now on."""
        deadline = min(self._deadline, time.monotonic() + share * (self._deadline - self._started))
        return Allowance(self._spender, share * self._seconds, deadline)
