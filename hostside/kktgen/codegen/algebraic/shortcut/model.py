"""The model for firmware/solver/algebraic/kkt_shortcut.h, and whether the shortcut suits the problem.

The samples choose among sound error bounds, give the starts, and tell whether it is worth its flash.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from kktgen.codegen.algebraic.cells import Cell, cells_of
from kktgen.codegen.algebraic.equations.frame import Box, Frame, box_of
from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.sampling import Values
from kktgen.codegen.algebraic.routes.assessment import Preparation, known_inputs, sampled_inputs
from kktgen.codegen.algebraic.routes.effort import code_work
from kktgen.codegen.algebraic.routes.route import SHARP, Flags
from kktgen.codegen.algebraic.shortcut.forms import ShortcutForm, forms_of, gradient, sampled
from kktgen.codegen.rounding.balls import ROUNDOFF, Lowering, Mode, input_ball, misstated
from kktgen.codegen.rounding.operations import Graph, Op, ordered, run
from kktgen.codegen.rounding.scales import coarse
from kktgen.codegen.rounding.stated import stated
from kktgen.problem.expr import Expr, symbol
from kktgen.results import Floats

ROUNDS = 24
"""The most rounds of Newton's method that one solve takes before it turns to the algebra."""
PROOFS = int(stated("algebraic/kkt_shortcut.h", "PROOFS"))
_REACH = stated("algebraic/kkt_shortcut.h", "REACH")
_USUAL_ROUNDS = 3
_LARGEST_ORDER = 9
"""Of the KKT matrix, whose factorization is unrolled."""
_PROVED_SHARE = 0.9
_GAIN = 1
"""The algebra must take this many times as long."""
_MOST_CELLS = 48
"""A tree has two cells for each orthant of the parameters, up to this many."""
_MARGIN = 1e-3
"""The least eigenvalue of a Hessian with a unit diagonal that a proof can be expected to see."""
_NARROWEST = 2.0**-6
"""A narrower span, in scaled units, would add more rounding than curvature."""
_SLIGHT = 1 / 32
"""An error bound that takes up no more of the tolerance need not be sharp."""
_LARGEST_MULTIPLIER = 1e30


@dataclass(frozen=True)
class Shortcut:
    forms: tuple[ShortcutForm, ...]
    values: dict[str, Op]
    """The operation for each place in the C struct `kkt_model` that depends on the point."""
    fixed: dict[str, Op]
    """The same for the other places."""
    errors: dict[str, Op]
    """The same for `kkt_errors`."""
    box: Box
    """Holds every optimum, in scaled units. The error bounds hold within it."""
    tree: Cell
    starts: tuple[tuple[tuple[float, ...], dict[int, float]], ...]
    """For each cell, the variables and the multipliers that are not zero."""
    share: float
    """Of the sampled optima, those that it should prove."""

    @property
    def squares(self) -> int:
        return sum(not form.rows for form in self.forms)

    @property
    def holds(self) -> int:
        """The slots for limits. One more than the variables can come in before another leaves."""
        return min(len(self.box) + 1, len(self.forms) - self.squares)

    @property
    def order(self) -> int:
        return len(self.box) + min(self.holds, len(self.box)) + self.squares

    @property
    def round_work(self) -> int:
        own = code_work(self.values.values()) + len(self.values)
        return 70 + own + 16 * len(self.forms) + 20 * self.order + 7 * self.order**2

    @property
    def proof_work(self) -> int:
        own = code_work(self.errors.values()) + len(self.errors)
        return 90 + own + 28 * len(self.forms) + 40 * self.order + 3 * self.order**2


