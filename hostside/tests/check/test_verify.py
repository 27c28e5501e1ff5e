"""The sweep must find faults that hide in small places, and no faulty solver may be handed over."""

import dataclasses
import re
import time

import numpy as np
import pytest
from support.harness import CLAMP, LAG, Tampered, command, problem_of, table
from support.large import claim, judge_of

import kktgen
from kktgen import Status, codegen
from kktgen.check.allowance import Allowance
from kktgen.check.handover import quick_check
from kktgen.check.judging.judge import Judge
from kktgen.check.sweep import Verification, sweep
from kktgen.check.tally import Tally
from kktgen.reference import Reference
from kktgen.targets import TargetInfo


def off_where(where):
    def change(points, answers):
        with np.errstate(invalid="ignore"):
            rows = where(*points.T) & (answers.status == Status.OPTIMAL)
        return {"variables": answers.variables - 0.01 * rows[:, None]}

    return Tampered(problem_of(CLAMP), change)


def with_status(where, status):
    def change(points, answers):
        return {"status": np.where(where(*points.T), status, answers.status)}

    return Tampered(problem_of(CLAMP), change)


def test_a_right_solver_passes_and_its_winners_are_named():
    result = kktgen.verify(problem_of(CLAMP), 1500, on="host")
    assert (result.passed, result.points, result.wrong) == (True, 1500, 0), result
    assert {(), ("v <= 1",), ("v >= q",)} < set(result.tally.winners)
    assert result.worst_error < 1e-6


@pytest.mark.parametrize(
    ("kind", "where"),
    [
        ("corners", lambda p, q: (p == 3) & (q == -2)),
        ("zeros", lambda p, q: (abs(p) < 1e-25) & (p != 0)),
        ("switches", lambda p, q: (abs(p - 1) < 1e-5) & (q < 0.9)),
        ("sample", lambda p, q: np.hypot(p - 2.2, q + 0.7) < 0.15),
    ],
)
def test_each_kind_of_point_finds_its_fault(kind, where):
    result = kktgen.verify(problem_of(CLAMP), 2000, on=off_where(where))
    assert not result.passed
    assert kind in {failure.kind for failure in result.wrong_points}


def test_a_solver_that_vouches_for_nan_fails():
    result = kktgen.verify(problem_of(CLAMP), 500, on=with_status(lambda p, q: np.isnan(p), Status.OPTIMAL))
    assert [failure.reason for failure in result.wrong_points] == ["status optimal, expected bad_input"]


def test_the_share_of_uncertain_answers_is_bounded():
    target = with_status(lambda p, q: p > 2.5, Status.UNCERTAIN)
    assert "uncertain answers" in repr(kktgen.verify(problem_of(CLAMP), 300, on=target)).splitlines()[-1]
    assert kktgen.verify(problem_of(CLAMP), 300, on=target, max_uncertain=0.5).passed


def test_the_quick_check_warns_of_some_doubt_and_refuses_much(caplog):
    judge = Judge(problem_of(CLAMP))
    quick_check(judge, with_status(lambda p, q: p > 2.5, Status.UNCERTAIN))
    assert "the solver answers `uncertain` at" in caplog.text
    with pytest.raises(kktgen.CheckError, match="does not hold"):
        quick_check(judge, with_status(lambda p, q: p > -2.5, Status.UNCERTAIN))


def test_the_quick_check_warns_of_a_problem_that_is_never_feasible(caplog):
    problem = problem_of(CLAMP.replace("v >= q", "v >= 2"))
    result = quick_check(Judge(problem), kktgen.open_target(problem, "reference"))
    assert "infeasible at every checked point" in caplog.text
    assert "hold v to at least 2 and at most 1" in caplog.text
    assert "no answer was `optimal`" in repr(result)


@pytest.mark.parametrize("count", [1, 7, 130])
def test_a_sweep_has_the_size_asked_for_and_repeats(count):
    def points(seed):
        target = with_status(lambda p, q: True, Status.UNCERTAIN)
        return kktgen.verify(problem_of(CLAMP), count, on=target, seed=seed).failures_csv()

    assert len(table(points(0))) == count
    assert points(0) == points(0) != points(1)


