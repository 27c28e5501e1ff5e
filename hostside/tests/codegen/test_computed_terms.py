"""Functions of the parameters alone, under every method."""

import numpy as np
import pytest
from support.c_programs import STRICT, assert_bits_of_host
from support.solvers import awkward_points

import kktgen
from kktgen import Status, codegen
from kktgen.codegen.method import choose

RANGES = {"a": (-2, 2), "b": (-3, 3), "c": (0.5, 4)}
TERM = "abs(a) + min(a, b)/c - floor(b) + sqrt(c)*sin(a)"


def problem_of(cost, **keys):
    return kktgen.static_problem("terms", variables=["x"], minimize=cost, parameters=RANGES, **keys)


@pytest.mark.parametrize(
    ("engine", "cost", "keys"),
    [
        ("algebraic", "{0}^2 + {0}^4", {}),
        ("quadratic", "{0}^2", {}),
        ("newton", "{0}^2 + {0}^4", {"method": "newton"}),
        ("listed", "{0}^2", {"subject_to": ["x in {-1, 0, 1}"]}),
    ],
)
def test_every_engine_computes_them(engine, cost, keys):
    problem = problem_of(cost.format(f"(x - ({TERM}))"), **keys)
    assert choose(problem).engine == engine
    points = np.random.default_rng(0).uniform(*np.array([*RANGES.values()]).T, (50, 3)).astype(np.float32)
    a, b, c = points.T.astype(float)
    best = abs(a) + np.minimum(a, b) / c - np.floor(b) + np.sqrt(c) * np.sin(a)
    best = np.clip(np.round(best), -1, 1) if engine == "listed" else best
    for target in ("host", "reference"):
        answers = kktgen.solve_batch(problem, points, on=target)
        proves = (engine, target) != ("newton", "reference")
        assert (answers.status == (Status.OPTIMAL if proves else Status.LOCAL)).all()
        assert answers.variables[:, 0] == pytest.approx(best, abs=1e-4)


def test_the_algebra_picks_the_deeper_well_and_tells_each_kind_of_input(tmp_path):
    problem = problem_of("(x^2 - abs(a))^2 + 0.001*(floor(10*b) - 6.5)*x", subject_to=["log(c) <= 1"])
    points = {
        (-1, 0.75, 1): Status.OPTIMAL,
        (-1, 0.65, 1): Status.OPTIMAL,
        (-1, 0.7, 1): Status.UNCERTAIN,  # float32 rounds 10*b up to 7
        (-1, 0.75, 3): Status.INFEASIBLE,
        (-1, 0.75, -1): Status.OUT_OF_RANGE,
        (np.nan, 0.75, 1): Status.BAD_INPUT,
    }
    answers = kktgen.solve_batch(problem, [*points])
    assert answers.status.tolist() == [*points.values()]
    assert answers.variables[:2, 0] == pytest.approx([-1, 1], abs=1e-3)
    library, checks = codegen.generate(problem), "-fsanitize=undefined,float-cast-overflow"
    assert library.parameters == ("a", "b", "c")
    points = awkward_points(problem, 300)
    assert_bits_of_host(tmp_path, library, points, "clang", *STRICT, checks, "-fno-sanitize-recover=all")


@pytest.mark.parametrize(
    "cost", ["x^4 + x/a", "x^4 + x*sqrt(1000 + c)", "x^4*(abs(a) + abs(a - 1) - 0.5) + x"]
)
def test_terms_that_the_algebra_cannot_take_go_to_newton(cost):
    assert choose(problem_of(cost)).method == "newton"
