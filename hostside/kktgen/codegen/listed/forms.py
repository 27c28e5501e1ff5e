"""A quadratic cost and linear constraints as matrices, in the variables and in terms of the parameters.

They are worked out exactly, so each entry is the nearest float64.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from flint import fmpq, fmpq_mat

from kktgen.problem.expr import ONE, Expr, nodes
from kktgen.results import Floats

MAX_FEATURES = 300


@dataclass(frozen=True)
class Forms:
    """The columns of both matrices are the variables, then the features."""

    features: tuple[Expr, ...]
    """Terms in the parameters. The first is the constant 1."""
    gradient: Floats
    """Of the cost, with a row for each variable."""
    rows: Floats


def _exact(value: Fraction) -> fmpq:
    return fmpq(value.numerator, value.denominator)


def _degrees(order: list[Expr], variables: set[str]) -> dict[Expr, int]:
    """Zero for a number, and one for what is affine in the variables and in terms of the parameters."""
    degree: dict[Expr, int] = {}
    for node in order:
        args = [degree[arg] for arg in node.args]
        if node.op == "symbol" or node.symbols.isdisjoint(variables):
            degree[node] = int(bool(node.symbols))
        elif node.op in ("mul", "pow"):
            degree[node] = min(3, sum(args) if node.op == "mul" else args[0] * int(node.value))
        else:
            degree[node] = 3 if node.op == "call" else max(args)
    return degree


def _parts(node: Expr) -> list[tuple[Fraction, Expr]]:
    """A node as a sum of multiples of its arguments, or nothing if it is none."""
    a, b = (node.args[0], node.args[-1]) if node.args else (node, node)
    if node.op == "mul" and "number" in (a.op, b.op):
        return [(a.value, b) if a.op == "number" else (b.value, a)]
    signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}.get(node.op, ())
    return [(Fraction(sign), arg) for sign, arg in zip(signs, node.args, strict=False)]


def are_linear(roots: Sequence[Expr], variables: Sequence[str]) -> list[bool]:
    """Whether each is a sum of constant multiples of the variables, and of a term in the parameters."""
    degree = _degrees(nodes(roots), {*variables})
    return [degree[root] == 1 and not root.symbols.isdisjoint(variables) for root in roots]


def _products(cost: Expr, variables: Sequence[str]) -> list[tuple[Fraction, Expr, Expr]]:
    """The cost as a sum of multiples of products of two linear terms, but for what holds no variable."""
    order = nodes([cost])
    degree = _degrees(order, {*variables})
    if degree[cost] > 2:
        return []
    weight: dict[Expr, Fraction] = defaultdict(Fraction, {cost: Fraction(1)})
    products = []
    for node in reversed(order):
        if not weight[node] or node.symbols.isdisjoint(variables):
            continue
        if degree[node] == 1:
            products.append((weight[node], node, ONE))
        elif parts := _parts(node):
            for share, arg in parts:
                weight[arg] += share * weight[node]
        else:
            products.append((weight[node], node.args[0], node.args[-1]))
    return products


def _floats(rows: Sequence[Sequence[fmpq]], width: int) -> Floats:
    return np.array([[int(entry.p) / int(entry.q) for entry in row] for row in rows]).reshape(-1, width)


def forms_of(cost: Expr, linear: Sequence[Expr], variables: Sequence[str]) -> Forms | None:
    """None unless the cost's curvature is a constant matrix."""
    products, count = _products(cost, variables), len(variables)
    needed = {*linear, *(factor for _, *pair in products for factor in pair)}
    order = nodes([ONE, cost, *linear])
    for node in reversed(order):
        needed.update([arg for _, arg in _parts(node)] if node in needed else [])
    atoms = [node for node in order if node in needed and node.symbols and not _parts(node)]
    features = (ONE, *(atom for atom in atoms if atom.symbols.isdisjoint(variables)))
    if not products or len(features) > MAX_FEATURES:
        return None
    width = count + len(features)
    rows: dict[Expr, fmpq_mat] = {}
    for node in (node for node in order if node in needed):
        row = rows[node] = fmpq_mat(1, width)
        if node.op == "number":
            row[0, count] = _exact(node.value)
        elif parts := _parts(node):
            rows[node] = sum((rows[arg] * _exact(share) for share, arg in parts), row)
        else:
            row[0, count + features.index(node) if node in features else variables.index(node.name)] = 1
    left = fmpq_mat([(rows[a] * _exact(share)).entries() for share, a, _ in products])
    half = left.transpose() * fmpq_mat([rows[b].entries() for *_, b in products])
    gradient = _floats((half + half.transpose()).tolist()[:count], width)
    return Forms(features, gradient, _floats([rows[root].entries() for root in linear], width))
