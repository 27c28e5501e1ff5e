"""The model for firmware/solver/kkt_convex.h, and whether that shortcut suits the problem.

Each constraint, and each quadratic that the cost squares, is a *form* with a multiplier y. A square w q^2
has y = 2 w q. The samples only decide whether the shortcut is worth its flash and its time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from kktgen.codegen.algebraic.equations.frame import Frame
from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.sampling import Values
from kktgen.codegen.algebraic.routes.assessment import Preparation, known_inputs
from kktgen.codegen.algebraic.routes.route import Flags
from kktgen.codegen.rounding.balls import Lowering, Mode, input_ball
from kktgen.codegen.rounding.operations import Graph, Op, ordered
from kktgen.codegen.rounding.scales import coarse, power_of_two
from kktgen.problem.expr import ZERO, Expr, derivatives, evaluate, symbol
from kktgen.results import Floats

ITERATIONS = 24
"""The most Newton steps that one solve takes before it turns to the search."""
_USUAL_ITERATIONS = 6
_LARGEST_ORDER = 8
"""Of the KKT matrix, whose factorization is unrolled."""
_PROVED_SHARE = 0.9
_GAIN = 2
"""The search's work is reckoned for a slow solve, which takes about this many usual ones."""
_MARGIN = 0.01
"""The least eigenvalue of a Hessian with a unit diagonal that a proof can be expected to see."""


@dataclass(frozen=True)
class Shortcut:
    """Each dict has the operation for each place in the C struct `kkt_model`."""

    values: dict[str, Op]
    point_errors: dict[str, Op]
    box_errors: dict[str, Op]
    give: tuple[Fraction, ...]
    """The slope of each form's equation in its own multiplier, and last that of an empty slot."""
    slots: tuple[int, ...]
    """The forms that a solve starts with: the squares, the equalities, and then empty slots."""
    start: tuple[Fraction, ...]

    @property
    def iteration_work(self) -> int:
        order = len(self.start) + len(self.slots)
        return 60 + 9 * order**2 + 8 * len(self.give) + _work(self.values)

    @property
    def proof_work(self) -> int:
        order = len(self.start) + len(self.slots)
        return 150 + 30 * order**2 + _work(self.point_errors) + _work(self.box_errors)


def _work(model: dict[str, Op]) -> int:
    return len(model) + len(ordered(model.values()))


def _degree(program: Formulation, expr: Expr) -> int:
    count = len(program.variables)
    return max((int(sum(powers[:count])) for powers in program.ring.expanded(expr).monoms()), default=0)


