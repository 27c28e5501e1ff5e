"""Variables that can take only a few values, whether that is written as a set or as a product."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction

from kktgen.problem.expr import Expr, evaluate
from kktgen.problem.limits import MAX_LISTED
from kktgen.problem.model import Constraint


def _roots(expr: Expr) -> set[Fraction]:
    """Of a polynomial in one symbol, if they are all rational."""
    from flint import fmpq, fmpq_poly

    values = dict.fromkeys(expr.symbols, fmpq_poly([0, 1]))
    (polynomial,) = evaluate([expr], values, lambda c: fmpq_poly([fmpq(c.numerator, c.denominator)]))
    factors = [factor for factor, _ in polynomial.factor()[1]]
    if any(factor.degree() > 1 for factor in factors):
        return set()
    return {Fraction(int(root.p), int(root.q)) for root in (-factor[0] / factor[1] for factor in factors)}


def listed_values(
    variables: Sequence[str], constraints: Iterable[Constraint]
) -> dict[str, tuple[Fraction, ...]]:
    """The values that equalities in one variable leave it, where some variable has a choice of several."""
    rows = [
        row.expr
        for row in constraints
        if row.equality and len(row.expr.symbols) == 1 and row.expr.degree <= MAX_LISTED
    ]
    values: dict[str, set[Fraction]] = {}
    for expr in rows if any(expr.degree > 1 for expr in rows) else ():
        if roots := _roots(expr):
            (name,) = expr.symbols
            values[name] = values.get(name, roots) & roots
    listed = {name: tuple(sorted(values[name])) for name in variables if values.get(name)}
    return listed if any(len(some) > 1 for some in listed.values()) else {}
