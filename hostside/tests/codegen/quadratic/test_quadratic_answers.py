"""The quadratic engine against DAQP and HiGHS, and at the edges of what it promises."""

import csv
import ctypes
import functools

import numpy as np
import pytest
from support import DATA
from support.quadratic_programs import DenseProgram, random_program, random_solver, sample_points
from support.solvers import awkward_points, edited

from kktgen import codegen, load_problem, parse_problem
from kktgen.check.timing.slow_inputs import WorkCounter
from kktgen.codegen.quadratic import render
from kktgen.codegen.quadratic.design import design_of
from kktgen.codegen.quadratic.squares import suits
from kktgen.deploy.work import with_work_limit
from kktgen.errors import InputError, LimitError
from kktgen.results import Solutions, Status
from kktgen.targets.host import HostTarget

BRAKING = """
inputs = ["u"]
stage_cost = "(next(x) - 2)^2 + 0.001*u^2"
subject_to = ["-1 <= u <= 1", "x <= 0.7", "-0.9 <= v <= 0.9"]
states = { x = [-1, 0.7], v = [-0.9, 0.9] }
derivatives = { x = "v", v = "u" }
"""


def newton(text):
    return parse_problem(f'name = "case"\nmethod = "newton"\n{text}')


@functools.cache
def braking(horizon, step):
    return HostTarget(codegen.generate(newton(f"horizon = {horizon}\nsample_time = {step}{BRAKING}")))


@functools.cache
def cartpole():
    problem = load_problem(DATA / "long/cartpole.toml")
    with (DATA / "long/cartpole.csv").open() as file:
        rows = list(csv.DictReader(file))
    names = problem.parameter_names, problem.variables
    points, best = (np.array([[float(row[name]) for name in each] for row in rows]) for each in names)
    return problem, codegen.generate(problem), points, best


def errors(answers, best):
    sizes = np.abs(best).max(axis=1)
    return np.abs(answers.variables - best).max(axis=1) / np.maximum(sizes, np.median(sizes))


def test_cartpole_is_proved_at_every_stored_point():
    _, library, points, best = cartpole()
    answers = HostTarget(library).solve_batch(points)
    assert (answers.status == Status.OPTIMAL).all()
    assert errors(answers, best).max() < 1e-4


@pytest.mark.parametrize(
    ("kind", "seed", "size", "macro"),
    [
        ("stiff", 2, None, "BOUNDED 0"),
        ("singular", 1, None, "FLAT 6"),
        ("degenerate", 1, None, "FLAT 9"),
        ("units", 0, 6, "FLAT 0"),
        ("terms", 2, None, "GIVEN 7"),
        ("rates", 0, (3, 1, 8), "TABULATED 1"),
        ("soft", 4, (3, 1, 8), "TABULATED 0"),
    ],
)
def test_random_programs_get_a_verdict_and_the_right_one(kind, seed, size, macro):
    problem, library = random_solver(kind, seed, size, macro == "TABULATED 0")
    points = sample_points(problem, 120)
    assert f"#define KKT_{macro} " in library.sources[f"{library.prefix}.c"]
    answers = HostTarget(library).solve_batch(points)
    assert set(answers.status) <= {Status.OPTIMAL, Status.INFEASIBLE}
    scales = None
    if kind == "units":
        scales = np.array(
            [float(problem.source.text.split(f"({v}/")[1].split(")")[0]) for v in problem.variables]
        )
    dense = DenseProgram(problem, scales)
    best = dense.optima(points)
    assert not dense.faults(points, answers, library.tolerance, best)
    np.testing.assert_array_equal(np.isnan(best[:, 0]), answers.status == Status.INFEASIBLE)

    # The oracle can object.
    moved = Solutions(answers.status, answers.cost, answers.variables * 0.98)
    assert dense.faults(points, moved, library.tolerance, best)


def test_an_unstable_plant_that_cannot_be_held_needs_factors_in_pairs():
    problem = newton(
        'inputs = ["u"]\nhorizon = 30\nstage_cost = "next(x)^2 + u^2"\nsubject_to = ["-1 <= u <= 1"]\n'
        'states = { x = [-4, 4] }\nnext = { x = "1.35*x + u" }'
    )
    answers = HostTarget(codegen.generate(problem)).solve_batch(np.array([[3.0], [-4.0], [0.5]]))
    assert (answers.status == Status.OPTIMAL).all()
    np.testing.assert_array_equal(answers.variables[:2], [[-1] * 30, [1] * 30])
    assert answers.cost[1] > 1e8


