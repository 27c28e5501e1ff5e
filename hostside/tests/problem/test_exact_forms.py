"""Ratios, norms, listed values and functions of parameters need no fit; a useless fit is refused."""

import random
import re
from fractions import Fraction

import numpy as np
import pytest
import sympy
from support import DATA
from support.problem_values import assert_stages_add_up

from kktgen import InputError, mpc_problem, parse_problem, static_problem
from kktgen.problem import soft
from kktgen.problem.expr import evaluate

RATIO = (DATA / "typed" / "ratio.toml").read_text()
ONOFF = (DATA / "typed" / "onoff.toml").read_text()


def static(*rules, cost="x^2 + y^2", **keys):
    return static_problem("p", variables=["x", "y"], minimize=cost, subject_to=rules, **keys)


def is_polynomial(problem):
    return all(row.expr.polynomial for row in problem.constraints)


@pytest.mark.parametrize(
    "excess",
    ["x/y - 2", "1/(1 + x**2) - x/y + 0.2", "(x/(y - 5))**3 + 0.01", "x/(1/y + 1/p) - 1", "-(x/p) - 1/(-y)"],
)
def test_a_ratio_is_multiplied_out_and_keeps_its_sign(excess):
    problem = static(f"{excess} <= 0", "0.5 <= y <= 3", parameters={"p": (1, 2)})
    assert is_polynomial(problem)
    point = dict(
        zip("xyp", np.random.default_rng(0).uniform([-4, 0.5, 1], [4, 3, 2], (200, 3)).T, strict=True)
    )
    ours, true = evaluate([problem.constraints[0].expr], point)[0], eval(excess, {}, point)
    assert (np.sign(ours) == np.sign(true)).all() and len(set(np.sign(true))) == 2


@pytest.mark.parametrize("limit", ["0 <= y", "-1 <= y <= 3", soft("y >= 1", 10), "y >= x"])
def test_a_divisor_that_may_be_zero_stays(limit):
    assert not is_polynomial(static("x/y <= 2", limit))


def test_the_slack_of_a_soft_ratio_is_in_the_ratios_unit():
    row = static(soft("x/y <= 2", 10), "y >= 1").constraints[0].expr
    assert row.polynomial and evaluate([row], {"x": 12, "y": 4, "slack_1": 1}) == [0]


def test_the_margin_of_a_range_stops_short_of_a_pole():
    problem = parse_problem(RATIO)
    assert is_polynomial(problem)
    assert_stages_add_up(problem)
    assert [p.served for p in problem.parameters] == [
        (Fraction("-0.1"), Fraction("2.1")),
        (Fraction("0.08"), Fraction("5.24")),
    ]
    ranges = {"p": (0, 1), "q": (Fraction(1, 100), 1), "r": (-1, 1)}
    p, q, r = static(cost="(x - sqrt(p))^2 + (y - log(q))^2 + x/r", parameters=ranges).parameters
    assert p.served == (0, Fraction("1.05")) and 0 < q.served[0] < q.low and r.cut is None


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[0.2, 5]", "[-1, 5]"),
        ("0.1 <= u", "0 <= u"),
        ('"0.1 <= u <= 10"', '{ that = "0.1 <= u", steps = 1 }'),
        ("u/prev(u) <= 1.1", 'u/next(x)", "0.5 <= x <= u'),
        ("u/prev(u) <= 1.1", 'u/x", "0.5 <= x'),
    ],
)
def test_a_divisor_must_keep_its_sign_at_every_step(old, new):
    assert not is_polynomial(parse_problem(RATIO.replace(old, new)))


def test_a_limit_on_a_norm_is_one_on_its_square():
    assert static("norm([x; y]) <= 2").fingerprint == static("x^2 + y^2 <= 4").fingerprint
    assert static("hypot(x, y) >= 2").fingerprint == static("x^2 + y^2 >= 4").fingerprint
    assert not is_polynomial(static("sqrt(x) <= 2"))


