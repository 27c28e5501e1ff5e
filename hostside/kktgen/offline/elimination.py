"""The polynomial in one unknown whose roots are that unknown's values on a variety."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

from flint import nmod_mat

from kktgen.offline import limits, parametric, rings
from kktgen.offline.groebner import Basis
from kktgen.offline.limits import Budget, SizeError
from kktgen.offline.linear import Reduced, generic_basis, substitute_linear
from kktgen.offline.parametric import DENOMINATOR, Quotient
from kktgen.offline.rings import Poly, Split, degree_in

_MAX_COUNT = 4 * limits.MAX_SOLUTIONS
"""With multiplicity, and with the solutions that share a value of the unknown."""

_RESULTANT_WORK = 60_000_000
"""FLINT cannot be interrupted within a resultant, so one that may take more than some seconds is not
started. Its work is taken as a bound on its terms, times the entries of its Sylvester matrix."""


def eliminant(
    equations: Sequence[Poly],
    unknowns: Sequence[str],
    keep: str,
    whole: Budget | None = None,
    share: float = 1.0,
) -> Poly | None:
    """The square-free part of the characteristic polynomial of the companion matrix of `keep`.

    The equations are `fmpq_mpoly` of one ring, whose generators other than `unknowns` are parameters.
    The result is in that ring, with coprime whole coefficients and no factor in the parameters alone.
    It is 1 if the variety is empty for generic parameters, and None if it is positive-dimensional.
    `whole` has the deadline, and is charged the effort. Raises LimitError beyond that or beyond the size
    limits, which `share` scales down for an eliminant that the caller can do without.
    """
    if not equations:
        return None
    whole = whole or Budget()
    budget = Budget(whole.deadline, most_effort=share * limits.ELIMINANT_EFFORT)
    try:
        return _eliminant(equations, unknowns, keep, budget, share)
    finally:
        whole.effort += budget.effort


def _eliminant(
    equations: Sequence[Poly], unknowns: Sequence[str], keep: str, budget: Budget, share: float
) -> Poly | None:
    home = equations[0].context()
    system = substitute_linear(equations, unknowns, budget, keep)
    basis = generic_basis(system, Budget(budget.deadline, limits.FORECAST_WORK))
    if basis.dimension:
        return None if basis.dimension > 0 else home.constant(1)
    if len(basis.standard) > _MAX_COUNT:
        raise SizeError(f"the solution count is {len(basis.standard):,}, and the limit is {_MAX_COUNT}")
    unknown = basis.ring.gen(basis.ring.variable_to_index(keep))
    minimal = nmod_mat(basis.companion(unknown), rings.PRIME).minpoly()
    distinct = minimal.degree() - minimal.gcd(minimal.derivative()).degree()

    result = _by_resultants(system, keep, basis, budget, share * _RESULTANT_WORK)
    if result is None or degree_in(result, keep) != distinct:
        result = _by_powers(system, keep, basis, budget)
    return _whole(result / rings.content(c for c in rings.powers(result, keep) if not c.is_zero()))


def _whole(polynomial: Poly) -> Poly:
    polynomial /= polynomial.leading_coefficient()
    return polynomial * math.lcm(*(int(c.denominator) for c in polynomial.coeffs()))


def _by_resultants(system: Reduced, keep: str, basis: Basis, budget: Budget, most: float) -> Poly | None:
    """Eliminate one unknown after the other. None if the resultants vanish or grow too large."""
    equations = [_essential(equation, basis) for equation in system.equations]
    others = [name for name in system.unknowns if name != keep]
    while others:
        choices = [
            (sum(degree_in(e, name) for e in equations) * degree, len(equation), row, name)
            for name in others
            for row, equation in enumerate(equations)
            if (degree := degree_in(equation, name)) > 0
        ]
        if not choices:
            break
        *_, row, name = min(choices)
        others.remove(name)
        pivot, remaining = equations.pop(row), []
        for equation in equations:
            if degree_in(equation, name) > 0:
                order = degree_in(pivot, name) + degree_in(equation, name)
                if _resultant_terms(pivot, equation, name) * order**2 > most:
                    return None
                budget.spend()
                equation = pivot.resultant(equation, name)
                if equation.is_zero():
                    continue
                budget.spend()
                equation = _essential(equation, basis)
            remaining.append(equation)
        equations = remaining
    return rings.content(equations) if equations else None


def _resultant_terms(f: Poly, g: Poly, name: str) -> float:
    """An upper bound, from the degrees in each generator and from the total degree."""
    a, b = degree_in(f, name), degree_in(g, name)
    names = f.context().names()
    degrees = [
        b * int(x) + a * int(y) for n, x, y in zip(names, f.degrees(), g.degrees(), strict=True) if n != name
    ]
    used, total = sum(map(bool, degrees)), int(f.total_degree() * g.total_degree())
    by_terms = math.comb(len(f) + b - 1, b) * math.comb(len(g) + a - 1, a)
    return min(math.prod(d + 1 for d in degrees), math.comb(total + used, used), by_terms)


def _essential(polynomial: Poly, basis: Basis) -> Poly:
    """The product of the irreducible factors that vanish at a solution, each once."""
    factors = [
        factor
        for factor, _ in polynomial.factor()[1]
        if nmod_mat(basis.companion(rings.specialised(factor, basis.ring)), rings.PRIME).det() == 0
    ]
    return functools.reduce(operator.mul, factors)


def _by_powers(system: Reduced, keep: str, basis: Basis, budget: Budget) -> Poly:
    """The first linear dependence among the normal forms of the powers of the unknown."""
    home: Any = system.equations[0].context()
    coefficients = rings.rational_ring(name for name in home.names() if name not in system.unknowns)
    quotient = Quotient(system, basis, coefficients, budget)
    rows: list[tuple[tuple[int, ...], Split]] = []
    while True:
        form = dict(quotient.normal_form(tuple(len(rows) * (name == keep) for name in system.unknowns)))
        # A key that starts with -1 holds the weight of that power in this combination.
        form[-1, len(rows)] = form.pop(DENOMINATOR)
        for pivot, row in rows:
            if pivot in form:
                form = parametric.cancelled(form, pivot, row, pivot, budget)
        if not (pivots := [monomial for monomial in form if monomial[0] >= 0]):
            break
        rows.append((min(pivots, key=lambda monomial: len(form[monomial])), form))
    unknown = home.gen(home.variable_to_index(keep))
    minimal: Poly = sum(rings.moved(weight, home) * unknown**power for (_, power), weight in form.items())
    return minimal / minimal.gcd(minimal.derivative(keep))
