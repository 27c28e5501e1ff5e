"""The exact part of the generator: from a problem to the solved equations of each sub-variety."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from kktgen.codegen.algebraic.equations.faces import all_faces, firm_faces
from kktgen.codegen.algebraic.equations.program import Formulation, program_of
from kktgen.codegen.algebraic.equations.relations import Tower, towers
from kktgen.codegen.algebraic.equations.systems import CriticalSystem, critical_system
from kktgen.errors import LimitError
from kktgen.offline.limits import MAX_SECONDS, WORK_PER_SECOND, Budget, ReachError, TimeBudgetError
from kktgen.problem import Problem
from kktgen.problem.expr import nodes
from kktgen.progress import progress

# What the choice of routes then takes, for each sub-variety. Fitted to the examples, to a factor of two.
_SECONDS_PER_SYSTEM = 0.02
_SECONDS_PER_NODE = 0.00025
_SECONDS_PER_TERM = 0.001


@dataclass(frozen=True)
class Eliminated:
    program: Formulation
    firm: frozenset[int]
    """The equalities that are in every active set."""
    systems: list[tuple[CriticalSystem, list[Tower]]]
    seconds: float
    """Roughly what the whole generator takes."""


@contextmanager
def working_on(program: Formulation, active: frozenset[int], deadline: float | None) -> Iterator[None]:
    """Checks the deadline, and gives the error of any limit its place and its remedy."""
    try:
        if deadline is not None and time.monotonic() > deadline:
            raise TimeBudgetError("the time budget ran out")
        yield
    except LimitError as error:
        cause = f"with {program.describe(active)} active, {error}"
        if isinstance(error, TimeBudgetError):
            raise TimeBudgetError(f"{program.problem.name}: {cause}. Allow more time") from None
        raise ReachError.too_large(program.problem, cause) from None


_latest: list[Eliminated] = []
"""The choice of method does this work, and the generator then finds it here."""


def eliminated(problem: Problem, deadline: float | None, limit: int = MAX_SECONDS) -> Eliminated:
    """Raises ReachError as soon as it is clear that the generator would take more than `limit` seconds."""
    if _latest and _latest[0].program.problem is problem and _latest[0].seconds <= limit:
        return _latest[0]
    program, budget = program_of(problem), Budget(deadline)
    firm, faces = firm_faces(program)
    size = len(nodes([program.cost, *(row.expr for row in program.rows)]))
    systems, routes, seconds = [], 0.0, 0.0
    with progress("Eliminating") as advance:
        for face in all_faces(program, firm, faces):
            with working_on(program, face.active, deadline):
                if (system := critical_system(program, face, budget)) is not None:
                    if not (ways := towers(system)):
                        raise LimitError(
                            "the expression size is too large to solve for one unknown at a time"
                        )
                    systems.append((system, ways))
                    terms = sum(stage[0].size for tower in ways for stage in tower)
                    routes += _SECONDS_PER_SYSTEM + _SECONDS_PER_NODE * size + _SECONDS_PER_TERM * terms
            if (seconds := routes + budget.effort / WORK_PER_SECOND) > limit:
                cause = (
                    f"its first {len(systems):,} sub-varieties alone would take over {limit} s to generate"
                )
                raise ReachError.too_large(problem, cause, slow=True)
            advance(1)
    _latest[:] = [Eliminated(program, firm, systems, seconds)]
    return _latest[0]
