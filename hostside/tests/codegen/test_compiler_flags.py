"""Whatever flags a user's project has, the solver gives the same bits or does not compile."""

import dataclasses
import functools
import os
import re
import subprocess

import pytest
from support import require_tool
from support.c_programs import STRICT, WARNINGS, run, write
from support.solvers import library_of, stored
from support.toy_solvers import toy_library

from kktgen.check.self_test import with_self_test
from kktgen.deploy import find_board
from kktgen.deploy.firmware import write_project
from kktgen.deploy.pio import run_pio
from kktgen.deploy.project import project_files
from kktgen.paths import FIRMWARE

ARM = {"arm-none-eabi-gcc": ["-mthumb"], "clang": ["--target=thumb-none-eabi", "-ffreestanding"]}
M7 = ["-mcpu=cortex-m7", "-mfpu=fpv5-sp-d16", "-mfloat-abi=hard"]
SAFE = ["-O2", "-O3 -ffp-contract=fast", "-Ofast -fno-fast-math", "-O2 -ffast-math -fno-fast-math"]
UNSAFE = [
    "-Ofast",
    "-Os -ffast-math",
    "-Ofast -fno-finite-math-only",
    "-O2 -ffinite-math-only",
    "-O2 -funsafe-math-optimizations",
    "-O1 -freciprocal-math",
    "-O2 -fno-signed-zeros",
    "-O2 -fassociative-math -fno-signed-zeros -fno-trapping-math",
]

# Each is changed by one liberty: fusing, reordering, reciprocals, no NaN, no infinity, no sign of zero.
PROBES = """
float fused(float a, float b, float c) { return a * b + c; }
float reordered(float a, float b) { return (a + b) - a; }
float divided(float a) { return a / 3.0f; }
int unordered(float a, float b) { return !(a < b); }
int infinite(float a) { return a > FLT_MAX; }
float unsigned_zero(float a) { return a + 0.0f; }
KKT_END
"""
MAIN = '#include "{0}_self_test.h"\nint main(void) {{ return {0}_self_test(); }}\n'


def attempt(*words, source):
    return subprocess.run([*words, "-x", "c", "-"], input=source, capture_output=True, text=True)


def probe(*words):
    """The instructions of the probes, or None if they are refused."""
    source = "".join((FIRMWARE / "solver" / name).read_text() for name in ("kkt_unfused.h", "kkt_base.h"))
    done = attempt(*words, "-S", "-o", "-", source=source + PROBES)
    assert done.returncode == 0 or "need IEEE arithmetic" in done.stderr, done.stderr
    code = done.stdout.replace("vmla.f32", "vmul.f32\n\tvadd.f32")  # which rounds twice too
    return None if done.returncode else sorted(re.findall(r"^\t(?!vmov)([a-z][\w.]*)", code, re.MULTILINE))


@functools.cache
def fusing():
    """The flag that lets a compiler fuse on this processor, if it can."""
    macros = run(None, require_tool("gcc"), "-march=native", "-dM", "-E", "-x", "c", os.devnull)
    return ["-mfma"] if b"__FMA__" in macros else []


@pytest.mark.parametrize(
    ("compiler", "board"),
    [("gcc-11", False), ("gcc", False), ("clang", False), ("arm-none-eabi-gcc", True), ("clang", True)],
)
def test_each_set_of_flags_gives_the_same_arithmetic_or_an_error(compiler, board):
    command = [require_tool(compiler), *((*ARM[compiler], *M7) if board else fusing())]
    plain = {level: probe(*command, level, "-ffp-contract=off") for level in ("-O1", "-O2", "-Os")}
    for flags in (
        *SAFE,
        *UNSAFE,
        *["-O2 -fno-honor-nans", "-O2 -fno-honor-infinities"] * (compiler == "clang"),
    ):
        words = flags.split()
        allowed = [plain.get(words[0], plain["-O2"]), *[None] * (flags not in SAFE)]
        assert probe(*command, *words) in allowed, flags


@functools.cache
def solver():
    return with_self_test(stored("control/duffing")[0], library_of("control/duffing"))


