"""Each peer at its setting for one problem, with what it is given from a cold start and from a warm one."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.cases import Case, Mask
from benchmarks.peers import active_set, splitting, sqp
from benchmarks.peers.condensed import condensed, is_quadratic
from benchmarks.peers.fitting import faults, fitted
from benchmarks.peers.nlp import Nlp
from kktgen.codegen.library import Library
from kktgen.results import Floats

_QP = {
    "daqp": ("DAQP", active_set.daqp_library, active_set.DaqpSetting(), active_set.OPTIONS),
    "osqp": ("OSQP", splitting.osqp_library, splitting.OsqpSetting(), splitting.OPTIONS),
}


class Peer(NamedTuple):
    label: str
    library: Library
    note: str
    """What the fit has changed."""
    cold: Floats
    warm: Floats
    fresh: Mask | None = None
    """Where the library keeps its own history, the warm points at which that is cleared."""


def _changes(setting: object, start: object) -> str:
    return ", ".join(f"{key} = {value}" for key, value in vars(setting).items() if value != vars(start)[key])


def _quadratic_peer(name: str, nlp: Nlp, warm: Case) -> Peer:
    label, library_at, start, options = _QP[name]
    program, case = condensed(nlp), nlp.case

    def rank(setting: object) -> tuple[int, float]:
        wrong, _, iterations = faults(library_at(program, setting), case, case.points)
        return wrong, iterations

    setting = fitted(start, rank, options, {})
    note = _changes(setting, start)
    return Peer(label, library_at(program, setting), note, case.points, warm.points, warm.fresh)


def peers(case: Case, warm: Case, solvers: Sequence[str]) -> Iterator[Peer]:
    """Those of `solvers` that suit the problem. `warm` is the case itself, or else its closed loops."""
    nlp_of = functools.cache(lambda scaled: Nlp(case, scaled))
    looped = warm is not case
    if looped and is_quadratic(nlp_of(False)):
        yield from (_quadratic_peer(name, nlp_of(False), warm) for name in solvers if name in _QP)
        return

    @functools.cache
    def inputs(scaled: bool) -> tuple[Floats, Floats]:
        nlp = nlp_of(scaled)
        return np.hstack([case.points, nlp.cold_starts]), np.hstack([warm.points, nlp.warm_starts(warm)])

    def rank(setting: sqp.Setting) -> tuple[int, ...]:
        library = sqp.sqp_library(nlp_of(setting.scaled), setting)
        both = [faults(library, *pair)[:2] for pair in zip((case, warm), inputs(setting.scaled), strict=True)]
        return tuple(np.sum(both, axis=0).tolist())

    starts = {"fitted": sqp.TUNED} | (
        {"gauss-newton": sqp.GAUSS_NEWTON} if looped else {"tuned": sqp.TUNED, "defaults": sqp.DEFAULTS}
    )
    for name in (name for name in solvers if name in starts):
        setting = start = starts[name]
        if name in ("fitted", "gauss-newton"):
            setting = fitted(start, rank, sqp.options_for_answers(start), sqp.OPTIONS_FOR_TIME)
        library = sqp.sqp_library(nlp_of(setting.scaled), setting)
        yield Peer(f"CasADi {name}", library, _changes(setting, start), *inputs(setting.scaled))
