"""Closed loops on the firmware image: they pass when it is right, and fail when it is not."""

import dataclasses
import itertools
import re
import signal

import numpy as np
import pytest
from support import DATA
from support.harness import DUFFING, LAG, Tampered, command, problem_of, table

import kktgen
from kktgen import Status, codegen
from kktgen.paths import EXAMPLES

SIM = "sim:nucleo_f446re"


@pytest.fixture(scope="module")
def duffing():
    return kktgen.load_problem(DUFFING)


@pytest.fixture(scope="module")
def board(duffing):
    with kktgen.open_target(duffing, SIM) as target:
        yield target


def test_the_run_of_the_paper(duffing, board):
    run = kktgen.simulate(duffing, on=board, start=(2.5, 1), steps=200)
    assert run.passed, run
    assert run.answers[0].variables == pytest.approx((0.89437382, 1.15348327, 0.84488328), abs=1e-5)
    assert run.answers[0].cost == pytest.approx(23.14306344, rel=1e-6)
    assert run["u"][1] == pytest.approx(2.03814432, abs=1e-5)
    assert run.final_state == pytest.approx({"x1": 2.45212e-4, "x2": -4.05660e-5}, rel=1e-4)
    assert run["x2"].min() == pytest.approx(-3.67142, abs=1e-5)
    assert run.uncontrolled()["x2"].min() == pytest.approx(-5.05522, abs=1e-5)


@pytest.mark.parametrize("start", [(5, -5), (-4, 3), (4, 0)])
def test_riding_the_limits_stays_optimal(duffing, board, start):
    run = kktgen.simulate(duffing, on=board, start=start, steps=200)
    assert run.passed, run
    assert set(run.answers.status) == {Status.OPTIMAL}
    assert abs(run["x2"][1:]).max() == pytest.approx(5, abs=1e-4)


def test_one_corrupted_constant_fails_the_run(duffing, monkeypatch, capsys):
    """The solver bears the problem's fingerprint, but its damping is 1% larger."""
    other = codegen.generate(kktgen.parse_problem(DUFFING.read_text().replace("zeta = 0.3", "zeta = 0.303")))
    files = {path: text.replace(other.fingerprint, duffing.fingerprint) for path, text in other.files.items()}
    corrupted = dataclasses.replace(other, fingerprint=duffing.fingerprint, files=files)
    monkeypatch.setattr(codegen, "generate", lambda problem, **_: corrupted)
    status, out, _ = command(capsys, "hil", DUFFING, "--on", SIM, "--from", "x1=2.5,x2=1", "--steps", 50)
    assert status == 1
    assert re.search(r"FAIL: \d+ wrong answer", out)


def test_a_missed_cycle_budget_fails_the_run(tmp_path, capsys):
    words = "hil", DUFFING, "--on", SIM, "--from", "x1=5,x2=-5", "--steps", 20
    assert command(capsys, *words, "--csv", tmp_path / "trace.csv")[0] == 0
    rows = table((tmp_path / "trace.csv").read_text())
    assert list(rows[0])[:6] == ["step", "x1", "x2", "u", "status", "cycles"]
    worst = max(int(row["cycles"]) for row in rows)
    assert command(capsys, *words, "--max-cycles", worst)[0] == 0
    status, out, _ = command(capsys, *words, "--max-cycles", worst - 1)
    assert status == 1
    assert f"over the budget of {worst - 1:,} cycles" in out


def test_the_default_budget_is_one_sample_period(duffing, board):
    run = kktgen.simulate(duffing, on=board, start=(2.5, 1), steps=3, sample_time=1e-7)
    assert run.failures == ["3 steps over the budget of 18 cycles"]


def test_a_budget_where_there_are_no_cycles_is_a_warning_but_the_flag_is_refused(capsys):
    lag, keys = problem_of(LAG), {"on": "reference", "max_cycles": 1}
    run = kktgen.simulate(lag, start={"x": 1, "r": 0}, steps=2, **keys)
    for result in (run, kktgen.replay(lag, run, **keys), kktgen.verify(lag, 5, **keys)):
        assert result.passed
        assert "max_cycles was not checked" in repr(result)
    status, _, err = command(capsys, "hil", DUFFING, "--on", "host", "--from", "x1=1,x2=1", "--max-cycles", 9)
    assert status == 2
    assert "reports no cycles" in err


def test_the_boost_converter_tracks_against_a_mismatched_noisy_plant():
    # Raising the duty cycle first lowers the voltage. With the example's light weight on the current,
    # a horizon of two steps never gets past that, and the loop is unstable even in float64.
    text = (EXAMPLES / "boost.toml").read_text().replace("0.1*(next(i)", "2*(next(i)")
    run = kktgen.simulate(problem_of(text), DATA / "boost_steps.toml", on=SIM)
    assert run.passed, run
    for end, reference in ((150, 1.4), (300, 2.0), (450, 1.6)):
        assert run["v"][end - 40 : end] == pytest.approx(reference, rel=0.05)


