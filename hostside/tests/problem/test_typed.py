"""Problems in the notation that people reach for first, from the file to the generated C."""

import csv

import pytest
from support import DATA

import kktgen


@pytest.mark.parametrize("path", sorted((DATA / "typed").glob("*.toml")), ids=lambda path: path.stem)
def test_the_solver_finds_the_known_optima(path):
    problem = kktgen.load_problem(path)
    rows = list(csv.DictReader(path.with_suffix(".csv").read_text().splitlines()))
    answers = kktgen.solve_batch(problem, [[float(row[p]) for p in problem.parameter_names] for row in rows])
    assert (answers.status == kktgen.Status.OPTIMAL).all()
    for name, ours in (("cost", answers.cost), (problem.variables[0], answers.variables[:, 0])):
        assert ours == pytest.approx([float(row[f"best_{name}"]) for row in rows], rel=1e-3, abs=1e-3)
