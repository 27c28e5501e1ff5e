"""Seeking out the points where the winning active set changes, or the optimizer jumps."""

from __future__ import annotations

import numpy as np

from kktgen.check.allowance import Allowance
from kktgen.check.batches import joined, single
from kktgen.check.judging.judge import ReferenceSolver
from kktgen.reference.listed import rank_in_group
from kktgen.results import Floats, Ints, Solutions

HALVINGS = 24
"""These take a segment across the range down to neighbouring float32 numbers."""

JUMP_SHARE = 0.2
"""The share of segments that look for a jump between two minima with the same active set."""


class _Regions:
    """Numbers each pair of a status and an active set."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[int, tuple[str, ...] | None], int] = {}

    def __call__(self, answers: Solutions) -> Ints:
        keys = zip(answers.status.tolist(), answers.active or [None] * len(answers), strict=True)
        return np.array([self._numbers.setdefault(key, len(self._numbers)) for key in keys], dtype=np.int64)


def _segments(points: Floats, variables: Floats, regions: Ints, count: int, seed: int) -> Ints:
    """Pairs of rows: across regions, with each pair of regions in turn, then the steepest within one."""
    rng = np.random.default_rng(seed)
    pairs = np.column_stack([rng.permutation(np.tile(np.arange(len(points)), 4)) for _ in range(2)])
    first, second = np.sort(regions[pairs], axis=1).T
    across = pairs[first != second]
    kinds = (first * (regions.max() + 1) + second)[first != second]
    across = across[np.argsort(rank_in_group(kinds), kind="stable")][: count - int(JUMP_SHARE * count)]

    within = pairs[(first == second) & (pairs[:, 0] != pairs[:, 1])]
    width = np.maximum(np.ptp(points, axis=0), np.finfo(float).tiny)
    run = np.abs((points[within[:, 0]] - points[within[:, 1]]) / width).max(axis=1)
    rise = np.abs(variables[within[:, 0]] - variables[within[:, 1]]).max(axis=1)
    steepest = np.argsort(-rise / np.maximum(run, 1e-9), kind="stable")[: count - len(across)]
    return np.concatenate([across, within[steepest]])


def seek_switches(
    reference: ReferenceSolver,
    points: Floats,
    answers: Solutions,
    limit: int,
    seed: int,
    allowance: Allowance,
) -> tuple[Floats, Solutions] | None:
    """Bisect between solved points. Returns up to `limit` midpoints, with the reference's answers.

    Every midpoint is kept, so a switch is tested at each distance from it down to one rounding.
    """
    region_of = _Regions()
    regions = region_of(answers)
    pairs = _segments(points, answers.variables, regions, limit // HALVINGS, seed)
    ends, values, sides = points[pairs], answers.variables[pairs], regions[pairs]
    found: list[tuple[Floats, Solutions]] = []
    for _ in range(HALVINGS):
        middle = single(ends.mean(axis=1))
        wide = (middle[:, None] != ends).any(axis=2).all(axis=1)
        ends, values, sides, middle = ends[wide], values[wide], sides[wide], middle[wide]
        if not len(middle) or allowance.left <= 0:
            break
        solved = reference.solve_batch(middle)
        found.append((middle, solved))
        region = region_of(solved)
        # The midpoint replaces the end that it is like: by region, or else by optimizer.
        alike = sides == region[:, None]
        nearer = np.abs(values - solved.variables[:, None]).max(axis=2).argmin(axis=1)
        end = np.where(alike.all(axis=1), nearer, np.where(alike[:, 0], 0, 1))
        rows = np.arange(len(middle))
        ends[rows, end], values[rows, end], sides[rows, end] = middle, solved.variables, region
    if not found:
        return None
    return np.concatenate([middle for middle, _ in found]), joined([solved for _, solved in found])
