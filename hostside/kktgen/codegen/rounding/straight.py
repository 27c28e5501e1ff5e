"""Straight-line float32 code from arithmetic on Python objects, for expressions of any kind.

`operations.py` serves polynomials over a known region. Here nothing is known before the code runs.
"""

from __future__ import annotations

import math
import weakref
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import TypeAlias

from kktgen.codegen.emit.literals import literal
from kktgen.codegen.rounding.functions import INSTRUCTIONS
from kktgen.problem.expr import NUMPY, Expr, evaluate

Number: TypeAlias = Fraction | int | float
_SIGNS = {"add": "+", "sub": "-", "mul": "*"}
_LONGEST_INLINE = 60
_WIDEST_FACTOR = 2**32
"""A larger factor offsets a small value, as in a reaction rate. Folding more could leave float32."""


@dataclass(frozen=True, eq=False, slots=True, weakref_slot=True)
class StraightStep:
    """One operation. Equal ones are one object."""

    kind: str
    """add, sub, mul, neg; `read` or `number`, of `text`; `call` or `ball`, of kkt_`text`; or a `field`."""
    args: tuple[StraightStep, ...]
    text: str
    rank: int
    """Depends on the content alone, so it orders operands in the same way in every process."""
    positive: bool
    """It is never negative, by its form."""
    varies: bool
    """It changes within a loop."""


_steps: weakref.WeakValueDictionary[tuple[object, ...], StraightStep] = weakref.WeakValueDictionary()


def _step(
    kind: str, *args: StraightStep, text: str = "", positive: bool = False, varies: bool = False
) -> StraightStep:
    if kind in ("add", "mul"):
        args = tuple(sorted(args, key=lambda arg: (arg.kind != "number", arg.rank)))
        positive = all(arg.positive for arg in args) or (kind == "mul" and args[0] is args[1])
    key = (kind, text, positive, *map(id, args))
    if (known := _steps.get(key)) is None:
        rank = zlib.crc32(f"{kind} {text} {[arg.rank for arg in args]}".encode())
        known = _steps[key] = StraightStep(
            kind, args, text, rank, positive, varies or any(a.varies for a in args)
        )
    return known


