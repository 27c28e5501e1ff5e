"""CasADi's generated SQP solver, behind the C interface of a kktgen solver.

Its "parameters" are the problem's, then the starting point and multipliers. So one image serves
cold and warm starts, and keeps nothing from one point to the next.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi

from benchmarks.peers.nlp import Nlp
from benchmarks.peers.wrapping import array, in_single_precision, library_of
from kktgen.codegen.library import Library


@dataclass(frozen=True)
class Setting:
    """None leaves an option at CasADi's default."""

    real: str = "double"
    tolerance: float | None = None
    qp_iterations: int | None = None
    iterations: int | None = None
    convexify: str | None = None
    line_search: int | None = None
    scaled: bool = False
    gauss_newton: bool = False
    pivot: float | None = None
    """Replaces the 1e-12 in qrqp's source below which a pivot is zero, which is too fine for float."""

    def options(self) -> dict[str, Any]:
        qp = {
            "constr_viol_tol": self.tolerance,
            "dual_inf_tol": self.tolerance,
            "max_iter": self.qp_iterations,
        }
        sqp = {"tol_pr": self.tolerance, "tol_du": self.tolerance, "max_iter": self.iterations}
        sqp |= {"convexify_strategy": self.convexify, "max_iter_ls": self.line_search}
        # qrqp is the QP solver that generates plain C. A board has no console, and needs no sensitivities.
        qp |= dict.fromkeys(("print_header", "print_info", "print_iter", "error_on_fail"), False)
        sqp |= dict.fromkeys(
            ("print_header", "print_iteration", "print_status", "print_time", "calc_lam_p"), False
        )
        return _given(sqp) | {"qpsol": "qrqp", "qpsol_options": _given(qp)}


DEFAULTS = Setting()
TUNED = Setting("float", tolerance=1e-4, qp_iterations=20)
GAUSS_NEWTON = replace(TUNED, gauss_newton=True)

OPTIONS_FOR_TIME = {
    "scaled": (True,),
    "tolerance": (1e-3,),
    "line_search": (0,),
    "iterations": (30, 20, 12, 8, 6, 4, 3, 2, 1),
    "qp_iterations": (12, 8, 6, 5, 4, 3, 2),
}

_WRAPPER = """
#include "peer.h"

peer_status peer_solve(const float params[], float vars[], float *cost) {{
    static const casadi_real lbx[] = {lbx}, ubx[] = {ubx}, lbg[] = {lbg}, ubg[] = {ubg};
    static const casadi_real *arg[{solver_arg}];
    static casadi_real *res[{solver_res}], w[{solver_w}];
    static casadi_real x[{n}], f, lam_x[{n}], lam_g[{m} + 1];
    static casadi_int iw[{solver_iw}];
    {take_input}
    arg[1] = in;
    arg[0] = in + {p};
    arg[6] = in + {p} + {n};
    arg[7] = in + {p} + 2 * {n};
    arg[2] = lbx, arg[3] = ubx, arg[4] = lbg, arg[5] = ubg;
    res[0] = x, res[1] = &f, res[2] = 0, res[3] = lam_x, res[4] = lam_g, res[5] = 0;
    const int failed = sqp(arg, res, iw, w, 0);
    {give_output}
    *cost = (float)f;
    return failed ? 2 : 0;
}}
"""


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def options_for_answers(start: Setting) -> dict[str, tuple[object, ...]]:
    return {
        "pivot": (1e-6, 1e-5),
        "scaled": (True,),
        "convexify": () if start.gauss_newton else ("regularize", "eigen-clip", "eigen-reflect"),
        "tolerance": (1e-5, 1e-6),
        "line_search": (0, 10),
    }


def sqp_library(nlp: Nlp, setting: Setting) -> Library:
    hessian = {"hess_lag": nlp.gauss_newton_hessian()} if setting.gauss_newton else {}
    solver = casadi.nlpsol("sqp", "sqpmethod", nlp.symbolic, setting.options() | hessian)
    generator = casadi.CodeGenerator("sqp", {"casadi_real": setting.real, "casadi_int": "int"})
    generator.add(solver)
    p, n, m = nlp.symbolic["p"].numel(), len(nlp.lbx), len(nlp.lbg)
    count = p + 2 * n + m
    widen = f"casadi_real in[{count}]; for (int i = 0; i < {count}; ++i) in[i] = params[i];"
    source = generator.dump() + _WRAPPER.format(
        p=p,
        n=n,
        m=m,
        take_input="const float *in = params;" if setting.real == "float" else widen,
        give_output=" ".join(
            f"vars[{i}] = (float)(x[{i}] * {unit!r});" for i, unit in enumerate(nlp.units.tolist())
        ),
        **{name: array(getattr(nlp, name)) for name in ("lbx", "ubx", "lbg", "ubg")},
        **{f"solver_{name}": getattr(solver, f"sz_{name}")() + 1 for name in ("arg", "res", "iw", "w")},
    )
    if setting.pivot:
        source = source.replace("1e-12", f"{setting.pivot:e}")
    return library_of(
        {"peer.c": in_single_precision(source) if setting.real == "float" else source}, count, n
    )
