"""Convex quadratic and linear programs with constant matrices: a dual active-set method, with proofs."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kktgen.codegen.library import Library
    from kktgen.codegen.method import Choice
    from kktgen.problem import Problem

__all__ = ["generate"]


def generate(problem: Problem, choice: Choice, deadline: float | None = None) -> Library:
    from kktgen.codegen.quadratic.design import design_of
    from kktgen.codegen.quadratic.render import render

    return render(design_of(problem, choice.tolerance, deadline))
