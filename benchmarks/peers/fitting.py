"""Fits a peer's float settings to one problem, on the very points that it is then scored on."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from benchmarks.cases import Case, score
from benchmarks.emulation import cached
from kktgen.codegen.library import Library
from kktgen.results import Floats
from kktgen.targets.host import HostTarget

ACCURATE = 1e-3
"""An error up to this is not held against a setting. It is the widest tolerance that kktgen has."""

Setting = TypeVar("Setting")
Options = Mapping[str, Sequence[object]]


def faults(library: Library, case: Case, points: Floats) -> tuple[int, int, float]:
    """The wrong answers, the inaccurate ones, and the sum of what it gives as the cost.

    It runs on this computer, where the same C gives the same bits.
    """

    def count() -> dict[str, list[float]]:
        with HostTarget(library) as host:
            answers = host.solve_batch(points)
        marks = score(case, answers)
        return {"faults": [marks.failed + marks.missed, (marks.errors > ACCURATE).sum(), answers.cost.sum()]}

    content = library.fingerprint, points.tolist(), case.optimizer.tolist(), ACCURATE
    wrong, inaccurate, total = cached(content, count)["faults"]
    return int(wrong), int(inaccurate), float(total)


def fitted(start: Setting, rank: Callable[[Setting], tuple], better: Options, sparing: Options) -> Setting:
    """A search by one option at a time, for the lowest rank.

    A change from `better` is kept if it lowers the rank. One from `sparing`, which only saves time, is kept
    unless it raises it.
    """
    rank = functools.cache(rank)
    best, before = start, None
    while best != before and any(rank(best)):
        before = best
        for option, values in better.items():
            best = min([best, *(replace(best, **{option: value}) for value in values)], key=rank)
    for option, values in sparing.items():
        for value in values:
            if rank(faster := replace(best, **{option: value})) > rank(best):
                break
            best = faster
    return best
