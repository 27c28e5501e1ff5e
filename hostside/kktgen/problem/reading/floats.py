"""Evaluate a parsed expression in floating point, where `sin`, `exp` and division are no trouble."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from functools import partial

from kktgen.problem.reading.source import shown, suggest
from kktgen.problem.reading.syntax import OF_MATH, Formula, Node

FloatFunction = Callable[[Mapping[str, float]], float]

FUNCTIONS: dict[str, tuple[int, Callable[..., float]]] = {
    **{name: (1, getattr(math, name)) for name in OF_MATH},
    "ln": (1, math.log),
    "abs": (1, abs),
    "sign": (1, lambda x: float((x > 0) - (x < 0))),
    "min": (2, min),
    "max": (2, max),
    "atan2": (2, math.atan2),
    "hypot": (2, math.hypot),
    "clip": (3, lambda x, low, high: min(max(x, low), high)),
}
"""The number of arguments and the implementation, by name."""
PI_NAMES = ("pi", "\u03c0")
SHIFTS = ("next", "prev")
NO_INDEX = (
    "is not a function and takes no index for the step. Use terminal_cost or terminal_constraints for x(N), "
    "and write x for x(k), next(x) for x(k+1) and prev(u) for u(k-1)"
)
_CHANGE = re.compile(r"(?:d|[Dd]elta|\u0394)_?(\w+)")
_INSTEAD = {
    **dict.fromkeys(["lqr", "dlqr", "dare", "idare", "solve_discrete_are"], '; write terminal_cost = "lqr"'),
    **dict.fromkeys(["c2d", "expm"], '; give the model as [derivatives], with discretization = "zoh"'),
    **dict.fromkeys(["hstack", "vstack", "concatenate", "block"], "; join arrays as [A, B] or [a; b]"),
    **dict.fromkeys(["size", "length", "len"], "; give the size as a number"),
}


def reference(node: Node) -> str | None:
    """The name that a node looks up, if it does: `x`, or `next(x)` or `prev(u, 2)` as one word."""
    if node.kind == "call" and node.name in SHIFTS:
        if (kinds := [arg.kind for arg in node.args]) == ["name"]:
            return f"{node.name}({node.args[0].name})"
        if node.name == "prev" and kinds == ["name", "number"]:
            return f"prev({node.args[0].name}, {node.args[1].value})"
    return node.name if node.kind == "name" else None


def unknown_name(name: str, known: Collection[str]) -> str:
    hint = "; write e^x as exp(x)" if name == "e" and "E" not in known else suggest(name, known)
    if name == "I" and "i" not in known:
        hint = "; write the identity with its size, as in eye(2)"
    elif (change := _CHANGE.fullmatch(name)) and {change[1], f"{change[1]}1"} & {*known}:
        hint = f"; the change of an input u is u - prev(u){hint}"
    return f"unknown name {shown(name)}{hint}"


def function_of(formula: Formula, call: Node, names: Collection[str]) -> Callable[..., float]:
    """What a call stands for, or an error that says what was probably meant."""
    name = call.name
    if name in names:
        message = f"{shown(name)} {NO_INDEX}, and {name}*(...) for a product"
    elif name in SHIFTS:
        message = f"{name}(...) takes one name: next(state), prev(input) or prev(input, steps)"
    elif name not in FUNCTIONS:
        message = (
            f"unknown function {shown(name)}{_INSTEAD.get(name) or suggest(name, [*SHIFTS, *FUNCTIONS])}"
        )
    elif len(call.args) != FUNCTIONS[name][0]:
        message = f"{name} takes {FUNCTIONS[name][0]} argument(s), not {len(call.args)}"
    else:
        return FUNCTIONS[name][1]
    raise formula.error(message, call)


def compile_floats(formula: Formula, root: Node, names: Collection[str]) -> FloatFunction:
    """A function of the values of `names`. It gives NaN where the expression has no value."""

    def build(node: Node) -> FloatFunction:
        if (name := reference(node)) is not None:
            if name in names:
                return lambda values: values[name]
            if name in PI_NAMES:
                return lambda values: math.pi
            raise formula.error(unknown_name(name, names), node)
        if node.kind == "number":
            constant = float(node.value)
            return lambda values: constant
        if node.kind != "call" and node.kind not in _OPERATIONS:
            raise formula.error("a vector does not belong here; name its entries", node)
        function = function_of(formula, node, names) if node.kind == "call" else _OPERATIONS[node.kind]
        args = [build(arg) for arg in node.args]
        return lambda values: function(*[arg(values) for arg in args])

    compiled = build(root)

    def total(values: Mapping[str, float]) -> float:
        try:
            return float(compiled(values))
        except (ArithmeticError, ValueError):
            return math.nan

    return total


def undefined_term(formula: Formula, values: Mapping[str, float]) -> str | None:
    """Which term is outside its domain at `values`, as a root of a negative is. An overflow is not."""
    for node in formula.root.walk():
        if node.kind not in ("call", "power", "reciprocal") or reference(node) is not None:
            continue
        args = [compile_floats(formula, arg, values)(values) for arg in node.args]
        if not all(map(math.isfinite, args)):
            continue
        try:
            (FUNCTIONS[node.name][1] if node.kind == "call" else _OPERATIONS[node.kind])(*args)
        except (ValueError, ZeroDivisionError):
            term = "1" * (node.kind == "reciprocal") + formula.quote(node)
            return f"{shown(term)} has no real value where {formula.quote(node.args[0])} is {args[0]:.3g}"
        except OverflowError:
            continue
    return None


_OPERATIONS: dict[str, Callable[..., float]] = {
    "sum": lambda *terms: sum(terms),
    "product": lambda *factors: math.prod(factors),
    "negative": operator.neg,
    "reciprocal": partial(operator.truediv, 1.0),
    "power": math.pow,
    "pick": lambda index, *entries: entries[int(index)] if 0 <= index < len(entries) else math.nan,
}
