"""Where a chain's functions bend so sharply that a short Newton step is no sign of a minimum nearby.

At x = 1e-9 the step for x*log(x) is 2e-8, and the minimum is at 0.37. That step multiplies x by twenty,
which gives it away.
"""

from __future__ import annotations

from fractions import Fraction

from kktgen.codegen.newton.chain import MOVE, Chain
from kktgen.problem.expr import ONE, ZERO, Expr, call, nodes, number, substitute
from kktgen.problem.signs import extent

_TAME = 16
"""An argument that cannot change by a larger factor stays clear of zero."""


def _calls(chain: Chain, part: int) -> list[Expr]:
    entries = chain.parts[part].entries
    return [n for n in nodes(chain.roots(part)) if n.op == "call" and not n.symbols.isdisjoint(entries)]


def _scale(chain: Chain, node: Expr) -> Expr | None:
    first = node.args[0]
    if node.name in ("sqrt", "log", "recip"):
        low, high = extent(first, chain.ranges)
        return None if 0 < high / _TAME < low or high < low / _TAME < 0 else first
    if node.name in ("atan", "tanh"):
        return call("sqrt", 1 + first**2)
    # A wave that is sharp enough to matter has a minimum within the tolerance.
    return {"tan": call("cos", first), "exp": ONE}.get(node.name)


def watched(chain: Chain, part: int) -> list[tuple[Expr, Expr]]:
    """Arguments, each with the change of it over which its function's curvature is no longer the same."""
    pairs = ((node.args[0], _scale(chain, node)) for node in _calls(chain, part))
    return list(dict.fromkeys((argument, scale) for argument, scale in pairs if scale is not None))


def clear_of_roots(chain: Chain, entry: str, bound: Fraction, inward: int) -> Fraction:
    """The bound, or a hair inside it if a root has an infinite slope there."""
    for node in _calls(chain, MOVE):
        if node.name == "sqrt" and substitute(node.args, {entry: number(bound)})[0] is ZERO:
            span = max((abs(end) for end in chain.ranges[entry] if end), default=Fraction(1))
            return bound + inward * max(abs(bound) / 2**21, span / 2**40)
    return bound
