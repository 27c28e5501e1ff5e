"""An interval Newton step on the equations as written, by Cramer's rule.

Every solution in a ball X around x lies in x - F'(X)^-1 F(x). So each unknown's step is the root of a
straight line, and both the quick and the careful routes can take it.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

from kktgen.codegen.algebraic.equations.program import VANISHING, Formulation
from kktgen.codegen.algebraic.equations.systems import CriticalSystem, determinant
from kktgen.offline.rings import names_in
from kktgen.problem.expr import Expr, derivatives, substitute

_MOST_UNKNOWNS = 3


def newton_steps(
    program: Formulation, system: CriticalSystem, centre: Mapping[str, Expr], ball: Mapping[str, Expr]
) -> Iterator[list[tuple[Expr, Expr]]]:
    """For each square part of the equations, and in it each unknown: the line's constant and its slope."""
    unknowns = system.unknowns
    if not 0 < len(unknowns) <= _MOST_UNKNOWNS or any(
        VANISHING in names_in(t.poly) for t in system.equations
    ):
        return
    for square in itertools.combinations(
        [term.written(program.ring) for term in system.equations], len(unknowns)
    ):
        residuals = substitute(square, centre)
        columns = [substitute(derivatives(square, name), ball) for name in unknowns]
        slope = determinant(columns)
        yield [
            (determinant([*columns[:i], residuals, *columns[i + 1 :]]), slope) for i in range(len(unknowns))
        ]
