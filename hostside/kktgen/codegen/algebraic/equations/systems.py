"""For each active set, the equations of its critical points, with all linear variables solved.

The multipliers are eliminated: a point is critical where the gradients of the cost and of the active
constraints are dependent. That takes in the Fritz John points, such as cusps, which have no multipliers.

Where an active constraint factors, as `c*d == 0` does, each factor gives a piece of its own. An optimizer
lies on some piece and is a minimum there too, so the crossings of the pieces need no care.

The equations hold for generic parameters. An optimizer at special parameters is a limit of generic
critical points, so a polynomial that vanishes on those, with its content removed, vanishes on it too.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

from kktgen.codegen.algebraic.equations.expressions import Ring
from kktgen.codegen.algebraic.equations.program import VANISHING, Formulation, replaced
from kktgen.errors import LimitError
from kktgen.offline import eliminant
from kktgen.offline.limits import Budget, SizeError
from kktgen.offline.rings import Poly, constant_slope, factors_with, names_in
from kktgen.problem.expr import ONE, ZERO, Expr, derivatives, symbol

_SPARE_EFFORT = 0.05
"""One eliminant is enough to solve a system. So each gets this share, and more only if none is so short."""


@dataclass(frozen=True)
class Term:
    """One function in both forms. The written one is missing where algebra has changed it."""

    poly: Poly
    expr: Expr | None = None
    multiple: Expr | None = None
    """A written form of it times some polynomial in the parameters."""

    def written(self, ring: Ring) -> Expr:
        """An expression that is zero where this one is."""
        form = self.expr or self.multiple or ring.written(self.poly, nested=True)
        if VANISHING in form.symbols and VANISHING not in names_in(self.poly):  # it was a factor
            return replaced(form, VANISHING, {symbol(VANISHING): ONE})
        return form


@dataclass(frozen=True)
class _Substitution:
    name: str
    poly: Poly
    known: dict[Expr, Expr]
    """The same for written forms: the variable's value, and that of an expression which it pins."""

    def applied(self, ring: Ring, term: Term) -> Term:
        forms = (form and replaced(form, self.name, self.known) for form in (term.expr, term.multiple))
        return Term(ring.replaced(term.poly, {self.name: self.poly}), *forms)


@dataclass(frozen=True)
class CriticalSystem:
    """The unknowns solve the equations. The other variables follow from them, in order."""

    active: frozenset[int]
    unknowns: tuple[str, ...]
    equations: tuple[Term, ...]
    cost: Term
    explicit: tuple[tuple[str, Term], ...] = ()
    pivots: tuple[str, ...] | None = None
    """The variables that the active constraints give explicitly, if they all do and no tie was broken."""
    curved: int = 0
    """How many active constraints give no variable explicitly."""
    split: bool = False
    """It is one of several pieces of its active set."""
    held: frozenset[int] = frozenset()
    """The constraints that hold with equality all over it: the active ones, and any that they imply."""
    substitutions: tuple[_Substitution, ...] = ()
    """What made the explicit variables vanish from the equations, in order."""
    eliminants: dict[str, Poly] = field(default_factory=dict)
    """The square-free characteristic polynomial of each unknown's companion matrix, where it is in reach."""


def limit(polynomial: Poly) -> Poly:
    """What a primitive polynomial becomes when the tie-breaking weight goes to zero."""
    return polynomial.subs({VANISHING: 0})


def _known_node(equation: Expr | None) -> dict[Expr, Expr]:
    """A bound that is active gives its expression's value, which then need not be computed."""
    if equation is None or equation.op != "sub":
        return {}
    left, right = equation.args
    return {left: right} if right.op == "number" else {right: left} if left.op == "number" else {}


def _substituted(ring: Ring, system: CriticalSystem, row: int, name: str, slope: Fraction) -> CriticalSystem:
    equation = system.equations[row]
    poly = equation.poly.subs({name: 0}) * ring.constant(-1 / slope)
    expr = equation.expr and replaced(equation.expr, name, {symbol(name): ZERO})
    value = Term(poly, expr and expr * (-1 / slope))
    known = {symbol(name): value.expr or ring.written(poly), **_known_node(equation.expr)}
    step = _Substitution(name, poly, known)
    return replace(
        system,
        unknowns=tuple(other for other in system.unknowns if other != name),
        equations=tuple(step.applied(ring, term) for i, term in enumerate(system.equations) if i != row),
        cost=step.applied(ring, system.cost),
        explicit=((name, value), *system.explicit),
        substitutions=(*system.substitutions, step),
    )


def solved_linearly(ring: Ring, system: CriticalSystem) -> CriticalSystem:
    """Substitute each unknown that an equation holds with a constant coefficient, the last one first."""
    for row, equation in enumerate(system.equations):
        for name in reversed(system.unknowns):
            if slope := constant_slope(equation.poly, name):
                return solved_linearly(ring, _substituted(ring, system, row, name, slope))
    return system


