"""The one low-discrepancy sequence, for every stage that spreads points over a box."""

from __future__ import annotations

import itertools

import numpy as np

from kktgen.results import Floats

_PLAIN_BASES = 20
"""The plain sequences of larger bases rise side by side for many points, so their digits are shuffled."""


def low_discrepancy(low: Floats, high: Floats, count: int, *, seed: int = 0, skip: int = 0) -> Floats:
    """A Halton sequence over a box, shifted by the seed. `skip` continues an earlier one."""
    primes = (n for n in itertools.count(2) if all(n % d for d in range(2, n)))
    unit = np.zeros((count, len(low)))
    for column, base in zip(unit.T, primes, strict=False):
        digits = np.arange(base)
        if base > _PLAIN_BASES:
            np.random.default_rng(base).shuffle(digits[1:])
        index, weight = np.arange(skip + 1, skip + count + 1), 1.0
        while index.any():
            index, digit = np.divmod(index, base)
            weight /= base
            column += weight * digits[digit]
    return low + (high - low) * ((unit + np.random.default_rng(seed).random(len(low))) % 1)
