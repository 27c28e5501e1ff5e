"""Straight-line code that encloses each value: its rounding errors, and the widths of its inputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, partial, reduce
from operator import mul

from kktgen.codegen.rounding.straight import NOTHING, Number, StraightStep, Value, called_on_balls, value_of
from kktgen.problem.expr import NUMPY, Expr, evaluate

_ROUNDOFF = Fraction(1, 2**24)
_SAFETY = 1 + Fraction(1, 2**10)
"""Covers the rounding of the radii themselves, and products of roundings."""

Terms = dict[StraightStep | None, Fraction]
"""A sum of positive multiples of steps that are never negative. None stands for 1."""


def _terms(*parts: Terms | Value) -> Terms:
    total: Terms = {}
    for part in parts:
        for step, weight in ({part.step: part.factor} if isinstance(part, Value) else part).items():
            if weight:
                total[step] = total.get(step, 0) + weight
    return total


def _summed(terms: Terms) -> Value:
    """Terms of one weight share its multiplication."""
    groups: dict[Fraction, Value] = {}
    for step, weight in terms.items():
        if step is not None:
            groups[weight] = groups.get(weight, NOTHING) + Value(Fraction(1), step)
    return sum((group * weight for weight, group in groups.items()), Value(terms.get(None, Fraction(0))))


def _inexact(value: Value) -> int:
    """How many roundings it takes to apply the factor."""
    numerator, denominator = abs(value.factor.numerator), value.factor.denominator
    if denominator.bit_count() != 1 or numerator.bit_length() > 24:
        return 1 if value.step is None else 2
    return int(value.step is not None and numerator.bit_count() > 1)


def _rounding(value: Value, count: int) -> Value:
    """Counts go up to a power of two and the factor is applied, so that a sum's terms share a weight."""
    if not count or not value:
        return NOTHING
    weight = _ROUNDOFF * 2 ** (count - 1).bit_length()
    size = Value(abs(value.factor), value.step)
    return abs(Value(Fraction(1), size.applied()) if value.step else size) * weight


@dataclass(frozen=True, eq=False)
class Enclosure:
    """The true value is within `terms` and so many roundings of `mid`. Underflow is left to the caller."""

    mid: Value
    terms: Terms = field(default_factory=dict)
    roundings: int = 0
    wide: bool = False
    """Its radius is a width, and no mere rounding."""
    factors: tuple[Enclosure, ...] = ()
    """Where it is a product of one wide enclosure and narrow ones: those, with the wide one first."""

    def __bool__(self) -> bool:
        return bool(self.mid or self.terms)

    @cached_property
    def _spread(self) -> Value:
        return _summed(self.terms)

    def _all_terms(self) -> Terms:
        return _terms(self.terms, _rounding(self.mid, self.roundings + _inexact(self.mid)))

    @cached_property
    def rad(self) -> Value:
        """The whole radius about `mid`, as C holds both."""
        return _summed(self._all_terms()) * _SAFETY

    def __add__(self, other: Enclosure | Number) -> Enclosure:
        other = _lift(other)
        if not (self and other):
            return self or other
        wide, mid = self.wide or other.wide, self.mid + other.mid
        if not (self.mid and other.mid):
            return Enclosure(
                mid, _terms(self.terms, other.terms), (self if self.mid else other).roundings, wide
            )
        if self.mid.step is other.mid.step and not (self.roundings or other.roundings):
            return Enclosure(mid, _terms(self.terms, other.terms), 0, wide)
        return Enclosure(mid, _terms(self._all_terms(), other._all_terms()), 1, wide)

    def __mul__(self, other: Enclosure | Number) -> Enclosure:
        other = _lift(other)
        if not (self and other):
            return Enclosure(NOTHING)
        if self.wide and other.wide:
            (base, *ours), (twin, *theirs) = self.factors or (self,), other.factors or (other,)
            if base is twin:
                return reduce(mul, [*ours, *theirs], base._squared())
        if self.wide == other.wide:
            return self._times(other)
        wide, narrow = (self, other) if self.wide else (other, self)
        return replace(self._times(other), factors=(*(wide.factors or (wide,)), narrow))

    def _times(self, other: Enclosure) -> Enclosure:
        for a, b in ((self, other), (other, self)):
            if b.mid.step is None and not b.terms:
                scaled = {step: weight * abs(b.mid.factor) for step, weight in a.terms.items()}
                return Enclosure(a.mid * b.mid, scaled, a.roundings + b.roundings, a.wide)
        spread = _terms(abs(self.mid) * other._spread, self._spread * (abs(other.mid) + other._spread))
        roundings = self.roundings + other.roundings + 1
        return Enclosure(self.mid * other.mid, spread, roundings, self.wide or other.wide)

    def __neg__(self) -> Enclosure:
        return Enclosure(-self.mid, self.terms, self.roundings, self.wide)

    def __pow__(self, exponent: int) -> Enclosure:
        if exponent < 2:
            return self if exponent else _lift(1)
        half = self ** (exponent // 2)
        return half._squared() * self if exponent % 2 else half._squared()

    def _squared(self) -> Enclosure:
        """A wide square is never negative, which a product of two balls does not know."""
        if not self.wide:
            return self * self
        size = abs(self.mid)
        radius = self._spread + _rounding(self.mid, 4 + self.roundings)
        inner, outer = size - radius, size + radius
        least, most = ((inner + abs(inner)) * Fraction(1, 2)) ** 2, outer**2
        return Enclosure((most + least) * Fraction(1, 2), _terms((most - least) * Fraction(1, 2)), 8, True)

    def __sub__(self, other: Enclosure | Number) -> Enclosure:
        return self + -_lift(other)

    def __rsub__(self, other: Number) -> Enclosure:
        return _lift(other) + -self

    __radd__, __rmul__ = __add__, __mul__


def _lift(given: Enclosure | Number) -> Enclosure:
    return given if isinstance(given, Enclosure) else Enclosure(value_of(given))


def around(mid: Value, rad: Value = NOTHING, *, wide: bool = False) -> Enclosure:
    """An input. Say `wide` where its radius is a width, so that its squares are enclosed with care."""
    return Enclosure(mid, _terms(abs(rad)), 0, wide)


def mapped(name: str, *args: Enclosure) -> Enclosure:
    """By the routine `kkt_NAME_ball`."""
    mid, rad = called_on_balls(name, *((arg.mid, arg.rad) for arg in args))
    return around(mid, rad, wide=any(arg.wide for arg in args))


def enclosed(roots: Sequence[Expr], values: Mapping[str, Enclosure]) -> list[Enclosure]:
    return evaluate(roots, values, _lift, {name: partial(mapped, name) for name in NUMPY})
