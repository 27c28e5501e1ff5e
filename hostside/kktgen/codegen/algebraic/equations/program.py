"""The problem as the generator sees it: plain names, sorted constraints, and simpler parameters."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from flint import fmpq_mat

from kktgen.codegen.algebraic.equations.expressions import Ring
from kktgen.offline import algebraic_form
from kktgen.offline.limits import ReachError
from kktgen.offline.region.loose import MET
from kktgen.offline.rings import Poly, degree_in, fraction, names_in
from kktgen.problem import Problem
from kktgen.problem.derived import without_offset
from kktgen.problem.expr import ZERO, Expr, nodes, substitute, symbol

MAX_ROWS = 32
"""A set of constraints is one word in the C."""

VANISHING = "eps"
"""The weight of a tie-breaking term in the cost, which is taken to zero."""


@dataclass(frozen=True)
class Row:
    """A constraint on the variables."""

    index: int
    """Its place among the problem's constraints."""
    name: str
    expr: Expr
    equality: bool


@dataclass(frozen=True)
class Formulation:
    """Parameters are named p0, p1, ... and variables u0, u1, ..., whatever the user called them."""

    problem: Problem
    posed: Problem
    """The same without the offset and the limits that never bind, for the proofs about the region."""
    ring: Ring
    parameters: tuple[str, ...]
    derived: dict[str, Expr]
    """Terms in the parameters alone, such as a state one step on, that stand in for them."""
    variables: tuple[str, ...]
    cost: Expr
    offset: Expr
    """The terms of the problem's cost that hold no variable. They move no optimizer: `cost` lacks them."""
    rows: tuple[Row, ...]
    gates: tuple[Row, ...]
    """Constraints that hold no variable, and only decide feasibility."""

    def indexes(self, rows: frozenset[int]) -> frozenset[int]:
        """These rows and the gates, as places among the problem's constraints."""
        return frozenset(row.index for row in (*self.gates, *(self.rows[i] for i in rows)))

    def describe(self, active: frozenset[int]) -> str:
        return ", ".join(self.rows[i].name for i in sorted(active)) or "no constraint"

    def in_parameters(self, exprs: Sequence[Expr]) -> list[Expr]:
        return substitute(exprs, self.derived)


def _with_args(node: Expr, args: Sequence[Expr]) -> Expr:
    if node.op == "pow":
        return args[0] ** int(node.value)
    result: Expr = getattr(operator, node.op)(*args) if args else node
    return result


def replaced(root: Expr, name: str, values: Mapping[Expr, Expr]) -> Expr:
    """With other values for some nodes, all of which hold the symbol `name`."""
    new = dict(values)
    stack = [root]
    while stack:
        node = stack.pop()
        if node in new:
            continue
        if name not in node.symbols:
            new[node] = node
        elif missing := [arg for arg in node.args if arg not in new]:
            stack += [node, *missing]
        else:
            new[node] = _with_args(node, [new[arg] for arg in node.args])
    return new[root]


def affine_nodes(roots: Sequence[Expr], variables: Sequence[str]) -> set[Expr]:
    """The nodes that are written as constant multiples of variables, plus a term in the parameters."""
    found: set[Expr] = set()
    for node in nodes(roots):
        scaled = node.op == "mul" and any(arg.op == "number" for arg in node.args)
        linear = (scaled or node.op in ("symbol", "add", "sub", "neg")) and found.issuperset(node.args)
        if linear or node.symbols.isdisjoint(variables):
            found.add(node)
    return found


