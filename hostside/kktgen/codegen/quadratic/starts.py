"""Working sets to start from, for the points that would otherwise take the most turns.

Each comes from a sample, with its multipliers. These make one constraint of all its rows, and at run time
the set is taken whose constraint lies farthest from the optimum without constraints. Any start is sound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kktgen.codegen.quadratic.network import Network
from kktgen.codegen.quadratic.samples import Projector
from kktgen.offline.limits import Budget
from kktgen.results import Floats, Ints

MOST_STARTS = 32
LEAD = 1.25
"""A start must lie this many times as far as the most broken row, or the solve starts from no rows."""
_SAMPLES = 1500
_SAMPLE_WORK = 1e8
"""Rows times variables squared, over all the samples."""
_CANDIDATES = 300
_FEWEST_ROWS = 5
"""A smaller set is found as quickly row by row."""
_LEAST_GAIN = 0.005
"""Of the remaining effort, for one more start to be worth its flash."""


@dataclass(frozen=True)
class Start:
    distance: Floats
    """Times the given nodes, it is how far the combined constraint lies."""
    sides: Ints


def sample_count(network: Network) -> int:
    return int(np.clip(_SAMPLE_WORK / (len(network.rows) * network.variables**2), 200, _SAMPLES))


def starts_of(network: Network, given: Floats, budget: Budget) -> list[Start]:
    """Chosen one by one, each to spare the most work over the samples `given`, the slow ones above all."""
    project, (low, high) = Projector(network), network.limits
    rows = given @ network.response.T
    multipliers = np.zeros(rows.shape)
    for index, each in enumerate(rows):
        budget.spend()
        multipliers[index] = project(each)[1]
    multipliers[np.abs(multipliers) < 1e-9 * np.abs(multipliers).max(axis=1, initial=0.0)[:, None]] = 0
    sides = np.sign(multipliers).astype(np.int64)
    counts = np.abs(sides).sum(axis=1)
    picked = [i for i in np.argsort(-counts, kind="stable")[:_CANDIDATES] if counts[i] >= _FEWEST_ROWS]
    if not picked:
        return []
    chosen = multipliers[picked]
    distances = chosen @ network.response
    distances[:, 0] -= (chosen * np.where(chosen > 0, high, np.where(chosen < 0, low, 0))).sum(axis=1)
    lengths = np.linalg.norm(chosen @ network.gradients, axis=1)
    distances /= np.maximum(lengths, 1e-4 * np.abs(chosen).sum(axis=1))[:, None]

    # A turn costs in proportion to the working set. From no rows, about two turns go to each one that stays.
    scores = distances @ given.T
    misses = (
        counts[picked, None] + counts - 2 * sum((sides[picked] == s) * 1 @ (sides == s).T for s in (-1, 1))
    )
    efforts = ((counts[picked, None] / 4 + 1.5 * misses) * np.maximum(counts[picked, None], counts)) ** 2
    score = LEAD * np.maximum(rows - high, low - rows).max(axis=1).clip(0)
    effort = (1.5 * counts**2) ** 2
    starts: list[Start] = []
    while len(starts) < MOST_STARTS:
        totals = np.where(scores > score, efforts, effort).sum(axis=1)
        best = int(np.argmin(totals))
        if totals[best] > (1 - _LEAST_GAIN) * effort.sum():
            break
        effort, score = np.where(scores[best] > score, efforts[best], effort), np.maximum(scores[best], score)
        starts.append(Start(distances[best], sides[picked[best]]))
    return starts
