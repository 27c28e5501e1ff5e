"""DAQP's dual active-set method in float, with a static workspace and its matrices in flash."""

from __future__ import annotations

import functools
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import PurePosixPath

import numpy as np

from benchmarks.peers.condensed import Condensed
from benchmarks.peers.wrapping import array, in_single_precision, library_of
from kktgen.codegen.library import Library
from kktgen.errors import ToolError
from kktgen.paths import cache_dir

VERSION = "0.11.0"
"""The workspace below is that of this release."""
_UNITS = ("daqp", "auxiliary", "factorization")

_SOLVER = """
#include "daqp.h"

static const float bounds[] = {bounds}, others[] = {others};
static float w[N], products[M], lam[N + 1], lam_star[N + 1], D[N + 1], xldl[N + 1], zldl[N + 1];
static float L[(N + 1) * (N + 2) / 2];
static int sense[M], working[N + 1];
static const DAQPSettings settings = {{
    .primal_tol = {tolerance!r}, .sing_tol = {pivot!r}, .dual_tol = DAQP_DEFAULT_DUAL_TOL,
    .zero_tol = DAQP_DEFAULT_ZERO_TOL, .pivot_tol = DAQP_DEFAULT_PIVOT_TOL, .fval_bound = DAQP_INF,
    .progress_tol = DAQP_DEFAULT_PROG_TOL, .cycle_tol = DAQP_DEFAULT_CYCLE_TOL,
    .iter_limit = DAQP_DEFAULT_ITER_LIMIT, .refactor_tol = DAQP_DEFAULT_REFACTOR_TOL}};
static DAQPWorkspace work = {{
    .n = N, .m = M, .ms = N, .Rinv = (float *)bounds, .M = (float *)others, .dlower = low, .dupper = high,
    .sense = sense, .x = w, .u = w, .Mu = products, .lam = lam, .lam_star = lam_star, .L = L, .D = D,
    .xldl = xldl, .zldl = zldl, .WS = working, .sing_ind = DAQP_EMPTY_IND,
    .settings = (DAQPSettings *)&settings}};

static int run(int warm, const float **found, float *iterations) {{
    if (!warm) daqp_deactivate_constraints(&work);
    work.reuse_ind = 0;
    const int flag = daqp_ldp(&work);
    *found = w, *iterations = (float)work.iterations;
    return flag > 0;
}}
"""


@dataclass(frozen=True)
class DaqpSetting:
    """DAQP's defaults."""

    tolerance: float = 1e-6
    pivot: float = 3.7e-11


OPTIONS = {"tolerance": (1e-7, 1e-5, 1e-4, 1e-3), "pivot": (1e-8, 1e-7, 1e-6)}


@functools.cache
def _sources() -> dict[str, str]:
    """Its wheel has no C, so pip brings its source distribution, once."""
    archive = cache_dir() / "benchmarks" / f"daqp-{VERSION}.tar.gz"
    if not archive.exists():
        words = ["download", "--no-deps", "--no-binary", "daqp", f"daqp=={VERSION}", "--dest", archive.parent]
        done = subprocess.run([sys.executable, "-m", "pip", *words], capture_output=True, text=True)
        if done.returncode:
            raise ToolError(f"pip could not download the sources of DAQP {VERSION}:\n{done.stderr}")
    with tarfile.open(archive) as packed:
        paths = {PurePosixPath(member.name): member for member in packed if member.isfile()}
        sources = {
            path.name: packed.extractfile(member).read().decode()
            for path, member in paths.items()
            if path.suffix == ".h" or (path.suffix == ".c" and path.stem in _UNITS)
        }
    sources["types.h"] = "#define DAQP_SINGLE_PRECISION\n#define DAQP_NO_SOFT_WEIGHTS\n" + sources["types.h"]
    return sources


def daqp_library(program: Condensed, setting: DaqpSetting) -> Library:
    """A warm start keeps the working set and its factors."""
    count = len(program.gain)
    bounds, others = array(program.rows[np.triu_indices(count)]), array(program.rows[count:])
    wrapper = program.around(_SOLVER.format(bounds=bounds, others=others, **vars(setting)))
    sources = {name: in_single_precision(text) for name, text in (_sources() | {"peer.c": wrapper}).items()}
    return library_of(sources, program.parameters, count, warm=True)
