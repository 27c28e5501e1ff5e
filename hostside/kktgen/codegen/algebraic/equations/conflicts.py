"""How a problem is proved infeasible where no level of the cost holds every optimum.

The search only looks below a level. Where the optimizer runs off to infinity, as under `a*u >= 1`, finding
nothing there proves nothing. Farkas's lemma still does: a sum of constraints, with weights that are not
negative, in which all the variables cancel. And the level may hold where the gain `a` is not near zero.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.sampling import Optima, Values, parameter_samples
from kktgen.codegen.algebraic.equations.systems import determinant
from kktgen.offline.region import cost_ceiling
from kktgen.offline.rings import Poly, content, names_in, split
from kktgen.problem.expr import Expr, evaluate

_MOST_CONFLICTS = 16
_MOST_SIDES = 4
"""In one sum."""
_MOST_SUMS = 3000
"""That are tried, the shortest first."""
_MOST_TERMS = 60
"""Of a constraint that takes part."""
_EDGES = Fraction(1, 256), Fraction(1, 32), Fraction(1, 4)
"""Of a slab, in the order in which they are tried."""
_MOST_SLABS = 6
"""That are tried. Each takes a proof of a ceiling for each edge."""


@dataclass(frozen=True)
class Conflict:
    """No point is feasible where `excess` is positive and none of `signs` is negative."""

    rows: frozenset[int]
    excess: Expr
    signs: tuple[Expr, ...]


@dataclass(frozen=True)
class Slab:
    """The parameters of which one, divided by its scale, is at this edge or farther from zero."""

    axis: int
    edge: Fraction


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


def _settled(conflicts: Sequence[Conflict], values: Values, count: int) -> NDArray[np.bool_]:
    """For each conflict and sample."""
    settles = np.zeros((len(conflicts), count), dtype=bool)
    for own, conflict in zip(settles, conflicts, strict=True):
        excess, *signs = evaluate([conflict.excess, *conflict.signs], values)
        own[:] = excess > 0
        for sign in signs:
            own &= sign >= 0
    return settles


def conflicts_of(program: Formulation) -> tuple[Conflict, ...]:
    """Each is sound. The samples only choose a few that between them settle the most."""
    sums = itertools.islice(_sums(_sides(program)), _MOST_SUMS)
    found = [conflict for each in sums for conflict in _conflicts(program, *each)]
    values, count = _samples(program)
    settles = _settled(found, values, count)
    kept: list[Conflict] = []
    while settles.any() and len(kept) < _MOST_CONFLICTS:
        kept.append(found[best := int(settles.sum(axis=1).argmax())])
        settles &= ~settles[best]
    return tuple(kept)


def slabs_of(
    program: Formulation,
    scales: Mapping[str, Fraction],
    level: float,
    best: Optima,
    conflicts: Sequence[Conflict],
) -> tuple[Slab, ...]:
    """Where the level is proved after all. They are sought while some infeasible sample has no proof."""
    values, count = parameter_samples(program)
    waiting = ~np.isfinite(best.cost) & ~_settled(conflicts, values, count).any(axis=0)
    gains = [gain for side in _sides(program) for monomial, gain in side.terms.items() if any(monomial)]
    uses = [sum(name in names_in(gain) for gain in gains) for name in program.parameters]
    axes = sorted((axis for axis, used in enumerate(uses) if used), key=lambda axis: -uses[axis])
    slabs = []
    for axis, sign in itertools.islice(itertools.product(axes, (1, -1)), _MOST_SLABS):
        name = program.parameters[axis]
        for edge in _EDGES:
            inside = sign * values[name] >= float(edge * scales[name])
            if (waiting & inside).any() and _holds(program, axis, sign * edge * scales[name], level):
                slabs.append(Slab(axis, sign * edge))
                waiting &= ~inside
    return tuple(slabs)


def _holds(program: Formulation, axis: int, edge: Fraction, level: float) -> bool:
    """With a margin, as for the whole range."""
    parameters = list(program.posed.parameters)
    low, high = parameters[axis].served
    low, high = (max(low, edge), high) if edge > 0 else (low, min(high, edge))
    parameters[axis] = replace(parameters[axis], low=low, high=high, cut=(low, high))
    ceiling = cost_ceiling(replace(program.posed, parameters=tuple(parameters)))
    return ceiling is not None and ceiling + max(abs(ceiling), abs(level)) / 16 <= level
