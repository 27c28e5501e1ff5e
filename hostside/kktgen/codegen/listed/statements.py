"""The problem's own C functions: what is known before the search, and the steps."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from kktgen.codegen.emit.literals import single
from kktgen.codegen.emit.names import in_comment
from kktgen.codegen.listed.chain import PlanChain, PlanStep
from kktgen.codegen.listed.floors import step_boxes
from kktgen.codegen.listed.trials import Trials
from kktgen.codegen.rounding.enclosures import Enclosure, around, enclosed, mapped
from kktgen.codegen.rounding.scales import power_of_two
from kktgen.codegen.rounding.straight import NOTHING, Listing, Value, called, plain, read
from kktgen.offline.region.spans import span, spans
from kktgen.problem.derived import lifted
from kktgen.problem.expr import NUMPY, STEPPED, ZERO, Expr, derivatives, evaluate, nodes, symbol

_WRAPPING = 16
"""Where radii would grow by more than this factor over the horizon, a matrix carries the errors."""
_SECOND_ORDER = 1.25
"""Covers what that matrix leaves out: products of errors, and its own rounding."""
_GATE_ROUNDING = Fraction(2, 2**24)
"""In a constraint on the parameters alone, each is forgiven this share of itself, or of a quarter of its
range's larger end: a measured state may ride its limit."""


@dataclass(frozen=True)
class Code:
    states: tuple[str, ...]
    """What each entry of a state is."""
    spread: int
    rows: int
    known: tuple[Expr, ...]
    prepare: Listing
    steps: Mapping[str, Listing]
    """By the name of the function."""


def _sizes(chain: PlanChain, trials: Trials) -> dict[str, Fraction]:
    seen = abs(np.concatenate(trials.states, axis=1)).max(axis=1, initial=0.0)
    return {
        x: power_of_two(size if 1e-20 < size < 1e20 else 1.0)
        for x, size in zip(chain.states, seen, strict=True)
    }


def _wraps(chain: PlanChain, trials: Trials) -> bool:
    """Whether small radii grow much along the trials, as they do where a plant rotates."""
    calls = (node for node in nodes(chain.stage.next.values()) if node.op == "call")
    if any(node.name in STEPPED and node.symbols & {*chain.plant} for node in calls):
        return False  # No matrix of slopes carries an error across a kink.
    sizes = 1e-9 * np.array([*_sizes(chain, trials).values()], dtype=float)
    radii = sizes
    for k, states in enumerate(trials.states[1 : chain.horizon], 1):
        if states.size:
            boxes = {name: np.tile(ends.mean(), (2, 1)) for name, ends in step_boxes(chain, k).items()}
            boxes |= {u: span(chain.values[i][-1], chain.values[i][-1]) for u, i in chain.levels(k).items()}
            boxes |= {
                x: np.array([at - r, at + r]) for x, at, r in zip(chain.states, states, radii, strict=True)
            }
            after = spans([*chain.stage.next.values()], boxes)
            radii = np.array([np.quantile(np.minimum(high - low, 1e30), 0.9) / 2 for low, high in after])
            if (radii > _WRAPPING * sizes).any():
                return True
    return False


def _larger(a: Enclosure, b: Enclosure) -> Enclosure:
    """Unlike kkt_max_ball, it keeps the larger middle. The last term covers rounding, and hands on a NaN."""
    mid = called("max", a.mid, b.mid)
    reach = called("max", *(x.rad - (mid - x.mid) for x in (a, b)))
    return around(mid, abs(reach) + (a.rad + b.rad) * Fraction(1, 2**20), wide=a.wide or b.wide)


def _enclosed(roots: Sequence[Expr], values: Mapping[str, Enclosure]) -> list[Enclosure]:
    functions = {name: partial(mapped, name) for name in NUMPY} | {"max": _larger}
    return evaluate(roots, values, lambda value: around(Value(value)), functions)


def _ball(text: str, wide: bool = False) -> Enclosure:
    return around(read(f"{text}.mid"), read(f"{text}.rad", positive=True), wide=wide)


def _put(listing: Listing, balls: Sequence[tuple[str, Enclosure, str]]) -> None:
    for place, ball, note in balls:
        listing.put(f"{place}.mid = {{}};", ball.mid, in_comment(note))
    for place, ball, _ in balls:
        listing.put(f"{place}.rad = {{}};", ball.rad, bound=True)


