"""`kktgen budget`, and the bound of a solver with a warm start."""

import dataclasses
import re

import numpy as np
import pytest
from support import DATA
from support.harness import command
from support.solvers import library_of, stored
from support.toy_solvers import summing_library, toy_library

from kktgen import Status, generate, parse_problem, verify
from kktgen.check.judging.judge import Judge
from kktgen.check.sweep import sought_points
from kktgen.check.timing.losses import loss_rows
from kktgen.check.timing.slow_inputs import WorkCounter, slow_points
from kktgen.deploy import find_board
from kktgen.deploy.bound import derive_bound
from kktgen.deploy.bound.budget import _largest, fit_work_limit
from kktgen.deploy.work import with_work_limit
from kktgen.errors import CheckError
from kktgen.paths import FIRMWARE
from kktgen.targets.host import HostTarget

BOARD = find_board("nucleo_f446re")
LAG = DATA / "released" / "lag.toml"


def paying_library():
    """Only its warm solve has a loop, as long as the first parameter, whose stated limit is 50."""
    library = summing_library()
    marks = "#define KKT_WORK 1000\n" + (FIRMWARE / "solver" / "kkt_work.h").read_text()
    loop = """int work = KKT_BUDGET();
    KKT_FOR(50, int i = 0; i < params[0] && KKT_AFFORD(work, 10); ++i) { *(volatile float *)cost /= 3.0f; }
    return status;"""
    source = marks + library.files["src/toy.c"].replace("return status;", loop)
    return dataclasses.replace(library, files={**library.files, "src/toy.c": source})


def test_the_limit_is_the_largest_that_fits_and_covers_the_warm_solve():
    library = paying_library()
    limit = fit_work_limit(library, BOARD, 1000)
    assert 100 < limit.work < 400 and limit.cycles <= 1000
    assert derive_bound(with_work_limit(library, limit.work), BOARD).cycles == limit.cycles
    assert derive_bound(with_work_limit(library, limit.work + 1), BOARD).cycles > 1000
    with pytest.raises(CheckError, match="no work limit fits 10 cycles"):
        fit_work_limit(library, BOARD, 10)


def test_the_marks_of_a_warm_solve_are_checked_too():
    counter = WorkCounter(paying_library())
    assert counter.count_warm(np.array([[7.0, 0.0], [50.0, 0.0]])).spent.tolist() == [70, 500]
    with pytest.raises(CheckError, match="exceeds its stated limit"):
        counter.count_warm(np.array([[51.0, 0.0]]))


@pytest.mark.parametrize("most", [5, 103, 1234, 40_000, 10**9])
def test_the_search_finds_the_last_limit_of_a_bound_that_levels_off(most):
    def cycles(work):
        return 100 + min(3 * work, 2000 + work, 50_000)

    fitting = [work for work in range(1, 60_001) if cycles(work) <= most]
    assert _largest(cycles, most, 1, 60_000) == max(fitting, default=0)


def test_budget_prints_a_line_with_which_build_passes_and_the_share_that_verify_then_finds(tmp_path, capsys):
    text = (DATA / "control" / "duffing.toml").read_text()
    (path := tmp_path / "duffing.toml").write_text(text)
    status, printed, _ = command(capsys, "budget", path, "--max-cycles", 18_000, "--points", 400)
    assert status == 0
    problem = parse_problem(re.search(r"^work_limit = \d+\n", printed, re.MULTILINE)[0] + text)
    assert derive_bound(generate(problem), BOARD).cycles <= 18_000
    lost = int(re.search(r"of answers: (\d+) of 400 points", printed)[1])
    assert lost == verify(problem, 400, max_uncertain=1).tally.statuses[Status.UNCERTAIN]


@pytest.mark.parametrize(
    ("name", "cycles"),
    [("duffing", 18_000), ("vanderpol", 18_000), ("motor", 36_000), ("keepout", 36_000), ("boost", 90_000)],
)
def test_each_control_problem_fits_its_sample_period_and_loses_few_answers(name, cycles):
    problem, library = stored(f"control/{name}")[0], library_of(f"control/{name}")
    limited = with_work_limit(library, fit_work_limit(library, BOARD, cycles).work)
    count = 1000 if name == "vanderpol" else 10_000  # its reference is slow
    points = np.vstack([points for _, points, _ in sought_points(Judge(problem), count, 0)])
    assert np.mean(HostTarget(limited).solve_batch(points).status == Status.UNCERTAIN) <= 0.005


def test_a_local_minimum_that_the_limit_makes_dearer_is_reported():
    problem = parse_problem(
        'variables = ["a", "b"]\nminimize = "a^2 + b^2"\nparameters = {p = [0, 100], q = [0, 1]}'
    )
    full, short = (
        toy_library(f"vars[0] = vars[1] = 0.0f; *cost = {cost}; return 5;") for cost in ("1.0f", "1.5f")
    )
    assert dict(loss_rows(problem, full, short, 50))["dearer"].startswith("100")
    assert "dearer" not in dict(loss_rows(problem, full, full, 50))


def test_a_board_with_no_bound_has_no_budget(capsys):
    status, _, message = command(
        capsys, "budget", LAG, "--max-cycles", 1000, "--board", "arduino:standin/one"
    )
    assert status == 1 and "a budget needs a bound" in message


def test_the_search_for_slow_inputs_ends_early_on_a_costly_solver_and_keeps_what_can_be_emulated(monkeypatch):
    problem = parse_problem(
        'variables = ["a", "b"]\nminimize = "a^2 + b^2"\nparameters = {p = [0, 100], q = [0, 1]}'
    )
    library = toy_library(
        "int work = KKT_BUDGET();\nfor (int i = 0; i < params[0] && KKT_AFFORD(work, 10000000); ++i) {}\n"
        "vars[0] = *cost = 0.0f; return 0;",
        extra="#define KKT_WORK 1000000000\n" + (FIRMWARE / "solver" / "kkt_work.h").read_text(),
    )
    counter, tried = WorkCounter(library), []
    effort = counter.effort
    monkeypatch.setattr(counter, "effort", lambda points: tried.extend(points) or effort(points))
    found = slow_points(problem, counter, served=True, below=6e8)
    assert len(tried) < 40 and 0 < effort(found).max() <= 6e8 < counter.greatest
