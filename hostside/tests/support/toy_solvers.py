"""Small hand-written libraries whose answers, costs and crashes the tests of the targets know."""

import dataclasses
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
#pragma once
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


def summing_library(size=2):
    """With a warm start that adds up every point it has seen, so a step that is lost or repeated shows."""
    copy = f"for (int i = 0; i < {size}; ++i) vars[i] = params[i];\n*cost = 0.0f;\nreturn 5;"
    cold = toy_library(copy, parameters=size, variables=size)
    warm = "toy_status toy_solve_warm(const float params[], float vars[], float *cost, toy_memory *memory)"
    header = f"typedef struct {{ float sums[{size}]; }} toy_memory;\n{warm};\n"
    source = f"""\
{warm} {{
    const toy_status status = toy_solve(params, vars, cost);
    for (int i = 0; i < {size}; ++i) vars[i] = memory->sums[i] += vars[i];
    return status;
}}
"""
    files = {"src/toy.h": cold.files["src/toy.h"] + header, "src/toy.c": cold.files["src/toy.c"] + source}
    return dataclasses.replace(cold, files=files, warm=True)
