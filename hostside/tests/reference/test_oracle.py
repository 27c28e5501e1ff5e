"""The reference and the generated C against an independent global solver.

benchmarks/random_problems.py makes the same comparison on more problems.
"""

import dataclasses
import functools

import numpy as np
import pytest
from support import DATA, oracle, problem_generator
from support.agreement import compare, fault

from kktgen.problem import parse_problem
from kktgen.results import Solution, Status
from kktgen.targets import open_target

OWN = sorted(path.stem for path in (DATA / "own").glob("*.toml"))
SEEDS = range(10)


def stored(path):
    program = oracle.OracleProblem(text := path.read_text())
    return text, program, oracle.read_answers(path.with_suffix(".csv"), program)


@functools.cache
def drawn(seed):
    program = oracle.OracleProblem(text := problem_generator.problem_text(seed))
    return text, [program.solve(point) for point in problem_generator.sample_points(program.ranges, seed, 8)]


@pytest.mark.parametrize(
    "name", ["control/keepout", "control/boost", "published/g24", "degenerate/pitchfork"]
)
def test_the_oracle_finds_the_known_optima(name):
    _, program, answers = stored(DATA / f"{name}.toml")
    for want in answers[:: 1 + len(answers) // 5]:
        got = program.solve(want.point)
        assert (got.cost, got.unique) == (pytest.approx(want.cost, abs=1e-9), want.unique)
        assert not want.unique or got.variables == pytest.approx(want.variables, abs=1e-9)


def test_the_comparison_catches_each_kind_of_wrong_answer():
    program = oracle.OracleProblem((DATA / "own" / "four_corners.toml").read_text())
    want = program.solve((0.5, 0.25))
    right = Solution(Status.OPTIMAL, -2.75, (-1.0, -1.0))

    def found(**changes):
        return fault(program, want, dataclasses.replace(right, **changes), 1e-4)

    assert found() is None
    assert found(status=Status.UNCERTAIN, variables=(0.0, 0.0)) is None
    assert "status infeasible" in found(status=Status.INFEASIBLE)
    assert "cost -2.25 at" in found(variables=(-1.0, 1.0), cost=-2.25)
    assert "violates" in found(variables=(-1.001, -1.0))
    assert "optimizer" in found(variables=(-0.9998, -1.0))
    assert "reported cost" in found(cost=-2.7)
    assert "nan" in found(variables=(np.nan, 0.0))


def test_a_second_minimum_that_the_oracle_missed_passes_only_if_it_ties():
    program = oracle.OracleProblem(
        'variables = ["x"]\nminimize = "(x^2 - 1)^2 + a*(x^3 - 3*x)"\nparameters.a = [0, 1]'
    )

    def found(a, x):
        want = oracle.Answer((a,), -2 * a, (1.0,), unique=True)
        return fault(program, want, Solution(Status.OPTIMAL, 2 * a, (x,)), 1e-4)

    assert found(0.0, -1.0) is None
    assert "optimizer" in found(0.0, -1.0003)
    assert "optimizer" in found(1e-8, -1.0)


def test_the_reference_agrees_on_random_problems():
    results = [compare(*drawn(seed), "reference") for seed in SEEDS]
    assert [(r.faults, r.uncertain, r.unjudged) for r in results] == [([], 0, 0)] * len(SEEDS)


@pytest.mark.parametrize("name", OWN)
def test_the_reference_agrees_on_named_problems(name):
    text, _, expected = stored(DATA / "own" / f"{name}.toml")
    result = compare(text, expected, "reference")
    assert (result.faults, result.uncertain, result.unjudged) == ([], 0, 0)


def assert_holds(results):
    assert [fault for result in results for fault in result.faults] == []
    assert sum(result.unjudged for result in results) == 0
    assert sum(result.uncertain for result in results) == 0


def test_the_generated_code_agrees_on_random_problems():
    assert_holds([compare(*drawn(seed), "host") for seed in SEEDS])


@pytest.mark.parametrize("name", OWN)
def test_the_generated_code_agrees_on_named_problems(name):
    text, _, expected = stored(DATA / "own" / f"{name}.toml")
    assert_holds([compare(text, expected, "host")])


@pytest.mark.parametrize("on", ["reference", "host"])
def test_units_leave_the_optimizer_unchanged(on):
    def optimizers(name):
        text, program, _ = stored(DATA / "own" / f"{name}.toml")
        with open_target(parse_problem(text), on) as target:
            answers = target.solve_batch(np.random.default_rng(0).uniform(-1, 1, (50, 2)) * [2, 1])
        assert (answers.status == Status.OPTIMAL).all()
        return answers.variables / program.sizes

    plain = optimizers("units_plain")
    for name in ("units_large_cost", "units_small_cost", "units_milli"):
        assert optimizers(name) == pytest.approx(plain, abs=1e-9 if on == "reference" else 1e-4)