def _split_cost(program: Formulation) -> tuple[Expr, dict[Expr, Fraction]] | None:
    """A quadratic, and the quadratics whose squares are added to it with these positive weights."""
    rest, squares, due = ZERO, dict[Expr, Fraction](), [(program.cost, Fraction(1))]
    while due:
        node, weight = due.pop()
        if _degree(program, node) <= 2:
            rest += weight * node
            continue
        a, b = node.args[0], node.args[-1]
        if node.op in ("add", "sub"):
            due += [(a, weight), (b, weight if node.op == "add" else -weight)]
        elif node.op == "neg":
            due.append((a, -weight))
        elif node.op == "mul" and "number" in (a.op, b.op):
            due.append((b, weight * a.value) if a.op == "number" else (a, weight * b.value))
        elif a is b and node.value % 2 == 0 and weight > 0 and _degree(program, node) == 4:
            root = a if node.op == "mul" else a ** (int(node.value) // 2)
            squares[root] = squares.get(root, Fraction(0)) + weight
        else:
            return None
    return rest, squares


class _Forms:
    """The forms and the rest of the cost, with their derivatives in the scaled variables."""

    def __init__(self, program: Formulation, frame: Frame, exprs: Sequence[Expr]) -> None:
        self.program, self.frame, self.exprs = program, frame, exprs
        self.slopes = [self.gradient(expr) for expr in exprs]

    def gradient(self, expr: Expr) -> list[Expr]:
        """Of the first or second degree, so that it is short in any form."""
        return [derivatives([expr], name)[0] * self.frame.scales[name] for name in self.program.variables]

    def sampled(self, points: Values) -> tuple[Floats, Floats, Floats]:
        """The values, gradients and Hessians, by point and then by form."""
        count, size = len(points[self.program.variables[0]]), len(self.program.variables)

        def at(exprs: Sequence[Expr], *shape: int) -> Floats:
            columns = [value + np.zeros(count) for value in evaluate(exprs, points)]
            return np.array(columns).T.reshape(count, len(self.exprs), *shape)

        slopes = [slope for own in self.slopes for slope in own]
        bends = [bend for slope in slopes for bend in self.gradient(slope)]
        return at(self.exprs), at(slopes, size), at(bends, size, size)


def _is_convex(hessians: Floats) -> Flags:
    diagonal = np.sqrt(np.abs(np.einsum("sii->si", hessians))) + 1e-150
    with np.errstate(over="ignore"):
        unit = np.clip(hessians / diagonal[:, :, None] / diagonal[:, None, :], -2.0, 2.0)
    return np.asarray(np.linalg.eigvalsh(unit)[:, 0] > _MARGIN)


def _proved_share(
    program: Formulation, weights: Sequence[Fraction], sampled: tuple[Floats, Floats, Floats], active: Floats
) -> float:
    """Of the optima, those at which the Lagrangian is convex both with its multipliers and with none."""
    (values, slopes, bends), rows = sampled, len(program.rows)
    y = np.ones_like(values)
    y[:, rows:-1] = 2 * np.array(weights, dtype=float) * values[:, rows:-1]
    pull = np.einsum("sk,ski->si", y[:, rows:], slopes[:, rows:])
    if rows:
        y[:, :rows] = -np.einsum("si,sik->sk", pull, np.linalg.pinv(slopes[:, :rows] * active[:, :, None]))
    return float(np.mean(_is_convex(np.einsum("sk,skij->sij", y, bends)) & _is_convex(bends[:, -1])))


def _unit(sizes: Floats) -> Fraction:
    return power_of_two(float(np.median(sizes.reshape(len(sizes), -1).max(axis=1))) * (1 + 1e-9))


def _lowering(program: Formulation, frame: Frame, prepared: Preparation, forms: int, box: bool) -> Lowering:
    graph = Graph()
    known = known_inputs(program, frame, prepared, graph)
    inputs = [
        (name, f"u[{i}]", frame.scales[name], [end / frame.scales[name] for end in frame.box[i]])
        for i, name in enumerate(program.variables)
    ] + [(f"y{k}", f"y[{k}]", Fraction(1), [-math.inf, math.inf]) for k in range(forms)]
    for name, place, scale, ends in inputs:
        error = {graph.input("reach->" + place, 0.0, math.inf): 1.0} if box else None
        known[symbol(name)] = input_ball(graph, graph.input("at->" + place, *ends), scale, error)
    return Lowering(graph, Mode.FINE, known)


def _model(forms: _Forms, units: Sequence[Fraction], give: Sequence[Fraction]) -> list[dict[str, Expr]]:
    """The KKT equations, and their derivatives."""
    size, count = len(forms.program.variables), len(give) - 1
    slopes = [[slope * (1 / unit) for slope in own] for own, unit in zip(forms.slopes, units, strict=True)]
    pulls = [sum((symbol(f"y{k}") * slopes[k][i] for k in range(count)), slopes[-1][i]) for i in range(size)]
    equations = {f"pull[{i}]": pull for i, pull in enumerate(pulls)}
    matrix = {
        f"bend[{i}][{j}]": bend
        for i, pull in enumerate(pulls)
        for j, bend in enumerate(forms.gradient(pull)[: i + 1])
    }
    for k in range(count + 1):
        own = k < count
        equations[f"value[{k}]"] = (
            forms.exprs[k] * (1 / units[k]) + give[k] * symbol(f"y{k}") if own else ZERO
        )
        matrix |= {f"slope[{k}][{j}]": slopes[k][j] if own else ZERO for j in range(size)}
    return [equations, matrix]


def _start(program: Formulation, frame: Frame, winners: Values) -> tuple[Fraction, ...]:
    """The fallback. An equality may have no gradient there, so with one it is the first sample's optimum."""
    start = program.problem.fallback
    if any(row.equality for row in program.rows):
        start = tuple(Fraction(coarse(winners[name][0] * (1 + 1e-9), up=False)) for name in program.variables)
    return tuple(u / frame.scales[name] for u, name in zip(start, program.variables, strict=True))


def shortcut_of(
    program: Formulation,
    frame: Frame,
    prepared: Preparation,
    winners: Values,
    actives: Sequence[frozenset[int]],
    search_work: float,
) -> Shortcut | None:
    """`winners` are optima at the samples, each with one of the `actives`."""
    rows, size = program.rows, len(program.variables)
    held = [index for index, row in enumerate(rows) if row.equality]
    if not actives or len(held) > size or any(_degree(program, row.expr) > 2 for row in rows):
        return None
    if (split := _split_cost(program)) is None:
        return None
    rest, squares = split
    count, room = len(rows) + len(squares), min(size, len(rows))
    if not 0 < len(squares) + room <= _LARGEST_ORDER - size:
        return None
    forms = _Forms(program, frame, [*(row.expr for row in rows), *squares, rest])
    sampled = forms.sampled(winners)
    if not all(np.isfinite(part).all() for part in sampled):
        return None
    active = np.array([[index in own for index in range(len(rows))] for own in actives], dtype=float)
    if _proved_share(program, list(squares.values()), sampled, active) < _PROVED_SHARE:
        return None

    units = [*(_unit(np.abs(sampled[1][:, k])) for k in range(count)), _unit(np.abs(sampled[2][:, -1]))]
    softness = (-units[-1] / (2 * w * units[k] ** 2) for k, w in enumerate(squares.values(), len(rows)))
    give = (*[Fraction(0)] * len(rows), *softness, Fraction(-1))
    equations, matrix = _model(forms, units, give)
    point, box = (_lowering(program, frame, prepared, count, each) for each in (False, True))

    def errors(lower: Lowering, exprs: dict[str, Expr]) -> dict[str, Op]:
        return {key: lower.evaluated(lower.applied(lower(e), Fraction(1)).error) for key, e in exprs.items()}

    shortcut = Shortcut(
        {key: point.applied(point(expr), Fraction(1)).op for key, expr in (equations | matrix).items()},
        errors(point, equations),
        errors(box, matrix),
        give,
        (*range(len(rows), count), *held, *[count] * (room - len(held))),
        _start(program, frame, winners),
    )
    usual = _USUAL_ITERATIONS * shortcut.iteration_work + shortcut.proof_work
    return shortcut if _GAIN * usual < search_work else None
