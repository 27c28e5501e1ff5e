"""Running compilers on a generated library."""

import subprocess

import numpy as np

from kktgen.targets.host import HostTarget
from support import require_tool

WARNINGS = ["-Wall", "-Wextra", "-Wdouble-promotion", "-Werror", "-pedantic"]
STRICT = ["-std=c99", *WARNINGS]
M4F = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]

# It reads points and writes answers as raw floats. Each array is a heap block of its exact size.
FILTER = """
#include <stdio.h>
#include <stdlib.h>
#include "{prefix}.h"
int main(void) {{
    float *params = malloc(sizeof(float) * {upper}_N_PARAMS), *vars = malloc(sizeof(float) * {upper}_N_VARS);
    while (fread(params, sizeof(float), {upper}_N_PARAMS, stdin) == {upper}_N_PARAMS) {{
        float head[2];
        head[0] = (float){prefix}_solve(params, vars, head + 1);
        fwrite(head, sizeof(float), 2, stdout);
        fwrite(vars, sizeof(float), {upper}_N_VARS, stdout);
    }}
    free(params);
    free(vars);
    return 0;
}}
"""


def run(folder, *words, **options):
    done = subprocess.run(list(map(str, words)), cwd=folder, capture_output=True, **options)
    assert done.returncode == 0, done.stderr.decode(errors="replace")[-3000:]
    return done.stdout


def write(folder, library):
    """Returns the path of the solver's source."""
    for path, text in library.files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text, encoding="utf-8")
    return folder / "src" / f"{library.prefix}.c"


def table(answers):
    return np.column_stack([answers.status, answers.cost, answers.variables]).astype(np.float32)


def assert_bits_of_host(folder, library, points, compiler, *flags):
    """Build a program around the solver, and hold it to `host`."""
    points = points.astype(np.float32)
    (folder / "filter.c").write_text(FILTER.format(prefix=library.prefix, upper=library.prefix.upper()))
    run(folder, require_tool(compiler), *flags, "-Isrc", write(folder, library), "filter.c", "-o", "filter")
    want = table(HostTarget(library).solve_batch(points.astype(float)))
    got = np.frombuffer(run(folder, folder / "filter", input=points.tobytes()), dtype=np.uint32)
    np.testing.assert_array_equal(got.reshape(want.shape), want.view(np.uint32))
