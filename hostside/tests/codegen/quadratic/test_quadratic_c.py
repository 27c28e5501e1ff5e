"""The quadratic engine's C under compilers and sanitizers, and its growth with the horizon."""

import re

import numpy as np
import pytest
from support import require_tool
from support.c_programs import M4F, STRICT, assert_bits_of_host, run, write
from support.quadratic_programs import random_solver, sample_points
from support.solvers import awkward_points

from kktgen.codegen.library import FLOAT_FLAGS
from kktgen.deploy import find_board
from kktgen.deploy.bound import derive_bound
from kktgen.deploy.work import with_work_limit

SHAPES = {
    "tabulated": ("rates", 0, (3, 1, 8), False),
    "flat": ("degenerate", 1, None, False),
    "swept": ("soft", 4, (3, 1, 8), True),
}


def macro(library, name):
    return int(re.search(rf"#define KKT_{name} (\d+)", library.sources[f"{library.prefix}.c"])[1])


@pytest.mark.parametrize("shape", SHAPES)
def test_the_sanitizers_find_nothing_and_the_bits_are_the_same(shape, tmp_path):
    problem, library = random_solver(*SHAPES[shape])
    points = np.concatenate([sample_points(problem, 20), awkward_points(problem, 60)]).astype(np.float32)
    flags = [*STRICT, *FLOAT_FLAGS, "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    assert_bits_of_host(tmp_path, library, points, "gcc", *flags)


@pytest.mark.parametrize(("shape", "level"), [("flat", "-O0"), ("swept", "-Os")])
def test_the_cortex_m4f_object_is_clean_and_needs_nothing(shape, level, tmp_path):
    source = write(tmp_path, random_solver(*SHAPES[shape])[1])
    run(tmp_path, require_tool("arm-none-eabi-gcc"), *STRICT, *M4F, level, "-c", source, "-o", "solver.o")
    assert not run(tmp_path, require_tool("arm-none-eabi-nm"), "-u", "solver.o")


def test_the_bound_is_in_proportion_to_the_work_limit():
    require_tool("arm-none-eabi-gcc")
    library = with_work_limit(random_solver(*SHAPES["tabulated"])[1], 1_000_000)
    assert 1e6 < derive_bound(library, find_board("nucleo_f446re"), toolchain="gcc").cycles < 1.7e6


def test_the_tables_grow_linearly_with_the_horizon():
    short, long = (random_solver("soft", 4, (3, 1, steps), True)[1] for steps in (8, 16))
    assert not macro(short, "TABULATED")
    assert macro(long, "LINKS") < 2.2 * macro(short, "LINKS")
