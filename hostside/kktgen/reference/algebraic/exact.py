"""One active set at one point, exactly: the route for everything that float64 cannot vouch for.

Each constraint is loosened, and the cost is tilted, by a generic amount far below float64's resolution.
By Sard's theorem the problem then has independent gradients and only simple KKT points, and its minimum
is next to one of the original's. That covers continua, multiple roots and minima without multipliers.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from fractions import Fraction

import flint
from flint import arb, fmpq, fmpq_mat

from kktgen.offline import rings
from kktgen.offline.kkt import ActiveSet, Program, unknown_names
from kktgen.offline.limits import Budget
from kktgen.offline.rings import Poly
from kktgen.offline.survey import Outlook
from kktgen.problem.model import Problem
from kktgen.reference.algebraic.roots import NotSimpleError, RationalSystem, evaluated
from kktgen.reference.tolerances import ROUNDING, SHIFT_BITS_PER_DEGREE
from kktgen.results import Floats

_PRECISIONS = tuple(192 * 3**i for i in range(7))
_RADIUS = 2.0**-110
"""Of a variable, as a share. It leaves the cost exact enough to break ties."""
_ATTEMPTS = 3


@dataclass(frozen=True)
class ExactPoint:
    variables: list[float]
    stationary: bool
    """No inequality has a negative multiplier."""
    cost: fmpq


def rational(value: float) -> fmpq:
    return fmpq(*value.as_integer_ratio())


class Instance:
    """The problem at one point, in rational numbers."""

    def __init__(self, problem: Problem, point: Floats, scale: Floats, regular: ActiveSet) -> None:
        n = len(problem.variables)
        ring = rings.rational_ring(unknown_names(n, n))
        parameters = [rings.constant(ring, Fraction(value)) for value in point.tolist()]
        self._program = Program.expand(problem, ring, parameters, Budget())
        self._equality = [constraint.equality for constraint in problem.constraints]
        self._scale, self._regular = scale.tolist(), regular

    def solve(self, outlook: Outlook) -> list[ExactPoint] | None:
        """The real KKT points. None if even this route fails."""
        active = outlook.indices
        equations, unknowns = self._program.equations(active), self._program.unknowns(active)
        if outlook.solutions:
            try:
                system = RationalSystem(equations, unknowns)
                if system.count == outlook.capacity or self._independent_planes(active):
                    return self._points([system], active)
            except NotSimpleError:
                pass
        for attempt in range(_ATTEMPTS):
            try:
                systems = [RationalSystem(e, unknowns) for e in self._shifted(equations, active, attempt)]
            except NotSimpleError:
                continue
            return self._points(systems, active)
        return None

    def _independent_planes(self, active: ActiveSet) -> bool:
        """Then multipliers stay bounded, and no solution of the shifted system is far from all of these."""
        rows = [self._program.jacobian[i] for i in active]
        if not all(slope.is_constant() for row in rows for slope in row):
            return False
        origin = (0,) * self._program.ring.nvars()
        return not rows or fmpq_mat([[slope[origin] for slope in row] for row in rows]).rank() == len(rows)

    def _shifted(self, equations: list[Poly], active: ActiveSet, attempt: int) -> list[list[Poly]]:
        """An equality that may be singular becomes a thin band, so it has a system for each side."""
        program = self._program
        degree = max(int(p.total_degree()) for p in (program.cost, *program.constraints))
        tiny = fmpq(1, 2 ** (SHIFT_BITS_PER_DEGREE * max(degree, 2)))

        def shift(polynomial: Poly, label: str) -> fmpq:
            return (
                tiny
                * self._size(polynomial)
                * fmpq(2**20 + rings.generic(f"{label} {attempt}") % 2**20, 2**21)
            )

        sides = []
        for equation, i in zip(equations, active, strict=False):
            signs = (0,) if i in self._regular else (1, -1) if self._equality[i] else (1,)
            sides.append([equation - sign * shift(equation, f"constraint {i}") for sign in signs])
        tilted = [
            equation + shift(program.cost, f"tilt {i}") / _power_of_two(rational(scale)) / 16**i
            for i, (equation, scale) in enumerate(zip(equations[len(active) :], self._scale, strict=True))
        ]
        return [[*chosen, *tilted] for chosen in itertools.product(*sides)]

    def _size(self, polynomial: Poly) -> fmpq:
        """That of the smallest term in the variables, at their typical sizes."""
        scales = [rational(scale) for scale in reversed(self._scale)]
        sizes = []
        for exponents, size in polynomial.terms():
            if any(exponents):
                for scale, exponent in zip(scales, exponents[len(scales) :], strict=True):
                    size *= scale**exponent
                sizes.append(abs(size))
        return _power_of_two(min(sizes, default=fmpq(1)))

    def _points(self, systems: list[RationalSystem], active: ActiveSet) -> list[ExactPoint] | None:
        names = self._program.variables
        for precision in _PRECISIONS:
            with flint.ctx.workprec(precision):
                solutions = [s for system in systems for s in system.real_solutions(precision)]
                if all(
                    s[name].rad() < _RADIUS * (abs(s[name]) + scale)
                    for s in solutions
                    for name, scale in zip(names, self._scale, strict=True)
                ):
                    return [self._point(solution, active) for solution in solutions]
        return None

    def _point(self, solution: dict[str, arb], active: ActiveSet) -> ExactPoint:
        values = [float(solution[name]) for name in self._program.variables]
        mantissa, exponent = evaluated(self._program.cost, solution).mid().man_exp()
        return ExactPoint(
            [
                x if abs(x) > ROUNDING / 4 * scale else 0.0
                for x, scale in zip(values, self._scale, strict=True)
            ],
            not any(solution[f"m{slot}"] < 0 for slot, i in enumerate(active) if not self._equality[i]),
            mantissa * fmpq(2) ** exponent,
        )


def _power_of_two(value: fmpq) -> fmpq:
    return fmpq(2) ** (value.numerator.bit_length() - value.denominator.bit_length())