def self_test(folder, library, compiler, *flags):
    """It is linked apart, as -Ofast there would set the processor to flush subnormal numbers."""
    source = write(folder, library)
    (folder / "main.c").write_text(MAIN.format(library.prefix))
    run(folder, require_tool(compiler), *flags, "-Isrc", "-Iinclude", "-c", source, "main.c")
    run(folder, require_tool(compiler), "main.o", f"{library.prefix}.o", "-o", "main")
    return subprocess.run([folder / "main"]).returncode


@pytest.mark.parametrize(
    ("compiler", "flags"),
    [
        ("gcc-11", "-Ofast -fno-fast-math"),
        ("gcc", "-O2"),
        ("clang", "-O2 -ffp-contract=fast"),
    ],
)
def test_a_whole_solver_passes_its_self_test_under_the_boldest_flags(compiler, flags, tmp_path):
    assert self_test(tmp_path, solver(), compiler, "-std=gnu11", *WARNINGS, *fusing(), *flags.split()) == 0


def test_the_self_test_catches_a_compiler_that_takes_liberties(tmp_path):
    files = solver().files
    unguarded = re.sub(r"^#(error|pragma GCC optimize).*", "", files["src/duffing.c"], flags=re.MULTILINE)
    library = dataclasses.replace(solver(), files={**files, "src/duffing.c": unguarded})
    assert self_test(tmp_path, library, "gcc", "-O1", "-funsafe-math-optimizations") > 0


def test_the_self_test_is_cpp_too_and_needs_no_parameters(tmp_path):
    library = with_self_test(stored("published/camel")[0], library_of("published/camel"))
    assert self_test(tmp_path, library, "gcc", *STRICT) == 0
    run(
        tmp_path, require_tool("g++"), *WARNINGS, "-Isrc", "-Iinclude", "-fsyntax-only", "-x", "c++", "main.c"
    )


def test_cmake_turns_a_projects_fast_math_off(tmp_path):
    write(tmp_path / "solver", solver())
    (tmp_path / "main.c").write_text(MAIN.format("duffing"))
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.13)\nproject(app C)\nadd_compile_options(-ffast-math)\n"
        "add_subdirectory(solver)\nadd_executable(app main.c)\ntarget_link_libraries(app duffing_solver)\n"
    )
    run(tmp_path, cmake := require_tool("cmake"), "-S", ".", "-B", "build")
    run(tmp_path, cmake, "--build", "build")
    run(tmp_path, tmp_path / "build" / "app")


def test_platformio_turns_a_projects_fast_math_off_and_takes_a_compiler_from_any_folder(
    tmp_path, monkeypatch
):
    (tools := tmp_path / "my tools (ü) $HOME").mkdir()
    for name in ("arm-none-eabi-gcc", "arm-none-eabi-ar"):
        (tools / name).symlink_to(require_tool(name))
    monkeypatch.setenv("PATH", os.pathsep.join([str(tools), os.environ["PATH"]]))
    board = find_board("nucleo_f446re")
    files = project_files(toy_library(), board, "gcc", ["-ffast-math", "-O0"])
    files |= {f"lib/duffing/{path}": text for path, text in solver().files.items()}
    write_project(tmp_path / "app", {**files, "src/app.c": MAIN.format("duffing")})
    run_pio(tmp_path / "app", board, "Building")
    assert list(tmp_path.glob("app/.pio/build/*/lib*/duffing/duffing.o"))


@pytest.mark.parametrize("compiler", ARM)
def test_a_missing_fpu_flag_is_pointed_out_and_breaks_no_build(compiler):
    def said(*flags):
        source = (FIRMWARE / "solver" / "kkt_base.h").read_text()
        done = attempt(
            require_tool(compiler), *ARM[compiler], *STRICT, *flags, "-fsyntax-only", source=source
        )
        assert done.returncode == 0, done.stderr
        return done.stderr

    for cpu in ("m4", "m7", "m33"):
        assert "-mfpu=fpv4-sp-d16" in said(f"-mcpu=cortex-{cpu}", "-mfloat-abi=soft")
    assert said("-mcpu=cortex-m4", "-mfloat-abi=soft", "-DKKT_NO_FPU") == ""
    assert said("-mcpu=cortex-m4", "-mfloat-abi=softfp", "-mfpu=fpv4-sp-d16") == ""
    assert said("-mcpu=cortex-m3") == said("-mcpu=cortex-m0plus") == ""
