"""The generated library, as a C programmer meets it: compilers, flags, linkers and callers."""

import json
import os
import sys

import numpy as np
import pytest
from support import DATA, require_tool
from support.c_programs import STRICT, WARNINGS, assert_bits_of_host, run, table, write
from support.solvers import FILES, awkward_points, library_of, stored, with_shortcut

from kktgen import codegen, parse_problem
from kktgen.codegen.library import FLOAT_FLAGS
from kktgen.deploy.toolchain import arm_compiler
from kktgen.errors import LimitError
from kktgen.problem import static_problem
from kktgen.problem.constraints import simple_bounds
from kktgen.results import Status
from kktgen.targets.host import HostTarget

PIVOTING, SEARCHING = "published/mpqp", "control/keepout"
M4F = ["-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]

TWO_SOLVERS = """
#include <array>
#include <cmath>
#include <cstring>
#include <thread>
#include <vector>
#include "keepout.h"
#include "keepout.h"
#include "mpqp.h"

using Answer = std::array<float, 2 + KEEPOUT_N_VARS + MPQP_N_VARS>;
const int COUNT = 4000;

Answer solve(int job) {
    float params[KEEPOUT_N_PARAMS];
    for (int i = 0; i < KEEPOUT_N_PARAMS; ++i) {
        params[i] = job / 2 % 7 ? 0.5f * static_cast<float>((job / 2 >> 3 * i) % 7 - 3) : NAN;
    }
    Answer answer{};
    answer[0] = job % 2 ? static_cast<float>(keepout_solve(params, &answer[2], &answer[1]))
                        : static_cast<float>(mpqp_solve(params, &answer[2], &answer[1]));
    return answer;
}

int main() {
    std::vector<Answer> want(COUNT);
    int optimal[2] = {0, 0};
    for (int solver = 0; solver < 2; ++solver) {
        for (int job = solver; job < COUNT; job += 2) {
            want[job] = solve(job);
            optimal[solver] += want[job][0] == 0.0f;
        }
    }
    std::vector<std::vector<Answer>> got(4, std::vector<Answer>(COUNT));
    std::vector<std::thread> threads;
    for (int t = 0; t < 4; ++t) {
        threads.emplace_back([&got, t] {
            for (int i = 0; i < 5 * COUNT; ++i) {
                const int job = i * (10 * t + 1) % COUNT;
                got[t][job] = solve(job);
            }
        });
    }
    int differ = 0;
    for (int t = 0; t < 4; ++t) {
        threads[t].join();
        differ |= std::memcmp(got[t].data(), want.data(), COUNT * sizeof(Answer));
    }
    return differ ? 1 : optimal[0] < 100 || optimal[1] < 100 ? 2 : 0;
}
"""


def assert_same_bits(folder, name, compiler, *flags):
    """On the stored points and awkward ones."""
    problem, _, points = stored(name)
    points = np.concatenate([points, awkward_points(problem, 3000)])
    assert_bits_of_host(folder, library_of(name), points, compiler, *flags)


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_every_stored_solver_is_strict_c99(compiler, tmp_path):
    sources = [write(tmp_path, library_of(name)) for name in FILES]
    run(tmp_path, require_tool(compiler), *STRICT, "-fsyntax-only", *sources)


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_the_shortcut_is_clean_whatever_its_shape(compiler, tmp_path):
    shapes = {
        "free": ("(x^2 - a)^2 + (x - 1)^2 + (y - x)^2", []),
        "pinned": ("(x - a)^2 + y^2", ["x*y == 1", "x^2 + y^2 == 4"]),
        "plain": ("(x - a)^2 + y^2", ["x^2 + 2*y^2 <= 1"]),
    }
    for name, (cost, rows) in shapes.items():
        problem = static_problem(
            name, variables=["x", "y"], minimize=cost, subject_to=rows, parameters={"a": (1, 2)}
        )
        source = write(tmp_path, with_shortcut(problem))
        run(tmp_path, require_tool(compiler), *STRICT, "-O0" if name == "free" else "-O2", "-c", source)


@pytest.mark.parametrize("level", ["-O0", "-Os", "-O3"])
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("name", [PIVOTING, SEARCHING])
def test_each_optimization_level_is_clean_and_gives_the_same_bits(name, compiler, level, tmp_path):
    assert_same_bits(tmp_path, name, compiler, *STRICT, level)


@pytest.mark.parametrize(
    ("name", "compiler"),
    [
        ("control/duffing", "gcc"),
        ("control/motor", "gcc"),
        (SEARCHING, "clang"),
        ("degenerate/vanishing", "clang"),
    ],
)
def test_the_sanitizers_find_nothing(name, compiler, tmp_path):
    checks = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    assert_same_bits(tmp_path, name, compiler, *STRICT, *checks)


@pytest.mark.parametrize("level", ["-Os", "-O2"])
@pytest.mark.parametrize("toolchain", ["gcc", "zig"])
@pytest.mark.parametrize("name", [PIVOTING, SEARCHING])
def test_the_cortex_m4f_object_needs_nothing_and_keeps_no_state(name, toolchain, level, tmp_path):
    nm, library = require_tool("arm-none-eabi-nm"), library_of(name)
    if toolchain == "gcc":
        command = [require_tool("arm-none-eabi-gcc"), "-mcpu=cortex-m4", *M4F]
    else:
        target = ["-target", "thumb-freestanding-eabihf", "-mcpu=cortex_m4+vfp4d16sp", "-fno-unwind-tables"]
        command = [arm_compiler("zig").path, "cc", *target]
    run(tmp_path, *command, *STRICT, *FLOAT_FLAGS, level, "-c", write(tmp_path, library), "-o", "solver.o")
    symbols = [line.split()[-2:] for line in run(tmp_path, nm, "solver.o").decode().splitlines()]
    # Code and constants that are private to the object are `t` and `r`.
    assert [symbol for symbol in symbols if symbol[0] not in "tr"] == [["T", f"{library.prefix}_solve"]]


def test_two_solvers_share_a_cpp_program_and_threads_change_nothing(tmp_path):
    sources = [write(tmp_path, library_of(name)) for name in (SEARCHING, PIVOTING)]
    (tmp_path / "main.cpp").write_text(TWO_SOLVERS)
    run(tmp_path, require_tool("gcc"), *STRICT, "-c", *sources)
    flags = ["-std=c++11", *WARNINGS, "-pthread", "-Isrc"]
    run(tmp_path, require_tool("g++"), *flags, "main.cpp", "keepout.o", "mpqp.o", "-o", "both")
    run(tmp_path, tmp_path / "both")


@pytest.mark.parametrize("name", [name for name in FILES if stored(name)[0].parameters])
def test_any_input_gets_its_status_and_safe_variables_and_leaves_no_trace(name):
    (problem, _, ordinary), target = stored(name), HostTarget(library_of(name))
    before = table(target.solve_batch(ordinary))
    points = awkward_points(problem, 20 * len(ordinary))
    points[::20] = ordinary
    answers = target.solve_batch(points)
    assert table(answers)[::20].tobytes() == before.tobytes()

    low, high = np.array([p.served for p in problem.parameters], dtype=np.float32).T
    bad, served = ~np.isfinite(points).all(axis=1), ((low <= points) & (points <= high)).all(axis=1)
    assert ((answers.status == Status.BAD_INPUT) == bad).all()
    assert ((answers.status == Status.OUT_OF_RANGE) == (~bad & ~served)).all()
    assert np.isfinite(answers.variables).all() and not np.isnan(answers.cost).any()
    empty = bad | (answers.status == Status.INFEASIBLE)
    assert (answers.variables[empty] == np.array(problem.fallback, dtype=np.float32)).all()
    assert (answers.cost[empty] == np.inf).all()
    for variable, (lower, upper) in simple_bounds(problem.constraints).items():
        values = answers.variables[:, problem.variables.index(variable)]
        assert lower is None or values.min() >= lower
        assert upper is None or values.max() <= upper


def test_cmake_builds_the_library_and_its_example(tmp_path):
    write(tmp_path, library_of(SEARCHING))
    run(tmp_path, cmake := require_tool("cmake"), "-S", ".", "-B", "build")
    run(tmp_path, cmake, "--build", "build")
    # The goal (1, 1) lies within the obstacle at (0.75, 0.75).
    status, dx, dy = run(tmp_path, tmp_path / "build" / "keepout_example").decode().splitlines()
    assert status.startswith("status 0,")
    assert sum((float(line.split("=")[1]) - 0.75) ** 2 for line in (dx, dy)) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "variables", "parameters"),
    [
        ("math", ["int", "float", "switch"], ["static", "NULL"]),
        ("kkt", ["x", "X"], ["p", "P"]),
        ("KKT_IS", ["θ", "theta", "Θ"], ["λ", "lambda"]),
        ("_x", ["a_b", "a__b", "a_b_2"], ["_", "__"]),
        ("int", ["E", "I", "S"], ["N", "beta"]),
        ("main", ["u0", "rad", "eps"], ["p1", "p0", "q0"]),
        ("stdio", ["vars"], []),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_names_that_clash_in_c_still_compile_and_solve(name, variables, parameters, tmp_path):
    """There are no constraints. The example sets each parameter to three quarters of its range."""
    shift = " + ".join(["0", *(f"{k}*{p}" for k, p in enumerate(parameters, 1))])
    cost = " + ".join(f"({v} - {k} - ({shift}))^2" for k, v in enumerate(variables, 1))
    ranges = {p: (0, 4 * k) for k, p in enumerate(parameters, 1)}
    library = codegen.generate(static_problem(name, variables=variables, minimize=cost, parameters=ranges))
    source = write(tmp_path, library)
    run(tmp_path, require_tool("gcc"), *STRICT, "-Isrc", source, "examples/main.c", "-o", "example")
    status, *lines = run(tmp_path, tmp_path / "example").decode().splitlines()
    offset = sum(3 * k * k for k in range(1, len(parameters) + 1))
    assert status.startswith("status 0,")
    assert [float(line.split("=")[1]) - offset for line in lines] == pytest.approx(
        [1, 2, 3][: len(variables)]
    )


def test_the_bytes_depend_on_the_problem_alone(tmp_path):
    """Another process, with another hash seed and a cold cache, reads a copy of the file."""
    (tmp_path / "keepout.toml").write_text((DATA / f"{SEARCHING}.toml").read_text())
    script = (
        "import json, kktgen.codegen as c, kktgen;"
        "print(json.dumps(c.generate(kktgen.load_problem('keepout.toml')).files))"
    )
    env = os.environ | {"PYTHONHASHSEED": "12345", "KKTGEN_CACHE_DIR": str(tmp_path / "cache")}
    assert json.loads(run(tmp_path, sys.executable, "-c", script, env=env)) == library_of(SEARCHING).files


def test_a_decimal_and_its_fraction_give_the_same_solver(tmp_path, monkeypatch):
    def generated(index, number):
        monkeypatch.setenv("KKTGEN_CACHE_DIR", str(tmp_path / str(index)))
        keys = {
            "minimize": f"x^4 - {number}*x^2 + a*x",
            "subject_to": ["x <= 1"],
            "parameters": {"a": (-1, 1)},
        }
        return codegen.generate(static_problem("well", variables=["x"], **keys))

    decimal, fraction, other = map(generated, range(3), ["0.144", "18/125", "0.145"])
    assert decimal == fraction != other


def test_a_time_budget_names_its_active_set():
    text = (DATA / f"{SEARCHING}.toml").read_text().replace('"keepout"', '"hurried"')
    with pytest.raises(LimitError, match=r"hurried: with no constraint active, the time budget ran out"):
        codegen.generate(parse_problem(text), time_budget=1e-9)
