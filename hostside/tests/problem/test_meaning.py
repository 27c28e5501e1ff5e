"""A condensed problem has the cost and the constraints that stepping through its horizon gives."""

import json
import random
import re
import tomllib
from fractions import Fraction

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import DATA
from support.problem_values import random_point, value_of, values_at

from kktgen.errors import InputError
from kktgen.problem import load_problem, parse_problem

SAMPLES = [
    path for kind in ("control", "published", "degenerate") for path in sorted(DATA.glob(f"{kind}/*.toml"))
]
DUFFING = (DATA / "control" / "duffing.toml").read_text()


def python_value(text, names):
    """By Python's own parser, in fractions. Only for the texts of these tests."""
    code = re.sub(r"\b(next|prev)\((\w+)\)", r"\1_of_\2", str(text)).replace("^", "**")
    code = " ".join(code.split())
    return eval(re.sub(r"(?<![\w.])\d[\d.]*(e-?\d+)?", r"F('\g<0>')", code), {"F": Fraction}, names)


def residuals(texts, names):
    for text in texts:
        parts = re.split("(<=|>=|==)", text)
        for at in range(1, len(parts), 2):
            gap = python_value(parts[at - 1], names) - python_value(parts[at + 1], names)
            yield -gap if parts[at] == ">=" else gap, parts[at] == "=="


def stepped(text, point):
    table = tomllib.loads(text, parse_float=Fraction)
    now, constraints = {**table.get("constants", {}), **point}, table.get("subject_to", [])
    now = {name: Fraction(value) for name, value in now.items()}
    if "minimize" in table:
        return python_value(table["minimize"], now), list(residuals(constraints, now))
    early = [c for c in constraints if re.search(rf"\b({'|'.join(table['inputs'])}|next)\b", c)]
    cost, rows = 0, []
    for k in range(table["horizon"]):
        for u in table["inputs"]:
            now[f"prev_of_{u}"] = now[u] if k else point.get(f"{u}_prev")
            now[u] = point[f"{u}_{min(k, table.get('control_horizon', 99) - 1)}"]
        now |= {f"next_of_{x}": python_value(side, now) for x, side in table["next"].items()}
        cost += python_value(table["stage_cost"], now)
        rows += residuals(early, now)
        now |= {x: now[f"next_of_{x}"] for x in table["next"]}
        rows += residuals([c for c in constraints if c not in early], now)
    rows += residuals(table.get("terminal_constraints", []), now)
    return cost + python_value(table.get("terminal_cost", 0), now), rows


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_the_sample_problems(path):
    problem, chance = load_problem(path), random.Random(0)
    for _ in range(3):
        point = random_point(problem, chance)
        assert values_at(problem, point) == stepped(path.read_text(), point)


def random_mpc(chance):
    def polynomial(names, depth=2):
        if not depth:
            return chance.choice([*names, *names, "0.3", "c", "7"])
        a, b = polynomial(names, depth - 1), polynomial(names, depth - 1)
        return chance.choice([f"{a} + {b}", f"{a} - ({b})", f"({a})*({b})", f"-({a})^2", f"({a})/4 - {b}"])

    def constraint(names):
        return f"{polynomial(names)} {chance.choice(['<=', '>=', '==', '<= 2 <='])} {polynomial(names, 1)}"

    states, inputs = ["x", "y"], ["a", "b"][: chance.randint(1, 2)]
    late, model = [*states, "r"], [*states, *inputs, "r", "prev(a)"]
    stage, horizon = [*model, "next(x)", "next(y)"], chance.randint(1, 3)
    keys = {
        "inputs": inputs,
        "horizon": horizon,
        "control_horizon": chance.choice([horizon, 1]),
        "stage_cost": polynomial(stage),
        "terminal_cost": polynomial(late),
        "subject_to": [constraint(stage), constraint(late), constraint([*inputs, "prev(a)"])],
        "terminal_constraints": [constraint(late)],
    }
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
    lines += ["[constants]", "c = -1.25", "[parameters]", "r = [0, 1]", "a_prev = [0, 1]", "[states]"]
    lines += [f"{x} = [-1, 1]" for x in states]
    return "\n".join([*lines, "[next]", *(f'{x} = "{polynomial(model)}"' for x in states)])


def test_random_problems():
    chance = random.Random(1)
    for _ in range(150):
        problem = parse_problem(text := random_mpc(chance))
        point = random_point(problem, chance)
        (cost, rows), (expected_cost, expected) = values_at(problem, point), stepped(text, point)
        assert cost == expected_cost, text
        if len(problem.variables) == problem.control.horizon * len(problem.control.inputs):
            assert rows == expected, text
        else:
            # Past the control horizon, rows that repeat or always hold are left out.
            assert set(rows) <= set(expected), text
            assert all(gap == 0 if equal else gap <= 0 for gap, equal in set(expected) - set(rows)), text


