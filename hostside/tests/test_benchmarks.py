"""The benchmark's scoring, its fairness to the peer, and the regression check."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest
from benchmarks import emulation, regression
from benchmarks.cases import NAMES, load_case, score
from benchmarks.loops import loop_case
from benchmarks.markdown import table, write_tables
from benchmarks.peers.condensed import condensed, is_quadratic
from benchmarks.peers.fitting import fitted
from benchmarks.peers.nlp import Nlp
from benchmarks.peers.sqp import TUNED, sqp_library
from benchmarks.scaling import FAMILIES
from support import require_tool
from support.toy_solvers import toy_library

from kktgen import Solutions, Status, parse_problem
from kktgen.codegen import generate
from kktgen.deploy import build_firmware, find_board
from kktgen.deploy.portable.image import symbols
from kktgen.targets.host import HostTarget


def some_of(name, rows):
    case = load_case(name)
    return replace(
        case, **{key: all_[rows] for key, all_ in vars(case).items() if isinstance(all_, np.ndarray)}
    )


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
    measure = functools.partial(emulation.measure, limit=400_000, keep=True)
    library = toy_library(
        "for (volatile int k = 0; k < params[1]; ++k) {} *cost = vars[0] = params[0]; return 0;"
    )
    points = np.array([[1, 1], [2, 1e9], [3, 1]])
    answers = measure(library, points).answers
    assert answers.status.tolist() == [Status.OPTIMAL, Status.UNCERTAIN, Status.OPTIMAL]
    assert (answers.timing["instructions"][1], answers.cost[2]) == (400_000, 3)
    monkeypatch.setattr(emulation, "_emulate", lambda *_: pytest.fail("emulated"))
    assert measure(library, points).answers.cost[2] == 3
    with pytest.raises(pytest.fail.Exception):
        measure(library, points + 1)


def test_the_peer_gets_bounds_as_bounds_and_runs_in_float_alone():
    require_tool("arm-none-eabi-gcc")
    boost = Nlp(load_case("boost"), scaled=False)
    assert (boost.lbx.tolist(), boost.ubx.tolist()) == ([0, 0], [0.9, 0.9])
    assert sorted(boost.ubg - boost.lbg) == [0.6, 0.6, np.inf, np.inf]

    case = some_of("vanderpol", slice(None, None, 10))
    nlp = Nlp(case, scaled=True)
    library = sqp_library(nlp, TUNED)
    starts = nlp.cold_starts, nlp.warm_starts(case)
    cold, warm = (emulation.measure(library, np.hstack([case.points, each])).answers for each in starts)
    assert max(score(case, answers).errors.max() for answers in (cold, warm)) < 1e-3
    assert warm.timing["instructions"].sum() < cold.timing["instructions"].sum()
    image = build_firmware(library, find_board(emulation.BOARD), toolchain=emulation.TOOLCHAIN).elf
    assert [name for name in symbols(image) if name.startswith(("__aeabi_d", "__aeabi_f2d"))] == []


def test_a_qp_peer_is_given_the_same_problem_and_keeps_its_warm_start():
    pytest.importorskip("osqp", reason="the extra `bench` is not installed")
    from benchmarks.peers.splitting import OsqpSetting, osqp_library

    case = load_case("cartpole")
    assert not is_quadratic(Nlp(load_case("vanderpol"), scaled=False))
    with HostTarget(osqp_library(condensed(Nlp(case, False)), OsqpSetting(1e-4, rho=10.0))) as host:
        answers = host.solve_batch(case.points)
        hardest = case.points[answers.cost.argmax()]
        iterations = [host.solve_warm(hardest, fresh=fresh).cost for fresh in (True, False, True)]
    marks = score(case, answers)
    assert (marks.failed, marks.missed) == (0, 0)
    assert iterations[0] == iterations[2] > 10 * iterations[1]


def test_the_gauss_newton_hessian_is_the_exact_one_for_a_linear_model():
    nlp = Nlp(load_case("cartpole"), scaled=False)
    inverse = condensed(nlp).inverse
    hessian = nlp.gauss_newton_hessian()(0, 0, 1, 0).full()
    np.testing.assert_allclose(inverse.T @ hessian @ inverse, np.eye(20), atol=1e-9)


def test_a_fit_takes_what_is_better_and_then_what_is_no_worse():
    def rank(setting):
        return (int(not setting.scaled) + ((setting.iterations or 50) < 6),)

    best = fitted(TUNED, rank, {"pivot": (1e-6,), "scaled": (True,)}, {"iterations": (12, 6, 4, 8)})
    assert best == replace(TUNED, scaled=True, iterations=6)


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
    loops = loop_case(case)
    start = np.flatnonzero((case.points == loops.points[0]).all(axis=1))[0]
    (_, v, a, _), force = loops.points[0], case.optimizer[start, 0]
    assert loops.points[1, 1] == pytest.approx(v + 0.04 * (force - 0.98 * a), rel=1e-4)
    assert loops.feasible.sum() > 100
    assert not loops.feasible[loops.fresh].any()
    library, hard = generate(case.problem), np.tile([0.3, 0, 0.2, 0], (3, 1))
    counts = emulation.measure(library, hard, np.array([True, False, True])).answers.timing["instructions"]
    assert counts[0] == counts[2] != counts[1]


def test_each_family_grows_in_what_it_is_named_for():
    sizes = {name: parse_problem(make(4)) for name, (make, _) in FAMILIES.items()}
    assert sizes["horizon"].control.horizon == sizes["linear-horizon"].control.horizon == 4
    carts = parse_problem(FAMILIES["states"][0](12))
    assert (len(carts.parameters), len(carts.control.inputs), carts.control.horizon) == (12, 4, 50)
    assert len(sizes["constraints"].constraints) == len(sizes["parameters"].parameters) == 4


def test_a_table_replaces_only_its_own_place(tmp_path):
    (page := tmp_path / "page.md").write_text(
        "<!-- a -->\nold\n<!-- end -->\n<!-- b -->\nkept\n<!-- end -->\n"
    )
    write_tables(page, {"a": table(["x", "y"], [["n", 1234]])})
    new = "| x | y |\n| --- | --: |\n| n | 1,234 |"
    assert page.read_text() == f"<!-- a -->\n\n{new}\n\n<!-- end -->\n<!-- b -->\nkept\n<!-- end -->\n"
