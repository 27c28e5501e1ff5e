"""The tables of a sphere decoder's bound, for a cost that is quadratic in the variables.

firmware/solver/listed/kkt_sphere.h states the bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kktgen.codegen.listed.chain import PlanChain
from kktgen.codegen.listed.forms import are_linear, forms_of
from kktgen.halton import low_discrepancy
from kktgen.problem.expr import ZERO, Expr, evaluate, substitute
from kktgen.results import Floats

MAX_LEVELS = 100
"""The tables take ten bytes for each pair of variables."""
_MAX_LIMIT_ENTRIES = 10_000
"""With more than 40 kB of slopes, the limits get no multipliers."""
CENTRE_REACH = 2
"""The centre is kept within so many half-widths of the middle of each variable's values."""

_MANY_PLANS = 2**26
_CURVE_WEIGHT = 1.0
"""Variables that are not coupled have half of their curvature taken out of L. More leaves L near singular."""
_RIDGE = 1e-4
"""As a share of the diagonal: how far the curve may go below zero where the cost is only semidefinite."""


@dataclass(frozen=True)
class LinearLimit:
    """A linear constraint that gets a multiplier. The fields but the first two are those of kkt_limit."""

    name: str
    slopes: Floats
    stiffness: float
    reach: float
    first: int
    level: int
    slack: int
    equality: bool


@dataclass(frozen=True)
class Sphere:
    features: tuple[Expr, ...]
    """Terms in the parameters. The first is the constant 1."""
    gradient: Floats
    """The cost's gradient is this times the variables and the features."""
    factor: Floats
    """L, in numbers that float32 holds."""
    curve: Floats
    stiffness: Floats
    inverse: Floats
    rounding: Floats
    limits: tuple[LinearLimit, ...]
    """In the order of their levels."""


def _curve(matrix: Floats) -> Floats:
    """A large diagonal that leaves the matrix positive definite: Newton steps on a logarithmic barrier."""
    least = np.linalg.eigvalsh(matrix)[0]
    base = min(1.01 * least, 0.0) - _RIDGE
    curve = np.full(len(matrix), (base + least) / 2)
    for _ in range(200):
        inverse = np.linalg.inv(matrix - np.diag(curve))
        slope = _CURVE_WEIGHT / (curve - base) - np.diag(inverse)
        step = np.linalg.solve(inverse**2 + np.diag(_CURVE_WEIGHT / (curve - base) ** 2), slope)
        if (decrement := np.sqrt(abs(step @ slope))) < 1e-2:
            break
        curve += step / (1 + decrement)
    return curve


def _single(values: Floats) -> Floats:
    return values.astype(np.float32).astype(float)


def _factored(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """L and the curve, such that L'L plus the curve is at most the matrix. And a stiffness to suit them."""
    top = abs(matrix).max()
    unit = np.sqrt(np.maximum(np.maximum(np.diag(matrix), (matrix**2).max(axis=1) / top), 1e-8 * top))
    units = np.outer(unit, unit)
    curve = _curve(matrix / units) * unit**2
    rest = matrix - np.diag(curve)
    factor = _single(np.linalg.cholesky(rest[::-1, ::-1]).T[::-1, ::-1])
    # What the rounding of L leaves over is taken from the curve, with room for the curve's own rounding.
    left = abs(rest - factor.T @ factor) / units
    curve = _single(curve - left.sum(axis=1) * unit**2 - 2.0**-20 * (unit**2 + abs(curve)))
    spectrum = np.linalg.eigvalsh(rest / units)
    return factor, curve, 2 * np.sqrt(max(spectrum[0], 1e-2) * np.median(spectrum)) * unit**2


def _usual_slopes(chain: PlanChain, features: tuple[Expr, ...], gradient: Floats, middle: Floats) -> Floats:
    """Of the cost in each variable, in the middle of their values."""
    problem = chain.problem
    low, high = np.array([p.served for p in problem.parameters], dtype=float).reshape(-1, 2).T
    given = dict(zip(problem.parameter_names, low_discrepancy(low, high, 64).T, strict=True))
    with np.errstate(all="ignore"):
        columns = np.array(np.broadcast_arrays(*middle, *evaluate(features, given), np.zeros(64))[:-1])
    return np.median(abs(gradient @ np.nan_to_num(columns, posinf=0.0, neginf=0.0)), axis=1)


def sphere_of(chain: PlanChain) -> Sphere | None:
    """None unless the cost's curvature is a constant matrix, and that or a limit gives a bound."""
    problem, count = chain.problem, len(chain.variables)
    roots = [problem.cost, *(row.expr for row in problem.constraints)]
    cost, *exprs = substitute(roots, dict.fromkeys(chain.slacks, ZERO))
    linear = [
        (row, expr)
        for row, expr, kept in zip(
            problem.constraints, exprs, are_linear(exprs, chain.variables), strict=True
        )
        if kept and len(row.expr.symbols) > 1
    ]
    # Limits on one or two variables, as on a rate, cut the branches of a small tree soon enough.
    if chain.plans < _MANY_PLANS and all(len(e.symbols & {*chain.variables}) <= 2 for _, e in linear):
        linear = []
    if len(linear) * (count + len(problem.parameters)) > _MAX_LIMIT_ENTRIES:
        linear = []
    if count > MAX_LEVELS or not (forms := forms_of(cost, [expr for _, expr in linear], chain.variables)):
        return None
    matrix, entries = forms.gradient[:, :count] / 2, abs(np.concatenate([forms.gradient, forms.rows]))
    if not (matrix.any() or linear) or not 1e-20 < entries.max() < 1e20:
        return None
    factor, curve, stiffness = _factored(matrix) if matrix.any() else (matrix, matrix[0], matrix[0])
    ends = np.array([(values[0], values[-1]) for values in chain.values], dtype=float)
    width = np.ptp(ends, axis=1)
    reach = (CENTRE_REACH + 1) * width / 2 + abs(ends).max(axis=1)
    rounding = (np.arange(count) + 4) * 2.0**-24 * (abs(factor) @ reach)
    if linear:
        width = np.where(width > 0, width, 1.0)
        worth = np.mean(_usual_slopes(chain, forms.features, forms.gradient, ends.mean(axis=1)) * width)
        stiffness = np.maximum(stiffness, max(worth, 1e-20) / width**2)
    limits = []
    for (row, _), slopes in zip(linear, forms.rows, strict=True):
        if (own := slopes[:count]).any():
            slack = min(
                map(chain.slacks.index, row.expr.symbols & {*chain.slacks}), default=len(chain.slacks)
            )
            hold = min(1 / (own**2 @ (1 / stiffness)), 1e30)
            first, level = np.flatnonzero(own)[[0, -1]].tolist()
            limits.append(
                LinearLimit(row.name, slopes, hold, abs(own) @ reach, first, level, slack, row.equality)
            )
    whole = 2 * factor.T @ factor + np.diag(stiffness)
    whole += sum(each.stiffness * np.outer(each.slopes[:count], each.slopes[:count]) for each in limits)
    limits.sort(key=lambda limit: limit.level)
    inverse = np.linalg.inv(whole)
    return Sphere(forms.features, forms.gradient, factor, curve, stiffness, inverse, rounding, tuple(limits))
