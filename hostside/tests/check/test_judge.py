"""The judge, with references written out by hand: it must catch each fault and blame no right answer."""

import numpy as np
import pytest
from support.harness import CLAMP, problem_of

from kktgen import Solutions, Status
from kktgen.check.judging.judge import Fault, Judge, Verdict


class Formula:
    """`rule(*parameters)` gives the status, the cost and the variables."""

    spent = 0.0

    def __init__(self, rule):
        self.rule = rule

    def solve_batch(self, points, gated=True):
        status, cost, *variables = np.array([self.rule(*point) for point in points], dtype=float).T
        return Solutions(status.astype(np.int64), cost, np.column_stack(variables))


def clamp(p, q):
    v = min(max(p, q, -1), 1)
    return (Status.INFEASIBLE, 0, 0) if q > 1 else (Status.OPTIMAL, (v - p) ** 2, v)


def judged(text, rule, point, *answer):
    judge, points = Judge(problem_of(text), Formula(rule)), np.array([point], dtype=float)
    judgement = judge.judge(points, Formula(lambda *_: answer).solve_batch(points))
    return Verdict(judgement.verdict[0]), Fault(judgement.fault[0]), judge.explain(judgement, 0)


@pytest.mark.parametrize(
    ("point", "answer", "verdict"),
    [
        ((0.5, -2), (Status.OPTIMAL, 0, 0.50005), Verdict.RIGHT),
        ((2, 0), (Status.OPTIMAL, 1, 1 + 2**-23), Verdict.RIGHT),
        ((0, 1.5), (Status.INFEASIBLE, 0, 0), Verdict.RIGHT),
        ((0.5, -2), (Status.UNCERTAIN, 9, 0.1), Verdict.UNCERTAIN),
        ((0, 1 + 2**-23), (Status.OPTIMAL, 1, 1), Verdict.BOUNDARY),
        ((0, 1), (Status.INFEASIBLE, 0, 0), Verdict.BOUNDARY),
    ],
)
def test_answers_that_hold(point, answer, verdict):
    assert judged(CLAMP, clamp, point, *answer)[:2] == (verdict, Fault.NONE)


@pytest.mark.parametrize(
    ("point", "answer", "fault", "words"),
    [
        ((0.5, -2), (Status.OPTIMAL, 0, 0.5002), Fault.OPTIMIZER, "expected (0.5)"),
        ((0.5, -2), (Status.OPTIMAL, 0, np.nan), Fault.NOT_FINITE, "not finite"),
        ((0.5, -2), (Status.UNCERTAIN, 0, np.inf), Fault.NOT_FINITE, "not finite"),
        ((0.5, -2), (Status.INFEASIBLE, 0, 0), Fault.STATUS, "status infeasible, expected optimal"),
        ((0.5, -2), (Status.OUT_OF_RANGE, 0, 0.5), Fault.STATUS, "status out_of_range"),
        ((0, 1.0001), (Status.OPTIMAL, 1, 1), Fault.STATUS, "status optimal, expected infeasible"),
        ((0, 0.9999), (Status.INFEASIBLE, 0, 0), Fault.STATUS, "expected optimal"),
        ((0, 1.5), (Status.INFEASIBLE, 0, 0.7), Fault.FALLBACK, "expected the fallback (0)"),
        ((2, 0), (Status.OPTIMAL, 0.9999, 1.00005), Fault.CONSTRAINT, "violates v <= 1 by 5e-05"),
        ((2, 0), (Status.OPTIMAL, 1.01, 1), Fault.REPORTED_COST, "reported cost 1.01, true cost 1"),
        ((2, 0), (Status.OPTIMAL, np.nan, 1), Fault.REPORTED_COST, "reported cost nan"),
    ],
)
def test_each_fault_is_named(point, answer, fault, words):
    verdict, found, explanation = judged(CLAMP, clamp, point, *answer)
    assert (verdict, found) == (Verdict.WRONG, fault)
    assert words in explanation


WELLS = 'variables = ["v"]\nminimize = "(v^2 - 1)^2 + p*(v^3 - 3*v)"\n[parameters]\np = [-0.5, 0.5]'


def wells(p):
    """The minima stay at 1 and -1, and p tilts one below the other."""
    return Status.OPTIMAL, -2 * abs(p), 1 if p >= 0 else -1


