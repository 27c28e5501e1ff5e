"""Expressions with exact coefficients, kept in the shape that they were written in.

The shape matters: `(x - 1000)^2` is accurate in floating point where its expansion is not.
Equal expressions are one object, so a state predicted over a horizon is a small graph.
"""

from __future__ import annotations

import hashlib
import operator
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, partial, reduce
from typing import Any, Literal, TypeAlias

import numpy as np

from kktgen.problem.numbers import IRRATIONAL_DIGITS, rounded

Op: TypeAlias = Literal["number", "symbol", "add", "sub", "mul", "neg", "pow", "call"]
Operand: TypeAlias = "Expr | Fraction | int"

SMOOTH = ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "atan", "recip")
"""The functions that may be called on anything. A ratio a/b is a*recip(b)."""
STEPPED = ("abs", "sign", "floor", "ceil", "min", "max", "atan2")
"""These have kinks or jumps, so only a search takes any on a variable. The last three have two arguments."""
NUMPY: Mapping[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*SMOOTH, *STEPPED) if hasattr(np, name)},
    "atan": np.arctan,
    "recip": partial(np.true_divide, 1),
    "min": np.minimum,
    "max": np.maximum,
    "atan2": np.arctan2,
}
HUGE_DEGREE = 10**9
"""A degree goes no higher. A call has this one."""
_ROUNDING_NOISE = 10.0 ** (1 - IRRATIONAL_DIGITS)
"""Below this share of its argument a sine or cosine is zero: sin(pi) is only the rounding of pi."""


@dataclass(frozen=True, eq=False, repr=False, slots=True, weakref_slot=True)
class Expr:
    """A node of an expression. Build it with `number`, `symbol`, `call` and the arithmetic operators."""

    op: Op
    args: tuple[Expr, ...]
    value: Fraction
    """The number itself, or the exponent of a `pow`."""
    name: str
    """Of a symbol, or of the function that is called."""
    symbols: frozenset[str]
    degree: int
    """An upper bound on the total degree."""
    digest: bytes
    """Depends on the content alone, so it is the same in every process."""
    polynomial: bool
    """Whether it holds no call."""

    def __add__(self, other: Operand) -> Expr:
        other = _lift(other)
        if self.op == other.op == "number":
            return number(self.value + other.value)
        return other if self is ZERO else self if other is ZERO else _node("add", (self, other))

    def __sub__(self, other: Operand) -> Expr:
        other = _lift(other)
        if self.op == other.op == "number" or self is other:
            return number(self.value - other.value)
        return -other if self is ZERO else self if other is ZERO else _node("sub", (self, other))

    def __mul__(self, other: Operand) -> Expr:
        other = _lift(other)
        if self.op == other.op == "number":
            return number(self.value * other.value)
        if self is ZERO or other is ZERO:
            return ZERO
        return other if self is ONE else self if other is ONE else _node("mul", (self, other))

    def __neg__(self) -> Expr:
        if self.op == "number":
            return number(-self.value)
        return self.args[0] if self.op == "neg" else _node("neg", (self,))

    def __pow__(self, exponent: int) -> Expr:
        if exponent < 0:
            raise ValueError("a polynomial has no negative exponent")
        if self.op == "number":
            return number(self.value**exponent)
        return ONE if exponent == 0 else self if exponent == 1 else _node("pow", (self,), Fraction(exponent))

    def __radd__(self, other: Operand) -> Expr:
        return _lift(other) + self

    def __rsub__(self, other: Operand) -> Expr:
        return _lift(other) - self

    def __rmul__(self, other: Operand) -> Expr:
        return _lift(other) * self

    def __repr__(self) -> str:
        return f"Expr({self.op}, degree {self.degree} in {sorted(self.symbols)})"


_interned: weakref.WeakValueDictionary[bytes, Expr] = weakref.WeakValueDictionary()


def _node(op: Op, args: tuple[Expr, ...] = (), value: Fraction = Fraction(0), name: str = "") -> Expr:
    content = f"{op} {value.numerator:x}/{value.denominator:x} {name} ".encode()
    digest = hashlib.blake2b(content + b"".join(a.digest for a in args), digest_size=16).digest()
    if (known := _interned.get(digest)) is not None:
        return known
    degrees = [a.degree for a in args]
    degree = sum(degrees) if op == "mul" else max(degrees, default=int(op == "symbol"))
    degree = HUGE_DEGREE if op == "call" else min(HUGE_DEGREE, degree * int(value) if op == "pow" else degree)
    symbols = reduce(_union, [a.symbols for a in args]) if args else frozenset([name] if name else [])
    polynomial = op != "call" and all(a.polynomial for a in args)
    return _interned.setdefault(digest, Expr(op, args, value, name, symbols, degree, digest, polynomial))


