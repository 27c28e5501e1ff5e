"""The real roots of a square-free polynomial, exactly.

The shifted systems have roots in clusters 2^-200 wide and others beyond 2^200. FLINT's complex root finder
takes minutes on those. Descartes' rule of signs with quadratic interval refinement takes milliseconds.
"""

from __future__ import annotations

import itertools

from flint import arb, fmpq, fmpq_poly


class RealRoot:
    """The only root in an interval that does not reach zero, or a rational number."""

    def __init__(self, polynomial: fmpq_poly, low: fmpq, high: fmpq) -> None:
        self._polynomial, self._bits = polynomial, 2
        self._ends = [(x, polynomial(x)) for x in (low, high)]

    def ball(self, precision: int) -> arb:
        """To this many significant bits (Abbott's refinement: secants on a grid that grows finer)."""
        while True:
            (low, at_low), (high, at_high) = self._ends
            if low == high or (missing := precision - _log2(low) + _log2(high - low)) <= 0:
                return arb(low).union(arb(high))
            bits = min(self._bits, missing + 1)
            step = (high - low) / 2**bits
            guess = low + step * (2**bits * at_low / (at_low - at_high) + fmpq(1, 2)).floor()
            self._cut(guess)
            self._cut(guess + step if self._ends[0][0] == guess else guess - step)
            if self._ends[1][0] - self._ends[0][0] <= step:
                self._bits *= 2
            else:
                self._bits = max(self._bits // 2, 1)

    def _cut(self, x: fmpq) -> None:
        if self._ends[0][0] < x < self._ends[1][0]:
            if (value := self._polynomial(x)) == 0:
                self._ends = [(x, value)] * 2
            else:
                self._ends[(value > 0) != (self._ends[0][1] > 0)] = x, value


def _log2(x: fmpq) -> int:
    return x.numerator.bit_length() - x.denominator.bit_length()


def real_roots(polynomial: fmpq_poly) -> list[RealRoot]:
    polynomial, roots = fmpq_poly(polynomial.numer()), []
    if polynomial[0] == 0:
        roots.append(RealRoot(polynomial, fmpq(0), fmpq(0)))
        polynomial = polynomial.right_shift(1)
    if polynomial.degree() < 1:
        return roots
    outer, inner = _bound(polynomial.coeffs()), 1 / _bound(polynomial.coeffs()[::-1])
    intervals = [(inner, outer, 2), (-outer, -inner, 2)]
    while intervals:
        low, high, bits = intervals.pop()
        if not (count := _variations(polynomial, low, high)):
            continue
        wide = abs(_log2(high) - _log2(low)) > 1
        if count == 1 and not wide:
            roots.append(RealRoot(polynomial, low, high))
            continue
        if not wide and (ends := _around_cluster(polynomial, low, high, count, bits)):
            intervals.append((*ends, 2 * bits))
            continue
        middle = fmpq(2) ** ((_log2(low) + _log2(high)) // 2) * (1 if low > 0 else -1)
        middle = middle if wide and low < middle < high else (low + high) / 2
        if polynomial(middle) == 0:
            roots.append(RealRoot(polynomial, middle, middle))
            polynomial = polynomial // fmpq_poly([-middle, 1])
        intervals += [(low, middle, max(2, bits // 2)), (middle, high, max(2, bits // 2))]
    return roots


def _around_cluster(
    polynomial: fmpq_poly, low: fmpq, high: fmpq, count: int, bits: int
) -> tuple[fmpq, fmpq] | None:
    """An interval of 2^(1 - bits) the width, if a Newton step for a root of that multiplicity finds one
    with the same count. The counts of an interval's parts add up to no more than its own."""
    step = (high - low) / 2**bits
    for end in (low, high):
        if slope := polynomial.derivative()(end):
            cell = ((end - low - count * polynomial(end) / slope) / step + fmpq(1, 2)).floor()
            ends = low + step * max(cell - 1, 0), low + step * min(cell + 1, 2**bits)
            if ends[0] < ends[1] and _variations(polynomial, *ends) == count:
                return ends
    return None


def _bound(coefficients: list[fmpq]) -> fmpq:
    """A power of two above every root (Fujiwara)."""
    top, *rest = reversed(coefficients)
    return fmpq(2) ** (max((_log2(c) - _log2(top) + 2) // k for k, c in enumerate(rest, 1) if c) + 3)


def _variations(polynomial: fmpq_poly, low: fmpq, high: fmpq) -> int:
    """At least the number of roots between the ends, and that number if it is 0 or 1."""
    on_unit = polynomial(fmpq_poly([low, high - low])).numer()
    on_half_line = fmpq_poly(on_unit.coeffs()[::-1])(fmpq_poly([1, 1])).numer()
    return sum(a != b for a, b in itertools.pairwise(c > 0 for c in on_half_line.coeffs() if c))
