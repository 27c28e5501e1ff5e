"""Ways to solve a system one unknown at a time: an eliminant, then back-substitutions."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from kktgen.codegen.algebraic.equations.systems import CriticalSystem, limit
from kktgen.offline.rings import Poly, degree_in, factors_with, names_in, powers

_PRODUCT_TERMS = 20_000
"""Two equations with more pairs of terms are not combined: the result would be too long to use."""
_RELATION_TERMS = 3_000


@dataclass(frozen=True)
class Relation:
    """Given the earlier unknowns, `unknown` is a root of one of the factors."""

    unknown: str
    factors: tuple[Poly, ...]
    own: bool = False
    """It is the unknown's eliminant, and needs no earlier one."""

    @property
    def degree(self) -> int:
        return sum(degree_in(factor, self.unknown) for factor in self.factors)

    @property
    def sure(self) -> bool:
        """Its leading coefficients are constant, so it vanishes nowhere."""
        return all(powers(factor, self.unknown)[-1].is_constant() for factor in self.factors)

    @property
    def size(self) -> int:
        return sum(map(len, self.factors))


Tower = tuple[tuple[Relation, ...], ...]
"""For each unknown in turn, the relations that give it, the simplest first."""


def towers(system: CriticalSystem) -> list[Tower]:
    """One for each unknown that can come first."""
    if not system.unknowns:
        return [()]
    found = []
    for first in system.eliminants:
        tower: list[tuple[Relation, ...]] = [(_own(system, first),)]
        solved = [first]
        while len(solved) < len(system.unknowns):
            stages = [_relations(system, solved, name) for name in system.unknowns if name not in solved]
            if not any(stages):
                break
            tower.append(min(filter(None, stages), key=lambda stage: (stage[0].degree, stage[0].size)))
            solved.append(tower[-1][0].unknown)
        else:
            found.append(tuple(tower))
    return found


def _own(system: CriticalSystem, name: str) -> Relation:
    return Relation(name, tuple(factors_with(system.eliminants[name], [name])), own=True)


def _relations(system: CriticalSystem, solved: Sequence[str], name: str) -> tuple[Relation, ...]:
    polys = [term.poly for term in system.equations]
    for other in system.unknowns:
        if other != name and other not in solved:
            polys = _without(polys, other)
    polys = sorted(
        (poly for poly in polys if name in names_in(poly)),
        key=lambda poly: (degree_in(poly, name), len(poly)),
    )
    # Euclid's algorithm lowers the degree, as a rule to one.
    high, low = (polys[1], polys[0]) if len(polys) > 1 else (None, None)
    while (
        high is not None
        and low is not None
        and degree_in(low, name) > 1
        and len(high) * len(low) <= _PRODUCT_TERMS
    ):
        if name not in names_in(remainder := _remainder(high, low, name)):
            break
        high, low = low, _primitive(system, solved, remainder, name)
        polys.append(low)

    found = {}
    for poly in polys:
        if (
            name in names_in(poly := limit(_primitive(system, solved, poly, name)))
            and len(poly) <= _RELATION_TERMS
        ):
            poly = _primitive(system, solved, poly, name)
            factors = tuple(factors_with(poly, [name])) if _content(poly, name).is_constant() else (poly,)
            found[str(factors)] = Relation(name, factors)
    own = [_own(system, name)] if name in system.eliminants else []
    return tuple(sorted([*own, *found.values()], key=lambda relation: (relation.degree, relation.size)))


def _without(polys: Sequence[Poly], name: str) -> list[Poly]:
    """Consequences of the equations that do not hold `name`."""
    holding = sorted((p for p in polys if name in names_in(p)), key=lambda p: (degree_in(p, name), len(p)))
    result = [poly for poly in polys if name not in names_in(poly)]
    for poly in holding[1:]:
        size = len(poly) ** degree_in(holding[0], name) * len(holding[0]) ** degree_in(poly, name)
        if size <= 50 * _PRODUCT_TERMS:
            result.append(holding[0].resultant(poly, name))
    return result


def _remainder(high: Poly, low: Poly, name: str) -> Poly:
    gen = low.context().gen(low.context().variable_to_index(name))
    degree, lead = degree_in(low, name), powers(low, name)[-1]
    while (excess := degree_in(high, name) - degree) >= 0:
        top = powers(high, name)[-1]
        common = top.gcd(lead)
        high = high * (lead / common) - low * (top / common) * gen**excess
    return high


def _content(polynomial: Poly, name: str) -> Poly:
    return functools.reduce(lambda a, b: a.gcd(b), (c for c in powers(polynomial, name) if not c.is_zero()))


def _primitive(system: CriticalSystem, solved: Sequence[str], polynomial: Poly, name: str) -> Poly:
    """Divide out the factors without `name` that vanish at no generic solution."""
    for factor, power in _content(polynomial, name).factor()[1]:
        held = names_in(factor).intersection(system.unknowns)
        harmless = not held
        if len(held) == 1 and (only := next(iter(held))) in solved and only in system.eliminants:
            harmless = only not in names_in(limit(factor).gcd(system.eliminants[only]))
        if harmless:
            polynomial = polynomial / factor**power
    return polynomial
