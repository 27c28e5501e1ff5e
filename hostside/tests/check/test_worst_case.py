"""Generated solvers against their bounds, and with budgets that run out."""

import dataclasses
import re

import numpy as np
import pytest
from support import DATA, require_tool
from support.solvers import edited, library_of, stored

from kktgen.check import sampling
from kktgen.check.timing.slow_inputs import WorkCounter, slow_points
from kktgen.check.timing.worst_case import Seen, WorstCase, worst_case
from kktgen.cli.main import main
from kktgen.codegen import generate
from kktgen.deploy import Firmware, build_firmware, find_board
from kktgen.deploy.bound import Bound, NoBoundError, derive_bound
from kktgen.deploy.work import with_work_limit
from kktgen.errors import InputError
from kktgen.problem import parse_problem
from kktgen.results import Status
from kktgen.targets.host import HostTarget

BOARD = find_board("nucleo_f446re")


def solver(name):
    return stored(f"control/{name}")[0], library_of(f"control/{name}")


@pytest.mark.parametrize(
    ("name", "board", "toolchain", "limit", "ratio"),
    [
        ("duffing", "nucleo_f446re", "gcc", None, 10),
        ("duffing", "nucleo_f446re+ram", "zig", None, 10),
        ("keepout", "nucleo_h743zi", "gcc", 48_000, 4),
        ("keepout", "mps2_an505", "zig", 48_000, 4),
        ("keepout", "mps2_an385", "gcc", 48_000, 30),
    ],
)
def test_no_slow_input_exceeds_the_bound(name, board, toolchain, limit, ratio):
    if toolchain == "gcc":
        require_tool("arm-none-eabi-gcc")
    problem, library = solver(name)
    library = (
        with_work_limit(library, limit) if limit else library
    )  # a short search stays far below the default
    firmware = build_firmware(library, find_board(board), toolchain=toolchain)
    worst = worst_case(problem, library, firmware, toolchain, emulated=1)
    assert worst.bound, worst.obstacle
    assert worst.anywhere.instructions <= worst.bound.instructions <= ratio * worst.anywhere.instructions
    assert worst.anywhere.cycles <= worst.bound.cycles and worst.misses(None) == []
    assert bool(worst.bound.cycles_with_waits) == worst.fits_ram == (board == "nucleo_f446re")
    assert worst.stack_seen <= worst.bound.stack_bytes <= 1.25 * worst.stack_seen


@pytest.mark.parametrize("name", ["duffing", "keepout", "motor"])
def test_a_budget_that_runs_out_gives_uncertain_and_overdraws_nothing(name, monkeypatch):
    problem, library = solver(name)
    starved = edited(
        library, r"^#define KKT_WORK .*", '#include <stdlib.h>\n#define KKT_WORK atoi(getenv("WORK"))'
    )
    counter, host = WorkCounter(starved), HostTarget(starved)
    monkeypatch.setenv("WORK", str(10**8))
    slow = slow_points(problem, counter, served=True, rounds=1)[::10]
    plain = np.random.default_rng(0).uniform(*sampling.bounds(problem), (50, len(problem.parameters)))
    points = np.concatenate([slow, plain])
    needed, full = counter.count(points).spent, host.solve_batch(points)

    for work in {*np.geomspace(1, needed.max(), 300).astype(int), *(needed - 1).astype(int).clip(0)}:
        monkeypatch.setenv("WORK", str(work))
        assert counter.count(points).spent.max() <= work
        answers = host.solve_batch(points)
        assert np.isfinite(answers.variables).all()
        sure = answers.status != Status.UNCERTAIN
        assert (sure == (full.status != Status.UNCERTAIN))[needed <= work].all()
        assert (answers.status[sure] == full.status[sure]).all()
        assert (answers.variables[sure] == full.variables[sure]).all()
        assert work > 1 or not sure[needed > 1].any()


@pytest.mark.parametrize("name", ["duffing", "keepout", "motor"])
def test_the_budget_covers_the_slowest_input_of_the_served_range(name):
    problem, library = solver(name)
    counter = WorkCounter(library)
    assert counter.count(slow_points(problem, counter, served=True)).spent.max() < 0.9 * counter.budget