def _radical(term: Term, unknowns: Sequence[str]) -> Term:
    """Without repeated factors or factors in the parameters alone."""
    if names_in(term.poly).isdisjoint(unknowns):
        return term
    product = functools.reduce(operator.mul, factors_with(term.poly, unknowns))
    if product.total_degree() == term.poly.total_degree():
        return term
    whole = names_in(term.poly / product).isdisjoint(unknowns)
    return Term(product, multiple=(term.expr or term.multiple) if whole else None)


def simplified(ring: Ring, system: CriticalSystem) -> CriticalSystem:
    while True:
        system = solved_linearly(ring, system)
        equations = tuple(_radical(term, system.unknowns) for term in system.equations)
        if all(map(operator.is_, equations, system.equations)):
            return system
        system = replace(system, equations=equations)


def determinant(matrix: Sequence[Sequence[Any]]) -> Any:
    if not matrix:
        return 1
    return sum(
        (-1) ** column * entry * determinant([[*row[:column], *row[column + 1 :]] for row in matrix[1:]])
        for column, entry in enumerate(matrix[0])
    )


def _cleared(term: Term, unknowns: Sequence[str]) -> Term:
    """Without the unknowns that are written in it, but cancel."""
    forms = [term.expr, term.multiple]
    for name in sorted(set(unknowns) - names_in(term.poly)):
        forms = [form and replaced(form, name, {symbol(name): ZERO}) for form in forms]
    return Term(term.poly, *forms)


def _critical(ring: Ring, system: CriticalSystem) -> CriticalSystem | None:
    """Add the conditions for a critical point. None if there is none that could be a minimum."""
    cost, bound = system.cost, frozenset().union(*(names_in(term.poly) for term in system.equations))
    conditions = []
    for name in reversed([name for name in system.unknowns if name not in bound]):
        slope = Term(cost.poly.derivative(name), cost.expr and derivatives([cost.expr], name)[0])
        if (constant_slope(slope.poly, name) or 0) < 0:
            return None
        conditions.append(slope)
    terms = [cost, *system.equations]
    forms = [term.written(ring) for term in terms]
    for columns in itertools.combinations([name for name in system.unknowns if name in bound], len(terms)):
        minor = determinant([[term.poly.derivative(name) for name in columns] for term in terms])
        conditions.append(Term(minor, multiple=determinant([derivatives(forms, name) for name in columns])))
    system = simplified(ring, replace(system, equations=(*system.equations, *conditions)))
    equations = tuple(_cleared(term, system.unknowns) for term in system.equations if not term.poly.is_zero())
    if any(names_in(term.poly).isdisjoint(system.unknowns) for term in equations):
        return None
    return replace(system, equations=equations)


def _tie_broken(ring: Ring, system: CriticalSystem) -> CriticalSystem:
    """Add a vanishing multiple of a distance with no symmetry, which picks points on a flat minimum."""
    distance = sum(
        (Fraction(7 + 2 * i, 7) * (symbol(name) - Fraction(3 + 5 * i, 37 + 4 * i)) ** 2)
        for i, name in enumerate(system.unknowns)
    )
    assert isinstance(distance, Expr)
    return replace(system, cost=Term(system.cost.poly + ring.expanded(symbol(VANISHING) * distance)))


def _eliminated(system: CriticalSystem, budget: Budget) -> dict[str, Poly] | None:
    """None if the critical points are not isolated."""
    polys, failure = [term.poly for term in system.equations], None
    found: dict[str, Poly] = {}
    for share, name in itertools.product((_SPARE_EFFORT, 1.0), system.unknowns):
        if found and share > _SPARE_EFFORT:
            break
        try:
            if (poly := eliminant(polys, system.unknowns, name, budget, share)) is None:
                return None
            found[name] = poly
        except SizeError as error:
            failure = error
    if failure and not found:
        raise failure
    return found


def critical_system(
    program: Formulation, constrained: CriticalSystem, budget: Budget
) -> CriticalSystem | None:
    """The sub-variety of an active set, or None if it holds no candidate."""
    ring = program.ring
    for start in (constrained, _tie_broken(ring, constrained)) if constrained.unknowns else (constrained,):
        if (system := _critical(ring, start)) is None:
            return None
        if (eliminants := _eliminated(system, budget)) is None:
            continue
        eliminants = {name: limit(poly) for name, poly in eliminants.items()}
        if any(name not in names_in(poly) for name, poly in eliminants.items()):
            return None
        explicit = tuple(
            (
                name,
                Term(
                    limit(term.poly), term.expr and replaced(term.expr, VANISHING, {symbol(VANISHING): ZERO})
                ),
            )
            for name, term in system.explicit
        )
        plain = start is constrained and not (constrained.equations or constrained.split)
        pivots = tuple(sorted(name for name, _ in constrained.explicit)) if plain else None
        return replace(
            system, explicit=explicit, pivots=pivots, curved=len(constrained.equations), eliminants=eliminants
        )
    raise LimitError("their gradients are dependent along a whole curve, as at a cusp or a line of contact")
