"""The Python API, and the commands that are thin layers over it."""

import re
import subprocess
import sys

import numpy as np
import pytest
from support.harness import CLAMP, LAG, command, problem_of, table

import kktgen
from kktgen import Status, codegen
from kktgen.cli.main import COMMANDS


def test_every_public_name_resolves_and_no_other():
    assert all(getattr(kktgen, name).__name__ == name for name in kktgen.__all__)
    assert not hasattr(kktgen, "slove")


def test_help_imports_nothing_heavy():
    script = f"""
import contextlib, sys
from kktgen.cli.main import main
for words in [[], *([name] for name in {list(COMMANDS)})]:
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
sys.exit(sorted({{"numpy", "sympy", "flint", "unicorn", "platformio"}} & set(sys.modules)) or None)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("point", [(0.5, -2), np.array([0.5, -2]), {"q": -2, "p": 0.5}])
def test_a_point_by_name_or_in_order(point):
    answer = kktgen.solve(problem_of(CLAMP), point, on="reference")
    assert (answer.status, answer.variables) == (Status.OPTIMAL, (0.5,))


@pytest.mark.parametrize("points", [[[-3, -2], [0.5, -2], [3, -2]], {"q": -2, "p": [-3, 0.5, 3]}])
def test_a_batch_by_rows_or_by_columns(points):
    assert kktgen.solve_batch(problem_of(CLAMP), points).variables.tolist() == [[-1], [0.5], [1]]


def test_a_target_gives_no_answer_to_another_problem():
    retuned = problem_of(CLAMP.replace("(v - p)^2", "(v - p/2)^2"))
    with kktgen.open_target(problem_of(CLAMP), "reference") as target:
        assert kktgen.solve(kktgen.parse_problem(CLAMP), (0.5, 0), on=target).variables == (0.5,)
        for solve, points in ((kktgen.solve, (0.5, 0)), (kktgen.solve_batch, [(0.5, 0)])):
            with pytest.raises(kktgen.InputError, match="opened for another problem"):
                solve(retuned, points, on=target)
        assert kktgen.verify(retuned, 30, on=target).wrong
        with pytest.raises(kktgen.InputError, match="opened for another problem"):
            kktgen.verify(problem_of(LAG.replace("horizon = 1", "horizon = 2")), 30, on=target)


def test_an_open_target_stays_open_and_takes_an_empty_batch():
    with kktgen.open_target(problem_of(CLAMP), "host") as target:
        assert kktgen.solve_batch(problem_of(CLAMP), [], on=target).variables.shape == (0, 1)
        assert kktgen.solve(problem_of(CLAMP), (np.nan, 0), on=target).status == Status.BAD_INPUT


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ((1,), "one value for each of (p, q)"),
        ({"p": [1, 2], "q": 0}, "one value for each of (p, q)"),
        ({"p": 1}, "no value for q"),
        ({"p": 1, "Q": 1}, "did you mean 'q'?"),
        (("a", 1), "expected real numbers"),
        ((None, 1), "expected real numbers"),
        ((1j, 1), "expected real numbers"),
    ],
)
def test_a_bad_point_is_refused(point, message):
    with pytest.raises(kktgen.InputError, match=re.escape(message)):
        kktgen.solve(problem_of(CLAMP), point, on="reference")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"clamp.toml": CLAMP, "lag.toml": LAG, "mine.csv": "x,r\n1,0\n"}.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def test_solve_keeps_the_order_of_many_rows(folder, capsys):
    values = np.linspace(-3, 3, 3001).tolist()
    (folder / "points.csv").write_text("q,p\n" + "".join(f"-2,{p}\n" for p in values) + "1.5,0\n9,0\nnan,0\n")
    status, out, err = command(capsys, "solve", "clamp.toml", "--points", "points.csv", "--on", "host")
    rows = table(out)
    assert (status, err, list(rows[0])) == (0, "", ["p", "q", "status", "cost", "v"])
    assert [float(row["p"]) for row in rows[:-3]] == values
    assert [float(row["v"]) for row in rows[:-3]] == pytest.approx(np.clip(values, -1, 1), abs=1e-6)
    assert [row["status"] for row in rows[-3:]] == ["infeasible", "out_of_range", "bad_input"]


def test_our_columns_give_way_to_the_users_names(folder, capsys):
    (folder / "names.toml").write_text('variables = ["cost"]\nminimize = "(cost - 2)^2 + 1"')
    _, out, _ = command(capsys, "solve", "names.toml", "--on", "reference")
    assert table(out) == [{"status": "optimal", "cost_": "1.0", "cost": "2.0"}]


def test_generate_writes_the_library_again_but_spares_edits(folder, capsys):
    for _ in range(2):
        assert command(capsys, "generate", "clamp.toml", "-o", "lib", "--time-budget", 60)[0] == 0
    header = folder / "lib" / "src" / "clamp.h"
    assert "clamp_solve" in header.read_text()
    header.write_text("mine")
    assert command(capsys, "generate", "clamp.toml", "-o", "lib")[0] == 2
    assert header.read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve clamp.toml", "give values for p, q"),
        ("solve gone.toml", "gone.toml"),
        ("solve clamp.toml --at p=1,5,q=0", "with a decimal point"),
        ("solve clamp.toml --points mine.csv", "mine.csv"),
        ("solve clamp.toml --at p=1,q=0 --on hots", "Did you mean host?"),
        ("verify clamp.toml --points 0", "at least 1"),
        ("verify clamp.toml --on reference --max-cycles 9", "reports no cycles"),
        ("generate clamp.toml -o mine.csv", "is a file"),
        ("generate clamp.toml -o lib --time-budget 0", "above zero"),
        ("hil lag.toml", "give --from x=...,r=..."),
        ("hil lag.toml --from x=nan,r=0", "expected a finite number"),
        ("hil lag.toml --from x=1,r=0 --csv mine.csv", "kktgen did not write it"),
        ("hil lag.toml --from x=1,r=0 --csv a --report a", "named twice"),
        ("hil lag.toml --replay mine.csv --steps 3", "leave out --from, --steps"),
        ("hil lag.toml --from x=1,r=0 --on host --port loop://", "has no port"),
    ],
)
def test_bad_usage_is_explained_and_changes_nothing(folder, capsys, words, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    status, out, err = command(capsys, *words.split())
    assert (status, out) == (2, "")
    assert message in err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_batch_is_sliced_and_masked_and_has_no_cost_without_a_point():
    batch = kktgen.solve_batch(problem_of(CLAMP), [[0.5, -2], [0, 2], [np.nan, 0], [3, -2]], on="reference")
    assert batch.cost.tolist() == [0, np.inf, np.inf, 4]
    assert list(batch[1:3]) == list(batch[[1, 2]]) == [batch[1], batch[np.int64(2)]]
    assert list(batch[batch.status == Status.OPTIMAL]) == [batch[0], batch[-1]]


def test_the_library_says_how_to_use_a_controller():
    text = LAG.replace("0.01*u^2", "(u - prev(u))^2").replace("[next]", "u_prev = [-1, 1]\n[next]")
    problem = problem_of(text.replace("a*x", "sin(x)") + "[fit]\nx = { degree = 1 }")
    files = codegen.generate(problem).files
    assert "#define LAG_SAMPLE_TIME 0.5f" in files["src/lag.h"]
    assert "sin(x) is replaced by" in files["src/lag.h"]
    for words in ("every 0.5 s", "Apply `vars[LAG_VAR_u_0]`", "`params[LAG_PARAM_u_prev]`", problem.notes[0]):
        assert words in files["README.md"]
