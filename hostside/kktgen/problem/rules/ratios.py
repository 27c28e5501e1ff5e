"""Multiply a constraint by its divisors where they keep their signs, so that it stays exact."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Set

from kktgen.problem.expr import ONE, Expr, nodes
from kktgen.problem.signs import extent

_Ratio = tuple[Expr, Counter[Expr]]
"""A numerator, and the power of each positive divisor."""


def _product(divisors: Counter[Expr]) -> Expr:
    return math.prod((divisor**count for divisor, count in divisors.items()), start=ONE)


def _is_call(node: Expr, name: str) -> bool:
    return node.op == "call" and node.name == name


def multiplied_out(expr: Expr, sign_of: Callable[[Expr], int], given: Set[str]) -> tuple[Expr, Expr]:
    """`expr` times a positive scale, and that scale. Terms of the `given` names alone call for none."""
    known: dict[Expr, _Ratio] = {}
    for node in nodes([expr]):
        known[node] = node, Counter()
        if _is_call(node, "recip"):
            divisor, inner = known[node.args[0]]
            if sign := sign_of(divisor):
                known[node] = sign * _product(inner), Counter([divisor if sign > 0 else -divisor])
        elif node.op == "call" or not any(known[arg][1] for arg in node.args):
            continue
        elif node.op in ("add", "sub"):
            (a, below_a), (b, below_b) = (known[arg] for arg in node.args)
            common = below_a | below_b
            a, b = a * _product(common - below_a), b * _product(common - below_b)
            known[node] = a + b if node.op == "add" else a - b, common
        elif node.op == "mul":
            (a, below_a), (b, below_b) = (known[arg] for arg in node.args)
            known[node] = a * b, below_a + below_b
        else:
            (a, below), power = known[node.args[0]], int(node.value)
            raised = Counter({divisor: count * power for divisor, count in below.items()})
            known[node] = (-a, below) if node.op == "neg" else (a**power, raised)
    divided: set[Expr] = set()
    for node, (_, divisors) in known.items():
        is_sum = node.op in ("add", "sub", "neg")
        if not divided.isdisjoint(node.args) if is_sum else divisors and not node.symbols <= given:
            divided.add(node)
    return (known[expr][0], _product(known[expr][1])) if expr in divided else (expr, ONE)


def without_root(expr: Expr) -> Expr:
    """`sqrt(s) - c` as `s - c^2`, for an s that is never negative. A norm has no slope at zero."""
    if expr.op == "sub":
        left, right = expr.args
        for root, limit, sign in ((left, right, 1), (right, left, -1)):
            if _is_call(root, "sqrt") and limit.op == "number" and limit.value >= 0:
                square = root.args[0]
                if extent(square, {})[0] >= 0:
                    return square - limit**2 if sign > 0 else limit**2 - square
    return expr
