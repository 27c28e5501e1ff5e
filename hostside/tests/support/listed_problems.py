"""Random problems whose variables take listed values, and their optima by trying every plan."""

import itertools
import json
import math

import numpy as np

from kktgen import Status, parse_problem
from kktgen.problem.expr import ZERO, evaluate, substitute

LISTS = ("{0, 1}", "{-1, 1}", "{-1, 0, 1}", "{0, 0.3, 1}")
KINDS = ("linear", "economic", "nonlinear", "static")
CLOSE = 2e-5
"""Costs and constraints that differ by less than this share are left to rounding."""


def _maybe(rng, chance, *options):
    return [options[rng.integers(len(options))]] * (rng.random() < chance)


def _number(rng, low, high):
    return f"({rng.uniform(low, high):.2f})"


def _soft(rng, limit):
    weights = ("weight = 3", "weight = 20, linear_weight = 1", "weight = 0.1, linear_weight = 8")
    return f'{{ soft = "{limit}", {weights[rng.integers(3)]} }}'


def _static(rng):
    values = LISTS[rng.integers(len(LISTS))]
    names = [f"v{i}" for i in range(11 if values.count(",") == 1 else 7)]

    def form(low=-1):
        return " + ".join(f"{_number(rng, low, 1)}*{name}" for name in names if rng.random() < 0.8) or "v0"

    cost = [f"({form()} - {p})^2" for p in ("a", "b", "a*b") if rng.random() < 0.7] + [form()]
    cost += _maybe(rng, 0.5, f"({form()})*({form()})", f"sin({form()} + a)", "abs(b)*v1*v2", "v0*v1*v2")
    rows = [json.dumps(f"{name} in {values}") for name in names]
    rows += _maybe(
        rng, 0.7, f'"{form(0)} <= 1 + a"', _soft(rng, f"{form(0)} <= a"), '"v0 + v1 + v2 + v3 == 2"'
    )
    rows += _maybe(rng, 0.3, '"v1*v2 + v3 >= b"', '"a <= 0.8"')
    return (
        f'variables = {json.dumps(names)}\nminimize = "{" + ".join(cost)}"\n'
        f"subject_to = [{', '.join(rows)}]\n[parameters]\na = [-1, 1]\nb = [-1, 1]\n"
    )


def _control(rng, kind):
    inputs = ["u", "v"] if rng.random() < 0.25 else ["u"]
    lists = [LISTS[rng.integers(len(LISTS))] for _ in inputs]
    moves = int(13.01 / sum(math.log2(values.count(",") + 1) for values in lists))
    blocks = rng.integers(1, 4, moves).tolist() if rng.random() < 0.3 else [1] * moves
    size, angle = rng.uniform(0.8, 1.02), rng.uniform(0, 0.8)
    c, s = f"{size * math.cos(angle):.3f}", f"{size * math.sin(angle):.3f}"
    x = f"{c}*x + {s}*y + {_number(rng, 0, 0.1)}*{inputs[-1]}"
    y = f"{c}*y - {s}*x + {_number(rng, 0.1, 0.4)}*u"
    if kind == "nonlinear":
        terms = ("0.2*x*u", "0.2*sin(2*x)", "0.1*tanh(3*y)*r", "0.1*y/(1 + x^2)", "0.1*sqrt(1 + y^2)")
        y += f" - {terms[rng.integers(len(terms))]}"
    cost = ["(1.2 + r)*u" if rng.random() < 0.5 else "u"] if kind == "economic" else ["(next(x) - r)^2"]
    cost += _maybe(rng, 0.5, "0.05*(u - prev(u))^2")
    cost += _maybe(rng, 0.5 * (kind != "economic"), "0.3*y^2 + 0.1*x*y + 0.1*x^2", "-0.1*y", "0.01*k*u^2")
    rows = [json.dumps(f"{name} in {values}") for name, values in zip(inputs, lists, strict=True)]
    limits = ("-0.8 <= y <= 0.9", "x + y >= -0.5", "x >= 0.3*r - 0.4")
    limit = limits[rng.integers(len(limits))]
    rows += _maybe(rng, 1 if kind == "economic" else 0.6, json.dumps(limit), _soft(rng, limit))
    rows += _maybe(rng, 0.3, '"-1 <= u - prev(u) <= 1"', '"x^2 + y^2 <= 1.5"', _soft(rng, "x <= 0.4"))
    lines = [f"inputs = {json.dumps(inputs)}", f"horizon = {sum(blocks)}", f"control_horizon = {blocks}"]
    lines += [f'stage_cost = "{" + ".join(cost)}"', f"subject_to = [{', '.join(rows)}]"]
    lines += _maybe(rng, 0.3, 'terminal_cost = "2*x^2 + y^2"', 'terminal_constraints = ["-0.3 <= x <= 0.4"]')
    lines += _maybe(rng, 0.3, 'preview = ["r"]')
    lines += ["[states]\nx = [-1, 1]\ny = [-1, 1]\n[parameters]\nr = [-0.5, 0.5]\nu_prev = [-1, 1]"]
    return "\n".join([*lines, f'[next]\nx = "{x}"\ny = "{y}"\n'])


def random_problem(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    return parse_problem(f'name = "{kind}"\n' + (_static(rng) if kind == "static" else _control(rng, kind)))


def points_in(problem, count, seed=0):
    """Half of them are round numbers, at which plans tie and limits are met exactly."""
    low, high = np.array([(p.low, p.high) for p in problem.parameters], dtype=float).reshape(-1, 2).T
    shares = np.random.default_rng(seed).random((count, len(low)))
    shares[::2] = np.round(4 * shares[::2]) / 4
    return (low + (high - low) * shares).astype(np.float32).astype(float)


def _values(problem, point, plans):
    """The cost, the slacks and the largest violation of each plan."""
    names = [name for name in problem.variables if name not in problem.slacks]
    values = dict(zip([*problem.parameter_names, *names], [*point, *plans.T], strict=True))
    rows = evaluate(
        substitute([c.expr for c in problem.constraints], dict.fromkeys(problem.slacks, ZERO)), values
    )
    worst, slacks = np.zeros(len(plans)), {name: np.zeros(len(plans)) for name in problem.slacks}
    for row, value in zip(problem.constraints, rows, strict=True):
        kept = next((slacks[name] for name in problem.slacks if name in row.expr.symbols), worst)
        np.maximum(kept, abs(value) if row.equality else value, out=kept)
    return evaluate([problem.cost], values | slacks)[0] + 0 * worst, [*slacks.values()], worst


def assert_best(problem, point, answer):
    lists = [list(map(float, problem.listed[name])) for name in problem.variables if name in problem.listed]
    costs, _, worst = _values(problem, point, np.array(list(itertools.product(*lists))))
    best = costs[worst <= 1e-12].min(initial=np.inf)
    if answer.status == Status.INFEASIBLE:
        assert best == np.inf
        return
    assert answer.status == Status.OPTIMAL
    plan = np.array(answer.variables[: len(lists)], dtype=np.float32)
    exact = [
        own[np.float32(own).tolist().index(value)] for own, value in zip(lists, plan.tolist(), strict=True)
    ]
    (cost,), slacks, (violation,) = _values(problem, point, np.array([exact]))
    assert violation <= CLOSE
    assert cost <= best + CLOSE * (1 + abs(cost))
    assert abs(answer.cost - cost) <= CLOSE * (1 + abs(cost))
    np.testing.assert_allclose(answer.variables[len(lists) :], np.ravel(slacks), rtol=CLOSE, atol=CLOSE)
