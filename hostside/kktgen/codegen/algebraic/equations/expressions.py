"""Between expressions, which keep their written shape, and FLINT's expanded polynomials."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import TypeAlias

from kktgen.offline import rings
from kktgen.offline.limits import Budget
from kktgen.offline.rings import Poly, fraction, names_in
from kktgen.problem.expr import ONE, ZERO, Expr, number, symbol

_Terms: TypeAlias = list[tuple[tuple[int, ...], Fraction]]

_FACTORED_TERMS = 400
"""Longer polynomials seldom factor, and the attempt is slow."""


class Ring:
    """Polynomials over the rationals in some names."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = tuple(names)
        self.context = rings.rational_ring(self.names)
        self.gens = dict(zip(self.names, self.context.gens(), strict=True))
        self._known: dict[Expr, Poly] = {}

    def constant(self, value: Fraction | int) -> Poly:
        return rings.constant(self.context, value)

    def expanded(self, expr: Expr) -> Poly:
        if expr not in self._known:
            rings.expand([expr], self.context, self.gens, Budget(), self._known)
        return self._known[expr]

    def replaced(self, polynomial: Poly, values: Mapping[str, Poly]) -> Poly:
        if names_in(polynomial).isdisjoint(values):
            return polynomial
        return polynomial.compose(*(values.get(name, gen) for name, gen in self.gens.items()))

    def written(
        self,
        polynomial: Poly,
        outer: Sequence[str] = (),
        meaning: Mapping[str, Expr] | None = None,
        nested: bool = False,
    ) -> Expr:
        """As an expression: factored, by Horner's rule in `outer`, and in the rest too if `nested`.

        `meaning` gives the expression that a generator stands for, where that is not itself.
        """
        gens = [(meaning or {}).get(name, symbol(name)) for name in self.names]
        order = [self.names.index(name) for name in outer]
        parts = [(polynomial, 1)]
        result = ONE
        if 1 < len(polynomial) <= _FACTORED_TERMS:
            unit, factored = polynomial.factor()
            if sum(len(factor) for factor, _ in factored if len(factor) > 1) <= len(polynomial):
                parts = sorted(factored, key=lambda part: (len(part[0]), str(part[0])))
                result = number(fraction(unit))
        for part, power in parts:
            terms = [(tuple(map(int, monomial)), fraction(c)) for monomial, c in part.terms()]
            result = result * _horner(terms, order, gens, nested) ** int(power)
        return result


def _horner(terms: _Terms, order: Sequence[int], gens: Sequence[Expr], nested: bool) -> Expr:
    present = [index for index in order if any(monomial[index] for monomial, _ in terms)]
    if not present and nested and len(terms) > 1:
        counts = [sum(monomial[index] > 0 for monomial, _ in terms) for index in range(len(gens))]
        present = [counts.index(max(counts))]
    if not present:
        return _balanced([_term(monomial, value, gens) for monomial, value in terms])
    index = present[0]
    groups: dict[int, _Terms] = {}
    for monomial, value in terms:
        groups.setdefault(monomial[index], []).append(((*monomial[:index], 0, *monomial[index + 1 :]), value))
    result, above = ZERO, max(groups)
    for power in sorted(groups, reverse=True):
        result = result * gens[index] ** (above - power) + _horner(groups[power], order, gens, nested)
        above = power
    return result * gens[index] ** above


def _term(monomial: Sequence[int], value: Fraction, gens: Sequence[Expr]) -> Expr:
    powers = (gen**power for gen, power in zip(gens, monomial, strict=True) if power)
    return value * functools.reduce(operator.mul, powers, ONE)


def _balanced(terms: Sequence[Expr]) -> Expr:
    """A sum by halves, whose rounding error grows with the logarithm of its length."""
    if len(terms) < 2:
        return terms[0] if terms else ZERO
    return _balanced(terms[: len(terms) // 2]) + _balanced(terms[len(terms) // 2 :])