class _Model:
    """The KKT equations of the forms, as operations and at the sampled optima."""

    def __init__(
        self, program: Formulation, frame: Frame, prepared: Preparation, box: Box, winners: Values
    ) -> None:
        self.prepared, self.box = prepared, box
        self.program, self.frame, self.points, self.graph = program, frame, dict(winners), Graph()
        self.reach = self.graph.input("reach", 0.0, math.inf)
        self.tolerance = SHARP * frame.size(winners)
        self.inputs = sampled_inputs(program, frame, prepared, winners) | {"reach": _REACH * self.tolerance}
        self.known = [known_inputs(program, frame, prepared, self.graph) for _ in ("at the point", "near it")]
        for i, name in enumerate(program.variables):
            op = self.graph.input(f"at->u[{i}]", *box[i])
            self.inputs[op.name] = winners[name] / float(frame.scales[name])
            for known, error in zip(self.known, (None, {self.reach: 1.0}), strict=True):
                known[symbol(name)] = input_ball(self.graph, op, frame.scales[name], error)
        self._values: dict[Op, Any] = {}

    def slopes(self, exprs: Sequence[Expr]) -> list[list[Expr]]:
        return [gradient(self.program, self.frame, expr) for expr in exprs]

    def at_samples(self, rows: Sequence[Sequence[Expr]]) -> Floats:
        return sampled([e for row in rows for e in row], self.points, len(rows), len(self.program.variables))

    def add_multipliers(self, forms: Sequence[ShortcutForm], rest: Expr, held: Flags) -> Floats:
        """Those that make each sample a KKT point. They are the symbols y0, ..., and their sizes m0, ...."""
        slopes = self.at_samples(self.slopes([rest, *(form.expr for form in forms)]))
        values = sampled([form.expr for form in forms], self.points, len(forms))
        y = values * np.array([1 / float(form.give) if form.give else 0.0 for form in forms])
        pull = slopes[:, 0] + np.einsum("sk,ski->si", y, slopes[:, 1:])
        if forms:
            y -= held * np.einsum("si,sik->sk", pull, np.linalg.pinv(slopes[:, 1:] * held[:, :, None]))
        for k in range(len(forms)):
            op = self.graph.input(f"at->y[{k}]", -_LARGEST_MULTIPLIER, _LARGEST_MULTIPLIER)
            self.inputs[op.name] = y[:, k]
            self.points |= {f"y{k}": y[:, k], f"m{k}": np.abs(y[:, k])}
            for known in self.known:
                known[symbol(f"y{k}")] = input_ball(self.graph, op, Fraction(1))
                known[symbol(f"m{k}")] = input_ball(self.graph, self.graph.abs(op), Fraction(1))
        return y

    @functools.cached_property
    def _lowerings(self) -> list[dict[Mode, Lowering]]:
        return [{mode: Lowering(self.graph, mode, known) for mode in Mode} for known in self.known]

    def value(self, expr: Expr) -> Op:
        lower = self._lowerings[0][Mode.FINE]
        return lower.applied(lower(expr), Fraction(1)).op

    def error(self, exprs: Sequence[Expr], near: bool, slight: Floats) -> Op:
        """Of their sum. The quickest bound that is about the sharpest, or else `slight`."""
        options = []
        for lower in self._lowerings[near].values():
            total: dict[Op, float] = {}
            for expr in exprs:
                for atom, weight in lower.applied(lower(expr), Fraction(1)).error.items():
                    total[atom] = total.get(atom, 0.0) + weight
            options.append(lower.evaluated(total))
        enough = np.maximum(1.25 * self.sampled(options[-1]), slight)
        return min(
            [op for op in options if np.mean(self.sampled(op) <= enough) > 0.99] or options[-1:],
            key=lambda op: code_work([op]),
        )

    def sampled(self, op: Op) -> Floats:
        run([op], self._values, self.inputs)
        return np.asarray(self._values[op] + 0 * self.tolerance)

    def pulls(self, forms: Sequence[ShortcutForm], rest: Expr) -> list[Expr]:
        """The gradient of the Lagrangian."""
        pulls, *slopes = self.slopes([rest, *(form.expr for form in forms)])
        for k, (form, own) in enumerate(zip(forms, slopes, strict=True)):
            weight = symbol(f"y{k}")
            if form.span:
                low, high = form.span
                weight = symbol(f"m{k}") * (form.expr - (low + high) / 2) * (2 / (high - low))
            pulls = [pull + weight * slope for pull, slope in zip(pulls, own, strict=True)]
        return pulls

    def spanned(self, form: ShortcutForm) -> ShortcutForm:
        if not form.linear or not form.rows:
            return form
        op = self.value(form.expr)
        room = (op.high - op.low) / 16
        low = Fraction(coarse(op.low - room, up=False)) if form.low is None else form.low
        high = Fraction(coarse(op.high + room, up=True)) if form.high is None else form.high
        # A span counts only while its limit is held. No point of the box is then farther from it than this.
        slopes = zip(self.slopes([form.expr])[0], self.box, strict=True)
        across = sum(self.value(slope).largest * (ends[1] - ends[0]) for slope, ends in slopes)
        width = Fraction(coarse(1.0625 * across + 2 * _NARROWEST, up=True))
        low = max(low, high - width) if form.low is None else low
        high = min(high, low + width) if form.high is None else high
        return replace(form, span=(low, high)) if high - low > _NARROWEST else form


