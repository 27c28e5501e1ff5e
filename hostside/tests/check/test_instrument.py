"""The judge as an instrument: wrong answers of every kind, at every kind of point that a sweep seeks."""

import dataclasses
from functools import cache

import numpy as np
import pytest
from support.harness import CLAMP, DUFFING, Tampered, problem_of

import kktgen
from kktgen import Status
from kktgen.check.batches import joined, single
from kktgen.check.judging.evaluation import Functions
from kktgen.check.judging.judge import Judge, Verdict
from kktgen.check.sweep import KINDS, sought_points

# Two wells in v, a feasible set of w that vanishes at q = 1, and a limit on q alone.
WELLS = """
variables = ["v", "w"]
minimize = "(v^2 - 1)^2 + p*(v^3 - 3*v) + (w - 3*p)^2"
subject_to = ["-2 <= v <= 2", "w^2 <= 1 - q", "q >= -1"]
[parameters]
p = [-0.5, 0.5]
q = [-1.5, 1.5]
"""

RIDING = single(np.array([(4.9, 2), (5, 0), (-4.9, -2), (-5, 0), (4.75, 5)]))
"""States of the Duffing oscillator whose next x1 is on its limit."""


@cache
def swept(name):
    """A judge, and the kinds, points and right answers of a sweep."""
    judge = Judge(kktgen.load_problem(DUFFING) if name == "duffing" else problem_of(WELLS))
    parts = list(sought_points(judge, 600, seed=1))
    if name == "duffing":
        parts.append(("switches", RIDING, judge.expected(RIDING)))
    kinds = np.concatenate([[kind] * len(points) for kind, points, _ in parts])
    return judge, kinds, np.concatenate([part[1] for part in parts]), joined([part[2] for part in parts])


def refuse_all(name, rows, *, everywhere=True, **changes):
    """The changed answers state their true cost, unless the cost is what was changed."""
    judge, kinds, points, right = swept(name)
    with np.errstate(all="ignore"):
        cost = Functions(judge.problem).cost(points, changes.get("variables", right.variables))
    wrong = dataclasses.replace(right, **{"cost": cost, **changes})
    verdicts = judge.judge(points[rows], wrong[rows], right[rows]).verdict
    assert not points[rows][verdicts != Verdict.WRONG].tolist()
    assert rows.sum() >= 20
    assert not everywhere or set(kinds[rows]) >= set(kinds) - {"refused"}


def feasible(name, variables):
    judge, _, points, right = swept(name)
    functions = Functions(judge.problem)
    with np.errstate(all="ignore"):
        holds = (functions.violations(functions.values(points, variables)) <= 1e-9) | functions.gate
    return holds.all(axis=1) & right.answered


def test_every_kind_of_point_is_met_and_right_answers_pass():
    assert set(swept("duffing")[1]) | set(swept("wells")[1]) == set(KINDS)
    for judge, _, points, right in map(swept, ("duffing", "wells")):
        rounded = dataclasses.replace(right, variables=single(right.variables))
        assert set(judge.judge(points, rounded, right).verdict) == {Verdict.RIGHT}


@pytest.mark.parametrize("name", ["duffing", "wells"])
@pytest.mark.parametrize("share", [3e-4, 1e-2, 0.5])
def test_a_dearer_feasible_point(name, share):
    judge, _, _, right = swept(name)
    size = np.maximum(judge.typical_size, np.abs(right.variables).max(axis=1, keepdims=True))
    signs = np.random.default_rng(0).choice([-1, 1], right.variables.shape)
    moved = right.variables + share * size * signs * np.eye(signs.shape[1])[0 if name == "wells" else -1]
    refuse_all(name, feasible(name, moved), variables=moved)


def test_the_second_best_minimum():
    _, _, points, right = swept("wells")
    other = right.variables * [-1, 1]
    refuse_all("wells", right.answered & (np.abs(points[:, 0]) > 2e-6), variables=other)


@pytest.mark.parametrize("name", ["duffing", "wells"])
@pytest.mark.parametrize("status", [Status.INFEASIBLE, Status.OUT_OF_RANGE, Status.BAD_INPUT, Status.LOCAL])
def test_a_false_status_for_a_solved_point(name, status):
    _, _, points, right = swept(name)
    a, b = np.nan_to_num(points, posinf=0, neginf=0).T
    clear = np.abs(a + 0.05 * b) <= 5 + 2e-7 if name == "duffing" else (b >= -1) & (b < 1 - 1e-5)
    variables = right.variables * (status == Status.LOCAL)
    refuse_all(name, right.answered & clear, status=np.full(len(points), status), variables=variables)


