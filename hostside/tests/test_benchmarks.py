"""The benchmark's scoring, its fairness to the peer, and the regression check."""

import json
from dataclasses import replace

import numpy as np
import pytest
from benchmarks import emulation, regression
from benchmarks.cases import NAMES, load_case, score
from benchmarks.loops import closed_loops
from benchmarks.markdown import table, write_tables
from benchmarks.scaling import FAMILIES
from support import require_tool
from support.toy_solvers import toy_library

from kktgen import Solutions, Status, parse_problem
from kktgen.codegen import generate
from kktgen.deploy import build_firmware, find_board
from kktgen.deploy.portable.image import symbols


def expected_answers(case):
    status = np.where(case.feasible, Status.OPTIMAL, Status.INFEASIBLE)
    return Solutions(status, case.cost.copy(), np.nan_to_num(case.optimizer))


@pytest.mark.parametrize("name", NAMES)
def test_the_expected_optima_score_clean(name):
    case = load_case(name)
    marks = score(case, expected_answers(case))
    assert (marks.failed, marks.missed, marks.errors.max()) == (0, 0, 0)


def test_each_kind_of_bad_answer_is_counted_as_what_it_is():
    case = load_case("keepout")  # its first point has the obstacle at (-1.5, -1.5), and the goal beyond it
    answers = expected_answers(case)
    answers.variables[0] = [-1.5, -0.5]  # round the other side
    answers.variables[1] = case.points[1, 2:]  # in the obstacle
    answers.variables[2] = np.nan
    answers.status[3] = Status.UNCERTAIN
    answers.variables[np.flatnonzero(case.unique)[-1], 0] += 3e-4
    marks = score(case, answers)
    assert (marks.missed, marks.failed) == (1, 3)
    assert 1e-4 < marks.errors.max() < 4e-4


def test_a_solve_that_is_stopped_fails_alone_and_results_are_cached_by_content(monkeypatch):
    require_tool("arm-none-eabi-gcc")
    monkeypatch.setattr(emulation, "LIMIT", 400_000)
    library = toy_library(
        "for (volatile int k = 0; k < params[1]; ++k) {} *cost = vars[0] = params[0]; return 0;"
    )
    points = np.array([[1, 1], [2, 1e9], [3, 1]])
    answers = emulation.measure(library, points, keep=True).answers
    assert answers.status.tolist() == [Status.OPTIMAL, Status.UNCERTAIN, Status.OPTIMAL]
    assert (answers.timing["instructions"][1], answers.cost[2]) == (400_000, 3)
    monkeypatch.setattr(emulation, "_emulate", lambda *_: pytest.fail("emulated"))
    assert emulation.measure(library, points, keep=True).answers.cost[2] == 3
    with pytest.raises(pytest.fail.Exception):
        emulation.measure(library, points + 1, keep=True)


def test_the_peer_gets_bounds_as_bounds_and_runs_in_float_alone():
    pytest.importorskip("casadi", reason="the extra `bench` is not installed")
    require_tool("arm-none-eabi-gcc")
    from benchmarks.nlp import Nlp
    from benchmarks.peer import TUNED, peer_library, peer_points

    boost = Nlp(load_case("boost"), scaled=False)
    assert (boost.lbx.tolist(), boost.ubx.tolist()) == ([0, 0], [0.9, 0.9])
    assert sorted(boost.ubg - boost.lbg) == [0.6, 0.6, np.inf, np.inf]

    case = load_case("vanderpol")
    case = replace(case, **{name: rows[::10] for name, rows in vars(case).items() if name != "problem"})
    nlp = Nlp(case, scaled=True)
    library = peer_library(nlp, TUNED)
    cold, warm = (emulation.measure(library, peer_points(nlp, warm)).answers for warm in (False, True))
    assert max(score(case, answers).errors.max() for answers in (cold, warm)) < 1e-3
    assert warm.timing["instructions"].sum() < cold.timing["instructions"].sum()
    image = build_firmware(library, find_board(emulation.BOARD), toolchain=emulation.TOOLCHAIN).elf
    assert [name for name in symbols(image) if name.startswith(("__aeabi_d", "__aeabi_f2d"))] == []


def test_the_check_fails_on_a_rise_until_the_baseline_is_updated(tmp_path, monkeypatch, capsys):
    now = {"max_instructions": 1000, "missed_or_failed": 0}
    monkeypatch.setattr(regression, "figures", lambda _: dict(now))
    monkeypatch.setattr(regression, "compiler", lambda: "gcc 12")
    path = tmp_path / "baseline.json"
    assert [regression.check(["a"], update, path) for update in (False, True, False)] == [1, 0, 0]
    for count, status in ((500, 0), (1020, 0), (1021, 1)):
        now["max_instructions"] = count
        assert regression.check(["a"], False, path) == status
    assert "a: max_instructions rose from 1,000 to 1,021" in capsys.readouterr().out
    now.update(max_instructions=1000, missed_or_failed=1)
    assert [regression.check(["a"], update, path) for update in (False, True, False)] == [1, 0, 0]
    regression.check(["b"], True, path)
    assert [*json.loads(path.read_text())["problems"]] == ["a", "b"]


def test_closed_loops_follow_the_model_and_warm_solves_keep_their_history():
    require_tool("arm-none-eabi-gcc")
    case = load_case("cartpole")
    loops = closed_loops(case)
    start = np.flatnonzero((case.points == loops.points[0]).all(axis=1))[0]
    (_, v, a, _), force = loops.points[0], case.optimizer[start, 0]
    assert loops.points[1, 1] == pytest.approx(v + 0.04 * (force - 0.98 * a), rel=1e-4)
    assert loops.counted.sum() > 100
    assert not loops.counted[loops.fresh].any()
    library, hard = generate(case.problem), np.tile([0.3, 0, 0.2, 0], (3, 1))
    counts = emulation.measure(library, hard, np.array([True, False, True])).answers.timing["instructions"]
    assert counts[0] == counts[2] != counts[1]


def test_each_family_grows_in_what_it_is_named_for():
    sizes = {name: parse_problem(make(4)) for name, (make, _) in FAMILIES.items()}
    assert sizes["horizon"].control.horizon == sizes["linear-horizon"].control.horizon == 4
    assert len(sizes["constraints"].constraints) == len(sizes["parameters"].parameters) == 4


def test_a_table_replaces_only_its_own_place(tmp_path):
    (page := tmp_path / "page.md").write_text(
        "<!-- a -->\nold\n<!-- end -->\n<!-- b -->\nkept\n<!-- end -->\n"
    )
    write_tables(page, {"a": table(["x", "y"], [["n", 1234]])})
    new = "| x | y |\n| --- | --: |\n| n | 1,234 |"
    assert page.read_text() == f"<!-- a -->\n\n{new}\n\n<!-- end -->\n<!-- b -->\nkept\n<!-- end -->\n"
