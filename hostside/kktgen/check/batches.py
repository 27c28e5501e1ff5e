"""Many points on a target of any speed."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from kktgen.results import Floats, Solutions
from kktgen.targets.base import Target, TargetInfo
from kktgen.targets.points import single_points

SMALLEST_BATCH, LARGEST_BATCH = 16, 16_384
BATCH_SECONDS = 0.25
"""Batches grow until one takes this long: a fast target is kept busy, and a slow one shows progress."""


def solve_in_batches(target: Target, chunks: Iterable[Floats]) -> Iterator[tuple[Floats, Solutions]]:
    """Yield the points again, in order, each batch with its answers."""
    size = SMALLEST_BATCH
    for chunk in chunks:
        while len(chunk):
            points, chunk = chunk[:size], chunk[size:]
            started = time.monotonic()
            answers = target.solve_batch(points)
            if time.monotonic() - started < BATCH_SECONDS:
                size = min(4 * size, LARGEST_BATCH)
            yield points, answers


def joined(parts: Sequence[Solutions]) -> Solutions:
    """The rows of one or more batches, end to end."""
    first = parts[0]
    return Solutions(
        np.concatenate([part.status for part in parts]),
        np.concatenate([part.cost for part in parts]),
        np.concatenate([part.variables for part in parts]),
        {name: np.concatenate([part.timing[name] for part in parts]) for name in first.timing},
        None if first.active is None else tuple(row for part in parts for row in part.active or ()),
    )


def single(points: Floats) -> Floats:
    """The points as a single-precision target receives them."""
    return single_points(points, points.shape[1]).astype(np.float64)


def is_reference(info: TargetInfo) -> bool:
    """Whether the target works in double precision."""
    return info.name == "reference"
