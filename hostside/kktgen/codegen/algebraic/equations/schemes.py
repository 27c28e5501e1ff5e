"""Ways to write a relation's coefficients, which differ in speed and in rounding error."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from kktgen.codegen.algebraic.equations.program import Formulation, affine_offsets
from kktgen.codegen.algebraic.equations.relations import Relation, Tower
from kktgen.codegen.algebraic.equations.systems import CriticalSystem, Term, limit
from kktgen.offline.rings import Poly, constant_slope, degree_in, names_in, powers
from kktgen.problem.expr import ONE, ZERO, Expr, nodes, symbol

_SHORT = 40
MAX_TERMS = 4000
"""Of one relation in a quick route: some 50 kB of code."""


@dataclass(frozen=True)
class Chart:
    """Coordinates in which a system is short. Near an obstacle, say, all is measured from its centre."""

    program: Formulation
    old: dict[str, Poly]
    """The old coordinates in the new ones, which reuse their names."""
    meaning: dict[str, Expr]
    """Each new coordinate. A shifted variable u0 is the symbol t0."""
    shifts: dict[str, Expr]
    """A variable is its new coordinate plus this."""

    def moved(self, polynomial: Poly) -> Poly:
        return self.program.ring.replaced(polynomial, self.old)

    def written(self, moved: Poly, solved: Sequence[str], nested: bool) -> Expr:
        return self.program.ring.written(moved, solved[::-1], self.meaning, nested)


@dataclass(frozen=True)
class Factor:
    """A polynomial in one shifted unknown, lowest power first."""

    poly: Poly
    """In the original coordinates."""
    coefficients: tuple[Expr, ...]


def shifted(name: str) -> Expr:
    return symbol("t" + name[1:])


def charts(program: Formulation, system: CriticalSystem) -> list[Chart]:
    """The plain coordinates, and those centred as the cost or an active constraint suggests."""
    roots = [*(program.rows[i].expr for i in sorted(system.active)), program.cost]
    offsets = [affine_offsets(program, root) for root in roots] if system.unknowns else []
    choices: dict[str, dict[str, Poly]] = {"{}": {}}
    for sums in offsets:
        shifts: dict[str, Poly] = {}
        for slopes, offset in sums:
            if len(slopes) == 1 and not offset.is_zero():
                ((name, slope),) = slopes.items()
                if name in system.unknowns:
                    shifts.setdefault(name, offset * program.ring.constant(-1 / slope))
        choices[str(shifts)] = shifts
    found = [
        Chart(program, {}, {}, {}),
        *(_chart(program, system, shifts, roots) for shifts in choices.values()),
    ]
    lengths = [sum(len(chart.moved(term.poly)) for term in system.equations) for chart in found]
    kept = (
        chart for chart, length in zip(found, lengths, strict=True) if length <= 2 * min(lengths) + _SHORT
    )
    return [chart for chart in kept if chart.old or chart is found[0]]


def _chart(
    program: Formulation, system: CriticalSystem, shifts: dict[str, Poly], roots: Sequence[Expr]
) -> Chart:
    """Shift the unknowns, then let offsets replace parameters for as long as the equations get shorter."""
    ring = program.ring
    old = {name: ring.gens[name] + shift for name, shift in shifts.items()}
    meaning = {name: shifted(name) for name in shifts}
    equations = [ring.replaced(limit(term.poly), old) for term in system.equations]
    offsets = [
        offset + sum(shifts[name] * ring.constant(slope) for name, slope in slopes.items() if name in shifts)
        for root in (roots if equations else ())
        for slopes, offset in affine_offsets(program, root)
    ]
    while True:
        moves = []
        for offset in {str(offset): offset for offset in offsets if 1 < len(offset) <= 8}.values():
            for name in sorted(names_in(offset)):
                if slope := constant_slope(offset, name):
                    rest = offset.subs({name: 0}) * ring.constant(1 / slope)
                    change = {name: ring.gens[name] - rest}
                    moved = [ring.replaced(equation, change) for equation in equations]
                    moves.append((sum(map(len, moved)), name, rest, change, moved))
        if not moves or (best := min(moves, key=lambda move: move[0]))[0] >= sum(map(len, equations)):
            return Chart(program, old, meaning, {name: ring.written(shift) for name, shift in shifts.items()})
        _, name, rest, change, equations = best
        meaning[name] = meaning.get(name, symbol(name)) + ring.written(rest, meaning=meaning)
        old = {other: ring.replaced(old.get(other, ring.gens[other]), change) for other in {**old, **change}}
        offsets = [ring.replaced(offset, change) for offset in offsets]


def factor_schemes(
    chart: Chart,
    system: CriticalSystem,
    tower: Tower,
    relation: Relation,
    solved: Sequence[str],
    exact: bool = False,
) -> list[tuple[Factor, ...]]:
    """As written, as a resultant of two short polynomials, by Horner's rule, and as sums of monomials.

    With `exact`, a resultant may have no further factor in the parameters, where it would vanish.
    """
    name = relation.unknown
    found: list[tuple[Factor, ...]] = []
    if len(relation.factors) == 1:
        for term in system.equations:
            if term.expr and _is_multiple(term.poly, relation.factors[0]):
                found.append((_trimmed(chart, term.poly, name, _powers(chart, term.expr, name)),))
        for back in tower[1] if len(tower) == 2 and not solved else ():
            for term in system.equations if back.degree == 1 and not back.own else ():
                for factor in _as_resultant(chart, system, relation, back, term):
                    if not exact or _is_multiple(factor.poly, relation.factors[0]):
                        found.append((factor,))
    # The expanded forms are not worth writing out where they are far longer.
    most = min([MAX_TERMS, *(_SHORT + len(nodes(factor.coefficients)) for (factor,) in found)])
    expanded = (
        [powers(chart.moved(factor), name) for factor in relation.factors] if relation.size < 8 * most else []
    )
    if expanded and sum(len(c) for factor in expanded for c in factor) <= most:
        for nested in (True,) if exact else (True, False):
            pairs = zip(relation.factors, expanded, strict=True)
            found.append(
                tuple(
                    Factor(poly, tuple(chart.written(c, solved, nested) for c in own)) for poly, own in pairs
                )
            )
    return found


def _is_multiple(polynomial: Poly, of: Poly) -> bool:
    return bool(polynomial * of.leading_coefficient() == of * polynomial.leading_coefficient())


def _powers(chart: Chart, expr: Expr, name: str) -> list[Expr]:
    """The coefficients of a written expression in a shifted unknown, with nothing expanded."""
    known: dict[Expr, list[Expr]] = {}
    for node in nodes([expr]):
        args = [known[arg] for arg in node.args]
        if name not in node.symbols:
            known[node] = [node]
        elif node.op == "symbol":
            known[node] = [chart.shifts.get(name, ZERO), ONE]
        elif node.op in ("mul", "pow"):
            known[node] = functools.reduce(_times, args * int(node.value or 1))
        elif node.op == "add":
            known[node] = _plus(*args)
        else:
            known[node] = _plus(args[0] if node.op == "sub" else [], [-c for c in args[-1]])
    return known[expr]


def _trimmed(chart: Chart, polynomial: Poly, name: str, written: Sequence[Expr]) -> Factor:
    """Without the coefficients that cancel exactly."""
    exact = powers(chart.moved(polynomial), name)
    return Factor(
        polynomial, tuple(ZERO if c.is_zero() else term for c, term in zip(exact, written, strict=False))
    )


def _as_resultant(
    chart: Chart, system: CriticalSystem, relation: Relation, back: Relation, other: Term
) -> Iterator[Factor]:
    """Put the root of a linear relation into an equation, leaving the products of polynomials to run time."""
    name, inner, poly = relation.unknown, back.unknown, limit(other.poly)
    same = (term for term in system.equations if _is_multiple(term.poly, back.factors[0]))
    linear, degree = next(same, Term(back.factors[0])), degree_in(poly, inner)
    if not 1 <= degree <= 3 or len(linear.poly) ** degree * len(poly) > 1e9:
        return
    pairs = zip(powers(poly, inner), range(degree + 1), strict=True)
    low, lead = powers(linear.poly, inner)
    resultant = sum(c * (-low) ** power * lead ** (degree - power) for c, power in pairs)
    if degree_in(resultant, name) != relation.degree:
        return

    def parts(polynomial: Poly, expr: Expr | None) -> list[list[Expr]]:
        exact = powers(chart.moved(polynomial), inner)
        if expr is None:
            return [[chart.written(c, (), nested=True) for c in powers(part, name)] for part in exact]
        written = zip(exact, _powers(chart, expr, inner), strict=False)
        return [_powers(chart, own, name)[: degree_in(part, name) + 1] for part, own in written]

    for exprs in dict.fromkeys([(None, None), (linear.expr, other.expr)]):
        (numerator, denominator), (*rest, total) = parts(linear.poly, exprs[0]), parts(poly, exprs[1])
        scale = denominator
        for part in reversed(rest):
            total = _plus(_times(total, [-c for c in numerator]), _times(part, scale))
            scale = _times(scale, denominator)
        yield _trimmed(chart, resultant, name, total)


def _plus(a: Sequence[Expr], b: Sequence[Expr]) -> list[Expr]:
    return [
        (a[k] if k < len(a) else ZERO) + (b[k] if k < len(b) else ZERO) for k in range(max(len(a), len(b)))
    ]


def _times(a: Sequence[Expr], b: Sequence[Expr]) -> list[Expr]:
    return [
        functools.reduce(operator.add, (a[i] * b[k - i] for i in range(len(a)) if 0 <= k - i < len(b)), ZERO)
        for k in range(len(a) + len(b) - 1)
    ]


def value_schemes(chart: Chart, system: CriticalSystem, index: int, solved: Sequence[str]) -> list[Expr]:
    """An explicit variable: as written, expanded, and expanded in the unknowns alone."""
    term: Term = system.explicit[index][1]
    direct = term.poly
    for name, earlier in reversed(system.explicit[:index]):
        if len(direct) <= 60:
            direct = chart.program.ring.replaced(direct, {name: earlier.poly})
    found = [term.expr] if term.expr else []
    for poly in (term.poly, direct):
        if len(poly) <= 60 or not found:
            found.append(chart.written(chart.moved(poly), solved, nested=True))
    return list(dict.fromkeys(found))
