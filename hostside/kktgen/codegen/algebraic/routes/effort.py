"""The one model of what a quick route takes, in about the instructions of a Cortex-M4F."""

from __future__ import annotations

from collections.abc import Container, Iterable

from kktgen.codegen.rounding.operations import Op, ordered

LINEAR_WORK = 60
"""Of kkt_linear_root, which its caller pays for."""
QUADRATIC_WORK = 54
"""What the caller of kkt_quadratic_roots pays. The other root finders pay for all that they do."""
CANDIDATE_WORK = 300
"""Of judging one point."""
POLISH_WORK = 900
REFINEMENT_WORK = 20_000


def code_work(roots: Iterable[Op], done: Container[Op] = ()) -> int:
    """One for each operation, and one for each number or input that it loads."""
    return len(ordered(roots, done))


def finder_work(degree: int, rising: bool = False) -> int:
    return LINEAR_WORK if degree == 1 else 100 + 25 * degree if rising else 200 + 70 * degree**2


def usual_roots(degree: int, rising: bool = False) -> float:
    """About half of the roots are real."""
    return 1 if rising else min(degree, 1 + degree / 2)
