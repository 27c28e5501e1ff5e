"""A quick route: nested root finders and straight-line code, with its work and accuracy at samples."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kktgen.codegen.algebraic.routes.effort import (
    CANDIDATE_WORK,
    POLISH_WORK,
    REFINEMENT_WORK,
    code_work,
    finder_work,
    usual_roots,
)
from kktgen.codegen.rounding.balls import ROUNDOFF
from kktgen.codegen.rounding.operations import Op, ordered, run
from kktgen.codegen.rounding.stated import stated
from kktgen.results import Floats

Flags = NDArray[np.bool_]

SHARP = 1.375 * 2.0**-14
"""The tolerance, as a share of a candidate's size. It leaves room under the promised 1e-4."""
COMFORT = 0.45
"""Up to this share of the tolerance, two candidates at a switch of active sets still agree."""
POLISHABLE = 200
"""A Newton step can be expected to sharpen a candidate of up to this many tolerances."""
_MOST_BEND = 0.19
"""The share by which the slope of a nearly straight polynomial may differ from its linear coefficient."""
_STEADY_NOISE = 2.0**-22
"""The share of a root that it may cost to bound the errors of the higher terms once for all."""
_LONGEST_STEADY = 2.0**12
"""Of the interval, so that no power of the variable comes near an overflow."""


@dataclass(frozen=True)
class Polynomial:
    """What a root finder is given: each coefficient and its error, lowest power first."""

    values: tuple[Op, ...]
    errors: tuple[Op, ...]
    rising: bool
    """It is proved to rise through each root in the interval, so it has at most one."""

    @property
    def degree(self) -> int:
        return len(self.values) - 1


class Steadiness(NamedTuple):
    """What kkt_steady_root needs to know of a polynomial, all over its interval."""

    sway: float
    """The linear coefficient is within this share of the slope."""
    noise: float
    """The errors of the higher terms are within this multiple of the variable's magnitude."""


@dataclass(frozen=True)
class Level:
    """A loop over the real roots of some polynomials."""

    variable: str
    """A root is this variable, less some shift."""
    polynomials: tuple[Polynomial, ...]
    low: Op
    high: Op
    backup: tuple[Polynomial, ...] = ()
    """Takes the place of a linear polynomial where both its coefficients nearly vanish."""

    @property
    def operations(self) -> list[Op]:
        return [op for p in self.polynomials for op in (*p.values, *p.errors)]

    @property
    def steadiness(self) -> Steadiness | None:
        """Where its one polynomial is nearly a straight line."""
        (first, *others), reach = self.polynomials, max(self.low.largest, self.high.largest)
        if others or self.backup or not first.rising or first.degree < 2 or reach > _LONGEST_STEADY:
            return None
        higher = range(2, first.degree + 1)
        noise = sum(first.errors[k].high * reach ** (k - 1) for k in higher)
        bend = sum(k * (first.values[k].largest + first.errors[k].high) * reach ** (k - 1) for k in higher)
        least, bend = first.values[1].low - first.errors[1].high, bend + first.errors[1].high + noise
        if not (bend < _MOST_BEND * least and noise <= _STEADY_NOISE * least):
            return None
        # The floor covers the rounding of a step, and one more rounding that of the root.
        return Steadiness(1.01 * bend / (least - bend) + 2.0**-16, noise + ROUNDOFF * first.values[1].high)


@dataclass(frozen=True)
class Route:
    """Nested loops, and in the innermost the scaled variables and their common radius."""

    levels: tuple[Level, ...]
    variables: tuple[Op, ...]
    radius: Op
    paired: bool = False
    """It pairs roots of two curved constraints. Where those nearly coincide, a wrong pair keeps both."""
    vague: bool = False
    """It finds nothing, and offers the whole region."""

    @property
    def single(self) -> bool:
        """It is proved to have at most one critical point."""
        return not self.vague and all(
            len(level.polynomials) == 1 and level.polynomials[0].rising for level in self.levels
        )

    @property
    def work(self) -> float:
        """Of a usual visit, with the judging of its points."""
        done: set[Op] = set()
        work, branches = 0.0, 1.0
        for level in self.levels:
            finders = sum(finder_work(p.degree, p.rising) for p in level.polynomials)
            work += branches * (code_work(level.operations, done) + finders)
            done.update(ordered(level.operations, done))
            branches *= sum(usual_roots(p.degree, p.rising) for p in level.polynomials)
        return work + branches * (code_work([*self.variables, self.radius], done) + CANDIDATE_WORK)

    @property
    def all_polynomials(self) -> list[Polynomial]:
        return [p for level in self.levels for p in (*level.polynomials, *level.backup)]

    @property
    def errors(self) -> list[Op]:
        return [op for level in self.levels for p in level.polynomials for op in p.errors] + [self.radius]

    def with_errors(self, errors: Sequence[Op]) -> Route:
        rest = iter(errors)
        levels = [
            replace(
                level,
                polynomials=tuple(
                    replace(p, errors=tuple(next(rest) for _ in p.errors)) for p in level.polynomials
                ),
            )
            for level in self.levels
        ]
        return Route(tuple(levels), self.variables, next(rest))


