"""Prove that a term keeps its sign, by interval arithmetic."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

from kktgen.problem.expr import Expr, evaluate, nodes, substitute
from kktgen.problem.model import Parameter

Bounds = dict[str, tuple[Fraction | None, Fraction | None]]

_HALVINGS = 8
"""Of a margin, before it is given up whole."""
_MAX_NODES = 2000
"""In all the terms whose domain may cut a margin. Those of the first steps come first."""


def _functions(iv: Any) -> dict[str, Callable[..., Any]]:
    def tanh(x: Any) -> Any:
        return iv.mpf([(1 - 2 / (iv.exp(2 * end) + 1)) for end in (x.a, x.b)])

    return {
        **{name: getattr(iv, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "atan2")},
        "tanh": tanh,
        "atan": lambda x: iv.mpf([iv.atan2(end, 1) for end in (x.a, x.b)]),
        "recip": lambda x: 1 / x,
        "abs": abs,
        "sign": lambda x: iv.mpf([1 if x.a > 0 else -1, -1 if x.b < 0 else 1]),
        "floor": lambda x: x + iv.mpf([-1, 0]),
        "ceil": lambda x: x + iv.mpf([0, 1]),
        "min": lambda x, y: iv.mpf([min(x.a, y.a), min(x.b, y.b)]),
        "max": lambda x, y: iv.mpf([max(x.a, y.a), max(x.b, y.b)]),
    }


def extent(expr: Expr, box: Mapping[str, tuple[Fraction | None, Fraction | None]]) -> tuple[float, float]:
    """Bounds on `expr` over the box. A symbol that is not in it may have any value."""
    from mpmath import iv

    def exact(value: Fraction) -> Any:
        return iv.mpf(value.numerator) / value.denominator

    def interval(low: Fraction | None, high: Fraction | None) -> Any:
        return iv.mpf(["-inf" if low is None else exact(low).a, "inf" if high is None else exact(high).b])

    try:
        values = {name: interval(*box.get(name, (None, None))) for name in expr.symbols}
        (result,) = evaluate([expr], values, exact, _functions(iv))
        return float(result.a), float(result.b)
    except (ArithmeticError, ValueError, AssertionError, TypeError):  # Outside a domain, or an empty box.
        return -float("inf"), float("inf")


def _sign_of(expr: Expr, box: Mapping[str, tuple[Fraction | None, Fraction | None]]) -> int:
    """1 or -1 where that is the sign all over the box, and else 0."""
    low, high = extent(expr, box)
    return (low > 0) - (high < 0)


class Signs:
    """A problem's parameters, whose margins give way where a term would change its sign in them."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.parameters = tuple(parameters)

    def common(self, term: Expr, cases: Sequence[tuple[Mapping[str, Expr], Bounds]]) -> int:
        """The sign of `term` in all cases, or 0. A case replaces some symbols, and puts limits on others."""
        parameters, signs, seen = self.parameters, set(), set()
        for values, limits in cases:
            try:
                (here,) = substitute([term], values)
            except ArithmeticError:
                return 0
            if (key := (here, *(limits.get(name) for name in sorted(here.symbols)))) not in seen:
                seen.add(key)
                parameters = _with_margins_cut(parameters, here, False, limits)
                signs.add(_sign_of(here, {**{p.name: p.served for p in parameters}, **limits}))
        if len(signs) != 1 or 0 in signs:
            return 0
        self.parameters = parameters
        return signs.pop()

    def guard(self, roots: Sequence[Expr]) -> None:
        """Keep each divisor, log and root of the parameters alone within its domain, if the ranges do."""
        names, size = {p.name for p in self.parameters}, 0
        for node in nodes(root for root in roots if not root.polynomial):
            if node.op == "call" and node.name in ("recip", "log", "sqrt") and node.symbols <= names:
                if (size := size + len(nodes(node.args))) > _MAX_NODES:
                    break
                self.parameters = _with_margins_cut(self.parameters, node.args[0], node.name == "sqrt", {})


def _with_margins_cut(
    parameters: Sequence[Parameter], term: Expr, may_be_zero: bool, others: Bounds
) -> tuple[Parameter, ...]:
    """Where `term` keeps its sign over the ranges but not over their margins, those are narrowed."""
    declared = {p.name: (p.low, p.high) for p in parameters if p.name in term.symbols - others.keys()}
    served = {p.name: p.served for p in parameters if p.name in declared}
    sign = 1 if may_be_zero else _sign_of(term, {**others, **declared})

    def least(box: Mapping[str, tuple[Fraction, Fraction]]) -> float:
        return extent(sign * term, {**others, **box})[0]

    def holds(box: Mapping[str, tuple[Fraction, Fraction]]) -> bool:
        return least(box) >= 0 if may_be_zero else least(box) > 0

    if not declared or not sign or holds(served) or not holds(declared):
        return tuple(parameters)
    harms = {
        name: [
            least({**declared, name: ends}) < least(declared)
            for ends in ((served[name][0], high), (low, served[name][1]))
        ]
        for name, (low, high) in declared.items()
    }
    for _ in range(_HALVINGS):
        for name, ends in served.items():
            low, high = (
                (a + b) / 2 if cut else a for a, b, cut in zip(ends, declared[name], harms[name], strict=True)
            )
            served[name] = low, high
        if holds(served):
            break
    else:
        for name, ends in served.items():
            low, high = (b if cut else a for a, b, cut in zip(ends, declared[name], harms[name], strict=True))
            served[name] = low, high
        served = served if holds(served) else declared
    return tuple(
        p if served.get(p.name, p.served) == p.served else replace(p, cut=served[p.name]) for p in parameters
    )