@pytest.fixture
def faulty_generator(tmp_path, monkeypatch):
    """clamp.toml in the current folder, and a generator that gives it the solver of another cost."""
    library = codegen.generate(problem_of(CLAMP.replace("(v - p)", "(v - 1.001*p)")))
    library = dataclasses.replace(library, fingerprint=problem_of(CLAMP).fingerprint)
    monkeypatch.setattr(codegen, "generate", lambda problem, **_: library)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "clamp.toml").write_text(CLAMP)


def test_failing_points_are_saved_for_solve(faulty_generator, tmp_path, capsys):
    status, out, _ = command(capsys, "verify", "clamp.toml", "--points", 300)
    assert status == 1
    assert "FAIL" in out
    saved = table((tmp_path / "clamp-failures.csv").read_text())
    status, out, _ = command(capsys, "solve", "clamp.toml", "--points", "clamp-failures.csv")
    assert status == 0
    assert [(row["p"], row["q"]) for row in table(out)] == [(row["p"], row["q"]) for row in saved] != []


@pytest.mark.parametrize("name", ["generate", "build"])
def test_a_faulty_solver_is_not_handed_over(faulty_generator, tmp_path, capsys, name):
    status, _, err = command(capsys, name, "clamp.toml", "-o", "solver")
    assert status == 1
    assert "does not hold" in err
    assert not (tmp_path / "solver").exists()


def test_a_mostly_infeasible_range_is_warned_of_with_its_likely_cure(caplog):
    problem = problem_of(LAG.replace("[constants]", 'terminal_constraints = ["x == 0"]\n[constants]'))
    result = quick_check(Judge(problem), kktgen.open_target(problem, "reference"))
    for text in (caplog.text, repr(result)):
        assert re.search("about 9.% of the range is infeasible.*horizon may be too short", text)
    assert "infeasible" not in "".join(kktgen.verify(problem_of(CLAMP), 50, on="reference").warnings)


def test_an_allowance_is_counted_so_that_a_short_sweep_repeats():
    def kinds():
        judge = Judge(problem_of(CLAMP))
        before = judge.spent
        result = sweep(judge, with_status(lambda p, q: False, 0), 50_000, allowance=Allowance(judge, 0.1))
        assert result.passed
        assert judge.spent - before < 0.15
        return {kind: verdicts.total() for kind, verdicts in result.kinds.items()}

    assert kinds() == kinds()
    assert set(kinds()) >= {"corners", "zeros", "refused", "sample"}


def test_the_time_budget_covers_the_check(tmp_path, monkeypatch):
    problem, clock, solve = problem_of(CLAMP), [0.0], Reference.solve_batch
    library = codegen.generate(problem)

    def slowly(self, points, gated=True):
        clock[0] += len(points)
        return solve(self, points, gated)

    monkeypatch.setattr(codegen, "generate", lambda problem, **_: library)
    monkeypatch.setattr(Reference, "solve_batch", slowly)
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    kktgen.generate(problem, time_budget=1000)
    assert 300 < clock[0] <= 1050
    with pytest.raises(kktgen.LimitError, match="ran out before the solver was checked"):
        kktgen.generate(problem, tmp_path / "out", time_budget=10)
    assert not (tmp_path / "out").exists()


def test_a_pass_names_the_uncertain_answers_that_it_does_not_count():
    judge = judge_of(
        'variables = ["a"]\nminimize = "exp(a)"\nsubject_to = ["a^2 <= p"]\nparameters.p = [-1, 3]'
    )
    result, points = Verification(Tally(judge, TargetInfo("claimed"))), np.array([[1.0], [-0.5]])
    result.add("sample", judge.judge(points, claim(judge, points, [Status.OPTIMAL, Status.UNCERTAIN], [-1])))
    assert result.passed and "but the status is `uncertain` at 1 point with no known" in repr(result)
