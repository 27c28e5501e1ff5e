"""The model of the STM32F4's flash and its caches, on loops whose misses can be counted by hand."""

import functools

import pytest
from support import require_tool
from support.toy_solvers import toy_library

from kktgen.deploy import build_firmware, find_board
from kktgen.errors import InputError
from kktgen.targets.base import WITH_WAITS
from kktgen.targets.emulator.sim import SimTarget

# Each takes `n` turns. The tables are read within IT blocks, which Unicorn's hook on reads upsets.
LOOPS = {
    "tight": "adds r2, #1",
    "fast_lines": ".rept 40; add.w r2, r2, #1; .endr",
    "slow_lines": ".rept 80; adds r2, #1; .endr",
    "jumps_40": ".rept 40; b 2f; .p2align 5; 2:; .endr",
    "jumps_70": ".rept 70; b 2f; .p2align 5; 2:; .endr",
    **{
        f"table_{lines}": "".join(f"cmp r2, r2; it eq; ldreq r2, [%1, #{16 * k}];" for k in range(lines))
        for lines in (8, 9)
    },
}


def turns(code):
    lines = f".syntax unified; b 1f; .p2align 5; 1:; {code}; subs %0, #1; bne.w 1b".replace(";", "\\n")
    return f'__asm__ volatile("{lines}" : "+l"(n) : "l"(table) : "r2", "cc");\n'


# GCC takes an `asm` to be short, so each has a function to itself, with no constant beyond it.
LIBRARY = toy_library(
    "".join(f"if (params[0] == {k}) {name}((unsigned)params[1], table);\n" for k, name in enumerate(LOOPS))
    + "vars[0] = vars[1] = *cost = table[(int)params[0]]; return 0;",
    extra="static const float table[64] __attribute__((aligned(16))) = {1, 2, 3};\n"
    + "".join(
        f"__attribute__((noipa)) void {name}(unsigned n, const float *table) {{ {turns(code)} }}\n"
        for name, code in LOOPS.items()
    ),
)


@functools.cache
def target(board):
    require_tool("arm-none-eabi-gcc")
    return SimTarget(LIBRARY, build_firmware(LIBRARY, find_board(board), toolchain="gcc"))


def waits_in_a_turn(board, loop):
    few, more = (target(board).solve([list(LOOPS).index(loop), count]).timing for count in (10, 110))
    return (more[WITH_WAITS] - more["cycles"] - few[WITH_WAITS] + few["cycles"]) / 100


@pytest.mark.parametrize(
    ("loop", "least", "most"),
    [
        ("tight", 0, 0),
        ("fast_lines", 10 * 2, 10 * 2),  # a line runs in four cycles, and the next comes in six
        ("slow_lines", 0, 0),
        ("jumps_40", 0, 0),  # the cache holds 64 lines
        ("jumps_70", 70 * 5, 71 * 5),
        ("table_8", 0, 0),  # and 8 of data
        ("table_9", 9 * 5, 9 * 5),
    ],
)
def test_five_wait_states_are_paid_where_the_caches_and_the_prefetch_miss(loop, least, most):
    assert least <= waits_in_a_turn("nucleo_f446re", loop) <= most


def test_a_solver_in_ram_never_waits_and_answers_alike():
    flash, ram = (target(board) for board in ("nucleo_f446re", "nucleo_f446re+ram"))
    slow, fast = (each.solve([2, 5]) for each in (flash, ram))
    assert fast.variables == slow.variables == (3, 3)
    assert fast.timing[WITH_WAITS] == fast.timing["cycles"] < slow.timing[WITH_WAITS]
    assert ram.info.ram_bytes - flash.info.ram_bytes == ram.firmware.solver_ram_bytes > 4000
    with pytest.raises(InputError, match=r"leave \+ram out"):
        find_board("nucleo_h743zi+ram")
