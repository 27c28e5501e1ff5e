"""The Newton method's C under compilers and sanitizers, on the board, and with spoiled memory."""

from functools import cache

import numpy as np
import pytest
from support import DATA, require_tool
from support.c_programs import M4F, STRICT, assert_bits_of_host, run, table, write
from support.solvers import EXTREMES, awkward_points, library_of, stored

from kktgen import codegen, load_problem
from kktgen.codegen.library import FLOAT_FLAGS
from kktgen.codegen.newton.source import KEPT
from kktgen.results import Status
from kktgen.targets.emulator.sim import simulate
from kktgen.targets.host import HostTarget

SANITIZE = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
KINDS = sorted(path.stem for path in (DATA / "newton").glob("*.toml"))

WARM = """
#include <stdio.h>
#include "duffing20.h"
int main(void) {
    float params[2], answer[2 + DUFFING20_N_VARS];
    duffing20_memory memory;
    while (fread(params, sizeof params, 1, stdin) == 1 && fread(&memory, sizeof memory, 1, stdin) == 1) {
        answer[0] = (float)duffing20_solve_warm(params, answer + 2, answer + 1, &memory);
        fwrite(answer, sizeof answer, 1, stdout);
    }
    return 0;
}
"""


@cache
def solver(name):
    problem = load_problem(DATA / "newton" / f"{name}.toml")
    return problem, codegen.generate(problem)


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_every_kind_is_strict_c99(compiler, tmp_path):
    for name in KINDS:
        run(
            tmp_path,
            require_tool(compiler),
            *STRICT,
            "-fsyntax-only",
            write(tmp_path / name, solver(name)[1]),
        )


@pytest.mark.parametrize(("name", "compiler"), [("obstacle", "gcc"), ("water", "clang"), ("tanks", "clang")])
def test_the_sanitizers_find_nothing_and_the_bits_are_the_same(name, compiler, tmp_path):
    problem, library = solver(name)
    assert_bits_of_host(
        tmp_path, library, awkward_points(problem, 80), compiler, *STRICT, *FLOAT_FLAGS, *SANITIZE
    )


@pytest.mark.parametrize(("name", "level"), [("arrival", "-Os"), ("water", "-O2"), ("bicycle", "-O0")])
def test_the_cortex_m4f_object_needs_nothing(name, level, tmp_path):
    source = write(tmp_path, solver(name)[1])
    run(tmp_path, require_tool("arm-none-eabi-gcc"), *STRICT, *M4F, level, "-c", source, "-o", "solver.o")
    assert not run(tmp_path, require_tool("arm-none-eabi-nm"), "-u", "solver.o")


@pytest.mark.parametrize("name", ["ellipse", "reactor"])
def test_the_emulated_board_gives_the_bits_of_the_host(name):
    problem, library = solver(name)
    points = awkward_points(problem, 24)
    with simulate(library) as board:
        assert (
            table(board.solve_batch(points)).tobytes()
            == table(HostTarget(library).solve_batch(points)).tobytes()
        )


def test_spoiled_memory_still_leads_to_each_global_minimum(tmp_path):
    points, library = stored("long/duffing20")[2], library_of("long/duffing20")
    rng, shape = np.random.default_rng(0), (len(points), 3 + 21 * 3 + 20 * 2)
    wild = rng.choice(EXTREMES, shape) * rng.choice((-1, 1), shape)
    memory = np.where(
        rng.random(shape) < rng.choice([0, 0.02, 1], (len(points), 1)), wild, rng.normal(0, 5, shape)
    )
    memory[:, 0] = KEPT
    (tmp_path / "main.c").write_text(WARM)
    flags = [*STRICT, *FLOAT_FLAGS, *SANITIZE, "-Isrc"]
    run(tmp_path, require_tool("gcc"), *flags, write(tmp_path, library), "main.c", "-o", "main")
    output = run(tmp_path, tmp_path / "main", input=np.hstack([points, memory]).astype(np.float32).tobytes())
    cold = table(HostTarget(library).solve_batch(points))
    warm = np.frombuffer(output, np.float32).reshape(cold.shape)
    proved = cold[:, 0] == Status.OPTIMAL
    assert np.array_equal(warm[:, 0] == Status.INFEASIBLE, cold[:, 0] == Status.INFEASIBLE)
    assert np.isin(warm[proved, 0], [Status.OPTIMAL, Status.LOCAL]).all()
    assert warm[proved, 1] == pytest.approx(cold[proved, 1], rel=1e-4, abs=1e-6)
