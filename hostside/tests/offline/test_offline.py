"""Algorithm 1: counts, matrices, limits, the cache and the workers."""

import json
import random
import subprocess
import sys
from collections import Counter

import pytest
import sympy
from flint import fmpq, fmpq_mat, fmpq_mpoly_ctx
from support import DATA

from kktgen.cli.main import main
from kktgen.errors import LimitError, ToolError
from kktgen.offline import analysis, analyze, eliminant, elimination, forecast, limits, rings, solved, workers
from kktgen.offline.groebner import groebner
from kktgen.problem import load_problem, parse_problem, static_problem

DUFFING, KEEPOUT = DATA / "control/duffing.toml", DATA / "control/keepout.toml"


@pytest.fixture
def cold(tmp_path, monkeypatch):
    monkeypatch.setenv("KKTGEN_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def solves(monkeypatch):
    """The systems solved in this process. No work goes to the workers."""
    calls, solve = [], solved.solve
    monkeypatch.setattr(solved, "solve", lambda *args: calls.append(args) or solve(*args))
    monkeypatch.setattr(analysis, "_ALONE_SECONDS", 1e6)
    return calls


def counts(problem):
    return Counter(subvariety.solutions for subvariety in analyze(problem).subvarieties)


def program(cost, constraints=(), variables="xy", **ranges):
    return static_problem(
        "p", variables=list(variables), minimize=cost, subject_to=constraints, parameters=ranges
    )


def test_duffing_has_87_subvarieties_and_the_papers_problem_29():
    assert counts(load_problem(DUFFING)) == {1: 72, 5: 15}
    assert counts(load_problem(DATA / "duffing_paper_count.toml")) == {1: 24, 5: 5}


def test_supersets_of_contradictory_sets_are_not_visited():
    assert forecast(load_problem(DUFFING)).visited == 87  # of 176 with up to three of ten constraints


def test_counts_of_degenerate_problems():
    assert counts(load_problem(DATA / "published/camel.toml")) == {15: 1}
    assert counts(program("x^4 + y^2")) == {3: 1}
    assert counts(program("(x + y - a)^2", ["x <= 1"], a=(0, 1))) == {None: 1, 1: 1}
    assert counts(program("x^2 + y^2", ["x + y >= 1", "2*x + 2*y >= 2"])) == {1: 3, None: 1}


@pytest.mark.parametrize(("equality", "regular"), [("x^2 + y^2 == 1", (0,)), ("x*y == a", ())])
def test_an_equality_is_in_every_subvariety(equality, regular):
    problem = program("(x - 1)^2 + (y - a)^2", [equality, "x <= 3"], a=(-1, 1))
    assert forecast(problem).regular_equalities == regular
    assert [s.indices for s in analyze(problem).subvarieties] == [(0,), (0, 1)]


def test_a_set_that_can_hold_a_minimum_without_multipliers_has_spare_capacity():
    sets = {s.indices: s for s in forecast(load_problem(DATA / "degenerate/hs13.toml")).sets}
    assert (sets[0, 2].solutions, sets[0, 2].capacity) == (0, 3)


@pytest.mark.parametrize("name", ["keepout", "motor", "vanderpol", "boost"])
def test_the_matrices_commute_and_solve_the_kkt_equations_exactly(name):
    result = analyze(load_problem(DATA / f"control/{name}.toml"))
    names = result.program.ring.names()
    point = {n: fmpq(3 + 2 * i, 11) for i, n in enumerate(names) if n.startswith("p")}
    for subvariety in result.subvarieties:
        size = subvariety.solutions
        identity = fmpq_mat([[int(i == j) for j in range(size)] for i in range(size)])
        values = {
            unknown: fmpq_mat([[t(*point.values()) / b(*point.values()) for t in tops] for tops, b in rows])
            for unknown, rows in subvariety.solved.matrices.items()
        }
        assert all(a * b == b * a for a in values.values() for b in values.values())

        def at(polynomial, values=values, identity=identity):
            total = 0 * identity
            for exponents, coefficient in polynomial.subs(point).terms():
                term = coefficient * identity
                for generator, exponent in zip(names, exponents, strict=True):
                    for _ in range(exponent):
                        term *= values[generator]
                total += term
            return total

        for unknown, top, bottom in subvariety.solved.closed_forms:
            values[unknown] = at(top) * at(bottom).inv()
        assert all(at(equation) == 0 * identity for equation in result.program.equations(subvariety.indices))


@pytest.mark.parametrize("seed", range(25))
def test_the_bases_agree_with_sympys(seed):
    rng, ring, symbols = random.Random(seed), rings.rational_ring("xyz"), sympy.symbols("x y z")
    systems = [
        {tuple(rng.choice([0, 0, 1, 1, 2]) for _ in "xyz"): rng.choice([-2, -1, 1, 3]) for _ in range(3)}
        for _ in range(rng.randint(2, 4))
    ]
    basis = groebner(ring, [ring.from_dict(terms) for terms in systems], limits.Budget())
    theirs = sympy.groebner(
        [sympy.Poly(terms, *symbols) for terms in systems], *symbols, order="grevlex", domain="QQ"
    )
    assert sorted(basis.leads) == sorted(p.monoms(order="grevlex")[0] for p in theirs.polys)
    assert all(theirs.contains(sympy.sympify(str(p))) for p in basis.polynomials)


class TestEliminant:
    ring = fmpq_mpoly_ctx.get(("a", "x", "b", "y"), "lex")

    @pytest.fixture(params=["resultants", "powers"], autouse=True)
    def route(self, request, monkeypatch):
        if request.param == "powers":
            monkeypatch.setattr(elimination, "_by_resultants", lambda *_: None)

    def test_it_is_square_free_and_primitive(self):
        a, x, b, y = self.ring.gens()
        assert eliminant([x * x + y * y - a, x * y - b], "xy", "x") == -(x**4 - a * x * x + b * b)
        assert eliminant([a * (2 * x - b) ** 3 / 7, y * y - x], "xy", "x") == 2 * x - b

    def test_solutions_at_infinity_leave_no_factor(self):
        a, x, _, y = self.ring.gens()
        assert eliminant([x * y * y - 1, x * y * y + x * y - a], "xy", "x") == (a - 1) ** 2 - x

    def test_overdetermined_empty_and_positive_dimensional_systems(self):
        a, x, b, y = self.ring.gens()
        assert eliminant([(x - a) * (x - b), (x - a) * (y * y - 2), (x - b) * (y * y - 3)], "xy", "y") == (
            (y * y - 2) * (y * y - 3)
        )
        assert eliminant([x - a, x - b, y], "xy", "x") == 1
        assert eliminant([x * x - a], "xy", "x") is None

    def test_limits(self):
        a, x, _, y = self.ring.gens()
        with pytest.raises(LimitError, match="solution count is 400"):
            eliminant([x**20 - a, y**20 - a], "xy", "x")
        with pytest.raises(limits.TimeBudgetError):
            eliminant([x * x - y * y - a, y**3 - x * y], "xy", "x", whole=limits.Budget(deadline=0.0))


LONG_NUMBERS = """
variables = ["x"]
minimize = "(x - (0.1234567890123456789*a + 0.9876543210987654321*b + c/7777777777 + 1)^40)^2"
parameters = { a = [0, 1], b = [0, 1], c = [0, 1] }
"""


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: parse_problem(DUFFING.read_text().replace("horizon = 3", "horizon = 4")), "25 solutions"),
        (lambda: parse_problem(DUFFING.read_text().replace("horizon = 3", "horizon = 7")), "active sets"),
        (lambda: program("+".join(f"{v}^60" for v in "abcdef"), variables="abcdef"), "solution count"),
        (lambda: program("(1 + a + b + c + d + e + f)^60", variables="abcdef"), "expression size"),
        (lambda: program("a^2", variables="abcdefghijklm"), "13 variables"),
        (lambda: parse_problem(LONG_NUMBERS), "digits"),
    ],
)
def test_a_refusal_names_its_cause_and_what_to_change(make, cause):
    advice = "Shorten the horizon" if (problem := make()).control else "Lower the degree|Substitute"
    with pytest.raises(LimitError, match=f"{cause}.*({advice})"):
        forecast(problem)


