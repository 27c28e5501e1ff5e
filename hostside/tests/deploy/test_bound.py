"""The analysis on small programs whose longest path is known, with both compilers."""

import dataclasses
import functools

import numpy as np
import pytest
from support import require_tool
from support.toy_solvers import toy_library

from kktgen.check.timing.slow_inputs import WorkCounter
from kktgen.deploy import build_firmware, find_board
from kktgen.deploy.bound import NoBoundError, bound_of, images
from kktgen.deploy.bound.stack import all_frames
from kktgen.errors import CheckError
from kktgen.paths import FIRMWARE
from kktgen.targets.emulator.sim import SimTarget

BOARD = find_board("nucleo_f446re")
SIZES = "#define KKT_WORK 1000\n#define KKT_DEGREE 1\n#define KKT_ROUTE_POLYNOMIALS 1\n"
MARKS = SIZES + (FIRMWARE / "solver" / "kkt_work.h").read_text()

# Each takes a count that the compiler cannot know. `sink` keeps their work from being dropped.
PROGRAMS = {
    "nested": """
        KKT_FOR(7, int i = 0; i < n && i < 7; ++i) {
            KKT_FOR(5, int k = 0; k < n && k < 5; ++k) { sink = sink / 3.0f; }
        }""",
    "unrolled": "KKT_UNROLLED_FOR(19, int i = 0; i < n && i < 19; ++i) { sink = sink * sink; }",
    "inlined": "repeat(n); sink = 2.0f; repeat(n + 1);",
    "called": "KKT_FOR(4, int i = 0; i < n && i < 4; ++i) { deep(n); }",
    "tail": "sink = 1.0f; deep(n);",
    "budgeted": """
        int work = KKT_BUDGET();
        for (int i = 0; i < n && KKT_AFFORD(work, 10); ++i) { sink = sink * sink; }""",
    "table": "switch (n) {"
    + "".join(
        f"case {200 - k}: {f'sink = sink * {k + 2}.5f;' * (30 if k == 0 else k)} break;" for k in range(9)
    )
    + "}",
    "endless": "for (int i = 0; i < n; ++i) { sink = sink * sink; }",
    "endless_inside": """
        KKT_FOR(3, int i = 0; i < n && i < 3; ++i) {
            while (sink > 1.0f) { sink = sink / 2.0f; }
        }""",
    "unpaid": """
        int work = KKT_BUDGET();
        for (int i = 0; i < n; ++i) { if (KKT_AFFORD(work, 10)) { sink = 1.0f; } sink = 2.0f; }""",
    "recursive": "if (n > 0) { recursive_solve(n - 1); sink = 1.0f; recursive_solve(n - 2); sink = 2.0f; }",
    "computed": "hook(n); sink = 1.0f;",
    "growing": "volatile float room[n + 1]; room[n] = sink; sink = room[n];",
}
HELPERS = """
static volatile float sink;
static inline __attribute__((always_inline)) void repeat(int n) {
    KKT_FOR(6, int i = 0; i < n && i < 6; ++i) { sink = sink + 1.0f; }
}
__attribute__((noinline)) void deep(int n) {
    volatile float room[100];
    room[0] = room[n & 63] = sink;
    repeat(n);
    sink = room[0];
}
void (*volatile hook)(int) = deep;
"""
LIBRARY = toy_library(
    "".join(f"if (params[0] == {k}.0f) {name}_solve((int)params[1]);\n" for k, name in enumerate(PROGRAMS))
    + "vars[0] = vars[1] = *cost = 0.0f; return 0;",
    extra=MARKS
    + HELPERS
    + "".join(
        f"__attribute__((noinline)) void {name}_solve(int n) {{{body}}}\n" for name, body in PROGRAMS.items()
    ),
)


@pytest.fixture(params=["gcc", "zig"])
def toolchain(request):
    if request.param == "gcc":
        require_tool("arm-none-eabi-gcc")
    return request.param


@functools.cache
def built(toolchain):
    return images(LIBRARY, BOARD, toolchain=toolchain)


@pytest.mark.parametrize("name", ["nested", "unrolled", "inlined", "called", "tail", "budgeted", "table"])
def test_the_bound_is_just_above_the_longest_path(toolchain, name):
    bound = bound_of(*built(toolchain), f"{name}_solve", wait_states=5)
    firmware = build_firmware(LIBRARY, BOARD, toolchain=toolchain)
    with SimTarget(dataclasses.replace(LIBRARY, prefix=name), firmware) as target:
        counts = []
        for n in (-1, 0, 1, 3, 6, 150, 197, 200):
            target.link.solve(np.array([list(PROGRAMS).index(name), n], dtype="<f4").tobytes())
            counts.append(target.machine.last_call)
    instructions, cycles, _ = np.max(counts, axis=0)
    assert cycles < max(count.cycles + count.waits for count in counts) <= bound.cycles_with_waits
    assert instructions <= bound.instructions <= 1.25 * instructions
    assert cycles <= bound.cycles <= 2 * cycles
    if name in ("called", "tail"):
        assert 400 <= bound.stack_bytes <= 440
        assert bound.stack_bytes <= all_frames(built(toolchain)[0]) <= 2000


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("endless", "nothing limits the loop at endless_solve"),
        ("endless_inside", "nothing limits the loop at endless_inside_solve"),
        ("unpaid", "nothing limits the loop at unpaid_solve"),
        ("recursive", "recursive_solve may call itself"),
        ("computed", "computed_solve.* goes to a computed address"),
        ("growing", "the stack is not fixed at growing_solve"),
        ("absent", "no function absent_solve"),
    ],
)
def test_what_cannot_be_limited_is_refused(toolchain, name, reason):
    with pytest.raises(NoBoundError, match=reason):
        bound_of(*built(toolchain), f"{name}_solve")


def test_an_image_that_differs_from_its_twin_is_refused():
    require_tool("arm-none-eabi-gcc")
    with pytest.raises(NoBoundError, match="the marks changed the code at nested_solve"):
        bound_of(built("gcc")[0], built("zig")[1], "nested_solve")


def test_an_arduino_board_has_no_bound():
    with pytest.raises(NoBoundError, match="Arduino"):
        images(LIBRARY, find_board("arduino:teensy/teensy41"))


def test_a_limit_that_the_source_does_not_keep_is_caught_on_the_host():
    body = "KKT_FOR(3, int i = 0; i < (int)params[0]; ++i) { *cost = vars[0] = 0.0f; }\nreturn 0;"
    library = toy_library(body, extra=MARKS)
    line = 1 + library.files["src/toy.c"].split("KKT_FOR(3")[0].count("\n")
    counter = WorkCounter(library)
    assert counter.count(np.array([[2.0, 0.0], [3.0, 0.0]])).passes.tolist() == [2, 3]
    with pytest.raises(CheckError, match=rf"the loop at src/toy.c:{line} exceeds .* at \[4.0, 0.0\]"):
        counter.count(np.array([[3.0, 0.0], [4.0, 0.0]]))
