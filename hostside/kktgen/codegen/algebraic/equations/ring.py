"""Between expressions, which keep their written shape, and FLINT's expanded polynomials."""

from __future__ import annotations

import functools
import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from flint import fmpq, fmpq_mpoly_ctx

from kktgen.offline.limits import Budget
from kktgen.problem.expr import ONE, ZERO, Expr, nodes, number, symbol
from kktgen.results import Floats

Poly: TypeAlias = Any
"""A `flint.fmpq_mpoly`."""
_Terms: TypeAlias = list[tuple[tuple[int, ...], Fraction]]

_FACTORED_TERMS = 400
"""Longer polynomials seldom factor, and the attempt is slow."""


def fraction(value: Any) -> Fraction:
    return Fraction(int(value.numerator), int(value.denominator))


def names_in(polynomial: Poly) -> frozenset[str]:
    names = polynomial.context().names()
    return frozenset(name for name, degree in zip(names, polynomial.degrees(), strict=True) if degree > 0)


def degree_in(polynomial: Poly, name: str) -> int:
    return int(polynomial.degrees()[polynomial.context().variable_to_index(name)])


def coefficients(polynomial: Poly, name: str) -> list[Poly]:
    """Of the powers of `name`, from the zeroth."""
    result = []
    for power in range(degree_in(polynomial, name) + 1):
        result.append(polynomial.subs({name: 0}))
        polynomial = polynomial.derivative(name) / (power + 1)
    return result


def constant_slope(polynomial: Poly, name: str) -> Fraction | None:
    """The derivative in `name`, if that is a number other than zero."""
    if degree_in(polynomial, name) != 1 or not (slope := polynomial.derivative(name)).is_constant():
        return None
    return fraction(slope.leading_coefficient())


def factors_with(polynomial: Poly, names: Collection[str]) -> list[Poly]:
    """The distinct irreducible factors that hold any of the names, simplest first."""
    found = [factor for factor, _ in polynomial.factor()[1] if not names_in(factor).isdisjoint(names)]
    return sorted(found, key=lambda factor: (len(factor), str(factor)))


def sampled(polynomial: Poly, values: Mapping[str, Floats], rows: int) -> tuple[Floats, Floats]:
    """The value at each row, and the sum of the magnitudes of its terms."""
    if polynomial.is_zero():
        return np.zeros(rows), np.zeros(rows)
    exponents = np.array(polynomial.monoms(), dtype=np.int64)
    terms = np.repeat([[float(fraction(c))] for c in polynomial.coeffs()], rows, axis=1)
    for name, powers in zip(polynomial.context().names(), exponents.T, strict=True):
        if powers.any():
            terms *= np.vander(np.broadcast_to(values[name], rows), powers.max() + 1, increasing=True).T[
                powers
            ]
    return terms.sum(axis=0), np.abs(terms).sum(axis=0)


class Ring:
    """Polynomials over the rationals in some names."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = tuple(names)
        self.context = fmpq_mpoly_ctx.get(self.names, "degrevlex")
        self.gens = dict(zip(self.names, self.context.gens(), strict=True))
        self._known: dict[Expr, Poly] = {}

    def constant(self, value: Fraction | int) -> Poly:
        return self.context.constant(fmpq(value.numerator, value.denominator))

    def expanded(self, expr: Expr) -> Poly:
        if expr not in self._known:
            budget = Budget()
            for node in nodes([expr]):
                if node in self._known:
                    continue
                args = [self._known[arg] for arg in node.args]
                if node.op == "number":
                    result = self.constant(node.value)
                elif node.op == "symbol":
                    result = self.gens[node.name]
                elif node.op in ("pow", "mul"):
                    result = functools.reduce(budget.times, args * int(node.value or 1))
                else:
                    result = getattr(operator, node.op)(*args)
                self._known[node] = result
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
