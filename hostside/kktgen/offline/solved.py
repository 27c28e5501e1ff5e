"""One finite sub-variety solved over Q(parameters): closed forms and companion matrices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from flint import fmpq, fmpz

from kktgen.offline import limits, rings
from kktgen.offline.limits import Budget, SizeError
from kktgen.offline.linear import generic_basis, substitute_linear
from kktgen.offline.monomials import Monomial
from kktgen.offline.parametric import Quotient
from kktgen.offline.rings import Poly

Row = tuple[list[Poly], Poly]
"""The numerators of one row of a matrix, and their common denominator."""

Entry = dict[str, Any]
"""What the cache and the workers pass on, as JSON: the `work` spent, and `solved` unless it was too large."""


@dataclass(frozen=True)
class Solved:
    """The generators are `u0, u1...` (variables), `m0...` (multipliers) and `p0...` (parameters)."""

    standard_monomials: list[Monomial]
    """In the unknowns that have a matrix, in their order. There is one for each solution."""
    matrices: dict[str, list[Row]]
    """Companion matrices. They commute, and their joint eigenvalues are the solutions."""
    closed_forms: list[tuple[str, Poly, Poly]]
    """Each other unknown as a numerator and a denominator, in the parameters and the unknowns before it."""


def parameter_ring(ring: Any) -> Any:
    return rings.same_kind(ring, (name for name in ring.names() if name.startswith("p")))


def solve(equations: Sequence[Poly], unknowns: Sequence[str], budget: Budget) -> Solved:
    """The system must have solutions, and finitely many, for generic parameters."""
    system = substitute_linear(equations, unknowns, budget)
    if not system.unknowns:
        return Solved([()], {}, system.fixed)
    quotient = Quotient(system, generic_basis(system, budget), parameter_ring(equations[0].context()), budget)
    matrices = {name: quotient.companion(i) for i, name in enumerate(system.unknowns)}
    return Solved(quotient.standard, matrices, system.fixed)


def entry(
    equations: Sequence[Poly],
    unknowns: Sequence[str],
    deadline: float | None = None,
    effort: float = math.inf,
) -> Entry:
    """Solve within the work allowed for one sub-variety. Past `effort`, it is cut short."""
    budget = Budget(deadline, limits.SET_WORK, effort)
    try:
        result = _to_json(solve(equations, unknowns, budget))
    except SizeError:
        return {"work": budget.effort, "solved": None}
    return {"work": budget.effort, "solved": result}


def polynomial_to_json(polynomial: Poly) -> list[Any]:
    return [[list(map(int, m)), str(c.numerator), str(c.denominator)] for m, c in polynomial.terms()]


def polynomial_from_json(terms: list[Any], ring: Any) -> Poly:
    return ring.from_dict({tuple(m): fmpq(fmpz(top), fmpz(bottom)) for m, top, bottom in terms})


def _to_json(solved: Solved) -> dict[str, Any]:
    return {
        "standard_monomials": solved.standard_monomials,
        "matrices": {
            name: [[polynomial_to_json(p) for p in (*tops, bottom)] for tops, bottom in rows]
            for name, rows in solved.matrices.items()
        },
        "closed_forms": [[name, *map(polynomial_to_json, ratio)] for name, *ratio in solved.closed_forms],
    }


def from_entry(stored: Entry, ring: Any) -> Solved | None:
    if (data := stored["solved"]) is None:
        return None
    parameters = parameter_ring(ring)

    def row(polynomials: list[Any]) -> Row:
        *tops, bottom = (polynomial_from_json(terms, parameters) for terms in polynomials)
        return tops, bottom

    return Solved(
        [tuple(monomial) for monomial in data["standard_monomials"]],
        {name: [row(r) for r in rows] for name, rows in data["matrices"].items()},
        [
            (name, polynomial_from_json(top, ring), polynomial_from_json(bottom, ring))
            for name, top, bottom in data["closed_forms"]
        ],
    )
