"""Choose sizes, penalties, tries of the proof and starting points, by trials at sample parameters."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from kktgen.codegen.newton.habits import first_sizes, habits_of, resting_paths
from kktgen.codegen.newton.pilot import Flights, Pilot
from kktgen.codegen.newton.source import ChainSource
from kktgen.codegen.newton.starts import random_guesses, with_starts
from kktgen.codegen.newton.tables import COAST, HOLD, INSIDE, PROOFS, Tuning
from kktgen.errors import InputError
from kktgen.halton import low_discrepancy
from kktgen.offline.limits import Budget
from kktgen.problem.limits import MAX_WORK
from kktgen.results import Floats, Status

_EFFORT = 1.2e10
"""The work of all trials together, in the solver's own count: several seconds."""
_MOST_POINTS, _FEWEST_POINTS = 512, 12
_MORE_FOR_STARTS = 8
"""A problem with several minima gets so many times the points."""
_STIFFNESSES = (0.25, 2.0, 8.0, 32.0, 256.0)
_NEAR_SHARES = (2.0**-7, 2.0**-6, 2.0**-5)
CAUTIONS = (1.0, 0.5, 2.0, 0.25, 0.7, 1.4, 4.0, 0.125)
_EASY = 40
"""The most Newton steps of an easy solve."""
_WORK_MARGIN = 6
"""The default budget is this many times the most that a sample took."""


def _points(source: ChainSource, count: int) -> Floats:
    ranges = np.array([(p.low, p.high) for p in source.chain.problem.parameters], dtype=float).reshape(-1, 2)
    return (
        low_discrepancy(ranges[:, 0], ranges[:, 1], count if len(ranges) else 1)
        .astype(np.float32)
        .astype(float)
    )


def learn_habits(source: ChainSource, budget: Budget) -> tuple[Pilot, Tuning, float]:
    """Also returns about the work of one solve."""
    chain = source.chain
    points = _points(source, int(np.clip(_EFFORT / 4000 / source.prices["SWEEP"], _FEWEST_POINTS, 96)))
    paths = resting_paths(chain, points)
    sizes = first_sizes(chain, points, paths)
    tuning = Tuning(
        habits_of(chain, points, paths, sizes, resting=True),
        near=_NEAR_SHARES[0] / source.tolerance,
        cautions=(),
        order=(HOLD, INSIDE, COAST),
    )
    pilot, rng, solved = Pilot(source, tuning, budget), np.random.default_rng(0), False
    for _ in range(3):
        flights = pilot.fly(tuning, points)
        work, where, found = float(flights.work.mean()), points, flights
        if np.count_nonzero(flights.answered) <= len(points) // 8:
            where = np.repeat(points, math.ceil(_FEWEST_POINTS / len(points)), axis=0)
            guessed = pilot.fly(tuning, where, random_guesses(chain, tuning.habits, where, rng))
            where, found = (where, guessed) if guessed.paths.any() else (points, flights)
        # Points that have not settled still show the sizes, where none has.
        usable = found.answered if found.answered.any() else found.paths.any(axis=(1, 2))
        solved |= bool(found.answered.any() or (flights.status == Status.INFEASIBLE).any())
        if usable.any():
            tuning = replace(tuning, habits=habits_of(chain, where[usable], found.paths[usable], sizes))
    if not solved:
        raise InputError(
            f"{chain.problem.name}: Newton steps found no minimum at any sample of the parameters. "
            "The cost may be unbounded below, the constraints may have no solution, a function may have no "
            "value near the fallback, or the minimum may lie on a kink. Bound the variables, check the "
            "constraints, put [fallback] near a solution, and write norm(v) as sqrt(v'*v + 1e-6)"
        )
    return pilot, tuning, work


def _badness(flights: Flights) -> float:
    """The slowest solves count for more than the usual ones, and a lost answer for more still."""
    lost = np.mean(flights.status == Status.UNCERTAIN) + np.mean(flights.status == Status.LOCAL) / 4
    return float((np.median(flights.work) + np.quantile(flights.work, 0.97)) * (1 + 50 * lost))


