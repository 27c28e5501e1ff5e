"""Look for the best minimum at sample parameters, and store starting points that lead to it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kktgen.codegen.newton.chain import Chain
from kktgen.codegen.newton.habits import Habits, coasted, resting_paths, units_of
from kktgen.codegen.newton.pilot import ENTRIES, Flights, Pilot
from kktgen.codegen.newton.tables import GUESSES, NEAREST, Tuning
from kktgen.results import Floats, Status

_TABLE_BYTES = 12_000
_ROUNDS = 16
"""Of guesses at each sample. With few samples there are more."""
_STIFF = 512.0
"""Penalties that keep a descent on the side of a constraint where it started."""
_TIE = 1e-4
"""Costs within this share of each other are those of one minimum."""
_NEGLIGIBLE = 0.004
"""A further start must find the best minimum at more than this share of the samples."""


def random_guesses(chain: Chain, habits: Habits, points: Floats, rng: np.random.Generator) -> Floats:
    """The model's response to inputs that jump a few times: about their usual size, or else within bounds."""
    paths, x = resting_paths(chain, points), chain.states
    count, inputs = len(points), len(chain.inputs)
    levels = habits.rest[x:] + habits.size[x:] * rng.uniform(-1.5, 1.5, (count, 4, inputs))
    for j, name in enumerate(chain.entries[x:]):
        low, high = chain.ranges[name]
        if low is not None and high is not None:
            anywhere = rng.uniform(float(low), float(max(low, high)), (count, 4))
            levels[:, :, j] = np.where(rng.random((count, 1)) < 0.5, anywhere, levels[:, :, j])
    pieces = (np.arange(chain.steps + 1)[:, None] >= rng.uniform(0, chain.steps, (count, 1, 3))).sum(axis=2)
    paths[:, :, x:] = np.take_along_axis(levels, pieces[:, :, None] * (chain.steps > 1), axis=1)
    return coasted(chain, points, paths, np.abs(habits.rest) + 4 * habits.size)


class _Best:
    """The cheapest minimum that is known at each sample."""

    def __init__(self, points: Floats, flights: Flights, noise: float) -> None:
        self.points, self._noise = points, noise
        self.cost, self.paths = np.where(flights.answered, flights.cost, np.inf), flights.paths.copy()
        self.open = np.flatnonzero(~np.isin(flights.status, (Status.OPTIMAL, Status.INFEASIBLE)))

    def below(self, a: Floats, b: Floats) -> NDArray[np.bool_]:
        with np.errstate(invalid="ignore"):
            return np.asarray(a + _TIE * np.abs(a) + 16 * self._noise < b)

    def offer(self, rows: NDArray[np.intp], flights: Flights) -> None:
        for i in np.flatnonzero(flights.answered):
            if self.below(flights.cost[i], self.cost[rows[i]]):
                self.cost[rows[i]], self.paths[rows[i]] = flights.cost[i], flights.paths[i]

    def missed(self, flights: Flights) -> NDArray[np.bool_]:
        self.offer(np.arange(len(self.points)), flights)
        return self.below(self.cost, np.where(flights.answered, flights.cost, np.inf))


def _places(chain: Chain, points: Floats) -> Floats:
    low, high = np.array([p.served for p in chain.problem.parameters], dtype=float).reshape(-1, 2).T
    return np.asarray(254 * (points - low) / np.where(high > low, high - low, 1) - 127)


def _explore(pilot: Pilot, tuning: Tuning, best: _Best) -> None:
    """From random guesses, and from the minima of the neighbours."""
    chain, rng = pilot.source.chain, np.random.default_rng(1)
    places = _places(chain, best.points)
    rows = np.repeat(best.open, -(-64 // len(best.open)))
    nearest = np.argsort(((places[rows, None] - places) ** 2).sum(axis=2), axis=1, kind="stable")
    for n in range(_ROUNDS):
        guesses = random_guesses(chain, tuning.habits, best.points[rows], rng)
        if n % 2 and n // 2 + 1 < len(places):
            neighbours = nearest[:, n // 2 + 1]
            guesses = np.where(
                np.isfinite(best.cost[neighbours, None, None]), best.paths[neighbours], guesses
            )
        stiffness = max(_STIFF, tuning.stiffness) if n % 4 > 1 else tuning.stiffness
        trial = replace(tuning, cautions=(), stiffness=stiffness)
        best.offer(rows, pilot.fly(trial, best.points[rows], guesses))


def _table(chain: Chain, habits: Habits, best: _Best, rows: list[int]) -> NDArray[np.int8]:
    paths = ((best.paths[rows] - habits.rest) / habits.unit).reshape(len(rows), -1)
    return np.clip(np.hstack([_places(chain, best.points[rows]), paths]).round(), -127, 127).astype(np.int8)


def _survey(pilot: Pilot, tuning: Tuning, points: Floats) -> tuple[_Best, NDArray[np.bool_]]:
    """The best minima, and where the plain guesses miss them."""
    first = pilot.fly(tuning, points)
    best = _Best(points, first, tuning.habits.noise)
    if len(best.open):
        _explore(pilot, tuning, best)
    return best, best.missed(first)


def with_starts(pilot: Pilot, tuning: Tuning, points: Floats, few: int) -> Tuning:
    """A table that grows by the minima which it misses. The number of starts is judged on other samples.

    The first `few` points tell whether a table is needed.
    """
    chain = pilot.source.chain
    best, missed = _survey(pilot, tuning, points[:few])
    if missed.any() and few < len(points):
        best, missed = _survey(pilot, tuning, points)
    if not missed.any():
        return tuning
    habits = tuning.habits
    unit = np.maximum(habits.unit, units_of(best.paths[missed], habits.rest, habits.size))
    tuning = replace(tuning, habits=replace(habits, unit=unit))
    room = int(np.clip(_TABLE_BYTES // (points.shape[1] + best.paths[0].size), 8, ENTRIES))
    taught = np.arange(len(points)) % 4 != 3
    plain, rows = tuning.order, list[int]()
    order = (plain[0], NEAREST, NEAREST, *plain[1:], *[NEAREST] * GUESSES)[:GUESSES]

    def grown(candidates: NDArray[np.bool_], most: int, starts: int) -> Tuning:
        rows.extend(
            [row for row in np.flatnonzero(candidates).tolist() if row not in rows][
                : min(most, room - len(rows))
            ]
        )
        return replace(tuning, order=order, starts=starts, table=_table(chain, tuning.habits, best, rows))

    trial = grown(missed & taught if (missed & taught).any() else missed, room // 2, 3)
    for _ in range(2):
        missed = best.missed(pilot.fly(replace(trial, cautions=()), points))
        trial = grown(missed & taught, room // 5, 3)
    counts = [n for n in (3, 4, 6, GUESSES) if n == 3 or n <= len(rows) + len(plain)]
    tests = ~taught if len(points) > 4 else taught
    flights = [pilot.fly(replace(trial, cautions=(), starts=n), points[tests]) for n in counts]
    for flight in flights:
        best.offer(np.flatnonzero(tests), flight)
    misses = [np.mean(best.below(best.cost[tests], np.where(f.answered, f.cost, np.inf))) for f in flights]
    starts = next(n for n, share in zip(counts, misses, strict=True) if share <= min(misses) + _NEGLIGIBLE)
    return grown(best.missed(pilot.fly(replace(trial, cautions=()), points)), room, starts)
