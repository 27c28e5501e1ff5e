"""The judge as an instrument where the reference only searches: IPOPT, DAQP, and branch and bound."""

from functools import cache

import numpy as np
import pytest
from support.large import ON_OFF, claim, judge_of

from kktgen import Status
from kktgen.check.allowance import Allowance
from kktgen.check.batches import joined, single
from kktgen.check.judging.judge import Fault, Verdict
from kktgen.check.sweep import sought_points
from kktgen.reference import reference_for
from kktgen.reference.values import Values

OPTIMAL, LOCAL, INFEASIBLE, UNCERTAIN = Status.OPTIMAL, Status.LOCAL, Status.INFEASIBLE, Status.UNCERTAIN
CASES = {
    "newton": ("duffing20", 0.8),
    "quadratic": ("cartpole", 0.2),
    "listed": (ON_OFF.format(horizon=8), 0.2),
}


def static(cost, *rows):
    return f"variables = ['a', 'b']\nminimize = '{cost}'\nsubject_to = {list(rows)}\nparameters.p = [-1, 1]"


def verdict(text, p, status, *variables, engine="newton"):
    judge = judge_of(text, engine)
    judgement = judge.judge(np.array([[p]], dtype=float), claim(judge, [[p]], status, variables))
    return Fault(judgement.fault[0]) if judgement.fault[0] else Verdict(judgement.verdict[0])


@cache
def swept(engine):
    """A judge, and the points of a short sweep that have an answer, with those answers."""
    source, seconds = CASES[engine]
    judge = judge_of(source, engine)
    parts = list(sought_points(judge, 400, 0, Allowance(judge, seconds)))
    assert {kind for kind, _, _ in parts} >= {"corners", "zeros", "refused", "sample"}
    points, right = np.concatenate([part[1] for part in parts]), joined([part[2] for part in parts])
    return judge, points, right


def verdicts(engine, rows, status, variables, **changes):
    judge, points, right = swept(engine)
    answers = claim(judge, points, status, variables, **changes)
    assert rows.sum() >= 4
    return set(judge.judge(points[rows], answers[rows], right[rows]).verdict)


def is_feasible(engine, variables):
    judge, points, right = swept(engine)
    values = Values(judge.problem)
    return right.answered & (values.violations(values.values(points, variables)) <= 1e-9).all(axis=1)


@pytest.mark.parametrize("engine", CASES)
def test_right_answers_pass_in_single_precision(engine):
    right = swept(engine)[2]
    status = np.where(right.answered, OPTIMAL, right.status)
    assert verdicts(engine, right.status != UNCERTAIN, status, single(right.variables)) == {Verdict.RIGHT}


@pytest.mark.parametrize(
    ("engine", "status"), [("newton", OPTIMAL), ("newton", LOCAL), ("quadratic", OPTIMAL)]
)
@pytest.mark.parametrize("share", [2e-3, 0.3])
def test_a_dearer_feasible_point(engine, status, share):
    judge, _, right = swept(engine)
    moved = right.variables.copy()
    moved[:, -1] -= (
        share * np.maximum(judge.typical_size, np.abs(moved).max(axis=1)) * np.where(moved[:, -1] > 0, 1, -1)
    )
    assert verdicts(engine, is_feasible(engine, moved), status, moved) == {Verdict.WRONG}


@pytest.mark.parametrize("engine", CASES)
def test_false_statuses_and_costs(engine):
    judge, points, right = swept(engine)
    clear = is_feasible(engine, right.variables) & (
        np.abs(points[:, 0]) < 0.9 * judge.problem.parameters[0].high
    )
    if engine == "listed":  # Where the only sequence grazes a limit, either status is right.
        limits = [False, *("x" in row.expr.symbols for row in judge.problem.constraints)]
        clear &= (Values(judge.problem).values(points, right.variables)[:, limits] < -1e-4).all(axis=1)
    for status in (INFEASIBLE, Status.OUT_OF_RANGE, Status.BAD_INPUT):
        assert verdicts(engine, clear, status, 0) == {Verdict.WRONG}
    assert verdicts(engine, clear, LOCAL, right.variables) == {
        Verdict.RIGHT if engine == "newton" else Verdict.WRONG
    }
    assert verdicts(engine, clear, OPTIMAL, right.variables, cost=1.05 * right.cost + 1) == {Verdict.WRONG}
    assert verdicts(engine, ~right.answered, OPTIMAL, right.variables) == {Verdict.WRONG}