def test_only_another_global_minimum_is_a_tie():
    assert judged(WELLS, wells, [0], Status.OPTIMAL, 0, -1)[0] == Verdict.TIE
    assert judged(WELLS, wells, [1e-4], Status.OPTIMAL, 2e-4, -1)[0] == Verdict.WRONG
    assert judged(WELLS, wells, [0], Status.OPTIMAL, 0, -1.0005)[0] == Verdict.WRONG


def test_an_equal_cost_in_single_precision_is_no_tie():
    flat = 'variables = ["v"]\nminimize = "1000 + (v - p)^2"\n[parameters]\np = [-1, 1]'
    verdict, fault, _ = judged(flat, lambda p: (Status.OPTIMAL, 1000, p), [0.5], Status.OPTIMAL, 1000, 0.501)
    assert (verdict, fault) == (Verdict.WRONG, Fault.OPTIMIZER)


def test_the_tolerance_follows_the_unit():
    small = 'variables = ["v"]\nminimize = "(v - p/1e6)^2"\n[parameters]\np = [-1, 1]'
    for v, verdict in ((5.0001e-7, Verdict.RIGHT), (5.01e-7, Verdict.WRONG)):
        assert (
            judged(small, lambda p: (Status.OPTIMAL, 0, p / 1e6), [0.5], Status.OPTIMAL, 0, v)[0] == verdict
        )


def test_an_uncertain_reference_still_refutes_a_dearer_answer():
    def doubtful(p):
        return Status.UNCERTAIN, *wells(p)[1:]

    assert judged(WELLS, doubtful, [0.1], Status.OPTIMAL, -0.2, 1)[0] == Verdict.UNJUDGED
    assert judged(WELLS, doubtful, [0.1], Status.OPTIMAL, 0.2, -1)[:2] == (Verdict.WRONG, Fault.COST)


def test_any_point_of_a_continuum_is_a_tie_and_none_beside_it():
    valley = 'variables = ["x", "y"]\nminimize = "(x*y - p)^2"\nsubject_to = ["1 <= x <= 4", "0 <= y <= 1"]'
    arguments = valley + "\n[parameters]\np = [0, 1]", lambda p: (Status.OPTIMAL, 0, 1, p), [2**-16]
    assert judged(*arguments, Status.OPTIMAL, 0, 4, 2**-18)[0] == Verdict.TIE
    assert judged(*arguments, Status.OPTIMAL, 0, 4, 2**-10)[0] == Verdict.WRONG


def test_a_variable_in_small_units_does_not_widen_a_tie():
    text = WELLS.replace('["v"]', '["v", "w"]').replace('3*v)"', '3*v) + (1e6*w - 1)^4"')
    arguments = text, lambda p: (*wells(p), 1e-6), [1e-4]
    assert judged(*arguments, Status.OPTIMAL, 2e-4, -1, 1e-6)[0] == Verdict.WRONG


def test_a_constraint_that_all_but_vanishes_may_be_met_as_if_it_had():
    text = 'variables = ["v"]\nminimize = "(v - 1)^2"\nsubject_to = ["p*v == 0"]\n[parameters]\np = [-1, 1]'
    arguments = text, lambda p: (Status.OPTIMAL, p != 0, p == 0)
    assert judged(*arguments, [1e-14], Status.OPTIMAL, 0, 1)[0] == Verdict.BOUNDARY
    assert judged(*arguments, [1e-14], Status.OPTIMAL, 0.25, 0.5)[0] == Verdict.WRONG
    assert judged(*arguments, [1e-5], Status.OPTIMAL, 0, 1)[0] == Verdict.WRONG


def test_infeasible_is_right_where_the_reference_only_forgave_a_rounding():
    def lenient(p, q):
        return (Status.INFEASIBLE, 0, 0) if q > 1.001 else clamp(p, min(q, 1))

    assert judged(CLAMP, lenient, (0, 1 + 2**-23), Status.INFEASIBLE, 0, 0)[0] == Verdict.BOUNDARY
    assert judged(CLAMP, lenient, (0, 1 - 2**-23), Status.INFEASIBLE, 0, 0)[0] == Verdict.WRONG


@pytest.mark.parametrize("answer", [(Status.INFEASIBLE, 0, 0), (Status.OPTIMAL, 1, 0.5)])
def test_float64_noise_at_a_limit_of_zero_excuses_nothing(answer):
    text = 'variables = ["v"]\nminimize = "(v - p)^2"\nsubject_to = ["v >= 0"]\n[parameters]\np = [-1, 2]'
    assert (
        judged(text, lambda p: (Status.OPTIMAL, min(p, 0) ** 2, max(p, -1e-18)), [-0.5], *answer)[0]
        == Verdict.WRONG
    )