@lru_cache(maxsize=4096)
def _union(a: frozenset[str], b: frozenset[str]) -> frozenset[str]:
    """Nodes share their sets. Along a horizon, one each would take most of the memory."""
    return a if b <= a else b if a <= b else a | b


def number(value: Fraction | int) -> Expr:
    return _node("number", value=Fraction(value))


def symbol(name: str) -> Expr:
    return _node("symbol", name=name)


def call(name: str, *args: Expr) -> Expr:
    """A function of `SMOOTH` or `STEPPED`. Of numbers it is a number, or raises ArithmeticError."""
    if any(arg.symbols for arg in args):
        return _node("call", args, name=name)
    values = [arg.value for arg in args]
    if name in ("recip", "abs", "min", "max"):
        return number(NUMPY[name](*values))
    with np.errstate(all="raise", under="ignore"):
        value = float(NUMPY[name](*map(float, values)))
    if name in ("sin", "cos", "tan") and abs(value) < _ROUNDING_NOISE * abs(values[0]):
        return ZERO
    return number(rounded(value, IRRATIONAL_DIGITS))


_CALLS = {name: partial(call, name) for name in NUMPY}


def _lift(value: Operand) -> Expr:
    return value if isinstance(value, Expr) else number(value)


ZERO, ONE = number(0), number(1)


def nodes(roots: Iterable[Expr]) -> list[Expr]:
    """Every node under `roots`, once, each after its arguments."""
    order: dict[Expr, None] = {}
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, ready = stack.pop()
        if ready:
            order[node] = None
        elif node not in order:
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return list(order)


_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
}


def evaluate(
    roots: Sequence[Expr],
    values: Mapping[str, Any],
    constant: Callable[[Fraction], Any] = float,
    functions: Mapping[str, Callable[..., Any]] = NUMPY,
) -> list[Any]:
    """Evaluate in any number type with `+ - * **` and `functions`. `constant` makes a coefficient one."""
    known: dict[Expr, Any] = {}
    for node in nodes(roots):
        if node.op == "number":
            known[node] = constant(node.value)
        elif node.op == "symbol":
            known[node] = values[node.name]
        elif node.op == "pow":
            known[node] = known[node.args[0]] ** int(node.value)
        else:
            function = functions[node.name] if node.op == "call" else _OPERATORS[node.op]
            known[node] = function(*(known[arg] for arg in node.args))
    return [known[root] for root in roots]


def substitute(roots: Sequence[Expr], values: Mapping[str, Expr]) -> list[Expr]:
    """Replace the named symbols, all at once, and keep the others."""
    kept = {name: symbol(name) for name in set().union(*(root.symbols for root in roots)) - values.keys()}
    return evaluate(roots, {**kept, **values}, number, _CALLS)


def partials(node: Expr) -> tuple[Expr, ...]:
    """The derivative of a call in each of its arguments. At a kink, it is the mean of both sides'."""
    x, y = node.args[0], node.args[-1]
    match node.name:
        case "sin":
            return (call("cos", x),)
        case "cos":
            return (-call("sin", x),)
        case "tan":
            return (1 + node**2,)
        case "exp":
            return (node,)
        case "log":
            return (call("recip", x),)
        case "sqrt":
            return (Fraction(1, 2) * call("recip", node),)
        case "tanh":
            return (1 - node**2,)
        case "atan":
            return (call("recip", 1 + x**2),)
        case "recip":
            return (-(node**2),)
        case "abs":
            return (call("sign", x),)
        case "min" | "max":
            first = Fraction(1, 2) * (1 + call("sign", x - y if node.name == "max" else y - x))
            return first, 1 - first
        case "atan2":
            return y * call("recip", x**2 + y**2), -x * call("recip", x**2 + y**2)
    return (ZERO,)


def derivatives(roots: Sequence[Expr], name: str) -> list[Expr]:
    """The derivative of each root in the symbol `name`, by the chain rule and without expanding."""
    slope: dict[Expr, Expr] = {}
    for node in nodes(roots):
        args = node.args
        if name not in node.symbols:
            slope[node] = ZERO
        elif node.op == "symbol":
            slope[node] = ONE
        elif node.op == "mul":
            slope[node] = slope[args[0]] * args[1] + args[0] * slope[args[1]]
        elif node.op == "pow":
            slope[node] = node.value * args[0] ** (int(node.value) - 1) * slope[args[0]]
        elif node.op == "call":
            slope[node] = sum((p * slope[arg] for p, arg in zip(partials(node), args, strict=True)), ZERO)
        else:
            slope[node] = _OPERATORS[node.op](*(slope[arg] for arg in args))
    return [slope[root] for root in roots]