def test_a_faint_conflict_is_proved_where_factors_in_pairs_have_no_room(monkeypatch):
    problem = newton(
        'inputs = ["u"]\nhorizon = 30\nsample_time = 0.25\ndiscretization = "zoh"\n'
        'stage_cost = "next(x)^2 + next(y)^2 + next(z)^2 + 0.1*u^2"\n'
        'subject_to = ["-0.1 <= u <= 0.1", "z <= 1"]\n'
        "states = { x = [-1, 1], v = [-1, 1], y = [-1, 1], w = [-2, 2], z = [-1, 1], s = [-2, 2] }\n"
        'derivatives = { x = "v", v = "y - 2*x + u", y = "w", w = "x - 2*y + z", z = "s", s = "y - 2*z" }'
    )
    monkeypatch.setattr(render, "_MOST_FACTORS", 0)  # as for 200 variables
    library = render.render(design_of(problem, 1e-3, None))
    edge = np.array([[1, 1, -1, 1, 1, 1], [1, -1, 1, 1, -1, -1]]) * [[0.770465], [0.756419]]
    points = np.concatenate([edge * 1.001, edge * 0.98])
    assert np.isnan(DenseProgram(problem).optima(points)[:, 0]).tolist() == [True, True, False, False]
    statuses = WorkCounter(library).count(points).status.tolist()
    assert statuses == [Status.INFEASIBLE] * 2 + [Status.OPTIMAL] * 2


def test_a_state_that_rides_its_limit_is_served_warm_and_cold():
    """It brakes at the last moment, where one rounding leaves no feasible point."""
    target, state, seen = braking(16, 0.1), np.float32([-1, 0]), []
    for step in range(60):
        warm, cold = target.solve_warm(state, fresh=step == 0), target.solve(state)
        assert warm.status == cold.status == Status.OPTIMAL, (step, state)
        np.testing.assert_allclose(warm.variables, cold.variables, atol=1e-3)
        state = np.float32([state[0] + 0.1 * float(state[1]), state[1] + 0.1 * warm.variables[0]])
        seen.append(state)
    assert np.max(seen, axis=0) == pytest.approx([0.7, 0.9], abs=1e-6)
    edge = np.float32(0.7)
    points = [[np.nextafter(edge, np.float32(1)), 0], [edge + 1e-5, 0], [0.6, 0.5]]
    statuses = target.solve_batch(np.array(points, dtype=float)).status
    assert statuses.tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.INFEASIBLE]


@pytest.mark.parametrize(("horizon", "step"), [(16, 0.1), (40, 0.025)])
def test_a_closed_loop_that_brakes_fully_never_drifts_out_of_the_feasible_set(horizon, step):
    target = braking(horizon, step)
    for start in np.linspace(-0.6, 0.5, 15):
        x, v = start, 0.0
        for _ in range(round(3 / step)):
            answer = target.solve([x, v])
            assert answer.status == Status.OPTIMAL, (start, x, v)
            x, v = x + step * v, v + step * answer.variables[0]
        assert x == pytest.approx(0.7, abs=1e-3)


def test_a_linear_program_tells_a_slope_of_a_millionth_from_a_tie():
    problem = newton(
        'variables = ["a", "b"]\nminimize = "-a - (1 + p)*b"\nparameters = { p = [-1, 1], q = [-1, 1] }\n'
        'subject_to = ["a + b == q", "0 <= a <= 1e9", "0 <= b <= 1e9"]'
    )
    points = np.array([[1e-6, 1], [-1e-6, 1], [0.5, -1e-9], [0.5, -1e-5], [0, 0.5]])
    answers = HostTarget(codegen.generate(problem)).solve_batch(points)
    assert answers.status.tolist() == [0, 0, 0, Status.INFEASIBLE, 0]
    np.testing.assert_allclose(answers.variables[:3], [[0, 1], [1, 0], [0, 0]], atol=1e-6)
    assert answers.variables[4].sum() == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("pattern", "fault"),
    [
        (r"if \(row < 0\) \{", "if (row < 0 || s->count > 2) {"),
        (r"if \(slot >= 0\) \{", "if (slot >= 0 && s->singular) {"),
        (r"if \(rise > s->ceiling\) \{", "if (s->count > 1) {"),
    ],
    ids=["stops early", "keeps rows that pull", "cries infeasible"],
)
def test_a_faulty_ascent_gets_no_wrong_claim_past_the_proofs(pattern, fault):
    _, library, points, best = cartpole()
    answers = HostTarget(edited(library, pattern, fault)).solve_batch(points)
    assert set(answers.status) == {Status.OPTIMAL, Status.UNCERTAIN}
    assert errors(answers, best)[answers.status == Status.OPTIMAL].max() < 1e-3


