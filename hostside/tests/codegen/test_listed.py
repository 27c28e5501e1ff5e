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
