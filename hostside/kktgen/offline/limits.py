"""The stated limits of the offline algorithm, and the budget that enforces them."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any

from kktgen.errors import LimitError
from kktgen.problem.model import Problem

MAX_VARIABLES = 12
MAX_DEGREE = 1000
"""In variables and parameters together. It grows geometrically along a horizon."""
MAX_OPERATIONS = 50_000
"""In the whole problem, written out over its horizon."""
MAX_ACTIVE_SETS = 4000
"""Each is visited offline, and each non-empty one may be visited by a solve."""
MAX_SOLUTIONS = 24
"""Of one sub-variety. The roots of a higher degree are out of reach of single precision."""
MAX_TERMS = 300_000
"""Of one polynomial at any stage. At a few hundred bytes a term, this keeps a basis within 1 GB."""
MAX_DIGITS = 1_000_000
"""In the coefficients of the expanded gradient and constraints, whose length the count of work leaves out."""
MAX_PRODUCT = 300_000_000
"""Pairs of terms in one multiplication: some seconds, during which nothing can interrupt it."""
MAX_SECONDS = 300
"""For the analysis on one core, and as much for the generator, as forecast."""

# Work is counted in operations on terms and not timed, so that every machine reaches the same verdict.
WORK_PER_SECOND = 25_000_000
CALL_WORK = 500
"""What one call into FLINT costs, whatever its size."""
FORECAST_WORK = 400_000_000
"""For all the bases modulo the prime, whose operations are several times quicker."""
BITS_PER_WORK = 256
"""A product of two terms counts once more in the effort for so many bits in their coefficients."""
ELIMINANT_EFFORT = 400_000_000
"""For one eliminant. One that takes more would be far too long for a microcontroller."""
SET_WORK = 40_000_000
"""For one sub-variety. Matrices that take more would be too long to evaluate accurately."""


def smaller(problem: Problem, *others: str) -> str:
    """The advice of a refusal. It names only what this problem can change."""
    ways = []
    if (control := problem.control) and control.horizon > 1:
        ways.append("shorten the horizon")
        if f"{control.inputs[0]}_1" in problem.variables:
            ways.append("set a shorter control_horizon")
    ways += others or [
        "lower the degree of the model or the cost",
        *["turn parameters into constants"] * bool(problem.parameters),
    ]
    text = ", ".join(ways[:-1]) + ", or " * (len(ways) > 1) + ways[-1]
    return text[0].upper() + text[1:]


class ReachError(LimitError):
    """A problem that the algebra cannot take, though another method may."""

    def __init__(self, message: str, cause: str | None = None, slow: bool = False) -> None:
        super().__init__(message)
        self.cause = cause or message
        """Without the problem's name and the advice."""
        self.slow = slow
        """The problem is small, and time is all that the algebra lacks."""

    @staticmethod
    def too_large(problem: Problem, cause: str, *ways: str, slow: bool = False) -> ReachError:
        return ReachError(f"{problem.name} is too large: {cause}. {smaller(problem, *ways)}", cause, slow)


class TimeBudgetError(LimitError):
    """The time that the caller allowed has run out."""


class SizeError(ReachError):
    """An expression has outgrown the limits."""


def _bits(polynomial: Any) -> int:
    """The length of a coefficient, as judged by one of them. Residues count as short."""
    middle = polynomial.coefficient(len(polynomial) // 2)
    return int(middle.height_bits()) if hasattr(middle, "height_bits") else 0


@dataclass
class Budget:
    """Long computations report their work here, and are stopped by its exceptions."""

    deadline: float | None = None
    """On the clock of `time.monotonic`."""
    work: float = math.inf
    """What is left, in operations on terms."""
    most_effort: float = math.inf
    effort: float = 0
    """What was spent, with long coefficients weighed in. This follows the time."""

    def spend(self, terms: int = 0, bits: int = 0) -> None:
        self.work -= terms + CALL_WORK
        self.effort += terms * (1 + bits // BITS_PER_WORK) + CALL_WORK
        if self.work < 0 or self.effort > self.most_effort:
            raise SizeError("the expression size passes the limit on the work for Groebner bases")
        if self.deadline is not None and time.monotonic() > self.deadline:
            raise TimeBudgetError("the time budget ran out")

    def times(self, left: Any, right: Any) -> Any:
        """The product of two polynomials."""
        pairs = len(left) * len(right)
        if pairs <= MAX_PRODUCT:
            self.spend(pairs, _bits(left) + _bits(right) if pairs > CALL_WORK else 0)
            if len(product := left * right) <= MAX_TERMS:
                return product
        raise SizeError(f"the expression size passes the limit of {MAX_TERMS:,} terms")