class _Writer:
    def __init__(self, chain: PlanChain, trials: Trials, features: Sequence[Expr]) -> None:
        self.chain, self.sizes = chain, _sizes(chain, trials)
        self.known = dict.fromkeys([*features, *(e for row in chain.schedule.values() for e in row)])
        self.states = (*chain.states, *chain.slacks, "(cost)", *["(price)"] * bool(chain.slacks))
        self.rows = max(len(chain.stage.rows), len(chain.end.rows))
        self.given = {n: around(read(f"path->p[{i}]")) for i, n in enumerate(chain.problem.parameter_names)}
        carried = chain.plant if _wraps(chain, trials) else ()
        self.pairs = list(itertools.combinations_with_replacement(carried, 2))

    def _entry(self, array: str, pair: tuple[str, str]) -> str:
        """The matrix follows the balls of a state, two entries to a ball."""
        index = self.pairs.index(pair if pair in self.pairs else pair[::-1])
        return f"{array}[{len(self.states) + index // 2}].{('mid', 'rad')[index % 2]}"

    def _symbols(self, calls: Mapping[str, Expr], wide: bool) -> dict[str, Enclosure]:
        chain, count = self.chain, len(self.chain.inputs)
        self.known |= dict.fromkeys(calls.values())
        values = self.given | {n: _ball(f"path->known[{[*self.known].index(e)}]") for n, e in calls.items()}
        values |= {n: _ball(f"path->known[kkt_schedule_table[k][{j}]]") for j, n in enumerate(chain.schedule)}
        values |= {name: _ball(f"x[{i}]", wide) for i, name in enumerate(self.states)}
        held = [level for moves in chain.moves for level in moves] != [*range(count * chain.horizon)]
        exact = not wide and all(single(value) == value for own in chain.values for value in own)
        for j, name in enumerate(chain.inputs):
            level = f"kkt_move_table[k][{j}]" if held else f"{count} * k + {j}" if count > 1 else "k"
            ball = _ball(f"path->u[{level if chain.horizon > 1 else j}]", wide)
            values[name] = around(ball.mid) if exact else ball
        return values

    def _carried(
        self, model: Mapping[str, Expr], values: Mapping[str, Enclosure]
    ) -> tuple[dict[str, Enclosure], dict[str, Value]]:
        """The next states, with radii from the matrix E that kkt_path.h describes, and the next E."""
        plant, size = self.chain.plant, self.sizes
        points = {**values, **{x: around(values[x].mid) for x in plant}}
        after = dict(zip(model, _enclosed([*model.values()], points), strict=True))
        mids = {name: ball.mid for name, ball in values.items()}
        slope = {
            (x, y): value * (size[y] / size[x])
            for y in plant
            for x, value in zip(plant, plain(derivatives([model[x] for x in plant], y), mids), strict=True)
        }
        half = {
            (x, z): sum((slope[x, y] * read(self._entry("x", (y, z))) for y in plant), NOTHING)
            for x, z in itertools.product(plant, repeat=2)
        }
        spread = {(x, y): sum((half[x, z] * slope[y, z] for z in plant), NOTHING) for x, y in self.pairs}
        gain = _SECOND_ORDER * math.sqrt(len(plant) * self.chain.horizon)
        for x in plant:
            own = (after[x].rad * (2**24 / size[x])).applied()
            spread[x, x] = abs(spread[x, x]) + Value(Fraction(1), own) ** 2
            after[x] = around(after[x].mid, called("sqrt", spread[x, x]) * (gain * size[x] / 2**24))
        return after, {self._entry("next", pair): value for pair, value in spread.items()}

    def step(self, link: PlanStep, wide: bool) -> Listing:
        """With `wide`, inputs and states may be any balls. Without, their radii are mere rounding."""
        chain, count = self.chain, len(link.next)
        roots = [
            *link.next.values(),
            *link.slacks,
            symbol("(cost)") + link.cost,
            *[link.price] * bool(chain.slacks),
        ]
        roots += [*(row.expr for row in link.rows), *[ZERO] * (self.rows - len(link.rows))]
        roots, calls = lifted(roots, self.given.keys() - {*chain.states, *chain.schedule}, "(call)")
        values, model = self._symbols(calls, wide), dict(zip(link.next, roots, strict=False))
        if self.pairs and not wide:
            after, spread = self._carried(model, values)
        else:
            after, spread = dict(zip(model, _enclosed(roots[:count], values), strict=True)), {}
        values |= {f"next({x})": ball for x, ball in after.items()}
        balls, listing = [*after.values(), *_enclosed(roots[count:], values)], Listing()
        places = [*(f"next[{i}]" for i in range(len(self.states))), *(f"rows[{i}]" for i in range(self.rows))]
        notes = [*self.states, *(row.name for row in link.rows), *[""] * (self.rows - len(link.rows))]
        _put(listing, list(zip(places, balls, notes, strict=True)))
        for place, value in spread.items():
            listing.put(f"{place} = {{}};", value, bound=True)
        return listing

    def prepare(self) -> Listing:
        """It comes last, when all that is known has been asked for."""
        chain, listing = self.chain, Listing()
        start = enclosed(chain.start, self.given)
        start += [around(NOTHING)] * (len(self.states) - len(start))
        _put(listing, [(f"path->x[0][{i}]", start[i], name) for i, name in enumerate(self.states)])
        for x, y in self.pairs:
            error = start[chain.states.index(x)].rad * (2**24 / self.sizes[x] * (x == y))
            listing.put(f"{self._entry('path->x[0]', (x, y))} = {{}};", error**2, bound=True)
        known = enclosed([*self.known], self.given)
        _put(listing, [(f"path->known[{i}]", ball, "") for i, ball in enumerate(known)])
        listing.put("path->offset = {};", enclosed([chain.offset], self.given)[0].mid)
        forgiven = {}
        for p in chain.problem.parameters:
            value, least = self.given[p.name].mid, Value(max(-p.low, p.high) / 4)
            forgiven[p.name] = around(value, called("max", abs(value), least) * _GATE_ROUNDING)
        for gate, ball in zip(chain.gates, enclosed([g.expr for g in chain.gates], forgiven), strict=True):
            excess = (abs(ball.mid) if gate.equality else ball.mid) - ball.rad
            listing.put("verdict = kkt_judge_gate(verdict, {});", excess, in_comment(gate.name))
        return listing


def code_of(chain: PlanChain, trials: Trials, features: Sequence[Expr]) -> Code:
    """`features` come first among what is known."""
    writer = _Writer(chain, trials, features)
    kinds = {"stage": (chain.stage, False), "free_stage": (chain.stage, True), "end": (chain.end, True)}
    steps = {name: writer.step(*kind) for name, kind in kinds.items()}
    return Code(writer.states, len(writer.pairs), writer.rows, tuple(writer.known), writer.prepare(), steps)
