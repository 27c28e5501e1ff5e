"""The C that OSQP generates, in float, with its factors computed offline."""

from __future__ import annotations

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import osqp
from scipy import sparse

from benchmarks.peers.condensed import Condensed
from benchmarks.peers.wrapping import in_single_precision, library_of
from kktgen.codegen.library import Library

_SOLVER = """
#include "osqp.h"
#include "workspace.h"

static int run(int warm, const float **found, float *iterations) {
    osqp_update_data_vec(&solver, 0, low, high);
    solver.settings->warm_starting = warm;
    osqp_solve(&solver);
    *found = solver.solution->x, *iterations = (float)solver.info->iter;
    return solver.info->status_val <= OSQP_SOLVED_INACCURATE;
}
"""
_CHECK_EVERY = 5
"""Iterations. OSQP's default of 25 would make every easy solve take that many."""
_MOST_ITERATIONS = 2000
"""So that it ends before the emulator stops it, and the fit sees the same failures."""


@dataclass(frozen=True)
class OsqpSetting:
    """OSQP's defaults, but for a tolerance of 1e-3, which leaves errors of 10%. Its C keeps rho fixed."""

    tolerance: float = 1e-4
    rho: float = 0.1
    alpha: float = 1.6


OPTIONS = {"rho": (0.3, 1.0, 3.0, 10.0, 30.0, 100.0), "tolerance": (1e-5, 1e-6), "alpha": (1.0, 1.8)}


def osqp_library(program: Condensed, setting: OsqpSetting) -> Library:
    """A warm start keeps the last iterates."""
    count, solver = len(program.gain), osqp.OSQP()
    solver.setup(
        *(sparse.identity(count, format="csc"), np.zeros(count)),
        *(sparse.csc_matrix(program.rows), program.low, program.high),
        **dict.fromkeys(("eps_abs", "eps_rel"), setting.tolerance),
        **dict.fromkeys(("verbose", "scaling", "adaptive_rho", "check_dualgap"), 0),
        rho=setting.rho,
        alpha=setting.alpha,
        check_termination=_CHECK_EVERY,
        max_iter=_MOST_ITERATIONS,
    )
    with tempfile.TemporaryDirectory() as folder:
        solver.codegen(folder, extension_name=None, use_float=True, force_rewrite=True)
        paths = [path for path in Path(folder).rglob("*.[ch]") if path.name != "emosqp.c"]
        # The date would defeat the cache.
        sources = {path.name: re.sub(r"by OSQP on .*", "", path.read_text()) for path in paths}
    sources = {name: in_single_precision(text) for name, text in sources.items()}
    return library_of(sources | {"peer.c": program.around(_SOLVER)}, program.parameters, count, warm=True)
