"""Answers in float64, which share no numerics with the C: what every target is held against."""

from __future__ import annotations

from typing import TYPE_CHECKING

from kktgen.reference.algebraic.branches import BranchedReference
from kktgen.reference.algebraic.computed import ComputedReference, algebraic_reference
from kktgen.reference.algebraic.solver import Reference
from kktgen.reference.algebraic.special import special_points
from kktgen.reference.screened import ScreenedReference

if TYPE_CHECKING:
    from kktgen.problem import Problem

__all__ = ["Reference", "ScreenedReference", "reference_for", "special_points"]


def reference_for(
    problem: Problem, engine: str, patient: bool = True
) -> Reference | BranchedReference | ComputedReference | ScreenedReference:
    """The reference for a problem that this engine generates. No other's libraries are imported.

    Only a `patient` one spends seconds on a point to go through every sequence of listed values.
    """
    if engine == "algebraic":
        return algebraic_reference(problem)
    if engine == "listed":
        from kktgen.reference.listed import ListedReference

        return ListedReference(problem, patient)
    if engine == "quadratic":
        from kktgen.reference.numerical.quadratic import QuadraticReference

        return QuadraticReference(problem)
    from kktgen.reference.numerical.multistart import MultistartReference

    return MultistartReference(problem)
