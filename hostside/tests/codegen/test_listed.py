"""The search over listed values: its answers against every plan, and its C."""

import dataclasses
import functools

import numpy as np
import pytest
from support import DATA, require_tool
from support.c_programs import STRICT, assert_bits_of_host, run, table, write
from support.listed_problems import assert_best, points_in, random_problem
from support.solvers import awkward_points

import kktgen
from kktgen import Status, codegen, parse_problem
from kktgen.check.timing.slow_inputs import WorkCounter
from kktgen.deploy import build_firmware, find_board
from kktgen.deploy.bound import derive_bound
from kktgen.problem.expr import evaluate
from kktgen.targets.emulator.sim import SimTarget
from kktgen.targets.host import HostTarget

COUNTER = """
inputs = ["w"]
horizon = 25
stage_cost = "(next(x) - r)^2 + 0.01*(next(x) - r)^4 + 0.3*w"
subject_to = ["w*(1 - w) == 0", "x <= 4"]
states.x = [-6, 6]
parameters.r = [-2, 4]
next.x = "x + 1.25*w - 0.5"
"""
MIXED = """
inputs = ["u", "w"]
horizon = {horizon}
stage_cost = "(next(x) - 1)^2 + 0.1*u^2 + 0.05*w"
subject_to = ["w in {{0, 1}}", "-0.3 <= u <= 0.3"]
states.x = [-2, 2]
next.x = "x + u + 0.7*w"
"""


@functools.cache
def solver(name):
    """The counter has a table of the cost to go. The others have a sphere, the thermostat's with limits."""
    problem = (
        parse_problem(COUNTER) if name == "counter" else kktgen.load_problem(DATA / "listed" / f"{name}.toml")
    )
    return problem, codegen.generate(problem)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 12, 13, 15, 17, 19])
def test_no_plan_is_better_than_the_answer(seed):
    problem = random_problem(seed)
    points = points_in(problem, 24)
    for point, answer in zip(points, kktgen.solve_batch(problem, points), strict=True):
        assert_best(problem, point, answer)


DRIVE = """
inputs = ["w"]
horizon = 13
preview = ["r"]
stage_cost = "{cost}"
subject_to = ["w in {{-1, 1}}", {limit}]
states = {{ x = [-1, 1], d = [-1, 1] }}
parameters = {{ r = [-1, 1], w_prev = [-1, 1] }}
next = {{ x = "{model}", d = "0.9*d" }}
"""
SQUARE, LINEAR = "(next(x) - r)^2", "0.93*x + 0.21*w + 0.03*d"


@pytest.mark.parametrize(
    ("cost", "limit", "model"),
    [
        ("abs(next(r) - next(x)) + 0.05*abs(w - prev(w))", "", LINEAR),
        ("max(0, x - r) + 0.3*x^2", '"abs(x) >= 0.05"', "clip(x + 0.23*w, -0.7, 0.9) - 0.1*x*abs(x)"),
        (SQUARE, '{ soft = "x/(2 + r + 0.5*x^2) <= 0.1", weight = 30 }', LINEAR),
    ],
)
def test_kinks_and_soft_ratios_are_searched_as_written(cost, limit, model):
    problem = parse_problem(DRIVE.format(cost=cost, limit=limit, model=model))
    points = points_in(problem, 24)
    for point, answer in zip(points, kktgen.solve_batch(problem, points), strict=True):
        assert_best(problem, point, answer)


def test_the_slack_of_a_soft_ratio_is_the_excess_of_the_ratio():
    problem = parse_problem(
        '''inputs = ["w"]
        horizon = 2
        stage_cost = "(next(x) - 1)^2"
        subject_to = ["w in {-1, 1}", { soft = "next(x)/(3 + w) <= 0.1", weight = 3 }]
        states.x = [-1, 1]
        next.x = "x + 0.2*w"'''
    )
    for target in ("host", "reference"):
        assert kktgen.solve(problem, [0.5], on=target).variables == pytest.approx([1, 1, 0.9 / 4 - 0.1])


def test_a_kink_is_refused_beside_a_continuous_input():
    with pytest.raises(kktgen.InputError, match="has a kink"):
        parse_problem(MIXED.format(horizon=1).replace("0.05*w", "abs(x)"))


def test_terms_that_no_plan_changes_blur_no_choice():
    plain, shifted = (
        parse_problem(DRIVE.format(cost=SQUARE + more, limit="", model=LINEAR))
        for more in ("", " + 1e7 + 1e6*(r*k + next(d)^2)")
    )
    points = points_in(plain, 60)
    before, after = (kktgen.solve_batch(problem, points) for problem in (plain, shifted))
    assert (after.status == Status.OPTIMAL).all()
    assert (after.variables == before.variables).all()
    values = dict(
        zip((*plain.parameter_names, *plain.variables), (*points.T, *after.variables.T), strict=True)
    )
    assert after.cost == pytest.approx(evaluate([shifted.cost], values)[0], rel=1e-5)


