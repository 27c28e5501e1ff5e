"""FLINT's numbers and polynomials: their rings, the moves between those, and what a polynomial holds."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

from flint import fmpq, fmpq_mpoly_ctx, nmod_mpoly_ctx

from kktgen.offline.limits import MAX_DIGITS, Budget, SizeError
from kktgen.offline.monomials import Monomial
from kktgen.problem.expr import Expr, nodes

PRIME = 2**62 - 57
"""A random point is special for a polynomial of degree d with a chance of d in this."""

Poly = Any
"""An `fmpq_mpoly` or an `nmod_mpoly`."""
Split = dict[Monomial, Poly]
"""A polynomial in the unknowns, whose coefficients are polynomials in the parameters."""


def rational_ring(names: Iterable[str]) -> Any:
    return fmpq_mpoly_ctx.get(tuple(names), "degrevlex")


def modular_ring(names: Iterable[str]) -> Any:
    return nmod_mpoly_ctx.get(tuple(names), modulus=PRIME, ordering="degrevlex")


def same_kind(ring: Any, names: Iterable[str]) -> Any:
    """A ring with other generators and the same numbers."""
    return modular_ring(names) if isinstance(ring, nmod_mpoly_ctx) else rational_ring(names)


def generic(label: str) -> int:
    """A random number modulo the prime that is the same in every run."""
    return int.from_bytes(hashlib.blake2b(label.encode(), digest_size=16).digest()) % PRIME


def fraction(value: fmpq) -> Fraction:
    return Fraction(int(value.numerator), int(value.denominator))


def exact(value: Fraction | int) -> fmpq:
    return fmpq(value.numerator, value.denominator)


def residue(value: Fraction | fmpq | int) -> int:
    return int(value.numerator % PRIME) * pow(int(value.denominator), -1, PRIME) % PRIME


def constant(ring: Any, value: Fraction | int) -> Poly:
    if isinstance(ring, nmod_mpoly_ctx):
        return ring.constant(residue(value))
    return ring.constant(exact(value))


def _short(product: Poly) -> Poly:
    """Stops an expansion whose numbers are plainly too long, as judged by one of them."""
    middle = product.coefficient(len(product) // 2) if len(product) > 100 else None
    if isinstance(middle, fmpq) and len(product) * middle.height_bits() * math.log10(2) > 5 * MAX_DIGITS:
        raise SizeError(f"the expression size passes the limit of {MAX_DIGITS:,} digits")
    return product


def expand(
    roots: Sequence[Expr],
    ring: Any,
    values: Mapping[str, Poly],
    budget: Budget,
    known: dict[Expr, Poly] | None = None,
) -> list[Poly]:
    """Multiply expressions out, with a polynomial for each symbol. `known` keeps nodes between calls."""
    known = {} if known is None else known
    for node in nodes(roots):
        if node in known:
            continue
        args = [known[arg] for arg in node.args]
        if node.op == "number":
            value = constant(ring, node.value)
        elif node.op == "symbol":
            value = values[node.name]
        elif node.op == "mul":
            value = _short(budget.times(*args))
        elif node.op == "pow":
            value = args[0]
            for _ in range(int(node.value) - 1):
                value = _short(budget.times(value, args[0]))
        else:
            value = (
                -args[0] if node.op == "neg" else args[0] + args[1] if node.op == "add" else args[0] - args[1]
            )
        known[node] = value
    return [known[root] for root in roots]


def names_in(polynomial: Poly) -> frozenset[str]:
    names = polynomial.context().names()
    return frozenset(name for name, degree in zip(names, polynomial.degrees(), strict=True) if degree > 0)


def degree_in(polynomial: Poly, name: str) -> int:
    return int(polynomial.degrees()[polynomial.context().variable_to_index(name)])


def constant_slope(polynomial: Poly, name: str) -> Fraction | None:
    """The derivative in `name`, if that is a number other than zero."""
    if degree_in(polynomial, name) != 1 or not (slope := polynomial.derivative(name)).is_constant():
        return None
    return fraction(slope.leading_coefficient())


def factors_with(polynomial: Poly, names: Collection[str]) -> list[Poly]:
    """The distinct irreducible factors that hold any of the names, simplest first."""
    found = [factor for factor, _ in polynomial.factor()[1] if not names_in(factor).isdisjoint(names)]
    return sorted(found, key=lambda factor: (len(factor), str(factor)))


def split(polynomial: Poly, unknowns: Sequence[str], coefficients: Any) -> Split:
    """Collect by the monomials in `unknowns`. `coefficients` is the ring of the parameters."""
    parts: Split = {(): polynomial}
    for name in unknowns:
        parts = {
            (*monomial, power): coefficient
            for monomial, part in parts.items()
            for power, coefficient in enumerate(powers(part, name))
            if not coefficient.is_zero()
        }
    return {m: moved(part, coefficients) for m, part in parts.items() if not part.is_zero()}


def powers(polynomial: Poly, name: str) -> list[Poly]:
    """The coefficients of one generator, from the constant term up."""
    ring = polynomial.context()
    generator, found = ring.gen(ring.variable_to_index(name)), []
    while not polynomial.is_zero():
        polynomial, rest = divmod(polynomial, generator)
        found.append(rest)
    return found


def moved(polynomial: Poly, ring: Any) -> Poly:
    """The same polynomial in a ring that has every generator which it uses."""
    if polynomial.is_constant():
        return ring.constant(0 if polynomial.is_zero() else polynomial.leading_coefficient())
    return polynomial.project_to_context(ring)


def specialised(polynomial: Poly, ring: Any) -> Poly:
    """The image in a modular ring, with a generic number for each generator that the ring lacks."""
    source = polynomial.context()
    if not isinstance(source, nmod_mpoly_ctx):
        terms = {monomial: residue(c) for monomial, c in polynomial.terms()}
        polynomial = modular_ring(source.names()).from_dict(terms)
    absent = {name: generic(name) for name in source.names() if name not in ring.names()}
    return moved(polynomial.subs(absent) if absent else polynomial, ring)


def content(polynomials: Iterable[Poly]) -> Poly:
    """The greatest common divisor of at least one polynomial."""
    divisor, *others = sorted(polynomials, key=len)
    for other in others:
        if divisor.is_constant():
            break
        divisor = divisor.gcd(other)
    return divisor