def test_order_of_parameters_and_variables():
    problem = parse_problem(
        'inputs = ["b", "a"]\nhorizon = 2\nstage_cost = "a^2 + b^2"\n[parameters]\nr = [0, 1]\n'
        '[states]\ny = [0, 1]\nx = [0, 1]\n[next]\nx = "a"\ny = "b"'
    )
    assert problem.parameter_names == ("y", "x", "r")
    assert problem.variables == ("b_0", "a_0", "b_1", "a_1")
    assert [side.name for side in problem.control.next] == ["b", "a"]


def test_a_control_horizon_adds_no_copies_of_input_limits():
    text = (DATA / "control" / "boost.toml").read_text()
    problem = parse_problem(text.replace("horizon = 2", "horizon = 3\ncontrol_horizon = 1"))
    assert problem.variables == ("d_0",)
    assert [row.name for row in problem.constraints[4:]] == ["i(k+1) <= 3", "i(k+2) <= 3", "i(k+3) <= 3"]
    assert problem.control.limits == {"d": (0, Fraction("0.9")), "i": (None, 3)}


def continuous(scheme, step):
    return parse_problem(
        f'inputs = ["u"]\nhorizon = 1\nstage_cost = "u^2"\nsample_time = {step}\n'
        f'discretization = "{scheme}"\n'
        '[states]\nx1 = [-5, 5]\nx2 = [-5, 5]\n[derivatives]\nx1 = "x2"\nx2 = "-x1 - 0.6*x2 - x1^3 + u"'
    )


def test_euler_gives_the_papers_model():
    models = [problem.control.next for problem in (continuous("euler", 0.05), parse_problem(DUFFING))]
    ours, papers = ([value_of(side, x1=2, x2=-3, u=7) for side in model] for model in models)
    assert ours == papers


@pytest.mark.parametrize(
    ("scheme", "order"),
    [("euler", 1), ("midpoint", 2), ("heun", 2), ("rk4", 4), ("taylor2", 2), ("taylor3", 3), ("taylor4", 4)],
)
def test_each_scheme_has_its_order(scheme, order):
    def error(step):
        exact = solve_ivp(
            lambda t, x: [x[1], -x[0] - 0.6 * x[1] - x[0] ** 3 + 2],
            (0, step),
            [1.5, -1],
            rtol=1e-13,
            atol=1e-15,
        )
        ours = [float(value_of(side, x1=1.5, x2=-1, u=2)) for side in continuous(scheme, step).control.next]
        return np.linalg.norm(ours - exact.y[:, -1])

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(order + 1, abs=0.1)


def small(constraints, more=""):
    return parse_problem(f'variables = ["x", "y"]\nminimize = "x*y"\nsubject_to = [{constraints}]\n{more}')


def test_soft_constraints():
    problem = small(
        '{ soft = "-1 <= x <= 1", weight = 10 },'
        '{ soft = ["y <= 2", "x <= y"], linear_weight = 3, slack = "s" },'
        '{ soft = "x == 4", weight = 100 }'
    )
    assert problem.variables == ("x", "y", "slack_1", "s")
    cost, rows = values_at(problem, {"x": 2, "y": 7, "slack_1": 3, "s": 11})
    assert cost == 14 + 10 * 3**2 + 3 * 11 + 100 * 2**2
    assert rows == [(gap, False) for gap in (-3 - 3, 1 - 3, 5 - 11, -5 - 11, -11)]


def test_fallback():
    assert small('"x >= 2", "-3 <= 2*y <= -1"').fallback == (2, Fraction(-1, 2))
    assert small('"x >= 2"', "[fallback]\ny = 0.25").fallback == (2, Fraction(1, 4))
    assert parse_problem(DUFFING + '[fallback]\nu_1 = "-h"\nu = 2').fallback == (2, Fraction(-1, 20), 2)


@pytest.mark.parametrize(
    ("constraints", "more", "message"),
    [
        ('{ soft = "x <= 1" }', "", "a soft constraint is written"),
        ('{ soft = "x <= 1", weight = -1 }', "", "must be above zero"),
        ('{ soft = "x <= 1", wieght = 1 }', "", "did you mean 'weight'"),
        (
            '{ soft = "x <= 1", weight = 1, slack = "s" }, { soft = "y <= 1", weight = 2, slack = "s" }',
            "",
            "same weights",
        ),
        ('"x <= 1"', "[fallback]\nx = 2", "fallback.x: 2 is beyond the bound of 1"),
        ("", "[fallback]\nX = 2", "did you mean 'x'"),
    ],
)
def test_errors(constraints, more, message):
    with pytest.raises(InputError, match=message):
        small(constraints, more)