def test_out_of_work_it_offers_only_feasible_points_with_their_costs():
    problem, library, points, best = cartpole()
    answers = HostTarget(with_work_limit(library, 100_000)).solve_batch(points)
    cut = answers.status == Status.UNCERTAIN
    assert errors(answers, best)[~cut].max() < 1e-3
    offered = cut & np.isfinite(answers.cost)
    assert offered.any() and not answers.variables[cut & ~offered].any()
    values = DenseProgram(problem).values(points[offered], answers.variables[offered]).astype(float)
    np.testing.assert_allclose(answers.cost[offered], values[0], rtol=1e-3)
    assert values[1:].max() < 1e-3


def test_every_loop_is_paid_for_whatever_the_input():
    problem, library, points, _ = cartpole()
    counter = WorkCounter(with_work_limit(library, 300_000))
    points = np.concatenate([points, awkward_points(problem, 500)])
    for counts in counter.count(points), counter.count_warm(points):
        assert 200_000 < counts[0].max() <= 300_000


def test_garbage_in_the_memory_changes_no_verdict(tmp_path):
    from support.c_programs import STRICT, run, write

    _, library, points, best = cartpole()
    run(tmp_path, "cc", *STRICT, "-shared", "-fPIC", write(tmp_path, library), "-o", "solver.so")
    solve, rng = ctypes.CDLL(str(tmp_path / "solver.so")).cartpole_solve_warm, np.random.default_rng(0)
    found = np.zeros(best.shape, dtype=np.float32)
    for point, variables in zip(points.astype(np.float32), found, strict=True):
        memory = rng.integers(0, 2**32, 16, dtype=np.uint32)
        addresses = [ctypes.c_void_p(array.ctypes.data) for array in (point, variables, memory)]
        assert solve(*addresses[:2], None, addresses[2]) == Status.OPTIMAL
    np.testing.assert_allclose(found, best, atol=1e-3)


@pytest.mark.parametrize(
    ("cost", "row", "suited"),
    [
        ("(a - p*q)^2 + sin(p)*q*(b + q)", "a + b <= p^3/(2 + q)", True),
        ("(a + b/3)^2", "a <= 1", True),
        ("(a + b/3)^2 - 1e-20*b^2", "a <= 1", False),
        ("a*b + a^2", "a <= 1", False),
        ("a^2 + (2 + p)*b^2", "a <= 1", False),
        ("a^2 + b^2", "p*a <= 1", False),
        ("a^2 + b^2", "a^2 <= 1", False),
        ("a^4 + b^2", "a <= 1", False),
    ],
)
def test_it_takes_only_convex_programs_with_constant_matrices(cost, row, suited):
    text = f'variables = ["a", "b"]\nminimize = "{cost}"\nsubject_to = ["{row}"]\n'
    assert suits(newton(text + "parameters = { p = [-1, 1], q = [-1, 1] }")) == suited


def test_an_unbounded_cost_and_a_problem_too_large_are_refused():
    text = 'variables = ["a", "b"]\nminimize = "(a - b)^2 + p*a"\nsubject_to = ["b >= 0"]\n'
    with pytest.raises(InputError, match=r"unbounded below: it falls without end as [ab] rises"):
        codegen.generate(newton(text + "parameters = { p = [-1, 1] }"))
    with pytest.raises(LimitError, match="300 variables, and the limit for a quadratic program is 256"):
        codegen.generate(random_program("stable", 0, (2, 3, 100)))
