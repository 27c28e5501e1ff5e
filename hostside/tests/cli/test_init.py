"""`kktgen init`, and the examples that it starts from."""

from pathlib import Path

import pytest
from support import DATA

import kktgen
from kktgen.cli.main import main
from kktgen.paths import EXAMPLES
from kktgen.problem import load_problem


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


LONG = [DATA / "long" / f"{name}.toml" for name in ("cartpole", "duffing20", "pmsm", "swingup", "unicycle")]


@pytest.mark.parametrize(
    "sample", [*sorted((DATA / "control").glob("*.toml")), *LONG], ids=lambda path: path.stem
)
def test_each_control_problem_is_an_example(sample):
    assert main(["init", sample.stem]) == 0
    written, expected = load_problem(sample.name), load_problem(sample)
    assert (written.name, written.fingerprint) == (expected.name, expected.fingerprint)


@pytest.mark.parametrize(
    ("words", "file", "name", "example"),
    [
        ([], "duffing.toml", "duffing", "duffing"),
        (["motor.toml"], "motor.toml", "motor", "motor"),
        (["new/my-arm.toml", "--example", "Pendulum"], "new/my-arm.toml", "my_arm", "pendulum"),
        ([".", "--example", "boost"], "boost.toml", "boost", "boost"),
    ],
)
def test_the_file_names_the_problem(words, file, name, example):
    assert main(["init", *words]) == 0
    problem = load_problem(file)
    assert (problem.name, problem.fingerprint) == (
        name,
        load_problem(EXAMPLES / f"{example}.toml").fingerprint,
    )


def test_a_file_is_never_replaced(capsys):
    assert main(["init", "mine.toml"]) == 0
    before = Path("mine.toml").read_text()
    assert main(["init", "mine.toml", "--example", "boost"]) == 2
    assert "in the way" in capsys.readouterr().err and Path("mine.toml").read_text() == before


def test_a_typo_and_the_list_write_nothing(capsys):
    assert main(["init", "dufing"]) == 2
    assert main(["init", "--list"]) == 0
    printed = capsys.readouterr()
    assert "did you mean 'duffing'?" in printed.err and "keepout    One planning step" in printed.out
    assert not list(Path().iterdir())


def test_the_pendulum_example_balances_the_true_pendulum():
    run = kktgen.simulate(load_problem(EXAMPLES / "pendulum.toml"), on="reference", start=(0.8, 0), steps=100)
    assert run.passed, run
    assert run["torque"].min() == pytest.approx(-2)
    assert max(map(abs, run.final_state.values())) < 1e-3