def test_a_broken_limit():
    right = swept("quadratic")[2]
    saturated = right.answered & (np.abs(right.variables).max(axis=1) == 8)
    assert verdicts("quadratic", saturated, OPTIMAL, 1.0005 * right.variables) == {Verdict.WRONG}


def test_another_sequence_or_an_unlisted_value():
    right = swept("listed")[2]
    for value in (1 - right.variables[:, -1], 1e-5 + right.variables[:, -1]):
        other = np.column_stack([right.variables[:, :-1], value])
        assert verdicts("listed", right.answered, OPTIMAL, other) == {Verdict.WRONG}


def test_sequences_tie_and_limits_give_way_only_within_a_rounding():
    text = static("(a + b - 1)^2 + p*a", "a in {0, 1}", "b in {0, 1}")
    assert {verdict(text, 0, OPTIMAL, *x, engine="listed") for x in ((0, 1), (1, 0))} == {
        Verdict.RIGHT,
        Verdict.TIE,
    }
    assert verdict(text, 1e-4, OPTIMAL, 1, 0, engine="listed") is Fault.OPTIMIZER
    text = static("-2*a - b", "a in {0, 1}", "b in {0, 1}", "a <= 2*p")
    assert verdict(text, 0.5, OPTIMAL, 0, 1, engine="listed") is Verdict.BOUNDARY
    assert verdict(text, 0.5, OPTIMAL, 0, 0, engine="listed") is Fault.OPTIMIZER
    assert verdict(text, 0.501, OPTIMAL, 0, 1, engine="listed") is Fault.OPTIMIZER


@pytest.mark.parametrize("engine", ["listed", "newton"])
def test_a_constant_in_the_cost_widens_no_tie(engine):
    rows = ("a in {-1, 1}", "b in {0, 1}") if engine == "listed" else ()
    text = static("1e7 + (a^2 - 1)^2 + p*(a^3 - 3*a) + b^2", *rows)
    assert verdict(text, 0.01, OPTIMAL, 1, 0, engine=engine) is Verdict.RIGHT
    assert verdict(text, 0.01, OPTIMAL, -1, 0, engine=engine) in (Fault.OPTIMIZER, Fault.COST)


def test_a_steep_price_on_one_variable_hides_no_error_in_another():
    text = static("1e-6*(exp(a) - 2*a) + 1e3*b", "0 <= a <= 1", "0 <= b <= 1")
    assert judge_of(text).expected(np.zeros((1, 1))).variables[0] == pytest.approx([np.log(2), 0], abs=1e-5)
    assert verdict(text, 0, LOCAL, np.log(2), 0) is Verdict.RIGHT
    assert verdict(text, 0, LOCAL, np.log(2) + 0.1, 0) is Fault.NO_MINIMUM


WELLS = static("(a^2 - 1)^2 + p*(a^3 - 3*a)/4 + b^2", "-2 <= a <= 2")


