"""The real solutions of a polynomial system with rational coefficients, as balls of any precision."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from flint import arb, arb_poly, fmpq, fmpq_mat, fmpq_poly

from kktgen.offline import rings
from kktgen.offline.groebner import groebner
from kktgen.offline.limits import Budget
from kktgen.offline.linear import substitute_linear
from kktgen.offline.rings import Poly
from kktgen.reference.algebraic.isolation import RealRoot, real_roots


class NotSimpleError(Exception):
    """The system has a continuum of solutions, or a multiple one."""


class RationalSystem:
    """A rational univariate representation: each unknown is a ratio of polynomials in a root of one more."""

    def __init__(self, equations: Sequence[Poly], unknowns: Sequence[str]) -> None:
        reduced = substitute_linear(equations, unknowns, Budget())
        ring = rings.rational_ring(reduced.unknowns)
        basis = groebner(ring, [rings.moved(equation, ring) for equation in reduced.equations], Budget())
        if basis.dimension > 0:
            raise NotSimpleError
        self.count = len(basis.standard)
        self._fixed = reduced.fixed
        self._numerators: dict[str, fmpq_poly] = {}
        self._denominator = fmpq_poly([1])
        self._polynomial = fmpq_poly([0, 1] if self.count else [1])
        if not (self.count and reduced.unknowns):
            return
        for form in _linear_forms(ring):
            matrix = fmpq_mat(basis.companion(form))
            self._polynomial = polynomial = matrix.charpoly()
            if polynomial.gcd(polynomial.derivative()).degree() == 0:
                break
        else:
            raise NotSimpleError

        # A random functional is a weighted sum of the evaluations at the solutions. So its values on
        # x, x t, x t^2... are the series of a function with a pole at each root, whose residue holds x.
        functional = fmpq_mat([[1 + rings.generic(f"functional {i}") % 2**30] for i in range(self.count)])
        wanted = fmpq_mat([basis.coordinates(x) for x in (ring.constant(1), *ring.gens())])
        series: list[list[fmpq]] = []
        for _ in range(self.count):
            series.insert(0, (wanted * functional).entries())
            functional = matrix * functional
        self._denominator, *tops = (
            (polynomial * fmpq_poly(list(sums))).right_shift(self.count) for sums in zip(*series, strict=True)
        )
        if polynomial.gcd(self._denominator).degree() > 0:
            raise NotSimpleError
        self._numerators = dict(zip(reduced.unknowns, tops, strict=True))

    @cached_property
    def _roots(self) -> list[RealRoot]:
        return real_roots(self._polynomial)

    def real_solutions(self, precision: int) -> list[dict[str, arb]]:
        """FLINT must be working at this precision."""
        solutions = []
        for root in (root.ball(precision) for root in self._roots):
            weight = arb_poly(self._denominator)(root)
            values = {name: arb_poly(top)(root) / weight for name, top in self._numerators.items()}
            for name, top, bottom in self._fixed:
                values[name] = evaluated(top, values) / evaluated(bottom, values)
            solutions.append(values)
        return solutions


def _linear_forms(ring: Any) -> list[Poly]:
    """Candidates for a form that takes a different value at each solution."""
    last = ring.gen(ring.nvars() - 1)
    if ring.nvars() == 1:
        return [last]
    return [last, sum(fmpq(1 + rings.generic(f"form {i}") % 9973) * x for i, x in enumerate(ring.gens()))]


def evaluated(polynomial: Poly, values: dict[str, arb]) -> arb:
    names, total = polynomial.context().names(), arb(0)
    for exponents, coefficient in polynomial.terms():
        term = arb(coefficient)
        for name, exponent in zip(names, exponents, strict=True):
            for _ in range(exponent):
                term *= values[name]
        total += term
    return total
