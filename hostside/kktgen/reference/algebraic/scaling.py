"""The typical size of each variable, which makes every tolerance independent of the user's units."""

from __future__ import annotations

import math

import numpy as np

from kktgen.offline.kkt import Program
from kktgen.reference.algebraic.exact import rational
from kktgen.reference.tolerances import ROUNDING
from kktgen.results import Floats


def balanced_sizes(program: Program, point: Floats) -> Floats:
    """A first guess: the sizes at which the terms of each polynomial are most alike, in logarithms."""
    n = len(program.variables)
    parameters = {2 * n + i: rational(value) for i, value in enumerate(point.tolist())}
    rows = [np.zeros((1, n + 1))]
    for polynomial in (program.cost, *program.constraints):
        terms = [
            [*map(int, exponents[n : 2 * n][::-1]), math.log2(abs(int(c.p))) - math.log2(int(c.q))]
            for exponents, c in polynomial.subs(parameters).terms()
            if any(exponents) or polynomial is not program.cost
        ]
        if terms:
            rows.append(np.array(terms) - np.mean(terms, axis=0))
    table = np.concatenate(rows)
    return 2.0 ** np.linalg.lstsq(table[:, :n], -table[:, n], rcond=1e-9)[0].clip(-300, 300)


def typical_sizes(optimizers: Floats, guess: Floats) -> Floats:
    """The median of each variable where it is not zero."""
    sizes = guess.copy()
    for i, column in enumerate(np.abs(optimizers).T):
        if (visible := column > 16 * ROUNDING * guess[i]).any():
            sizes[i] = np.median(column[visible])
    return sizes