@pytest.mark.parametrize(("horizon", "target"), [(3, "reference"), (2, "host")])
def test_soft_limits_recover_from_a_state_that_is_infeasible_under_hard_ones(horizon, target):
    text = DUFFING.read_text().replace("horizon = 3", f"horizon = {horizon}")
    assert kktgen.solve(problem_of(text), (5, 5), on="reference").status == Status.INFEASIBLE
    text = text.replace('"-5 <= x1 <= 5"', '{ soft = "-5 <= x1 <= 5", weight = 100 }')
    run = kktgen.simulate(problem_of(text), on=target, start=(5, 5), steps=200)
    assert run.passed, run
    assert set(run.answers.status) == {Status.OPTIMAL}
    assert run["x1"].max() > 5
    assert np.hypot(*run.final_state.values()) < 0.01


def test_a_trace_replays_on_other_targets(duffing, board, tmp_path):
    recorded = kktgen.simulate(duffing, on=board, start=(4, 0), steps=30, noise={"x2": 0.01}, delay=1)
    recorded.write_csv(trace := tmp_path / "trace.csv")
    on_host = kktgen.replay(duffing, trace, on="host")
    assert on_host.passed, on_host
    assert np.array_equal(on_host.answers.variables, recorded.answers.variables)
    assert "bit for bit" in repr(on_host)
    assert "other answers at" in repr(kktgen.replay(duffing, trace, on="reference"))
    skewed = Tampered(duffing, lambda _, answers: {"variables": 1.01 * answers.variables})
    assert not kktgen.replay(duffing, trace, on=skewed).passed


@pytest.mark.parametrize(
    ("error", "exit_status"), [(kktgen.ToolError("unplugged"), 3), (KeyboardInterrupt(), 130)]
)
def test_a_run_that_is_cut_short_keeps_its_trace(tmp_path, monkeypatch, capsys, error, exit_status):
    calls = iter(range(7))

    def fail_later(points, answers):
        if next(calls, None) is None:
            raise error
        return {}

    monkeypatch.setattr("kktgen.api.open_target", lambda *_, **__: Tampered(problem_of(LAG), fail_later))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lag.toml").write_text(LAG)
    status, out, _ = command(capsys, "hil", "lag.toml", "--from", "x=1,r=0", "--csv", "trace.csv")
    assert status == exit_status
    assert "FAIL: stopped after 7 steps" in out
    assert command(capsys, "hil", "lag.toml", "--from", "x=1,r=0", "--csv", "trace.csv")[0] == exit_status
    assert len(table((tmp_path / "trace.csv").read_text())) == 7


@pytest.mark.parametrize("on_sigint", [signal.default_int_handler, signal.SIG_IGN])
def test_sigterm_keeps_the_trace(tmp_path, monkeypatch, capsys, on_sigint):
    calls = itertools.count()

    def terminate_later(points, answers):
        if next(calls) == 3:
            signal.raise_signal(signal.SIGTERM)
        return {}

    monkeypatch.setattr("kktgen.api.open_target", lambda *_, **__: Tampered(problem_of(LAG), terminate_later))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lag.toml").write_text(LAG)
    on_sigterm, before = signal.getsignal(signal.SIGTERM), signal.signal(signal.SIGINT, on_sigint)
    try:
        assert command(capsys, "hil", "lag.toml", "--from", "x=1,r=0", "--csv", "trace.csv")[0] == 143
    finally:
        after = signal.signal(signal.SIGINT, before)
    assert (after, signal.getsignal(signal.SIGTERM)) == (on_sigint, on_sigterm)
    assert len(table((tmp_path / "trace.csv").read_text())) == 3


def test_an_interrupted_report_does_not_cost_the_verdict(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("kktgen.report.page.law_map", lambda _: signal.raise_signal(signal.SIGTERM))
    (path := tmp_path / "lag.toml").write_text(LAG)
    words = "--on", "reference", "--from", "x=1,r=0", "--steps", 3, "--report", tmp_path / "report.html"
    status, out, _ = command(capsys, "hil", path, *words)
    assert status == 143 and "PASS" in out and not (tmp_path / "report.html").exists()


def test_the_demo(tmp_path, capsys):
    status, out, _ = command(capsys, "demo", "-o", tmp_path)
    assert status == 0, out
    assert "87: 72 closed form, 15 with 5 solutions" in out
    assert float(re.search(r"20 moves ahead\n.* ([\d.]+)% of \d+ minima proved global", out)[1]) > 97
    assert (tmp_path / "duffing20" / "library" / "src" / "duffing20.h").is_file()
    for pattern in (
        r"[\d,]+ bytes of flash, [\d,]+ bytes of RAM without the stack",
        r"budget +18,000 cycles",
        "worst error",
        r"worst \(estimated\)",
        "PASS",
    ):
        assert re.search(pattern, out)
    assert len(table((tmp_path / "trace.csv").read_text())) == 200
    assert "Phase portrait" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "library" / "src" / "duffing.h").is_file()
