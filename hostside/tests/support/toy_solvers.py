"""Small hand-written libraries whose answers, costs and crashes the tests of the targets know."""

import hashlib

from kktgen.codegen.library import Library

# vars = (a*b + 1, sum over k < |b| of a/(k+1)), so the work grows with b.
SERIES = """
    float sum = 0.0f;
    for (int k = 0; k < 1000 && (float)k < params[1]; ++k) {
        sum += params[0] / (float)(k + 1);
    }
    vars[0] = params[0] * params[1] + 1.0f;
    vars[1] = sum;
    *cost = params[0] - params[1];
    return params[0] > 1e30f ? 3 : 0;
"""


def toy_library(body=SERIES, *, parameters=2, variables=2, extra=""):
    header = f"""\
#define TOY_N_PARAMS {parameters}
#define TOY_N_VARS {variables}
typedef int toy_status;
toy_status toy_solve(const float params[], float vars[], float *cost);
"""
    source = f"""\
#include "toy.h"
{extra}
toy_status toy_solve(const float params[], float vars[], float *cost) {{
    (void)params;
{body}
}}
"""
    return Library(
        "toy",
        hashlib.blake2b((header + source).encode(), digest_size=8).hexdigest(),
        tuple(f"p{i}" for i in range(parameters)),
        tuple(f"v{i}" for i in range(variables)),
        {"src/toy.h": header, "src/toy.c": source},
    )
