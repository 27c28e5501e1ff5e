"""Tests on the parameters that prove a problem infeasible, wherever its variables may lie.

The search only looks below a level of the cost. Where the optimizer runs off to infinity, as under
`a*u >= 1`, no level holds every optimum, so finding nothing proves nothing. Farkas's lemma still does:
a sum of constraints, with weights that are not negative, in which all the variables cancel.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.sampling import Values, parameter_samples
from kktgen.codegen.algebraic.equations.systems import determinant
from kktgen.offline.rings import Poly, content, split
from kktgen.problem.expr import Expr, evaluate

_MOST_CONFLICTS = 16
_MOST_SIDES = 4
"""In one sum."""
_MOST_SUMS = 3000
"""That are tried, the shortest first."""
_MOST_TERMS = 60
"""Of a constraint that takes part."""


@dataclass(frozen=True)
class Conflict:
    """No point is feasible where `excess` is positive and none of `signs` is negative."""

    rows: frozenset[int]
    excess: Expr
    signs: tuple[Expr, ...]


@dataclass(frozen=True)
class _Side:
    """A constraint, as linear in the monomials of the variables."""

    row: int | None
    equality: bool
    terms: dict[tuple[int, ...], Poly]


def _sides(program: Formulation) -> list[_Side]:
    ring, sides = program.ring, []
    for index, (row, expr) in enumerate(
        zip(program.rows, program.in_parameters([row.expr for row in program.rows]), strict=True)
    ):
        if len(polynomial := ring.expanded(expr)) <= _MOST_TERMS:
            sides.append(_Side(index, row.equality, split(polynomial, program.variables, ring.context)))
    squares = {m for side in sides for m in side.terms if any(m) and not any(power % 2 for power in m)}
    return sides + [_Side(None, False, {monomial: ring.constant(-1)}) for monomial in sorted(squares)]


def _sums(sides: Sequence[_Side]) -> Iterator[tuple[Sequence[_Side], Sequence[tuple[int, ...]]]]:
    """Some sides, and one monomial fewer, which their weights are to cancel."""
    for count in range(1, _MOST_SIDES + 1):
        for chosen in itertools.combinations(sides, count):
            monomials = sorted({m for side in chosen for m in side.terms if any(m)})
            shared = [m for m in monomials if sum(m in side.terms for side in chosen) > 1]
            yield from ((chosen, cancelled) for cancelled in itertools.combinations(shared, count - 1))


def _conflicts(
    program: Formulation, sides: Sequence[_Side], cancelled: Sequence[tuple[int, ...]]
) -> Iterator[Conflict]:
    ring = program.ring
    zero = ring.constant(0)
    table = [[side.terms.get(monomial, zero) for monomial in cancelled] for side in sides]
    weights = [zero + (-1) ** i * determinant(table[:i] + table[i + 1 :]) for i in range(len(sides))]
    if not all(weights):
        return
    common = content(weights)
    for sign in (1, -1):
        total: dict[tuple[int, ...], Poly] = {}
        signs = []
        for side, weight in zip(sides, (sign * weight / common for weight in weights), strict=True):
            signs += [] if side.equality else [weight]
            for monomial, coefficient in side.terms.items():
                total[monomial] = total.get(monomial, zero) + weight * coefficient
        excess = total.pop((0,) * len(program.variables), zero)
        # What is left of the variables must vanish, as it does where two limits turn parallel.
        signs += [way * rest for rest in total.values() for way in (1, -1)]
        if not any(each.is_constant() and each.leading_coefficient() < 0 for each in signs):
            rows = frozenset(side.row for side in sides if side.row is not None)
            written = dict.fromkeys(ring.written(each) for each in signs if not each.is_constant())
            yield Conflict(rows, ring.written(excess), tuple(written))


def _samples(program: Formulation) -> tuple[Values, int]:
    """The usual ones, and as many again with some parameters at round values."""
    (values, count), random = parameter_samples(program), np.random.default_rng(0)
    for name, given in zip(program.parameters, program.problem.parameters, strict=True):
        ends = float(given.low), float(given.high)
        special = np.clip(random.choice([-1, 0, 0, 1, sum(ends) / 2, *ends], count), *ends)
        values[name] = np.append(values[name], np.where(random.random(count) < 0.5, special, values[name]))
    return values, 2 * count


def conflicts_of(program: Formulation) -> tuple[Conflict, ...]:
    """Each is sound. The samples only choose a few that between them settle the most."""
    sums = itertools.islice(_sums(_sides(program)), _MOST_SUMS)
    found = [conflict for each in sums for conflict in _conflicts(program, *each)]
    values, count = _samples(program)
    settles = np.zeros((len(found), count), dtype=bool)
    for own, conflict in zip(settles, found, strict=True):
        excess, *signs = evaluate([conflict.excess, *conflict.signs], values)
        own[:] = excess > 0
        for sign in signs:
            own &= sign >= 0
    kept: list[Conflict] = []
    while settles.any() and len(kept) < _MOST_CONFLICTS:
        kept.append(found[best := int(settles.sum(axis=1).argmax())])
        settles &= ~settles[best]
    return tuple(kept)