@pytest.mark.parametrize("name", ["duffing", "wells"])
def test_optimal_with_the_fallback_where_there_is_no_answer(name):
    _, _, points, right = swept(name)
    claim = {"status": np.full(len(points), Status.OPTIMAL), "variables": np.full_like(right.variables, 0.01)}
    refuse_all(name, ~right.answered, everywhere=False, **claim)


def test_a_broken_limit_that_is_cheaper():
    _, _, points, right = swept("wells")
    outward = right.variables + np.sign(right.variables) * [0, 1e-2]
    pressed = np.abs(3 * points[:, 0]) > np.abs(outward[:, 1])
    refuse_all("wells", right.answered & pressed & (outward[:, 1] != 0), everywhere=False, variables=outward)


@pytest.mark.parametrize("name", ["duffing", "wells"])
@pytest.mark.parametrize("factor", [0.99, 1.01, np.nan])
def test_a_wrong_cost(name, factor):
    right = swept(name)[3]
    with np.errstate(invalid="ignore"):
        cost = right.cost + (factor - 1) * (np.abs(right.cost) + 1)
    refuse_all(name, right.answered, cost=cost)


def test_an_excuse_at_a_vanishing_feasible_set_still_holds_the_other_variable():
    judge = swept("wells")[0]
    points = np.array([(0.3, 1 + ulps * 2.0**-23) for ulps in (0, 1, 2, 6)])

    def verdicts(v):
        variables = np.tile([v, 0.0], (len(points), 1))
        cost = Functions(judge.problem).cost(points, variables)
        return set(judge.judge(points, kktgen.Solutions(np.zeros(4, int), cost, variables)).verdict)

    assert verdicts(1) == {Verdict.RIGHT, Verdict.BOUNDARY}
    assert verdicts(-1) == verdicts(1.01) == {Verdict.WRONG}


def test_a_variable_in_large_units_hides_no_error_in_another():
    text = 'variables = ["a", "b"]\nminimize = "(a - p)^2 + (b/1e4 - 2)^2"\n[parameters]\np = [-1, 1]'
    answer = kktgen.Solutions(np.zeros(2, int), np.array([0, 0.25]), np.array([[0.5, 2e4 + 1], [0, 2e4]]))
    judgement = Judge(problem_of(text)).judge(np.full((2, 1), 0.5), answer)
    assert judgement.verdict.tolist() == [Verdict.RIGHT, Verdict.WRONG]


@pytest.mark.parametrize("cost", ["1e9 + {}", "3*({} - 1e7*p)"])
def test_a_term_without_a_variable_widens_no_tie(cost):
    wells = cost.format("(v^2 - 1)^2 + p*(v^3 - 3*v)")
    judge = Judge(problem_of(f'variables = ["v"]\nminimize = "{wells}"\nparameters.p = [-0.5, 0.5]'))
    points, variables = np.full((3, 1), 1e-4), np.array([[1], [-1], [1.0003]])
    answers = kktgen.Solutions(np.zeros(3, int), single(judge.expected(points).cost[None])[0], variables)
    assert judge.judge(points, answers).verdict.tolist() == [Verdict.RIGHT, Verdict.WRONG, Verdict.WRONG]


def test_an_uncertain_answer_must_keep_the_constant_bounds():
    answer = kktgen.Solutions(np.full(2, Status.UNCERTAIN), np.zeros(2), np.array([[1.0], [1.01]]))
    judgement = Judge(problem_of(CLAMP)).judge(np.zeros((2, 2)), answer)
    assert judgement.verdict.tolist() == [Verdict.UNCERTAIN, Verdict.WRONG]


def test_many_excuses_fail_a_run():
    def deny(points, answers):
        edge = points[:, 1] == 1
        status = np.where(edge, Status.INFEASIBLE, answers.status)
        return {"status": status, "variables": answers.variables * ~edge[:, None]}

    def run(steps_on_the_edge):
        signals = {"p": 0, "q": [1] * steps_on_the_edge + [0]}
        return kktgen.simulate(problem_of(CLAMP), on=target, parameters=signals, steps=50)

    target = Tampered(problem_of(CLAMP), deny)
    assert run(5).passed
    assert run(6).failures[0].startswith("12% of the answers were excused, where 10% may be")
