"""Expressions evaluated as written, on arrays, with running bounds on their rounding errors."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kktgen.problem.expr import NUMPY, SMOOTH, Expr, nodes
from kktgen.reference.tolerances import ROUNDING
from kktgen.results import Floats

_UNARY: dict[str, Any] = {"neg": operator.neg, **NUMPY}
_BINARY: dict[str, Any] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul")},
    **{name: NUMPY[name] for name in ("min", "max", "atan2")},
}
_PROBE = 16 * ROUNDING
"""A function's slope is taken over so much of its argument's terms."""


def _power(base: Any, exponent: int) -> Any:
    """By squaring: NumPy's general power is many times slower."""
    if exponent == 1:
        return base
    half = _power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


class Evaluator:
    def __init__(self, inputs: Sequence[str], bounded: Sequence[Expr], plain: Sequence[Expr]) -> None:
        order = nodes([*bounded, *plain])
        slot = {node: i for i, node in enumerate(order)}
        self._outputs = [slot[root] for root in (*bounded, *plain)]
        self._bounded = len(bounded)
        self._tracked = len(nodes(bounded))
        self._numbers = [(slot[n], np.float64(n.value)) for n in order if n.op == "number"]
        self._inputs = [(slot[n], inputs.index(n.name)) for n in order if n.op == "symbol"]
        last_use = {slot[arg]: slot[node] for node in order for arg in node.args}
        last_use.update(dict.fromkeys(self._outputs, -1))
        self.size = len(order)
        self._steps = []
        for node in order:
            if node.args:
                a, b = slot[node.args[0]], slot[node.args[-1]]
                dead = [i for i in {a, b} if last_use[i] == slot[node]]
                op = node.name if node.op == "call" else node.op
                self._steps.append((slot[node], op, a, b, int(node.value), dead))

    def __call__(self, columns: Sequence[NDArray[Any]]) -> tuple[NDArray[Any], Floats]:
        """A row of values for each root, and a row of error bounds for each bounded one."""
        value: list[Any] = [None] * self.size
        size: list[Any] = [None] * self.size
        error: list[Any] = [None] * self.size
        for i, number in self._numbers:
            value[i], size[i], error[i] = number, abs(number), abs(number)
        for i, column in self._inputs:
            value[i], size[i], error[i] = columns[column], np.abs(columns[column]), 0.0
        for i, op, a, b, exponent, dead in self._steps:
            if op == "pow":
                value[i] = _power(value[a], exponent)
            else:
                value[i] = _BINARY[op](value[a], value[b]) if op in _BINARY else _UNARY[op](value[a])
            if i < self._tracked:
                size[i] = np.abs(value[i])
                if op == "mul":
                    error[i] = size[a] * error[b] + size[b] * error[a] + size[i]
                elif op == "pow":
                    error[i] = exponent * (_power(size[a], exponent - 1) * error[a] + size[i])
                elif op in SMOOTH:
                    moved = _UNARY[op](value[a] + _PROBE * error[a])
                    error[i] = np.nan_to_num(np.abs(moved - value[i])) / _PROBE + 2 * size[i]
                else:
                    error[i] = error[a] if op == "neg" else error[a] + error[b] + size[i]
            for j in dead:
                value[j] = size[j] = error[j] = None
        values = np.empty((len(self._outputs), len(columns[0])), dtype=columns[0].dtype)
        errors = np.empty((self._bounded, len(columns[0])))
        for row, i in enumerate(self._outputs):
            values[row] = value[i]
            if row < self._bounded:
                errors[row] = error[i]
        return values, ROUNDING * errors