def _is_convex(hessians: Floats) -> Flags:
    diagonal = np.sqrt(np.abs(np.einsum("sii->si", hessians))) + 1e-150
    unit = np.clip(np.nan_to_num(hessians / diagonal[:, :, None] / diagonal[:, None, :]), -2.0, 2.0)
    return np.asarray(np.linalg.eigvalsh(unit)[:, 0] > _MARGIN)


def _errors(
    model: _Model, forms: Sequence[ShortcutForm], pulls: Sequence[Expr], hessians: Floats
) -> dict[str, Op]:
    graph, (least, *_, most) = model.graph, np.linalg.eigvalsh(hessians).T[[0, -1]]
    room, bends = _SLIGHT * model.tolerance, model.slopes(pulls)
    errors = {f"pull[{i}]": model.error([pull], False, room * least) for i, pull in enumerate(pulls)}
    for i in range(len(pulls)):
        row = [bends[max(i, j)][min(i, j)] for j in range(len(pulls))]
        errors[f"bend[{i}]"] = model.error(row, True, _SLIGHT / 4 * least)
    softest = min((float(form.give) for form in forms if form.give), default=math.inf)
    for k, (form, slopes) in enumerate(zip(forms, model.slopes([form.expr for form in forms]), strict=True)):
        steepness = (model.at_samples([slopes])[:, 0] ** 2).sum(axis=1)
        slight = room * np.sqrt(least * np.minimum(softest, steepness / most))
        own = model.error([form.expr], False, slight)
        drift = model.error(slopes, True, np.maximum(slight, model.sampled(own) / 8) / model.inputs["reach"])
        ends = (end for end in (form.low, form.high) if end is not None)
        terms = [
            (own, graph.one),
            (drift, model.reach),
            (graph.bound(max((misstated(end) * float(abs(end)) for end in ends), default=0.0)), graph.one),
            (graph.bound(2 * ROUNDOFF * float(form.give)), model.value(symbol(f"m{k}"))),
        ]
        products = [graph.mul(*term) for term in terms if term[0].high]
        errors[f"value[{k}]"] = functools.reduce(graph.add, products) if products else own
    return errors


def _is_proved(
    model: _Model, forms: Sequence[ShortcutForm], errors: dict[str, Op], hessians: Floats, used: Flags
) -> Flags:
    """As kkt_distance would find, with some room for what Newton's method leaves."""

    def bounds(name: str, count: int) -> Floats:
        return np.array([model.sampled(errors[f"{name}[{i}]"]) for i in range(count)]).T.reshape(
            len(used), -1
        )

    def norm(matrices: Floats, vectors: Floats) -> Floats:
        return np.asarray(np.sqrt(np.einsum("si,sij,sj->s", vectors, np.abs(matrices), vectors)))

    size, inverse = hessians.shape[1], np.asarray(np.linalg.inv(hessians), dtype=float)
    spread = np.einsum("sii->si", inverse)
    distance = 1.5 * norm(inverse, bounds("pull", size))
    if forms:
        slopes = model.at_samples(model.slopes([form.expr for form in forms])) * used[:, :, None]
        gives = np.where(used, [float(form.give) for form in forms], 1.0)
        schur = slopes @ inverse @ slopes.swapaxes(1, 2) + gives[:, :, None] * np.eye(len(forms))
        distance += norm(np.linalg.pinv(schur, 1e-14), bounds("value", len(forms)) * used)
    sharp = distance * np.sqrt(spread.max(axis=1)) <= model.tolerance
    return np.asarray(sharp & ((spread * bounds("bend", size)).sum(axis=1) < 0.1))