def least_cost_of_the_counter(x, r):
    """The state depends only on how often the input was on, so a table over that count is exact."""
    costs = np.zeros(1)
    for k in range(1, 26):
        states = x + 1.25 * np.arange(k + 1) - 0.5 * k
        costs = np.minimum(np.append(costs, np.inf), np.append(np.inf, costs + 0.3))
        costs += np.where(states <= 4, (states - r) ** 2 + 0.01 * (states - r) ** 4, np.inf)
    return costs.min()


def test_a_horizon_of_25_is_solved_in_a_sliver_of_its_tree():
    problem, library = solver("counter")
    points = points_in(problem, 60)
    answers, least = HostTarget(library).solve_batch(points), [least_cost_of_the_counter(*p) for p in points]
    assert answers.status.tolist() == [Status.OPTIMAL if c < np.inf else Status.INFEASIBLE for c in least]
    assert answers.cost == pytest.approx(least, rel=2e-5)
    assert np.median(WorkCounter(library).count(points).spent) < 2**25 / 10


def test_a_warm_start_changes_no_cost_whatever_is_in_its_memory():
    problem, library = solver("thermostat")
    target, points = HostTarget(library), points_in(problem, 20)
    for point, cold in zip(points, target.solve_batch(points), strict=True):
        warm = target.solve_warm(point)
        assert (warm.status, warm.cost) == (cold.status, pytest.approx(cold.cost, rel=1e-4))


def test_a_search_that_runs_out_of_work_claims_nothing():
    problem, library = solver("thermostat")
    points = points_in(problem, 60)
    limit = int(np.median(work := WorkCounter(library).count(points).spent))
    cut = kktgen.solve_batch(dataclasses.replace(problem, work_limit=limit), points)
    assert ((cut.status == Status.UNCERTAIN) == (work > limit)).all()
    assert np.isin(cut.variables, (0, 1)).all()
    assert (table(cut) == table(HostTarget(library).solve_batch(points)))[work <= limit].all()


@pytest.mark.parametrize(
    ("name", "compiler"), [("counter", "gcc"), ("thermostat", "clang"), ("inverter", "gcc")]
)
def test_strict_flags_and_sanitizers_find_nothing(name, compiler, tmp_path):
    problem = dataclasses.replace(solver(name)[0], work_limit=1_000_000)
    checks = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    points = awkward_points(problem, 200)
    assert_bits_of_host(tmp_path, codegen.generate(problem), points, compiler, *STRICT, *checks)


def test_the_board_needs_no_library_gives_the_hosts_bits_and_keeps_its_bound(tmp_path):
    (problem, library), board = solver("thermostat"), find_board("nucleo_f446re")
    chip = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"]
    run(tmp_path, require_tool("arm-none-eabi-gcc"), *chip, *STRICT, "-c", write(tmp_path, library))
    assert run(tmp_path, require_tool("arm-none-eabi-nm"), "-u", "thermostat.o") == b""
    library = codegen.generate(dataclasses.replace(problem, work_limit=680_000))
    points, bound = points_in(problem, 8), derive_bound(library, board)
    with SimTarget(library, build_firmware(library, board)) as target:
        answers = target.solve_batch(points)
    assert table(answers).tobytes() == table(HostTarget(library).solve_batch(points)).tobytes()
    assert {Status.OPTIMAL, Status.UNCERTAIN} <= {*answers.status}
    assert bound.cycles / 10 < answers.timing["cycles"].max() <= bound.cycles


def test_a_small_mix_with_a_continuous_input_is_solved():
    problem = parse_problem(MIXED.format(horizon=1))
    answers = kktgen.solve_batch(problem, [[-1], [0.5], [0.9]])
    assert (answers.status == Status.OPTIMAL).all()
    assert answers.variables == pytest.approx(np.array([[0.3, 1], [0.3, 0], [1 / 11, 0]]), abs=1e-5)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (MIXED.format(horizon=12), "Only the algebraic method solves a mix"),
        ('method = "newton"' + COUNTER, 'Leave out method = "newton"'),
        ('method = "algebraic"' + COUNTER, "a search over the listed values takes it"),
    ],
)
def test_what_no_method_takes_is_refused_with_the_way_out(text, said):
    with pytest.raises(kktgen.LimitError, match=said):
        codegen.generate(parse_problem(text))
