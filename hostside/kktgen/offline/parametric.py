"""Groebner bases and companion matrices over Q(parameters), without fractions.

Most of Buchberger's time goes into S-polynomials that reduce to zero. A run modulo a prime shows
which do not, and only those are computed here.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from kktgen.offline import monomials, rings
from kktgen.offline.groebner import Basis
from kktgen.offline.limits import Budget
from kktgen.offline.linear import Reduced
from kktgen.offline.monomials import Monomial, divides, grevlex, over
from kktgen.offline.rings import Poly, Split

Reducer = tuple[Monomial, Split]

DENOMINATOR: Monomial = ()
"""A key that no monomial has. A normal form carries its denominator under it."""


def cancelled(f: Split, at: Monomial, g: Split, lead: Monomial, budget: Budget) -> Split:
    """The combination of f with a multiple of g in which f's term `at` meets g's term `lead`."""
    common, shift = f[at].gcd(g[lead]), over(at, lead)
    mine, theirs = g[lead] / common, f[at] / common
    if mine.is_constant():
        result, theirs = {m: c for m, c in f.items() if m != at}, theirs / mine
    else:
        result = {m: budget.times(c, mine) for m, c in f.items() if m != at}
    for monomial, coefficient in g.items():
        if monomial != lead:
            key = monomials.times(monomial, shift) if at != lead else monomial
            product = budget.times(coefficient, theirs)
            result[key] = result[key] - product if key in result else -product
            if result[key].is_zero():
                del result[key]
    return result if mine.is_constant() else primitive(result)


def primitive(f: Split) -> Split:
    """Without the common factor of the coefficients, and with the first leading coefficient 1."""
    if not f:
        return f
    if not (common := rings.content(f.values())).is_constant():
        f = {m: c / common for m, c in f.items()}
    unit = next(iter(f.values())).leading_coefficient()
    return {m: c / unit for m, c in f.items()}


def remainder(f: Split, reducers: Sequence[Reducer], budget: Budget) -> Split:
    while True:
        for monomial in sorted(filter(None, f), key=grevlex, reverse=True):
            if reducer := next((r for r in reducers if divides(r[0], monomial)), None):
                f = cancelled(f, monomial, reducer[1], reducer[0], budget)
                break
        else:
            return primitive(f)


class Quotient:
    """The quotient ring of a system with finitely many solutions for generic parameters."""

    def __init__(self, system: Reduced, trace: Basis, coefficients: Any, budget: Budget) -> None:
        self.standard = trace.standard
        self._one, self._budget = coefficients.constant(1), budget
        equations = [rings.split(equation, system.unknowns, coefficients) for equation in system.equations]
        found: list[Reducer] = []
        for step in trace.steps:
            if step.equation is not None:
                f = primitive(equations[step.equation])
            else:
                (lead_f, f), (lead_g, g) = (found[i] for i in step.pair)
                common = monomials.lcm(lead_f, lead_g)
                f = cancelled(_shifted(f, over(common, lead_f)), common, g, lead_g, budget)
            f = remainder(f, [found[i] for i in step.reducers], budget)
            if max(f, key=grevlex, default=None) != step.lead:
                raise ArithmeticError("the prime or the point of the modular run was special for this system")
            found.append((step.lead, f))
        self._basis: list[Reducer] = []
        for lead, f in (found[i] for i in trace.kept):
            self._basis.append((lead, remainder(f, self._basis, budget)))
        self._forms: dict[Monomial, Split] = {}

    def normal_form(self, monomial: Monomial) -> Split:
        """A numerator for each standard monomial that occurs, and the `DENOMINATOR` of them all."""
        if monomial not in self._forms:
            f = {monomial: self._one, DENOMINATOR: self._one}
            for known, form in self._forms.items():
                if (
                    known not in self.standard
                    and sum(monomial) == sum(known) + 1
                    and divides(known, monomial)
                ):
                    f = _shifted(form, over(monomial, known))
            self._forms[monomial] = remainder(f, self._basis, self._budget)
        return self._forms[monomial]

    def companion(self, unknown: int) -> list[tuple[list[Poly], Poly]]:
        """For each standard monomial, its product with the unknown: numerators and their denominator."""
        zero = self._one - 1
        forms = [self.normal_form(monomials.raised(m, unknown)) for m in self.standard]
        return [([form.get(m, zero) for m in self.standard], form[DENOMINATOR]) for form in forms]


def _shifted(f: Split, shift: Monomial) -> Split:
    return {monomials.times(m, shift): c for m, c in f.items()}