def test_the_forecast_refuses_exact_work_that_would_take_too_long(monkeypatch):
    monkeypatch.setattr(limits, "WORK_PER_SECOND", 100)
    with pytest.raises(LimitError, match=r"expression size of the active set .* would take over"):
        analyze(load_problem(KEEPOUT))


def test_a_second_run_and_a_renamed_problem_solve_nothing(cold, solves):
    first = analyze(load_problem(KEEPOUT))
    assert len(solves) == 14
    assert analyze(load_problem(KEEPOUT)).subvarieties == first.subvarieties
    assert analyze(parse_problem(KEEPOUT.read_text().replace("dx", "step"))).solved == first.solved
    assert len(solves) == 14


def test_damaged_entries_are_recomputed(cold, solves):
    first = analyze(load_problem(KEEPOUT))
    paths = sorted(cold.glob("offline-*/*"))
    contents = [path.read_bytes() for path in paths]
    for i, (path, data) in enumerate(zip(paths, contents, strict=True)):
        flipped = data[:30] + bytes([data[30] ^ 1]) + data[31:]
        path.write_bytes([b"", data[:-5], flipped, contents[i - 1]][i % 4])
    assert analyze(load_problem(KEEPOUT)).subvarieties == first.subvarieties
    assert len(solves) == 28
    assert [path.read_bytes() for path in paths] == contents


