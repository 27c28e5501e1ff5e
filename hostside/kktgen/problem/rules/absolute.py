"""Absolute values in a constraint. An upper limit on one is exactly two polynomial constraints."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace

from kktgen.problem.expr import Expr, derivatives, substitute, symbol
from kktgen.problem.reading.floats import reference
from kktgen.problem.reading.source import shown
from kktgen.problem.reading.syntax import Formula, Node
from kktgen.problem.scope import KinkError, Scope


def is_abs(node: Node) -> bool:
    return node.kind == "call" and node.name == "abs" and len(node.args) == 1


def _outermost(node: Node) -> Iterator[Node]:
    if is_abs(node):
        yield node
    elif node.kind in ("sum", "negative", "product"):
        for arg in node.args:
            yield from _outermost(arg)


def lowered(parsed: Formula, scope: Scope) -> tuple[list[Expr], dict[str, Expr]]:
    """The sides of a constraint, with a symbol for each `abs` that needs no fit; and their arguments."""
    outermost = {node for side in parsed.sides for node in _outermost(side)}
    arguments: dict[str, Expr] = {}

    def is_given(node: Node) -> bool:
        names = {reference(inner) for inner in node.walk()}
        return all(scope.values[n].symbols <= scope.given for n in names if n and n in scope.values)

    def replaced(formula: Formula, node: Node, inner: Scope) -> Expr | None:
        if node in outermost:
            argument = inner.lower(formula, node.args[0])
            arguments[name := f"|{argument.digest.hex()}|"] = argument
            return symbol(name)
        fitted = scope.approximate(formula, node, inner) if scope.approximate else None
        if fitted is None and is_abs(node) and not (scope.kinks or is_given(node)):
            message = (
                f"{shown(formula.quote(node))} has a kink, and a constraint can only limit it from "
                "above, as in abs(x) <= 1. Write abs(x) >= c as x^2 >= c^2, for a c of 0 or more"
            )
            raise formula.error(message, node, KinkError)
        return fitted

    own = replace(scope, approximate=replaced)

    def attempt() -> tuple[list[Expr], dict[str, Expr]] | None:
        arguments.clear()
        sides = [own.lower(parsed, side) for side in parsed.sides]
        for comparison, (left, right) in zip(parsed.comparisons, itertools.pairwise(sides), strict=True):
            excess = right - left if comparison == ">=" else left - right
            slopes = [derivatives([excess], name)[0] for name in arguments if name in excess.symbols]
            if any(comparison == "==" or slope.symbols or slope.value < 0 for slope in slopes):
                return None
        return sides, arguments

    if found := attempt():
        return found
    varying = {node for node in outermost if not is_given(node)}
    outermost.clear()
    try:
        return [own.lower(parsed, side) for side in parsed.sides], {}
    except KinkError:
        outermost.update(varying)  # As in abs(x) <= abs(p), where abs(p) is just computed.
        if found := attempt():
            return found
        raise


def signed(excess: Expr, arguments: Mapping[str, Expr]) -> Iterator[tuple[str, Expr]]:
    """`excess` for each choice of signs, with a mark of that choice. The largest is its true value."""
    names = [name for name in arguments if name in excess.symbols]
    if not names:
        yield "", excess
        return
    for signs in itertools.product("-+", repeat=len(names)):
        values = {n: arguments[n] if s == "+" else -arguments[n] for n, s in zip(names, signs, strict=True)}
        yield f" [{''.join(signs)}]", substitute([excess], values)[0]