@dataclass(frozen=True, slots=True)
class Value:
    """`factor * step`, or the number `factor`. Factors fold exactly, and are applied only in sums."""

    factor: Fraction
    step: StraightStep | None = None

    def __bool__(self) -> bool:
        """Whether it is anything but the constant zero."""
        return bool(self.factor)

    def applied(self) -> StraightStep:
        """The operation that gives the whole value."""
        if self.step is not None and abs(self.factor) == 1:
            return self.step if self.factor > 0 else _step("neg", self.step)
        number = _step("number", text=literal(self.factor), positive=self.factor >= 0)
        return number if self.step is None else _step("mul", number, self.step)

    def __add__(self, other: Value | Number) -> Value:
        other = value_of(other)
        if not (self and other):
            return self or other
        if self.step is other.step:
            total = self.factor + other.factor
            return Value(total, self.step if total else None)
        a, b = (self, other) if self.factor > 0 else (other, self)
        shared = abs(a.factor) if abs(a.factor) == abs(b.factor) and a.step and b.step else Fraction(1)
        left, right = (Value(abs(v.factor) / shared, v.step).applied() for v in (a, b))
        if (a.factor > 0) == (b.factor > 0):
            return Value(shared if a.factor > 0 else -shared, _step("add", left, right))
        return Value(shared, _step("sub", left, right))

    def __mul__(self, other: Value | Number) -> Value:
        other = value_of(other)
        if not (factor := self.factor * other.factor):
            return NOTHING
        step = _step("mul", self.step, other.step) if self.step and other.step else self.step or other.step
        if step is None or 1 / _WIDEST_FACTOR**2 < abs(factor) < _WIDEST_FACTOR:
            return Value(factor, step)
        # A power of two is applied with no rounding, so the bounds on errors stay true.
        power = Fraction(2) ** (factor.numerator.bit_length() - factor.denominator.bit_length())
        return Value(factor / power, Value(power, step).applied())

    def __neg__(self) -> Value:
        return Value(-self.factor, self.step)

    def __abs__(self) -> Value:
        if self.step is None or self.step.positive:
            return Value(abs(self.factor), self.step)
        return Value(abs(self.factor), _step("call", self.step, text="abs", positive=True))

    def __pow__(self, exponent: int) -> Value:
        if exponent < 2:
            return self if exponent else UNIT
        half = self ** (exponent // 2)
        return half * half * self if exponent % 2 else half * half

    def __sub__(self, other: Value | Number) -> Value:
        return self + -value_of(other)

    def __rsub__(self, other: Number) -> Value:
        return value_of(other) + -self

    __radd__, __rmul__ = __add__, __mul__


NOTHING, UNIT = Value(Fraction(0)), Value(Fraction(1))


def value_of(given: Value | Number) -> Value:
    return given if isinstance(given, Value) else Value(Fraction(given))


def read(text: str, positive: bool = False, varies: bool = False) -> Value:
    """What the C expression `text` holds. It may change between the rounds of a loop if it `varies`."""
    return Value(Fraction(1), _step("read", text=text, positive=positive, varies=varies))


def called(name: str, *args: Value) -> Value:
    """`kkt_NAME(args)`."""
    if name == "abs":
        return abs(args[0])
    return Value(Fraction(1), _step("call", *(arg.applied() for arg in args), text=name))


def called_on_balls(name: str, *balls: tuple[Value, Value]) -> tuple[Value, Value]:
    """The middle and the radius of `kkt_NAME_ball(balls)`."""
    ball = _step("ball", *(part.applied() for pair in balls for part in pair), text=name)
    mid, rad = _step("field", ball, text="mid"), _step("field", ball, text="rad", positive=True)
    return Value(Fraction(1), mid), Value(Fraction(1), rad)


def plain(roots: Sequence[Expr], values: Mapping[str, Value]) -> list[Value]:
    """Expressions in float32 as written, with no bound on their errors."""
    return evaluate(roots, values, Value, {name: partial(called, name) for name in NUMPY})


def _ordered(roots: Iterable[StraightStep], done: Mapping[StraightStep, str]) -> list[StraightStep]:
    order: dict[StraightStep, None] = {}
    stack = [(root, False) for root in roots][::-1]
    while stack:
        step, ready = stack.pop()
        if ready:
            order[step] = None
        elif step not in order and step not in done:
            stack.append((step, True))
            stack.extend((arg, False) for arg in reversed(step.args))
    return list(order)


def _bare(text: str) -> str:
    return text[1:-1] if text.startswith("(") else text


class Listing:
    """The statements of one function. Values are named v0, v1..., and what only bounds an error e0, e1..."""

    def __init__(self) -> None:
        self._outputs: list[tuple[str, StraightStep | None, str, bool]] = []
        self._loop: tuple[int, str] | None = None

    def repeat(self, count: int, index: str) -> None:
        """Makes the statements the body of a loop. What does not vary is computed before it."""
        self._loop = count, index

    def put(self, form: str, value: Value | Number, note: str = "", *, bound: bool = False) -> None:
        """A statement such as `out[2] = {};`, with `value` in place of the braces."""
        self._outputs.append((form, value_of(value).applied(), note, bound))

    def line(self, text: str) -> None:
        """A line of C that opens no block."""
        self._outputs.append((text, None, "", False))

    def _roots(self, bounds: bool = True) -> list[StraightStep]:
        return [step for _, step, _, bound in self._outputs if step and (bounds or not bound)]

    @property
    def size(self) -> int:
        """About how many instructions its code has."""
        return len(self._outputs) + len(_ordered(self._roots(), {}))

    @property
    def instructions(self) -> int:
        """About what a Cortex-M4F takes. Long code spills registers."""
        steps, rounds = _ordered(self._roots(), {}), self._loop[0] if self._loop else 1
        calls = simple = 0
        for step in steps:
            if step.kind in ("call", "ball"):
                calls += INSTRUCTIONS.get(step.text, (4, 30))[step.kind == "ball"]
            elif step.kind != "field":
                simple += rounds if step.varies else 1
        return calls + rounds * len(self._outputs) + math.ceil(simple * (1.1 if simple < 100 else 1.6))

    def __str__(self) -> str:
        roots = self._roots()
        steps = _ordered(roots, {})
        uses = Counter([*roots, *(arg for step in steps for arg in step.args)])
        values = set(_ordered(self._roots(bounds=False), {}))
        waves = Counter(step.args for step in steps if step.kind == "call" and step.text in ("sin", "cos"))
        texts: dict[StraightStep, str] = {}
        pairs: dict[tuple[StraightStep, ...], int] = {}
        counts: Counter[str] = Counter()
        lines: list[str] = []

        def named(kind: str, letter: str, text: str) -> str:
            counts[letter] += 1
            lines.append(f"const {kind} {letter}{counts[letter] - 1} = {_bare(text)};")
            return f"{letter}{counts[letter] - 1}"

        def written(step: StraightStep) -> str:
            args = [texts[arg] for arg in step.args]
            if step.kind in ("read", "number"):
                return step.text
            if step.kind == "field":
                return f"{args[0]}.{step.text}"
            if step.kind == "ball":
                bare = list(map(_bare, args))
                balls = ", ".join(
                    f"kkt_ball_of({m}, {r})" for m, r in zip(bare[::2], bare[1::2], strict=True)
                )
                return named("kkt_ball", "b", f"kkt_{step.text}_ball({balls})")
            if step.text in ("sin", "cos") and waves[step.args] == 2:
                if step.args not in pairs:
                    n = pairs[step.args] = len(pairs)
                    lines.extend(
                        [f"float sin{n}, cos{n};", f"kkt_sincos({_bare(args[0])}, &sin{n}, &cos{n});"]
                    )
                return f"{step.text}{pairs[step.args]}"
            if step.kind == "call":
                text = f"kkt_{step.text}({', '.join(map(_bare, args))})"
            else:
                text = f"(-{args[0]})" if step.kind == "neg" else f"({args[0]} {_SIGNS[step.kind]} {args[1]})"
            if uses[step] > 1 or len(text) > _LONGEST_INLINE:
                return named("float", "v" if step in values else "e", text)
            return text

        if self._loop:
            uses.update(arg for step in steps if step.varies for arg in step.args if not arg.varies)
            for step in steps:
                if not step.varies:
                    texts[step] = written(step)
        before = len(lines)
        for form, root, note, _ in self._outputs:
            for step in _ordered([root] if root else [], texts):
                texts[step] = written(step)
            line = form.replace("{}", _bare(texts[root])) if root else form
            lines.append(f"{line} /* {note} */" if note else line)
        if self._loop:
            count, index = self._loop
            head = f"KKT_FOR({count}, int {index} = 0; {index} < {count}; ++{index}) {{"
            lines[before:] = [head, *(f"    {line}" for line in lines[before:]), "}"]
        return "\n".join(lines)
