"""Closed loops and replays with a solver that starts from its last answer."""

import numpy as np
import pytest
from support import DATA
from support.harness import command, table
from support.solvers import stored

import kktgen

START = {"p": 0.3, "v": 0, "a": 0.2, "w": 0}


@pytest.fixture(scope="module")
def cartpole():
    return stored("long/cartpole")[0]


def test_a_warm_run_starts_afresh_and_replays_bit_for_bit(cartpole, tmp_path):
    with kktgen.open_target(cartpole, "host") as host:
        first, second = (kktgen.simulate(cartpole, on=host, start=START, steps=12) for _ in range(2))
        first.write_csv(trace := tmp_path / "trace.csv")
        replayed = kktgen.replay(cartpole, trace, on=host)
    assert first.passed, first
    assert np.array_equal(first.answers.variables, second.answers.variables)
    assert replayed.passed
    assert "the same answers at every step, bit for bit" in repr(replayed)
    assert "Where the proof holds" in first.html()


def test_cold_solves_take_longer_than_warm_ones(tmp_path, capsys):
    def instructions(*words):
        start = ",".join(f"{name}={value}" for name, value in START.items())
        words = "--from", start, "--steps", 6, "--csv", tmp_path / "trace.csv", *words
        status, out, _ = command(capsys, "hil", DATA / "long" / "cartpole.toml", *words)
        assert status == 0, out
        assert "with waits" in out
        return [int(row["instructions"]) for row in table((tmp_path / "trace.csv").read_text())]

    warm, cold = instructions(), instructions("--cold")
    assert sum(warm[1:]) < sum(cold[1:])
