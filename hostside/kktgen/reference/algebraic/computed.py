"""A problem with calls on its parameters, solved as the polynomial one that is given their values."""

from __future__ import annotations

import numpy as np

from kktgen.problem.derived import with_computed_terms
from kktgen.problem.expr import evaluate
from kktgen.problem.model import Computed, Problem
from kktgen.reference.algebraic.branches import BranchedReference, polynomial_reference
from kktgen.reference.algebraic.solver import Reference
from kktgen.results import Floats, Solutions


class ComputedReference:
    def __init__(
        self, problem: Problem, computed: Computed, reference: Reference | BranchedReference
    ) -> None:
        self._names, self._terms, self._reference = (
            computed.written.parameter_names,
            computed.terms,
            reference,
        )
        self._ends = np.array([p.served for p in problem.parameters[len(self._names) :]], dtype=float).T

    @property
    def spent(self) -> float:
        return self._reference.spent

    @np.errstate(all="ignore")
    def solve_batch(self, points: Floats, gated: bool = True) -> Solutions:
        points = np.asarray(points, dtype=np.float64)
        terms = evaluate(self._terms, dict(zip(self._names, points.T, strict=True)), np.float64)
        held = np.clip(np.nan_to_num(np.column_stack(terms), nan=-np.inf), *self._ends)
        return self._reference.solve_batch(np.column_stack([points, held]), gated)


def algebraic_reference(problem: Problem) -> Reference | BranchedReference | ComputedReference:
    posed = with_computed_terms(problem)
    reference = polynomial_reference(posed)
    return ComputedReference(posed, posed.computed, reference) if posed.computed else reference
