"""Build the quick routes of one sub-variety a step at a time, and rate them at the samples."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from kktgen.codegen.algebraic.equations.frame import Box, Frame
from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.relations import Tower
from kktgen.codegen.algebraic.equations.sampling import Critical, Optima
from kktgen.codegen.algebraic.equations.schemes import (
    Chart,
    Factor,
    charts,
    factor_schemes,
    shifted,
    value_schemes,
)
from kktgen.codegen.algebraic.equations.systems import CriticalSystem
from kktgen.codegen.algebraic.routes.assessment import Preparation, known_inputs, sampled_inputs
from kktgen.codegen.algebraic.routes.route import Flags, Level, Polynomial, Route, Trial
from kktgen.codegen.rounding.balls import Ball, Lowering, Mode, coefficient_unit, input_ball, unit_for, widest
from kktgen.codegen.rounding.operations import Graph
from kktgen.codegen.rounding.scales import coarse
from kktgen.offline.region import has_one_sign_at_roots
from kktgen.offline.rings import Poly, names_in
from kktgen.problem.expr import ZERO, Expr, evaluate, nodes, symbol
from kktgen.results import Floats

_BACKUP_DEGREE = 3
_FEWEST_ROWS = 6
_MOST_ROWS = 800
_SHORT = 60
"""A scheme is not tried if it is several times longer than another, and by more than this."""


@dataclass(frozen=True)
class RouteDraft:
    """A route, or its first steps, with the balls of the variables that it has found."""

    chart: Chart
    tower: Tower
    mode: Mode
    known: dict[Expr, Ball]
    steps: tuple[tuple[str, Sequence[Factor] | Expr], ...] = ()
    levels: tuple[Level, ...] = ()
    roots: tuple[Floats, ...] = ()


class Drafter:
    def __init__(
        self,
        program: Formulation,
        frame: Frame,
        prepared: Preparation,
        system: CriticalSystem,
        towers: Sequence[Tower],
        box: Box,
        samples: tuple[Critical, Optima],
    ) -> None:
        self.program, self.frame, self.system, self.graph = program, frame, system, Graph()
        self.box = dict(zip(program.variables, box, strict=True))
        self.starts = [(chart, tower) for chart in charts(program, system) for tower in towers]
        rows, matters, wins = self._rows(*samples)
        self.points = {name: column[rows] for name, column in samples[0].values.items()}
        inputs = sampled_inputs(program, frame, prepared, self.points)
        self.trial = Trial(inputs, frame.size(self.points), matters, wins, {})
        self.known = known_inputs(program, frame, prepared, self.graph)
        self._signs: dict[str, int] = {}

    def _rows(self, critical: Critical, best: Optima) -> tuple[NDArray[np.intp], Flags, Flags]:
        """The critical points in the box, which of them come nearest to winning, and which win."""
        inside = critical.cost <= self.frame.level
        for name, (low, high) in self.box.items():
            inside &= (critical.values[name] >= low) & (critical.values[name] <= high)
        lowest = np.full(len(best.cost), np.inf)
        np.minimum.at(lowest, critical.sample[inside], critical.cost[inside])
        matters = wins = inside & critical.feasible & (critical.cost <= best.cost[critical.sample])
        if matters.sum() < _FEWEST_ROWS:
            cheapest = inside & (critical.cost <= lowest[critical.sample])
            excess = np.where(cheapest & ~wins, np.abs(critical.cost - best.cost[critical.sample]), np.inf)
            matters = wins | (cheapest & (excess <= np.sort(excess)[:_FEWEST_ROWS].max(initial=0.0)))
        rows = np.concatenate(
            [np.flatnonzero(part)[: _MOST_ROWS // 2] for part in (matters, inside & ~matters)]
        )
        return rows, matters[rows], wins[rows]

    def start(self, index: int, mode: Mode) -> RouteDraft:
        return RouteDraft(*self.starts[min(index, len(self.starts) - 1)], mode, self.known)

    def length(self, index: int) -> tuple[int, int]:
        """A guess at how long the route from one start will be."""
        chart, tower = self.starts[index]
        return sum(stage[0].size for stage in tower), -len(chart.old)

    def schemes(self, draft: RouteDraft) -> tuple[str, Sequence[Sequence[Factor] | Expr]]:
        """The next variable, and the ways to find it."""
        chart, tower, done = draft.chart, draft.tower, len(draft.steps)
        solved = [name for name, _ in draft.steps[: len(tower)]]
        if done >= len(tower):
            index = done - len(tower)
            return self.system.explicit[index][0], value_schemes(chart, self.system, index, solved)
        most = 3 * min(relation.size for relation in tower[done]) + _SHORT
        relations = [relation for relation in tower[done] if relation.size <= most]
        found = [
            s for relation in relations for s in factor_schemes(chart, self.system, tower, relation, solved)
        ]
        lengths = [len(nodes(c for factor in scheme for c in factor.coefficients)) for scheme in found]
        kept = (
            s for s, length in zip(found, lengths, strict=True) if length <= 2 * min(lengths) + 2 * _SHORT
        )
        return tower[done][0].unknown, list({tuple(f.coefficients for f in s): s for s in kept}.values())

    def backed_up(self, draft: RouteDraft, route: Route) -> Route:
        """Where solutions share a coordinate, as symmetry makes them, a linear back-substitution is 0/0."""
        levels, before = list(route.levels), RouteDraft(draft.chart, draft.tower, Mode.FINE, self.known)
        for depth, (stage, (name, scheme)) in enumerate(zip(draft.tower, draft.steps, strict=False)):
            (first, *others), solved = levels[depth].polynomials, [name for name, _ in before.steps]
            sure = [relation for relation in stage if 1 < relation.degree <= _BACKUP_DEGREE]
            if depth and sure and first.degree == 1 and not (first.rising or others):
                relation = next((relation for relation in sure if relation.sure), sure[0])
                for backup in factor_schemes(draft.chart, self.system, draft.tower, relation, solved)[:1]:
                    polynomials = self.extended(before, name, backup).levels[-1].polynomials
                    levels[depth] = replace(levels[depth], backup=polynomials)
            before = self.extended(before, name, scheme) if depth + 1 < len(levels) else before
        doubtful = any(level.backup or sum(p.degree for p in level.polynomials) > 1 for level in levels[1:])
        return replace(route, levels=tuple(levels), paired=doubtful and self.system.curved > 1)

    def in_mode(self, draft: RouteDraft, mode: Mode) -> RouteDraft:
        again = draft if mode is draft.mode else RouteDraft(draft.chart, draft.tower, mode, self.known)
        for name, scheme in draft.steps[len(again.steps) :]:
            again = self.extended(again, name, scheme)
        return again

    def route(self, draft: RouteDraft) -> Route:
        balls = [draft.known[key] for key in map(symbol, self.program.variables) if key in draft.known]
        radius = Lowering(self.graph, draft.mode, {}).evaluated(widest(*(ball.error for ball in balls)))
        return Route(draft.levels, tuple(ball.op for ball in balls), radius)

    def extended(self, draft: RouteDraft, name: str, scheme: Sequence[Factor] | Expr) -> RouteDraft:
        graph, scale = self.graph, self.frame.scales[name]
        lower = Lowering(graph, draft.mode, draft.known)
        known, levels, roots = dict(draft.known), draft.levels, draft.roots
        if isinstance(scheme, Expr):
            value = scheme
        else:
            shift = draft.chart.shifts.get(name, ZERO)
            offset = lower.applied(lower(shift), scale).op
            low = coarse(self.box[name][0] / scale - offset.high, up=False)
            high = coarse(self.box[name][1] / scale - offset.low, up=True)
            reach = float((low + offset.low) * scale), float((high + offset.high) * scale)
            polynomials = tuple(self._polynomial(lower, factor, name, reach) for factor in scheme)
            mid, rad = (
                graph.input(f"r{len(levels)}->mid", low, high),
                graph.input(f"r{len(levels)}->rad", 0, math.inf),
            )
            known[shifted(name)] = lower.known[shifted(name)] = input_ball(graph, mid, scale, {rad: 1.0})
            levels += (
                Level(name, polynomials, graph.constant(Fraction(low)), graph.constant(Fraction(high))),
            )
            roots += ((self.points[name] - evaluate([shift], self.points)[0]) / float(scale),)
            value = shifted(name) + shift
        known[symbol(name)] = lower.applied(lower(value), scale)
        return RouteDraft(
            draft.chart, draft.tower, draft.mode, known, (*draft.steps, (name, scheme)), levels, roots
        )

    def _polynomial(
        self, lower: Lowering, factor: Factor, name: str, reach: tuple[float, float]
    ) -> Polynomial:
        scale, degree = self.frame.scales[name], len(factor.coefficients) - 1
        balls = [lower(c * scale**power) for power, c in enumerate(factor.coefficients)]
        sign = self._sign(factor.poly, name, reach, lower.known)
        # Any multiple has the same roots. This one spares the linear term a multiplication.
        unit = unit_for(balls)
        if 2**10 * abs(balls[1].factor) > unit:
            unit = abs(balls[1].factor)
        unit = coefficient_unit(balls, max(map(abs, self.box[name])) / scale, unit)
        balls = [lower.applied(ball, unit * (sign or 1)) for ball in balls]
        # Horner's rule rounds the term of each power twice more than the one below.
        errors = [
            lower.with_roundings(ball, 2 * power + (power < degree)) for power, ball in enumerate(balls)
        ]
        return Polynomial(
            tuple(ball.op for ball in balls), tuple(map(lower.evaluated, errors)), rising=bool(sign)
        )

    def _sign(self, poly: Poly, name: str, reach: tuple[float, float], known: Mapping[Expr, Ball]) -> int:
        ranges = {name: reach}
        for other in sorted(names_in(poly) - {name}):
            ball = known[symbol(other)]
            low, high = sorted(float(ball.factor) * end for end in (ball.op.low, ball.op.high))
            ranges[other] = low, high
        if (key := repr((poly, ranges))) not in self._signs:
            self._signs[key] = has_one_sign_at_roots(poly, name, ranges)
        return self._signs[key]