def program_of(problem: Problem) -> Formulation:
    parameters = tuple(f"p{i}" for i in range(len(problem.parameters)))
    variables = tuple(f"u{i}" for i in range(len(problem.variables)))
    spare = tuple(f"q{i}" for i in range(len(parameters)))
    ring = Ring([*variables, *parameters, *spare, VANISHING])
    plain = zip((*problem.parameter_names, *problem.variables), (*parameters, *variables), strict=True)
    posed = algebraic_form(problem)
    moving, still = without_offset(problem.cost, problem.variables)
    written = [moving, still, *(constraint.expr for constraint in posed.constraints)]
    cost, offset, *exprs = substitute(written, {name: symbol(short) for name, short in plain})

    rows, gates, seen = [], [], set()
    for index, (constraint, expr) in enumerate(zip(problem.constraints, exprs, strict=True)):
        if (polynomial := ring.expanded(expr)).is_zero() or (expr is MET and not constraint.equality):
            continue
        lead = polynomial.leading_coefficient()
        key = str(polynomial / (lead if constraint.equality else abs(lead))), constraint.equality
        if names_in(polynomial).isdisjoint(variables):
            without = substitute([expr], dict.fromkeys(variables, ZERO))[0]
            gates.append(Row(index, constraint.name, without, constraint.equality))
        elif key not in seen:
            rows.append(Row(index, constraint.name, expr, constraint.equality))
        seen.add(key)
    if len(rows) > MAX_ROWS:
        cause = f"{len(rows)} constraints hold variables, and the limit is {MAX_ROWS}"
        raise ReachError.too_large(problem, cause, "leave out some constraints")

    derived, (cost, *exprs) = _lifted(ring, [cost, *(row.expr for row in rows)], variables, parameters, spare)
    rows = [Row(row.index, row.name, expr, row.equality) for row, expr in zip(rows, exprs, strict=True)]
    posed = posed if still is ZERO else replace(posed, cost=moving)
    return Formulation(
        problem, posed, ring, parameters, derived, variables, cost, offset, tuple(rows), tuple(gates)
    )


def _lifted(
    ring: Ring,
    roots: Sequence[Expr],
    variables: Sequence[str],
    parameters: Sequence[str],
    spare: Sequence[str],
) -> tuple[dict[str, Expr], Sequence[Expr]]:
    """Give names to the offsets of the first predicted states, if no more parameters are then needed.

    Every eliminant is a polynomial in those offsets, and far shorter than in the parameters themselves.
    """
    affine = affine_nodes(roots, variables)
    uses = Counter(arg for node in nodes(roots) for arg in node.args)
    # What only adds to the cost moves no optimizer.
    curved = {
        arg for node in nodes(roots) if node not in affine and node.op in ("mul", "pow") for arg in node.args
    }
    derived: dict[str, Expr] = {}
    at_zero = dict.fromkeys(variables, ZERO)

    def lift(old: Expr, new: Expr) -> Expr:
        if old not in affine or old.op not in ("add", "sub") or (uses[old] < 2 and old not in curved):
            return new
        offset = substitute([new], at_zero)[0]
        polynomial = ring.expanded(offset)
        if len(polynomial) < 2 or not names_in(polynomial) <= set(parameters) or len(derived) == len(spare):
            return new
        derived[name := spare[len(derived)]] = offset
        return symbol(name) + ring.written(ring.expanded(new) - polynomial)

    new: dict[Expr, Expr] = {}
    for node in nodes(roots):
        new[node] = lift(node, _with_args(node, [new[arg] for arg in node.args]))
    lifted = [new[root] for root in roots]
    cost, *constraints = (ring.expanded(root) for root in lifted)
    matter = [*constraints, *(cost.derivative(name) for name in variables)]
    needed = sorted(frozenset().union(*map(names_in, matter)).difference(variables))
    images = [ring.expanded(derived.get(name, symbol(name))) for name in needed]
    return (derived, lifted) if derived and _independent(images, parameters) else ({}, roots)


def _independent(images: Sequence[Poly], parameters: Sequence[str]) -> bool:
    """Whether generic parameters give generic images, by the rank of the Jacobian at one point."""
    point = {name: 3 + 7 * i * i + i for i, name in enumerate(parameters)}
    slopes = [
        [image.derivative(name).subs(point).leading_coefficient() for name in parameters] for image in images
    ]
    return not images or fmpq_mat(slopes).rank() == len(images)


def affine_offsets(program: Formulation, root: Expr) -> list[tuple[dict[str, Fraction], Poly]]:
    """The slopes and the offset of each affine node that is raised to a power or multiplied."""
    affine = affine_nodes([root], program.variables)
    found = []
    for node in nodes([root]):
        for arg in node.args if node not in affine and node.op in ("mul", "pow") else ():
            if arg in affine:
                polynomial = program.ring.expanded(arg)
                slopes = {
                    name: fraction(polynomial.derivative(name).leading_coefficient())
                    for name in program.variables
                    if degree_in(polynomial, name) > 0
                }
                found.append((slopes, polynomial.subs(dict.fromkeys(program.variables, 0))))
    return found
