"""The proof of a global minimum, tried from inside the worse minima of random problems."""

from unittest import mock

import numpy as np
import pytest
from support import agreement, oracle
from support.many_minima import minima_found, problem_text

from kktgen import parse_problem, solve_batch
from kktgen.codegen.newton import source
from kktgen.results import Status


def test_no_worse_minimum_is_proved():
    found = [minima_found(problem_text(seed)) for seed in range(5)]
    assert [one.false_proofs for one in found] == [0] * len(found)
    assert sum(one.with_several for one in found) >= 300
    assert sum(one.proved_among_several for one in found) >= 10


def test_a_tube_that_is_too_narrow_is_caught():
    def spoiled(name, runtime=source.runtime):
        return (
            runtime(name)
            .replace("(0.5f + 0x1p-20f) * (above - below)", "0.0f")
            .replace("0.5f * (above + below)", "0.0f")
        )

    with mock.patch.object(source, "runtime", spoiled):
        assert minima_found(problem_text(0)).false_proofs > 0


SHORT = """
inputs = ["u"]
horizon = 2
stage_cost = "(next(x)^2 - c)^2 + 0.3*next(x) + 0.2*u^2"
subject_to = ["-1.5 <= u <= 1.5", "x >= -1.4"]
states.x = [-1.2, 2]
parameters.c = [-1, 1]
next.x = "0.9*x + u - 0.1*x*u"
"""


def test_where_it_holds_at_a_short_horizon_the_algebra_and_scip_agree():
    points = np.random.default_rng(0).uniform([-1.2, -1], [2, 1], (300, 2)).astype(np.float32).astype(float)
    newton, algebra = (
        solve_batch(parse_problem(f'method = "{method}"\n{SHORT}'), points)
        for method in ("newton", "algebraic")
    )
    proved = newton.status == Status.OPTIMAL
    assert 0.2 < proved.mean() < 1
    assert (algebra.status[proved] == Status.OPTIMAL).all()
    assert newton.variables[proved] == pytest.approx(algebra.variables[proved], abs=2e-4)
    program = oracle.OracleProblem(SHORT)
    for row in np.flatnonzero(proved)[:12]:
        assert agreement.fault(program, program.solve(points[row]), newton[row], 1e-4) is None
