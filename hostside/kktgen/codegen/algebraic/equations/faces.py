"""The faces of the feasible set: for each active set, the pieces on which its constraints hold with equality.

A face grows from a smaller one by one more constraint. An optimizer is reached by taking its active
constraints in order, each time on a piece that holds it, and passing over those that the piece implies.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from kktgen.codegen.algebraic.equations.expressions import Ring
from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.systems import CriticalSystem, Term, simplified, solved_linearly
from kktgen.offline.rings import Poly, factors_with, names_in
from kktgen.problem.expr import Expr, nodes


def _whole_space(program: Formulation) -> CriticalSystem:
    return CriticalSystem(
        frozenset(), program.variables, (), Term(program.ring.expanded(program.cost), program.cost)
    )


def _joined(program: Formulation, face: CriticalSystem, row: int) -> CriticalSystem:
    """With one more equation, in the unknowns that are left."""
    term = Term(program.ring.expanded(program.rows[row].expr), program.rows[row].expr)
    for step in face.substitutions:
        term = step.applied(program.ring, term)
    return replace(face, active=face.active | {row}, equations=(*face.equations, term))


def _factor(ring: Ring, factor: Poly, whole: Expr | None) -> Term:
    """In its written form, if the equation was written as a product."""
    for node in nodes([whole] if whole else []):
        if node.symbols >= names_in(factor):
            poly = ring.expanded(node)
            if poly and poly * factor.leading_coefficient() == factor * poly.leading_coefficient():
                return Term(poly, node)
    return Term(factor)


def _pieces(ring: Ring, face: CriticalSystem) -> Iterator[CriticalSystem]:
    """With no equation that factors. The crossings of two pieces belong to both."""
    face = solved_linearly(ring, face)
    for at, term in enumerate(face.equations):
        if len(factors := factors_with(term.poly, face.unknowns)) > 1:
            for factor in factors:
                equations = list(face.equations)
                equations[at] = _factor(ring, factor, term.expr)
                yield from _pieces(ring, replace(face, equations=tuple(equations), split=True))
            return
    if (plainer := simplified(ring, face)).unknowns == face.unknowns:
        yield plainer
    else:
        yield from _pieces(ring, plainer)


def _is_proper(piece: CriticalSystem) -> bool:
    """Whether each equation still binds. If not, the piece is empty or belongs to a smaller active set."""
    polys = [term.poly for term in piece.equations]
    if any(names_in(poly).isdisjoint(piece.unknowns) for poly in polys):
        return False
    return all(first.gcd(second).is_constant() for first, second in itertools.combinations(polys, 2))


def _never_vanishes(polynomial: Poly, unknowns: Sequence[str]) -> bool:
    """Whether some monomial in the unknowns has a constant coefficient."""
    inner = [name in unknowns for name in polynomial.context().names()]
    fixed: dict[tuple[int, ...], bool] = {}
    for monomial in polynomial.monoms():
        key = tuple(power for power, own in zip(monomial, inner, strict=True) if own)
        fixed[key] = fixed.get(key, True) and sum(key) == sum(monomial)
    return any(fixed.values())


def _firm_pieces(program: Formulation, face: CriticalSystem, row: int) -> list[CriticalSystem] | None:
    """The pieces of a face with one more equality. None if it may cease to bind, or meets a curve."""
    joined = solved_linearly(program.ring, _joined(program, face, row))
    if len(joined.equations) > 1 or (face.equations and not joined.equations):
        return None
    if not all(_never_vanishes(term.poly, joined.unknowns) for term in joined.equations):
        return None
    return list(filter(_is_proper, _pieces(program.ring, joined)))


def firm_faces(program: Formulation) -> tuple[frozenset[int], list[CriticalSystem]]:
    """The equalities that are in every active set, and their pieces.

    They stay independent at every parameter value. Any other, such as `a*u == 0`, may cease to bind, so the
    sets without it are solved too.
    """
    firm, faces = frozenset[int](), [_whole_space(program)]
    for index, row in enumerate(program.rows):
        grown = [_firm_pieces(program, face, index) for face in faces] if row.equality else [None]
        if None not in grown and any(grown):
            firm, faces = firm | {index}, [piece for pieces in grown for piece in pieces or ()]
    return firm, faces


def _implied(program: Formulation, face: CriticalSystem) -> frozenset[int]:
    implied = set(face.active)
    for index, row in enumerate(program.rows):
        poly = program.ring.expanded(row.expr)
        for step in face.substitutions if index not in implied else ():
            poly = program.ring.replaced(poly, {step.name: step.poly})
        if not poly or any(not divmod(poly, term.poly)[1] for term in face.equations):
            implied.add(index)
    return frozenset(implied)


def all_faces(
    program: Formulation, firm: frozenset[int], faces: Sequence[CriticalSystem]
) -> Iterator[CriticalSystem]:
    """The pieces of each independent active set, the smallest sets first. `faces` are the firm ones."""
    optional = [index for index in range(len(program.rows)) if index not in firm]
    optional.sort(key=lambda index: not program.rows[index].equality)
    level: list[tuple[tuple[int, ...], CriticalSystem]] = [((), face) for face in faces]
    while level:
        yield from (replace(face, held=_implied(program, face)) for _, face in level)
        kept = {chosen for chosen, _ in level}
        level = [
            ((*chosen, place), piece)
            for chosen, face in level
            if len(face.equations) < len(face.unknowns)
            for place in range(chosen[-1] + 1 if chosen else 0, len(optional))
            if face.split or kept.issuperset(itertools.combinations((*chosen, place), len(chosen)))
            for piece in _pieces(program.ring, _joined(program, face, optional[place]))
            if _is_proper(piece)
        ]
