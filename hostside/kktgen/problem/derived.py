"""Functions of the parameters alone, taken out of the expressions that they occur in."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial

from kktgen.problem.expr import NUMPY, ZERO, Expr, call, evaluate, nodes, number, substitute, symbol
from kktgen.problem.model import Computed, Parameter, Problem
from kktgen.problem.signs import extent

TERM_ERROR = Fraction(1, 2**16)
"""A computed term that may be off by more than this share of its range's width makes an answer uncertain."""
_NARROWEST = 1 / 64
"""Of a term's size. Over a narrower range, four roundings are already that error."""
_MOST_TERMS = 32
_BITS = 10


def without_offset(cost: Expr, variables: Collection[str]) -> tuple[Expr, Expr]:
    """The terms that hold a variable, and the others."""
    parts: dict[Expr, tuple[Expr, Expr]] = {}
    for node in nodes([cost]):
        parts[node] = node, ZERO
        if node.symbols.isdisjoint(variables):
            parts[node] = ZERO, node
        elif node.op in ("add", "sub", "neg"):
            join = getattr(operator, node.op)
            moving, still = (join(*own) for own in zip(*map(parts.get, node.args), strict=True))
            parts[node] = node if still is ZERO else moving, still
        elif node.op == "mul":
            for factor, other in (node.args, node.args[::-1]):
                moving, still = parts[other]
                if factor.symbols.isdisjoint(variables) and still is not ZERO:
                    parts[node] = factor * moving, factor * still
    return parts[cost]


def lifted(
    roots: Sequence[Expr], parameters: Collection[str], stem: str
) -> tuple[list[Expr], dict[str, Expr]]:
    """The roots with a symbol for each outermost call on the parameters alone, and what each stands for.

    The symbols are `stem` and a number.
    """
    calls: dict[str, Expr] = {}
    names: dict[Expr, str] = {}

    def replaced(function: str, *args: Expr) -> Expr:
        node = call(function, *args)
        if not node.symbols or not all(name in parameters or name in calls for name in node.symbols):
            return node
        (whole,) = substitute([node], calls)
        name = names.setdefault(whole, f"{stem}{len(names) + 1}")
        calls[name] = whole
        return symbol(name)

    if all(root.polynomial for root in roots):
        return list(roots), {}
    symbols = {name: symbol(name) for root in roots for name in root.symbols}
    results = evaluate(roots, symbols, number, {name: partial(replaced, name) for name in NUMPY})
    used = frozenset().union(*(result.symbols for result in results))
    return results, {name: whole for name, whole in calls.items() if name in used}


def _as_parameter(name: str, term: Expr, problem: Problem) -> Parameter | None:
    served = {p.name: p.served for p in problem.parameters}
    low, high = extent(term, served)
    if not _NARROWEST * (size := max(-low, high)) <= high - low or not 1e-30 < size < 1e30:
        return None
    # Short numbers keep the exact algebra quick. They are floats, and keep the sign of each end.
    ends = _short(low, math.floor), _short(high, math.ceil)
    return Parameter(name, *ends, cut=ends)


def _short(value: float, rounding: Callable[[float], int]) -> Fraction:
    mantissa, exponent = math.frexp(value)
    return rounding(mantissa * 2**_BITS) * Fraction(2) ** (exponent - _BITS)


def with_computed_terms(problem: Problem) -> Problem:
    """The polynomial problem that has a further parameter for each call on the parameters alone.

    It is the problem itself if that needs none, or if none would make it polynomial.
    """
    roots = [problem.cost, *(row.expr for row in problem.constraints)]
    if all(root.polynomial for root in roots):
        return problem
    calls = (node for node in nodes(roots) if node.op == "call")
    if any(not node.symbols.isdisjoint(problem.variables) for node in calls):
        return problem
    (cost, *exprs), terms = lifted(roots, problem.parameter_names, "term ")
    if len(terms) > _MOST_TERMS:
        return problem
    added = [found for name, term in terms.items() if (found := _as_parameter(name, term, problem))]
    if len(added) < len(terms):
        return problem
    return replace(
        problem,
        parameters=(*problem.parameters, *added),
        cost=cost,
        constraints=tuple(replace(row, expr=e) for row, e in zip(problem.constraints, exprs, strict=True)),
        stages=None,
        computed=Computed(problem, tuple(terms.values())),
    )