def _starts(
    model: _Model, forms: Sequence[ShortcutForm], y: Floats, held: Flags
) -> tuple[Cell, tuple[tuple[tuple[float, ...], dict[int, float]], ...]]:
    program, frame = model.program, model.frame
    u = np.array([model.inputs[f"at->u[{i}]"] for i in range(len(program.variables))]).T
    features = np.hstack([u / frame.typical, 0.5 * np.sign(y) * held])
    tree = cells_of(
        program, frame, model.prepared, model.points, features, min(2 << len(program.parameters), _MOST_CELLS)
    )

    def rounded(value: float) -> float:
        return coarse(value * (1 + 1e-9), up=value < 0) if abs(value) > 1e-9 else 0.0

    def multipliers(row: int) -> dict[int, float]:
        own = {k: rounded(y[row, k]) for k, form in enumerate(forms) if held[row, k] or not form.rows}
        limits = {k: forms[k].high if value > 0 else forms[k].low for k, value in own.items() if value}
        return {k: value for k, value in own.items() if limits.get(k) is not None or not forms[k].rows}

    return tree, tuple(
        (tuple(map(rounded, u[row])), multipliers(row))
        for row in (cell.middle(features) for cell in tree.leaves)
    )


def shortcut_of(
    program: Formulation,
    frame: Frame,
    prepared: Preparation,
    winners: Values,
    actives: Sequence[frozenset[int]],
    usual_work: float,
    unique: bool,
) -> Shortcut | None:
    """`winners` are optima at the samples, each with one of the `actives`. The algebra takes `usual_work`.

    With `unique`, a local minimum is proved to be the global one.
    """
    size = len(program.variables)
    if not actives or size >= _LARGEST_ORDER or (found := forms_of(program, frame, winners, unique)) is None:
        return None
    forms, rest = found
    squares = np.array([not form.rows for form in forms], dtype=bool)
    if size + min(size, int((~squares).sum())) + squares.sum() > _LARGEST_ORDER:
        return None
    feasible = zip(
        program.variables, box_of(program, frame, frozenset(range(len(program.rows)))), strict=True
    )
    box = tuple((low / frame.scales[name], high / frame.scales[name]) for name, (low, high) in feasible)
    held = np.array([[not active.isdisjoint(form.rows) for form in forms] for active in actives], dtype=bool)
    model = _Model(program, frame, prepared, box, winners)
    with np.errstate(all="ignore"):
        if not np.isfinite(model.at_samples(model.slopes([rest, *(form.expr for form in forms)]))).all():
            return None
        y = model.add_multipliers(forms, rest, held)
        options = [forms, [model.spanned(form) for form in forms]]
        bends = [model.at_samples(model.slopes(model.pulls(option, rest))) for option in options]
        better = int(_is_convex(bends[1]).sum() > _is_convex(bends[0]).sum())
        forms, convex = options[better], _is_convex(bends[better])
        if convex.mean() < _PROVED_SHARE:
            return None
        pulls, hessians = (
            model.pulls(forms, rest),
            np.where(convex[:, None, None], bends[better], np.eye(size)),
        )
        errors = _errors(model, forms, pulls, hessians)
        share = float(np.mean(convex & _is_proved(model, forms, errors, hessians, held | squares)))

    exprs = {f"pull[{i}]": pull for i, pull in enumerate(pulls)}
    exprs |= {f"bend[{i}][{j}]": row[j] for i, row in enumerate(model.slopes(pulls)) for j in range(i + 1)}
    for k, (form, slopes) in enumerate(zip(forms, model.slopes([form.expr for form in forms]), strict=True)):
        exprs |= {f"value[{k}]": form.expr} | {f"slope[{k}][{j}]": slope for j, slope in enumerate(slopes)}
    ops = {place: model.value(expr) for place, expr in exprs.items()}
    moving = {
        place: op for place, op in ops.items() if any(each.name.startswith("at->") for each in ordered([op]))
    }
    fixed = {place: op for place, op in ops.items() if place not in moving}
    shortcut = Shortcut(tuple(forms), moving, fixed, errors, box, *_starts(model, forms, y, held), share)
    own_work = _USUAL_ROUNDS * shortcut.round_work + shortcut.proof_work
    return shortcut if share >= _PROVED_SHARE and _GAIN * own_work < usual_work else None
