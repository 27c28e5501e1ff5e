"""The Newton method's answers against stored optima, and against the judge on problems of each kind."""

import tomllib
from functools import cache

import numpy as np
import pytest
from support import DATA
from support.large import judge_of
from support.solvers import library_of, stored

from kktgen import LimitError, codegen, parse_problem, solve_batch
from kktgen.deploy.work import with_work_limit
from kktgen.reference.values import Values
from kktgen.results import Status
from kktgen.targets.host import HostTarget

SHARES = tomllib.loads((DATA / "long" / "shares.toml").read_text())
CONVEX = ["battery", "ellipse", "rocket", "water"]
PROVED = {"arm": 0, "arrival": 0.6, "bicycle": 0.7, "obstacle": 0.85, "reactor": 1, "tanks": 0}
"""The least share of `optimal`."""


@pytest.mark.parametrize("name", [name for name in SHARES if name not in ("cartpole", "ballplate")])
def test_the_stored_optima(name):
    problem, rows, points = stored(f"long/{name}")
    answers = HostTarget(library_of(f"long/{name}")).solve_batch(points)
    known = np.array([float(row["cost"] or "nan") for row in rows])
    feasible, proved = np.isfinite(known), answers.status == Status.OPTIMAL
    answered = proved | (answers.status == Status.LOCAL)
    cost = Values(problem).cost(points, answers.variables)
    best = answered & ~(cost > known + 1e-4 * np.abs(known) + 1e-6)
    assert not (feasible & (answers.status == Status.INFEASIBLE)).any()
    assert best[proved].all()
    assert proved[feasible].mean() >= SHARES[name]["proved"]
    assert best[feasible].mean() >= SHARES[name]["best"]


@cache
def sampled(name):
    text = (DATA / "newton" / f"{name}.toml").read_text()
    problem = parse_problem(text)
    low, high = np.array([(p.low, p.high) for p in problem.parameters], dtype=float).T
    points = np.random.default_rng(0).uniform(low, high, (400, len(low))).astype(np.float32).astype(float)
    return text, points, solve_batch(problem, points)


@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_problem_is_solved_or_proved_infeasible(name):
    assert np.isin(sampled(name)[2].status, [Status.OPTIMAL, Status.INFEASIBLE]).all()


@pytest.mark.parametrize("name", PROVED)
def test_the_others_are_answered_and_often_proved(name):
    status = sampled(name)[2].status
    assert np.mean(status == Status.UNCERTAIN) <= 0.005
    assert np.mean(status == Status.OPTIMAL) >= PROVED[name]


@pytest.mark.parametrize("name", [*CONVEX, *PROVED])
def test_the_judge_accepts_each_status(name):
    text, points, answers = sampled(name)
    rows = np.concatenate([np.flatnonzero(answers.status == status)[:4] for status in set(answers.status)])
    assert not judge_of(text).judge(points[rows], answers[rows]).fault.any()


@pytest.mark.parametrize(
    ("cost", "low", "optimum"),
    [
        ("x*log(x) + p*x", 1e-9, lambda p: np.exp(-1 - p)),
        ("p*x - sqrt(x)", 1e-12, lambda p: 0.25 / np.maximum(p, 0.1) ** 2),
        ("sqrt(x) + (p + 1)*x", 0, np.zeros_like),
    ],
)
def test_a_short_step_beside_a_singularity_is_not_taken_for_a_minimum(cost, low, optimum):
    rules = f'subject_to = ["{low} <= x <= 2"]\nparameters.p = [-1, 5]\nmethod = "newton"'
    problem = parse_problem(f'variables = ["x", "y"]\nminimize = "{cost} + (y - 1)^2"\n{rules}')
    points = np.linspace(-1, 5, 200, dtype=np.float32).astype(float)
    answers = solve_batch(problem, points[:, None])
    assert answers.answered.all()
    assert answers.variables[:, 0] == pytest.approx(np.minimum(optimum(points), 2), abs=1e-4)


def test_a_probe_does_not_vouch_for_the_minimum_of_its_own_errors():
    """With a high gain, the bound on the rounding of tanh's slope is worth several tolerances."""
    rules = 'subject_to = ["0 <= y <= 0.5"]\nparameters.gain = [30, 1500]'
    problem = parse_problem(f'variables = ["y"]\nminimize = "(y - 0.4)^2 + tanh(gain*(y - 0.9))"\n{rules}')
    answers = solve_batch(problem, np.linspace(30, 1500, 200)[:, None])
    assert answers.answered[:4].all()
    assert answers.variables[answers.answered] == pytest.approx(0.4, rel=1e-4)


def test_starts_are_sought_all_over_the_bounds():
    rules = 'subject_to = ["-3 <= x <= 3"]\nparameters.p = [-3, -1]'
    problem = parse_problem(f'variables = ["x"]\nminimize = "(tan(x) - p)^2 + 0.1*(x - 2)^2"\n{rules}')
    assert (solve_batch(problem, np.linspace(-3, -1, 20)[:, None]).variables > np.pi / 2).all()


def test_out_of_work_it_gives_a_feasible_point_and_claims_no_more_than_before():
    problem, _, points = stored("long/duffing20")
    library = library_of("long/duffing20")
    full = HostTarget(library).solve_batch(points)
    short = HostTarget(with_work_limit(library, 22_000)).solve_batch(points)
    uncertain, proved = short.status == Status.UNCERTAIN, short.status == Status.OPTIMAL
    offered = uncertain & short.variables.any(axis=1) & (full.status == Status.OPTIMAL)
    assert offered.mean() > 0.2
    assert short.cost[offered] == pytest.approx(
        Values(problem).cost(points, short.variables)[offered], rel=1e-4
    )
    assert np.array_equal(short.variables[proved], full.variables[proved])
    assert (full.status[short.status == Status.INFEASIBLE] == Status.INFEASIBLE).all()


def test_too_many_variables_are_refused_at_once():
    cost = " + ".join(f"exp(u{i}) - p*u{i}" for i in range(1, 66))
    with pytest.raises(LimitError, match="65 variables; the Newton method takes 64"):
        codegen.generate(parse_problem(f'variables = ["u[65]"]\nminimize = "{cost}"\nparameters.p = [1, 2]'))
