"""A vector or a preview is given whole, wherever a point is."""

import numpy as np
import pytest
from support.harness import command, table

import kktgen

STATIC = """
variables = ["v"]
minimize = "(v - p1 - 10*p2 - 100*q)^2"
parameters = { p = [[-9, 9], [-9, 9]], q = [-9, 9] }
"""
PREVIEWED = """
inputs = ["u"]
horizon = 5
stage_cost = "(next(x1) - next(r))^2"
preview = ["r"]
states.x = [[-9, 9], [-9, 9]]
parameters.r = [-9, 9]
next = { x1 = "x2 + u", x2 = "0.5*x2" }
"""


@pytest.fixture
def run(tmp_path, capsys):
    def run(text, verb, *words):
        (path := tmp_path / "given.toml").write_text(text)
        return command(capsys, verb, path, "--on", "reference", *words)

    return run


@pytest.mark.parametrize("point", ["p=[1,2],q=3", "q=3; p = [1; 2]", "p=[ 1  2 ],q=3", "p1=1,p2=2,q=3"])
def test_a_vector_on_the_command_line(run, point):
    assert float(table(run(STATIC, "solve", "--at", point)[1])[0]["v"]) == pytest.approx(321)
    status, out, _ = run(STATIC, "hil", "--from", point, "--steps", 1)
    assert status == 0 and "1 step from p1=1,p2=2,q=3" in out


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ("p=[1,2,3],q=3", "p needs 2 values, for p1 to p2"),
        ("p=1,q=3", "p needs 2 values"),
        ("p=[1,2],p2=2,q=3", "p2 is given twice"),
        ("p=[1,2],q=[3,4]", "expected one value for each"),
        ("p=[1,,2],q=3", "cannot read"),
        ("p=[1,2,q=3", "cannot read"),
    ],
)
def test_a_vector_that_does_not_fit_is_refused(run, point, message):
    status, out, err = run(STATIC, "solve", "--at", point)
    assert (status, out) == (2, "") and message in err


def test_a_preview_takes_one_value_or_all(run):
    rows = table(run(PREVIEWED, "solve", "--at", "x=[0,1],r=3", "--at", "x=[0,1],r=[0 5 0 0 0 0]")[1])
    assert [float(row["u_0"]) for row in rows] == pytest.approx([2, 4])


def test_a_batch_has_a_row_for_each_value_of_a_vector():
    problem, points = kktgen.parse_problem(STATIC), {"p": np.array([[1, 2], [3, 4], [5, 6]]), "q": 1}
    assert kktgen.solve_batch(problem, points, on="reference").variables[:, 0] == pytest.approx(
        [121, 143, 165]
    )


def test_a_step_with_many_parameters_is_named_by_the_first(tmp_path, capsys):
    (path := tmp_path / "given.toml").write_text(PREVIEWED)
    status, out, _ = command(capsys, "hil", path, "--on", "host", "--from", "x=[0,0.1],r=3", "--steps", 1)
    assert status == 0 and "r_2=3,r_3=3,...)" in out