@dataclass(frozen=True)
class Trial:
    """The samples at which routes are tried."""

    inputs: dict[str, Any]
    size: Floats
    matters: Flags
    """The point wins, or comes nearest to it. Any other need only be told from the winner."""
    wins: Flags
    values: dict[Op, Any]
    """Of the operations in the parameters alone, which all routes share."""


@dataclass(frozen=True)
class Rating:
    work: float
    blur: Floats
    """At each sample, the radius as a share of the tolerance."""

    matters: Flags

    def score(self, polishes: Flags) -> float:
        """The expected work, with a little for coming near a refinement, since the samples are few."""

        def risk(blur: Floats) -> Floats:
            return 0.05 * np.minimum(blur / COMFORT, 2.0) ** 6 / 8 + np.minimum(blur, 1.0) ** 8

        polished = POLISH_WORK * risk(self.blur) + REFINEMENT_WORK * risk(self.blur / POLISHABLE)
        extra = np.where(polishes & self.matters, polished, REFINEMENT_WORK * risk(self.blur))
        means = sum(float(extra[part].mean()) for part in (self.matters, ~self.matters) if part.any())
        return self.work + means + 0.02 * float(extra.max(initial=0.0))


def rate(route: Route, roots: Sequence[Floats], trial: Trial) -> Rating:
    """`roots` are the true roots of each level at the samples."""
    inputs, values = dict(trial.inputs), trial.values
    for depth, (level, x) in enumerate(zip(route.levels, roots, strict=True)):
        run(level.operations, values, inputs)
        inputs |= {f"r{depth}->mid": x, f"r{depth}->rad": _root_radius(level, values, x)}
        values = dict(values)
    run([route.radius], values, inputs)
    blur = np.nan_to_num(values[route.radius] / (SHARP * trial.size), nan=np.inf)
    return Rating(route.work, np.where(trial.matters, blur, blur / 256), trial.matters)


def _horner(terms: Iterable[Any], at: Floats) -> Any:
    return functools.reduce(lambda total, term: total * at + term, reversed(list(terms)), 0.0 * at)


def _root_radius(level: Level, values: dict[Op, Any], x: Floats) -> Floats:
    """As the C would bound it, in the polynomial of which each x is a root."""
    polynomials, underflow = level.polynomials, stated("kkt_base.h", "UNDERFLOW")
    if steady := level.steadiness:
        constant, linear = (values[op] for op in polynomials[0].errors[:2])
        margin = 1 + steady.sway + stated("algebraic/kkt_steady.h", "STEADY_SLIP")
        return np.asarray(
            margin * (constant + (linear + steady.noise) * np.abs(x)) / values[polynomials[0].values[1]]
        )
    margin = stated("algebraic/kkt_iterate.h", "FIRST_ORDER_MARGIN")
    radius, nearest = np.full(len(x), np.inf), np.full(len(x), np.inf)
    for polynomial in polynomials:
        noise = _horner((values[op] for op in polynomial.errors), np.abs(x)) + underflow
        slope = _horner((k * values[op] for k, op in enumerate(polynomial.values) if k), x)
        miss = (
            np.abs(_horner((values[op] for op in polynomial.values), x)) / noise
            if len(polynomials) > 1
            else 0.0
        )
        radius = np.where(miss < nearest, margin * noise / np.abs(slope) + ROUNDOFF * np.abs(x), radius)
        nearest = np.minimum(miss, nearest)
    return radius
