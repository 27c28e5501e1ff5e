"""Large problems: find one KKT point by Newton's method, then prove that it is the global minimum."""

from __future__ import annotations

from typing import TYPE_CHECKING

from kktgen.errors import LimitError

if TYPE_CHECKING:
    from kktgen.codegen.library import Library
    from kktgen.codegen.method import Choice
    from kktgen.problem import Problem

__all__ = ["generate"]

MAX_ENTRIES = 64
"""States and inputs of one step, or the variables of a static problem. Work grows with the cube of it."""
MAX_ROWS = 128
"""Constraints of one step other than bounds, a pair of limits counting once."""
MAX_STEP_OPERATIONS = 4000
"""In the model, cost and constraints of one step. Their derivatives must fit in flash."""


def generate(problem: Problem, choice: Choice, deadline: float | None = None) -> Library:
    from kktgen.codegen.newton.chain import chain_of
    from kktgen.codegen.newton.source import ChainSource
    from kktgen.codegen.newton.tuning import tuned
    from kktgen.offline.limits import Budget
    from kktgen.problem.expr import nodes

    chain = chain_of(problem)
    roots = [*chain.model, *(part.cost for part in chain.parts), *(row.expr for _, row in chain.rows)]
    step = " in one step" * bool(problem.stages)
    for count, limit, what, cure in (
        (len(chain.entries), MAX_ENTRIES, f"states and inputs{step}" if step else "variables", "Use fewer"),
        (len(chain.rows), MAX_ROWS, f"constraints other than bounds{step}", "Use fewer"),
        (
            len(nodes(roots)),
            MAX_STEP_OPERATIONS,
            f"operations{step}",
            "Simplify the model or its discretization",
        ),
    ):
        if count > limit:
            raise LimitError(
                f"{problem.name}: it has {count:,} {what}; the Newton method takes {limit:,}. {cure}"
            )
    source = ChainSource(chain, choice.tolerance)
    return source.library(tuned(source, Budget(deadline)))