def test_abs_of_a_parameter_is_just_computed():
    problem = static("abs(x) <= abs(a)", "y <= max(a, 1)", cost="(x - abs(a))^2", parameters={"a": (-3, 3)})
    assert evaluate([problem.cost, *(r.expr for r in problem.constraints)], {"x": 5, "y": 0, "a": -2}) == [
        9,
        -7,
        3,
        -1,
    ]


@pytest.mark.parametrize("rule", ["w in {0, 1}", "w \u2208 {1,0}", "w*(1 - w) == 0", "w^2 == w"])
def test_listed_values_in_any_spelling(rule):
    problem = parse_problem(ONOFF.replace("w in {0, 1}", rule))
    assert problem.listed == {f"w_{k}": (0, 1) for k in range(10)}
    assert_stages_add_up(problem)
    chance = random.Random(0)
    for _ in range(20):
        moves = {name: chance.choice([0, 1] * 10 + [0.5, -1]) for name in problem.variables}
        sides = evaluate([row.expr for row in problem.constraints], moves)
        holds = all(
            v == 0 if row.equality else v <= 0 for v, row in zip(sides, problem.constraints, strict=True)
        )
        assert holds == ({*moves.values()} <= {0, 1})


def test_what_is_listed_and_its_fallback():
    y = sympy.Symbol("y")
    problem = static("x in {-V, V/2, 2*V}", sympy.Contains(y, sympy.FiniteSet(3, 4)), constants={"V": 6})
    assert (problem.listed, problem.fallback) == ({"x": (-6, 3, 12), "y": (3, 4)}, (3, 3))
    assert static("x in {0, 1}", "y == 2").listed == {"x": (0, 1), "y": (2,)}
    assert static("x^2 == 2", "y == 1").listed == static("x + y in {0, 1}").listed == {}
    with pytest.raises(InputError, match=r"x cannot be 0\.4; the nearest value is 0"):
        static("x in {0, 1}", fallback={"x": 0.4})
    with pytest.raises(InputError, match=re.escape("an interval as 0 <= w <= 1")):
        static("x in [0, 1]")
    legs = mpc_problem(
        "p",
        states={"x": (0, 1)},
        inputs="s[3]",
        horizon=1,
        next=["sum(s)"],
        R=1,
        subject_to="s in {-1, 0, 1}",
    )
    assert legs.listed == dict.fromkeys(["s1_0", "s2_0", "s3_0"], (-1, 0, 1))


@pytest.mark.parametrize(("term", "ends"), [("1/x", (0.1, 10)), ("sin(x)", (-20, 20)), ("sign(x)", (-1, 1))])
def test_a_fit_as_wrong_as_its_term_is_large_must_be_accepted_in_so_many_words(term, ends):
    fit = {"range": ends, "degree": 3}
    with pytest.raises(InputError, match="as large as the term") as caught:
        static(cost=term, fit={"x": fit})
    assert ("Remove the fit" in str(caught.value)) == (term != "sign(x)")
    accepted = float(str(caught.value).rpartition("max_error = ")[2])
    assert static(cost=term, fit={"x": {**fit, "max_error": accepted}}).cost.polynomial


@pytest.mark.parametrize("term", ["abs(x - y)", "sign(x + 1)", "max(x, y - 1)", "min(-x, y + 1)"])
def test_the_smooth_term_that_is_advised_is_near_the_kinked_one(term):
    with pytest.raises(InputError, match="has a kink or a jump") as caught:
        static(cost=term)
    smooth = static(cost=re.search("write (.*), with", str(caught.value))[1]).cost
    for point in ({"x": 2, "y": -3}, {"x": -2, "y": 3}, {"x": -5, "y": -7}):
        assert evaluate([smooth], point) == pytest.approx([eval(term, {"sign": np.sign}, point)], abs=0.01)
