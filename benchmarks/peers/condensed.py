"""A linear MPC problem as the dense program that a QP solver is given, and the C around such a solver.

With the variables x = gain p + inverse w, where inverse inverts the Hessian's Cholesky factor, it is

    minimize |w|^2 / 2    subject to    low <= rows w + shift p <= high.

Here p is the parameters and then 1. All of that is worked out offline in float64, so that a solve only forms
the limits, runs the peer, and maps w back. The first rows are the variables.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi
import numpy as np

from benchmarks.peers.nlp import Nlp
from benchmarks.peers.wrapping import array
from kktgen.results import Floats

_FAR = 1e17
"""No limit, to both peers."""

_AROUND = """
#include "peer.h"

enum {{ N = {n}, M = {m}, P = {p} }};
static float low[M], high[M];
{solver}
static float affine(const float *line, const float *params) {{
    float sum = line[P];
    for (int j = 0; j < P; ++j) sum += line[j] * params[j];
    return sum;
}}

peer_status peer_solve_warm(const float params[], float vars[], float *cost, peer_memory *used) {{
    static const float floors[] = {low}, ceilings[] = {high}, shift[] = {shift};
    static const float gain[] = {gain}, inverse[] = {inverse};
    for (int i = 0; i < M; ++i) {{
        const float moved = affine(shift + i * (P + 1), params);
        low[i] = floors[i] - moved, high[i] = ceilings[i] - moved;
    }}
    const float *w, *entry = inverse;
    const int solved = run(used && *used, &w, cost);
    for (int i = 0; i < N; ++i) {{
        float sum = affine(gain + i * (P + 1), params);
        for (int j = i; j < N; ++j) sum += *entry++ * w[j];
        vars[i] = sum;
    }}
    if (used) *used = (peer_memory)solved;
    return solved ? 0 : 2;
}}

peer_status peer_solve(const float params[], float vars[], float *cost) {{
    return peer_solve_warm(params, vars, cost, 0);
}}
"""


@dataclass(frozen=True)
class Condensed:
    gain: Floats
    inverse: Floats
    rows: Floats
    """Each has a length of 1."""
    shift: Floats
    low: Floats
    high: Floats

    @property
    def parameters(self) -> int:
        return self.gain.shape[1] - 1

    def around(self, solver: str) -> str:
        """`solver` defines `int run(int warm, const float **w, float *iterations)`, true if it solved.

        So a peer is spared the cost, and gives its iterations in that place.
        """
        return _AROUND.format(
            n=len(self.gain),
            m=len(self.rows),
            p=self.parameters,
            solver=solver,
            inverse=array(self.inverse[np.triu_indices(len(self.gain))]),
            **{name: array(getattr(self, name)) for name in ("low", "high", "shift", "gain")},
        )


def is_quadratic(nlp: Nlp) -> bool:
    both = casadi.vertcat(nlp.symbolic["x"], nlp.symbolic["p"])
    return casadi.is_quadratic(nlp.symbolic["f"], both) and casadi.is_linear(nlp.symbolic["g"], both)


def condensed(nlp: Nlp) -> Condensed:
    """Of a quadratic program that is not scaled, and whose Hessian is definite."""
    x, p, count = nlp.symbolic["x"], nlp.symbolic["p"], len(nlp.lbx)
    lines = casadi.vertcat(casadi.gradient(nlp.symbolic["f"], x), x, nlp.symbolic["g"])
    parts = [casadi.jacobian(lines, x), casadi.horzcat(casadi.jacobian(lines, p), lines)]
    by_x, by_p = (part.full() for part in casadi.Function("parts", [x, p], parts)(0, 0))
    gain = -np.linalg.solve(by_x[:count], by_p[:count])
    inverse = np.triu(np.linalg.inv(np.linalg.cholesky(by_x[:count]).T))
    rows, shift = by_x[count:] @ inverse, by_x[count:] @ gain + by_p[count:]
    lengths = np.linalg.norm(rows, axis=1)
    low, high = (
        np.clip(np.concatenate(ends) / lengths, -_FAR, _FAR)
        for ends in ((nlp.lbx, nlp.lbg), (nlp.ubx, nlp.ubg))
    )
    return Condensed(gain, inverse, rows / lengths[:, None], shift / lengths[:, None], low, high)
