"""The float64 reference as a target."""

from __future__ import annotations

from kktgen.codegen.method import choose
from kktgen.problem.model import Problem
from kktgen.reference import reference_for
from kktgen.results import Floats, Solutions
from kktgen.targets.base import Target, TargetInfo
from kktgen.targets.points import checked_points


class ReferenceTarget(Target):
    def __init__(self, problem: Problem) -> None:
        self.info = TargetInfo("reference")
        self._parameters = len(problem.parameters)
        self._reference = reference_for(problem, choose(problem).engine)

    def solve_batch(self, points: Floats) -> Solutions:
        return self._reference.solve_batch(checked_points(points, self._parameters))
