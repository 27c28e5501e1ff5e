"""Substituting the unknowns that an equation fixes linearly, so that few are left for Buchberger."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from kktgen.offline import rings
from kktgen.offline.groebner import Basis, groebner
from kktgen.offline.limits import Budget
from kktgen.offline.rings import Poly


@dataclass(frozen=True)
class Reduced:
    """An equivalent system in fewer unknowns. Every other generator of the ring is a parameter."""

    equations: list[Poly]
    unknowns: tuple[str, ...]
    fixed: list[tuple[str, Poly, Poly]]
    """A name, a numerator and a denominator. Each may use `unknowns` and the names before it."""


def substitute_linear(
    equations: Sequence[Poly], unknowns: Sequence[str], budget: Budget, keep: str | None = None
) -> Reduced:
    left, names = [e for e in equations if not e.is_zero()], list(unknowns)
    fixed: list[tuple[str, Poly, Poly]] = []
    while pivot := _pivot(left, names, keep, budget):
        row, name = pivot
        rest, slope = rings.powers(left.pop(row), name)
        common = rest.gcd(slope)
        common *= (slope / common).leading_coefficient()
        top, bottom = -rest / common, slope / common
        names.remove(name)
        fixed.insert(0, (name, top, bottom))
        left = [e for e in (_replaced(e, name, top, bottom, budget) for e in left) if not e.is_zero()]
    return Reduced(left, tuple(names), fixed)


def _pivot(
    equations: list[Poly], names: list[str], keep: str | None, budget: Budget
) -> tuple[int, str] | None:
    """The simplest equation that is an unknown times a coefficient without unknowns, plus a rest."""
    if not equations:
        return None
    index = {name: equations[0].context().variable_to_index(name) for name in names}
    degrees = [equation.degrees() for equation in equations]
    if any(not any(row[i] for i in index.values()) for row in degrees):
        return None
    choices = []
    for row, equation in enumerate(equations):
        for name, i in index.items():
            if name != keep and degrees[row][i] == 1:
                budget.spend(len(equation))
                slope = equation.derivative(i)
                powers = slope.degrees()
                if not any(powers[j] for j in index.values()):
                    height = max(degrees[row][j] for j in index.values())
                    choices.append((not slope.is_constant(), height, len(slope), len(equation), row, name))
    return min(choices)[-2:] if choices else None


def _replaced(equation: Poly, name: str, top: Poly, bottom: Poly, budget: Budget) -> Poly:
    """The numerator of the equation with `top / bottom` for the unknown."""
    *lower, result = rings.powers(equation, name)
    scale = bottom
    for coefficient in reversed(lower):
        result = budget.times(result, top) + budget.times(coefficient, scale)
        scale = budget.times(scale, bottom)
    while lower and not result.is_zero() and not (common := result.gcd(bottom)).is_constant():
        result /= common
    return result


def generic_basis(system: Reduced, budget: Budget) -> Basis:
    """The Groebner basis modulo the prime, with generic numbers for the parameters."""
    ring = rings.modular_ring(system.unknowns)
    return groebner(ring, [rings.specialised(equation, ring) for equation in system.equations], budget)