def _with_search(pilot: Pilot, tuning: Tuning, points: Floats) -> Tuning:
    chain = pilot.source.chain
    plain = list(itertools.permutations((HOLD, COAST) if chain.states else (HOLD,)))
    orders = [(*order, INSIDE) for order in plain] + [(INSIDE, *plain[0])]
    trials = [
        replace(tuning, stiffness=stiffness, order=order, cautions=CAUTIONS[:2])
        for stiffness, order in itertools.product(_STIFFNESSES if chain.rows else [tuning.stiffness], orders)
    ]
    return replace(min(trials, key=lambda trial: _badness(pilot.fly(trial, points))), cautions=())


def _with_nearness(pilot: Pilot, tuning: Tuning, points: Floats) -> Tuning:
    """A test for arrival costs work where it comes too soon, and a whole step where it comes too late."""

    def badness(trial: Tuning) -> float:
        flights = pilot.fly(trial, points)
        return _badness(flights) + float(flights.work.mean())

    nears = (share / pilot.source.tolerance for share in _NEAR_SHARES)
    return min((replace(tuning, near=near) for near in nears), key=badness)


def _without_idle_interior(pilot: Pilot, tuning: Tuning, points: Floats) -> Tuning:
    """Saves its code and its stack where descents have an easy time. Convex problems keep it in reserve."""
    chain, prices = pilot.source.chain, pilot.source.prices
    if tuning.order[0] == INSIDE or chain.convex:
        return tuning
    plain = replace(tuning, order=tuple(kind for kind in tuning.order if kind != INSIDE))
    flights = pilot.fly(plain, points)
    easy = flights.work.max() <= _EASY * (prices["SWEEP"] + prices["ROLL"]) or not chain.rows
    return plain if easy and not np.any(flights.status == Status.UNCERTAIN) else tuning


def _with_cautions(pilot: Pilot, tuning: Tuning, points: Floats) -> Tuning:
    """Each further try is the one that proves the most, and is kept if it proves one point in a hundred."""
    chosen: tuple[float, ...] = ()
    first = pilot.fly(tuning, points)
    points, paths = points[first.answered], first.paths[first.answered]
    for _ in range(PROOFS):
        proved = {
            caution: pilot.fly(replace(tuning, cautions=(*chosen, caution)), points, paths).status
            == Status.OPTIMAL
            for caution in (CAUTIONS if pilot.source.chain.states else CAUTIONS[:1])
        }
        best = max(proved, key=lambda caution: np.count_nonzero(proved[caution]))
        if chosen and np.count_nonzero(proved[best]) <= len(first.cost) / 100:
            break
        chosen, points, paths = (*chosen, best), points[~proved[best]], paths[~proved[best]]
    return replace(tuning, cautions=chosen)


def tuned(source: ChainSource, budget: Budget) -> Tuning:
    pilot, tuning, work = learn_habits(source, budget)
    points = _points(source, int(np.clip(_EFFORT / 60 / (work + 1), _FEWEST_POINTS, _MOST_POINTS)))
    tuning = _with_search(pilot, tuning, points[: max(_FEWEST_POINTS, len(points) // 2)])
    tuning = _with_nearness(pilot, tuning, points)
    tuning = _without_idle_interior(pilot, tuning, points)
    if source.proves:
        tuning = _with_cautions(pilot, tuning, points)
    if not source.chain.convex:
        more = _points(source, min(_MORE_FOR_STARTS * len(points), _MOST_POINTS))
        tuning = with_starts(pilot, tuning, more, len(points))
    prices = source.prices
    most = max(pilot.fly(tuning, points).work.max(), 20 * (prices["SWEEP"] + prices["ROLL"]))
    return replace(tuning, work=min(MAX_WORK, 1000 * math.ceil(_WORK_MARGIN * most / 1000)))
