"""Accurate integration of a continuous plant over one sample, stiff or not."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from kktgen.results import Floats

TOLERANCE = 1e-10
"""The error of a substep, as a share of a state's size: far below what float32 resolves."""

MAX_SUBSTEPS = 5_000
_EXPLICIT_SUBSTEPS = 30
"""Dormand and Prince's pair starts at once, where LSODA must first build up its order. A plant that takes
more than these may be stiff, and LSODA takes over."""


class ChatterError(Exception):
    """The tolerance cannot be met in a bounded number of substeps."""


@np.errstate(all="ignore")
def integrate(rate: Callable[[float, Floats], Floats], state: Floats, sizes: Floats) -> Floats:
    """Follow `d state / ds = rate(s, state)` from s = 0 to 1. Gives NaN where the solution ends."""
    from scipy.integrate import LSODA, RK45

    ended, accuracy = np.full_like(state, np.nan), {"rtol": TOLERANCE, "atol": TOLERANCE * sizes}
    solver = RK45(rate, 0.0, state, 1.0, first_step=1.0, **accuracy)
    with warnings.catch_warnings(action="ignore"):
        for count in range(MAX_SUBSTEPS):
            if count == _EXPLICIT_SUBSTEPS:
                solver = LSODA(rate, solver.t, solver.y, 1.0, **accuracy)
            solver.step()
            if solver.status == "failed" or not np.isfinite(solver.y).all() or solver.step_size == 0:
                return ended
            if solver.status == "finished":
                return solver.y
    raise ChatterError
