"""Convex quadratic and linear programs with constant matrices: a dual active-set method, with proofs."""

from __future__ import annotations

from typing import TYPE_CHECKING

from kktgen.codegen.quadratic.squares import squares_of

if TYPE_CHECKING:
    from kktgen.codegen.library import Library
    from kktgen.codegen.method import Choice
    from kktgen.problem import Problem

__all__ = ["generate", "suits"]


def suits(problem: Problem) -> bool:
    """Whether the Hessian is constant and positive semidefinite, and each constraint's gradient constant."""
    return not problem.listed and squares_of(problem) is not None


def generate(problem: Problem, choice: Choice, deadline: float | None = None) -> Library:
    from kktgen.codegen.quadratic.design import design_of
    from kktgen.codegen.quadratic.render import render

    return render(design_of(problem, choice.tolerance, deadline))