def test_a_cache_that_cannot_be_written_is_no_error(cold):
    cold.write_text("a file")
    assert counts(load_problem(KEEPOUT)) == {1: 9, 2: 4, 4: 1}


def test_an_interrupt_keeps_finished_work(cold, solves, monkeypatch):
    solve = solved.solve

    def interrupted(*args):
        if len(solves) == 9:
            raise KeyboardInterrupt
        return solve(*args)

    with monkeypatch.context() as patch:
        patch.setattr(solved, "solve", interrupted)
        assert main(["analyze", str(KEEPOUT)]) == 130
    assert counts(load_problem(KEEPOUT)) == {1: 9, 2: 4, 4: 1}
    assert len(solves) == 14


def test_a_time_budget_names_its_active_set(cold, capsys):
    assert main(["analyze", str(KEEPOUT), "--time-budget", "1e-9"]) == 2
    assert "time budget ran out in the case with no active constraint" in capsys.readouterr().err
    forecast(problem := load_problem(KEEPOUT))
    with pytest.raises(LimitError, match=r"time budget ran out in the active set \{.*dy"):
        analyze(problem, time_budget=1e-9)


def test_workers_give_the_same_result_from_an_unguarded_script(cold, tmp_path, monkeypatch):
    script = tmp_path / "scripts/script.py"
    script.parent.mkdir()
    script.write_text(
        "import sys, kktgen, kktgen.offline as offline\n"
        "print('started')\n"
        "offline.forecast(problem := kktgen.load_problem(sys.argv[1]))\n"
        "offline.analysis._ALONE_SECONDS = -1\n"
        "print(offline.analyze(problem).subvarieties)\n"
    )
    (tmp_path / "json.py").write_text("raise SystemExit('the working folder was imported from')")
    done = subprocess.run([sys.executable, script, KEEPOUT], cwd=tmp_path, capture_output=True, text=True)
    monkeypatch.setenv("KKTGEN_CACHE_DIR", str(tmp_path / "other"))
    assert done.stdout == f"started\n{analyze(load_problem(KEEPOUT)).subvarieties}\n", done.stderr


def test_workers_that_hang_or_die(cold, monkeypatch):
    forecast(problem := load_problem(KEEPOUT))
    monkeypatch.setattr(analysis, "_ALONE_SECONDS", -1)
    monkeypatch.setattr(workers, "_START", "import time; time.sleep(600)")
    with pytest.raises(LimitError, match="time budget ran out in the active set"):
        analyze(problem, time_budget=0.3)
    monkeypatch.setattr(workers, "_START", "pass")
    with pytest.raises(ToolError, match="worker"):
        analyze(problem)


def test_the_command(capsys):
    assert main(["analyze", str(DUFFING)]) == 0
    assert "72 in closed form" in capsys.readouterr().out
    assert main(["analyze", str(DUFFING), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert Counter(s["solutions"] for s in report["subvarieties"]) == {1: 72, 5: 15}
    used = {name for s in report["subvarieties"] for name in s["active"]}
    assert len(report["parameter_only"]) == 2
    assert used == set(report["constraints"]) - set(report["parameter_only"])