@pytest.mark.parametrize(
    ("text", "p", "answer", "expected"),
    [
        (WELLS, 0.5, (OPTIMAL, 1, 0), Verdict.RIGHT),
        (WELLS, 0.5, (LOCAL, -1.0005, 0), Verdict.DEARER),
        (WELLS, 0.5, (OPTIMAL, -1, 0), Fault.COST),
        (WELLS, 1e-4, (OPTIMAL, -1, 0), Fault.COST),
        (WELLS, 0.5, (LOCAL, -1.003, 0), Fault.NO_MINIMUM),
        (WELLS, 0, (LOCAL, 0, 0), Fault.NO_MINIMUM),
        # A limit that pulls, one that does not push at a maximum, and an inflection.
        (WELLS, 0, (LOCAL, 2, 0), Fault.NO_MINIMUM),
        (static("-a^2 + (b - p)^2", "0 <= a <= 1"), 0, (LOCAL, 0, 0), Fault.NO_MINIMUM),
        (static("a^3 + (b - p)^2", "-1 <= a <= 1"), 0, (LOCAL, 0, 0), Fault.NO_MINIMUM),
        # Every point of a ring is a minimum, and none beside it.
        (static("(a^2 + b^2 - 1)^2 + p"), 0, (OPTIMAL, 0.6, -0.8), Verdict.TIE),
        (static("(a^2 + b^2 - 1)^2 + p"), 0, (LOCAL, 0.603, -0.804), Fault.NO_MINIMUM),
        # A bound on which the slope is infinite.
        (static("sqrt(a + 3) + (b - p)^2", "-3 <= a <= 3"), 0, (LOCAL, -3, 0), Verdict.RIGHT),
        (static("sqrt(a + 3) + (b - p)^2", "-3 <= a <= 3"), 0, (LOCAL, -3, 0.02), Fault.NO_MINIMUM),
        # On a circle, the curvature is the limit's.
        (static("a + p*b", "a^2 + b^2 == 1"), 0, (LOCAL, 1, 0), Fault.NO_MINIMUM),
        (static("a + p*b", "a^2 + b^2 <= 1"), 0, (LOCAL, -1, 0), Fault.STATUS),
        (static("a + sin(b)", "a^2 + b^2 <= p"), -0.5, (UNCERTAIN, 0, 0), Verdict.UNSOLVED),
        (static("a + sin(b)", "a^2 + b^2 <= p"), -0.5, (INFEASIBLE, 0, 0), Verdict.RIGHT),
        (static("a + sin(b)", "a^2 + b^2 <= p"), 1e-3, (INFEASIBLE, 0, 0), Fault.STATUS),
        (static("a + sin(b)", "a^2 + b^2 <= p"), 0.5, (UNCERTAIN, 9, 9), Verdict.UNCERTAIN),
    ],
)
def test_kinds_of_stationary_point(text, p, answer, expected):
    assert verdict(text, p, *answer) is expected


@pytest.mark.parametrize(("p", "expected"), [(2e-5, Verdict.UNSOLVED), (-2e-5, Verdict.UNCERTAIN)])
def test_a_nearly_feasible_point_counts_as_uncertain_only_if_a_feasible_one_is_near(p, expected):
    judge, points = judge_of(static("a + sin(b)", "a^2 + b^2 <= 1", "a >= 1 + p")), np.array([[p]])
    missed = judge.reference.screen(points)
    assert judge.judge(points, claim(judge, points, UNCERTAIN, [1.00002, 0]), missed).verdict[0] == expected


def test_an_answer_that_beats_the_reference_is_right():
    text = static("a^2/100 - exp(-1e4*(a - 0.7)^2) + (b - p)^2", "-1 <= a <= 1")
    assert judge_of(text).expected(np.zeros((1, 1))).cost[0] > -0.5
    assert verdict(text, 0, OPTIMAL, 0.7, 0) is Verdict.RIGHT
    assert verdict(text, 0, OPTIMAL, 0.704, 0) is Fault.NO_MINIMUM


def test_a_linear_program_ties_along_a_face_and_gives_way_at_its_last_point():
    text = static("-a - b", "a + b <= p + 0.5", "0 <= a <= 1", "0 <= b <= 1")
    judged = [
        verdict(text, p, *answer, engine="quadratic")
        for p, answer in [
            (0.5, (OPTIMAL, 0.3, 0.7)),
            (0.5, (OPTIMAL, 0.3, 0.69)),
            (-0.5, (INFEASIBLE, 0, 0)),
            (-0.499, (INFEASIBLE, 0, 0)),
        ]
    ]
    assert [each.name for each in judged] == ["TIE", "NO_MINIMUM", "BOUNDARY", "STATUS"]


def test_a_partial_search_says_so_and_still_refutes():
    judge, points = (
        judge_of(ON_OFF.format(horizon=18).replace("2.4", "9"), "listed"),
        np.array([[1.5, 2.3]] * 2),
    )
    assert set(judge.expected(points).status) == {UNCERTAIN}
    best = reference_for(judge.problem, "listed").solve_batch(points[:1])
    assert best[0].status == OPTIMAL
    answers = claim(judge, points, OPTIMAL, [best.variables[0], np.abs(best.variables[0] - np.eye(18)[-1])])
    assert judge.judge(points, answers).verdict.tolist() == [Verdict.UNBEATEN, Verdict.WRONG]