def test_a_work_limit_trades_the_slowest_points_for_a_lower_bound():
    (problem, full), text = solver("keepout"), (DATA / "control" / "keepout.toml").read_text()
    limited = generate(parse_problem("work_limit = 12000\n" + text))
    assert limited.fingerprint != full.fingerprint
    assert derive_bound(limited, BOARD).cycles < derive_bound(full, BOARD).cycles / 5
    slow = slow_points(problem, WorkCounter(full), served=True, rounds=1)
    assert (HostTarget(limited).solve_batch(slow).status == Status.UNCERTAIN).all()
    plain = np.random.default_rng(0).uniform(*sampling.bounds(problem), (2000, 4))
    got, want = (HostTarget(library).solve_batch(plain) for library in (limited, full))
    sure = got.status == Status.OPTIMAL
    assert sure.mean() > 0.99 and (got.variables[sure] == want.variables[sure]).all()


@pytest.mark.parametrize("value", ["0", "1.5", "1e12", '"soon"'])
def test_a_work_limit_is_a_whole_number(value):
    with pytest.raises(InputError, match="work_limit"):
        parse_problem(f'work_limit = {value}\nvariables = ["x"]\nminimize = "x^2"')


def test_build_prints_the_bound_and_fails_one_cycle_under_it(tmp_path, capsys):
    command = ["build", str(DATA / "control" / "keepout.toml"), "--board", "nucleo_h743zi"]
    assert main([*command, "--max-cycles", "1e8"]) == 0
    printed = capsys.readouterr().out.replace(",", "")
    bound, seen, rate = (
        int(re.search(pattern, printed)[1])
        for pattern in (r"bound .* (\d+) cycles", r"worst seen .* (\d+) cycles", r"sample rate +(\d+) Hz")
    )
    assert seen < bound and rate == 400_000_000 // bound
    assert re.search(r"stack +at most \d+ bytes", printed)

    assert main([*command, "--max-cycles", str(bound - 1), "-o", str(tmp_path / "out")]) == 1
    assert f"a solve may take {bound:,} cycles" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_limit_is_met_only_by_a_bound_that_held():
    bound, seen = Bound(100, 200, 64), Seen(50, 90)
    assert WorstCase(BOARD, bound, "", seen, seen, 64).misses(200) == []
    assert "fault in kktgen" in WorstCase(BOARD, bound, "", seen, Seen(101, 150), 64).misses(None)[0]
    assert "fault in kktgen" in WorstCase(BOARD, bound, "", seen, seen, 68).misses(None)[0]
    waiting = WorstCase(BOARD, Bound(100, 200, 64, 400), "", Seen(50, 90, 100), Seen(50, 90, 401), 64)
    assert "fault in kktgen" in waiting.misses(200)[0] and len(waiting.misses(200)) == 1
    assert (
        dict(waiting.rows())["sample rate"]
        == "450,000 Hz by the bound, 1,800,000 Hz by the worst seen in range"
    )
    unbounded = WorstCase(BOARD, None, "a reason", seen, seen, 64)
    assert unbounded.misses(None) == []
    assert unbounded.misses(10**9) == ["--max-cycles needs a bound, and there is none: a reason"]
    assert ("bound", "none: a reason") in unbounded.rows()


@pytest.mark.parametrize(
    ("board", "compiler", "cause", "remedy"),
    [
        (find_board("arduino:teensy/teensy41"), "", "Arduino", "the same core"),
        (dataclasses.replace(BOARD, cpu="cortex-m0", model=None), "gcc 12", "Thumb-2", "Cortex-M3"),
        (dataclasses.replace(BOARD, model=None), "gcc 12", "a loop", "--toolchain zig"),
        (dataclasses.replace(BOARD, model=None), "zig 0.15", "a loop", "--toolchain gcc"),
    ],
)
def test_without_a_bound_the_rows_say_what_to_try(board, compiler, cause, remedy, monkeypatch):
    def refuse(*_, **__):
        raise NoBoundError("a loop")

    monkeypatch.setattr("kktgen.deploy.bound.build_firmware", refuse)
    firmware = Firmware(board, "", "", compiler, None, None, 0, 0, 0, 0)
    (label, none), (_, first), (_, second) = worst_case(None, None, firmware).rows()
    assert label == "bound" and cause in none and remedy in first and "kktgen verify" in second
