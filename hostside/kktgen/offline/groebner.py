"""Buchberger's algorithm where the coefficients are numbers: rationals, or integers modulo a prime.

FLINT does the divisions. The run leaves a trace, which `parametric` replays over Q(parameters).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from kktgen.offline import monomials
from kktgen.offline.limits import Budget
from kktgen.offline.monomials import Monomial, divides, grevlex, lcm, over
from kktgen.offline.rings import Poly


@dataclass(frozen=True)
class Step:
    """How one polynomial of the basis arose."""

    equation: int | None
    """The input that it is the remainder of, or None if it is that of an S-polynomial."""
    pair: tuple[int, ...]
    reducers: tuple[int, ...]
    lead: Monomial


@dataclass(frozen=True)
class Basis:
    """A minimal Groebner basis."""

    ring: Any
    polynomials: tuple[Poly, ...]
    steps: tuple[Step, ...]
    kept: tuple[int, ...]
    """The steps whose polynomials are in the basis."""

    @cached_property
    def leads(self) -> list[Monomial]:
        return [self.steps[i].lead for i in self.kept]

    @cached_property
    def dimension(self) -> int:
        return monomials.dimension(self.leads, self.ring.nvars())

    @cached_property
    def standard(self) -> list[Monomial]:
        """The standard monomials of a finite variety: one for each solution, with multiplicity."""
        assert self.dimension <= 0
        return monomials.standard_monomials(self.leads, self.ring.nvars())

    def coordinates(self, polynomial: Poly) -> list[Any]:
        """The normal form, in the standard monomials."""
        reduced = remainder(polynomial, self.polynomials, Budget())
        return [reduced[monomial] for monomial in self.standard]

    def companion(self, polynomial: Poly) -> list[list[Any]]:
        """Row i is `polynomial` times standard monomial i. Its eigenvalues are the polynomial's values."""
        return [self.coordinates(polynomial * self.ring.term(exp_vec=m)) for m in self.standard]


def remainder(polynomial: Poly, reducers: Sequence[Poly], budget: Budget) -> Poly:
    unchanged, turn = 0, 0
    while unchanged < len(reducers) and not polynomial.is_zero():
        reducer = reducers[turn % len(reducers)]
        quotient, polynomial = divmod(polynomial, reducer)
        budget.spend(len(polynomial) + len(quotient) * len(reducer))
        unchanged = unchanged + 1 if quotient.is_zero() else 1
        turn += 1
    return polynomial


def leading(polynomial: Poly) -> Monomial:
    return tuple(map(int, polynomial.monomial(0)))


def groebner(ring: Any, equations: Sequence[Poly], budget: Budget) -> Basis:
    """The ring's order must be `degrevlex`."""
    found: list[Poly] = []
    steps: list[Step] = []
    kept: list[int] = []
    inputs = {i: leading(equation) for i, equation in enumerate(equations) if not equation.is_zero()}
    pairs: dict[tuple[int, int], Monomial] = {}
    while inputs or pairs:
        equation = min(inputs, key=lambda i: grevlex(inputs[i]), default=None)
        pair: tuple[int, ...] = ()
        lowest = min(pairs, key=lambda p: grevlex(pairs[p]), default=None)
        if lowest is not None and (equation is None or grevlex(pairs[lowest]) < grevlex(inputs[equation])):
            equation, pair, common = None, lowest, pairs.pop(lowest)
            left, right = (found[i] * ring.term(exp_vec=over(common, steps[i].lead)) for i in pair)
            polynomial = left - right
        else:
            assert equation is not None
            del inputs[equation]
            polynomial = equations[equation]
        budget.spend(10 * len(pairs))
        polynomial = remainder(polynomial, [found[i] for i in kept], budget)
        if polynomial.is_zero():
            continue
        lead = leading(polynomial)
        found.append(polynomial / polynomial.leading_coefficient())
        steps.append(Step(equation, pair, tuple(kept), lead))
        if not any(lead):
            kept = [len(found) - 1]
            break
        budget.spend(20 * len(kept) ** 2)
        pairs = _updated(pairs, [step.lead for step in steps], kept)
        kept = [i for i in kept if not divides(lead, steps[i].lead)] + [len(found) - 1]
        kept.sort(key=lambda i: grevlex(steps[i].lead))
    return Basis(ring, tuple(found[i] for i in kept), tuple(steps), tuple(kept))


def _updated(
    pairs: dict[tuple[int, int], Monomial], leads: list[Monomial], kept: list[int]
) -> dict[tuple[int, int], Monomial]:
    """The pairs still to be reduced once the last polynomial has joined (Gebauer and Moeller)."""
    last, lead = len(leads) - 1, leads[-1]
    result = {
        pair: common
        for pair, common in pairs.items()
        if not divides(lead, common) or any(lcm(leads[i], lead) == common for i in pair)
    }
    commons = {i: lcm(leads[i], lead) for i in kept}
    settled = {common for i, common in commons.items() if common == monomials.times(leads[i], lead)}
    for i, common in commons.items():
        if common not in settled and not any(c != common and divides(c, common) for c in commons.values()):
            settled.add(common)
            result[i, last] = common
    return result
