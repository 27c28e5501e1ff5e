"""The references for large problems, against stored optima, closed forms and plain enumeration."""

import itertools

import numpy as np
import pytest
from support.large import ON_OFF, claim, judge_of
from support.solvers import stored

from kktgen import Status, parse_problem
from kktgen.reference import reference_for
from kktgen.reference.values import Values


@pytest.mark.parametrize(
    ("name", "engine", "count", "status"),
    [
        ("cartpole", "quadratic", 100, Status.OPTIMAL),
        ("ballplate", "quadratic", 80, Status.OPTIMAL),
        ("cartpole", "newton", 4, Status.OPTIMAL),
        ("chen", "newton", 20, Status.LOCAL),
        ("unicycle", "newton", 3, Status.LOCAL),
    ],
)
def test_stored_optima_are_found_and_only_convex_ones_are_called_optimal(name, engine, count, status):
    problem, rows, points = stored(f"long/{name}")
    answers = reference_for(problem, engine).solve_batch(points[:count])
    assert set(answers.status) == {status}
    for answer, row in zip(answers, rows, strict=False):
        excess = (answer.cost - float(row["cost"])) / (float(row["cost"]) + 1e-2)
        assert excess <= 1e-7
        if row["unique"] == "1" and (status == Status.OPTIMAL or excess > -1e-7):
            assert answer.variables == pytest.approx([float(row[v]) for v in problem.variables], abs=1e-5)


def solved(engine, text, *points):
    return reference_for(parse_problem(text), engine).solve_batch(np.array(points, dtype=float))


@pytest.mark.parametrize("engine", ["quadratic", "newton"])
def test_the_statuses_of_a_linear_program_in_odd_units(engine):
    text = """variables = ["a", "b"]
    minimize = "1e6 - a/1e4 - 2e4*b"
    subject_to = ["a/1e4 + 1e4*b <= p", "0 <= a <= 3e4", "0 <= b <= 1e-4", "q <= 1"]
    parameters = { p = [-1, 3], q = [0, 2] }"""
    points = (2, 0), (-1e-9, 1 + 2**-23), (-0.1, 0), (2, 1.001), (4, 0), (np.nan, 0)
    answers = solved(engine, text, *points)
    assert [str(answer.status) for answer in answers] == [
        *("optimal", "optimal", "infeasible", "infeasible", "out_of_range", "bad_input")
    ]
    assert answers.variables[0] == pytest.approx((1e4, 1e-4), rel=1e-7)
    assert not answers.variables[[2, 3, 5]].any()


def test_a_saddle_at_every_symmetric_start_is_left():
    text = 'variables = ["a", "b"]\nminimize = "(a^2 - p)^2 + b^2"\nparameters = { p = [0.5, 2] }'
    reference = reference_for(parse_problem(text), "newton")
    answer = reference.solve_batch(np.array([[1.0]]), thorough=False)[0]
    assert np.abs(answer.variables) == pytest.approx((1, 0), abs=1e-7)


def test_convexity_is_claimed_point_by_point_and_infeasibility_only_with_it():
    text = """variables = ["a", "b"]
    minimize = "p*a^2 + a + b^2"
    subject_to = ["a^2 + b^2 <= q"]
    parameters = { p = [-1, 1], q = [-1, 1] }"""
    answers = solved("newton", text, (1, 1), (-1, 1), (1, -1), (-1, -1))
    assert [str(answer.status) for answer in answers] == ["optimal", "local", "infeasible", "uncertain"]
    assert answers.variables[:2, 0] == pytest.approx((-0.5, -1))


@pytest.mark.parametrize(
    "text",
    [
        ON_OFF.format(horizon=11),
        """variables = ["a", "b", "c", "d", "e", "f"]
        minimize = "x*a*b - (c - y*d)^2 + sin(e + a)*f - 3*(exp(b/4) + f*c) + 1/(9 + d*e)"
        subject_to = ["a + b + c <= 3*y - 5", "e*f >= -x", {}]
        parameters = {{ x = [0.2, 2.5], y = [0.2, 2.5] }}""".format(
            ", ".join(f'"{name} in {{-1, 0, 0.5, 2}}"' for name in "abcdef")
        ),
    ],
    ids=["on_off", "static"],
)
def test_branch_and_bound_agrees_with_enumeration(text):
    problem, points = parse_problem(text), np.random.default_rng(0).uniform(0.2, 2.5, (40, 2))
    answers, values = judge_of(text, "listed").expected(points), Values(problem)
    every = np.array(list(itertools.product(*(problem.listed[v] for v in problem.variables))), dtype=float)
    for point, answer in zip(points, answers, strict=True):
        table = values.values(np.tile(point, (len(every), 1)), every)
        feasible = (values.violations(table) <= 1e-12).all(axis=1)
        assert answer.cost == pytest.approx(
            (table[feasible, 0] + values.offset(point[None])).min(initial=np.inf), rel=1e-12
        )
    assert set(answers.status) == {Status.OPTIMAL, Status.INFEASIBLE}


def test_a_soft_limit_on_listed_values_takes_the_slack_that_pays():
    limit = '{ soft = "x <= 1.2", weight = 3, linear_weight = 0.5 }'
    judge = judge_of(ON_OFF.format(horizon=7).replace('"x <= 2.4"', limit), "listed")
    points, values = np.random.default_rng(0).uniform(0.2, 2.5, (10, 2)), Values(judge.problem)
    every = np.array([(*moves, 0.0) for moves in itertools.product((0, 1), repeat=7)])
    soft = [1 + i for i, row in enumerate(judge.problem.constraints) if "slack_1" in row.expr.symbols]
    for point, answer in zip(points, answers := judge.expected(points), strict=True):
        at, every[:, -1] = np.tile(point, (len(every), 1)), 0
        every[:, -1] = values.values(at, every)[:, soft].max(axis=1)
        assert answer.variables == pytest.approx(every[values.cost(at, every).argmin()])
    assert 0 < np.count_nonzero(answers.variables[:, -1]) < len(points)
    loose = claim(judge, points, Status.OPTIMAL, answers.variables + 0.01 * np.eye(8)[-1])
    assert not judge.judge(points, answers).fault.any()
    assert judge.judge(points, loose).fault.all()


def test_an_either_or_limit_is_solved_branch_by_branch_in_float64():
    text = """variables = ["a", "b"]
    minimize = "(a - p)^2 + (b - q)^2"
    subject_to = ["a*b - a == 0", "a >= 0", "1 <= b <= 3 + p"]
    parameters = { p = [-3, 2], q = [0, 4] }"""
    reference = reference_for(parse_problem(text), "algebraic")
    answers = reference.solve_batch(np.array([(2, 2), (1, 3), (-1, 4), (-2.5, 0), (9, 0)], dtype=float))
    assert [str(answer.status) for answer in answers] == [*["optimal"] * 3, "infeasible", "out_of_range"]
    assert answers.variables[:3] == pytest.approx(np.array([(2, 1), (0, 3), (0, 2)]))
    assert not any(branch._finder.exact_work for branch in reference._branches)
