"""The generated C against the stored optima of the control, published, degenerate and everyday problems."""

import dataclasses

import numpy as np
import pytest
from support import DATA
from support.solvers import FILES, awkward_points, edited, library_of, stored

from kktgen.problem.expr import evaluate
from kktgen.results import Status
from kktgen.targets.emulator.sim import simulate
from kktgen.targets.host import HostTarget

TOLERANCE = 1e-4
EVERYDAY = [f"everyday/{path.stem}" for path in sorted((DATA / "everyday").glob("*.toml"))]


def faults(problem, rows, answers):
    """What is wrong, by row. The tolerance is a share of the optimizer's size, or of the typical one."""
    best = np.array([[float(row[v] or "nan") for v in problem.variables] for row in rows])
    sizes = np.abs(best).max(axis=1)
    steps = TOLERANCE * np.maximum(sizes, np.nanmedian(sizes) or 1.0)
    found = map(fault, [problem] * len(rows), rows, answers, best, steps)
    return {index: text for index, text in enumerate(found) if text}


def fault(problem, row, answer, best, step):
    u = np.array(answer.variables)
    if not np.isfinite(u).all():
        return f"not finite: {u}"
    if str(answer.status) not in (row["status"], "uncertain"):
        return f"status {answer.status}"
    if answer.status != Status.OPTIMAL:
        return None
    if row["unique"] == "1" and np.abs(u - best).max() > step:
        return f"optimizer {u} for {best}"

    # The answer, then a step along each variable, which shows what the tolerance can explain.
    moved = u + step * np.eye(len(u) + 1, len(u), k=-1)
    point = {name: float(row[name]) for name in problem.parameter_names}
    exprs = [problem.cost, *(constraint.expr for constraint in problem.constraints)]
    values = [evaluate(exprs, point | dict(zip(problem.variables, at, strict=True))) for at in moved]
    cost, *residuals = here = np.array(values[0], dtype=float)
    cost_room, *rooms = np.abs(np.array(values[1:], dtype=float) - here).sum(axis=0)
    for constraint, residual, room in zip(problem.constraints, residuals, rooms, strict=True):
        if (abs(residual) if constraint.equality else residual) > room / 5 + 1e-12:
            return f"breaks {constraint.name} by {residual:g}"
    cost_room += TOLERANCE * (abs(cost) + 0.01)
    if cost > float(row["cost"]) + cost_room:
        return f"dearer: {cost} for {row['cost']}"
    return None if abs(answer.cost - cost) <= cost_room else f"reports {answer.cost} for {cost}"


@pytest.mark.parametrize("name", FILES + EVERYDAY)
def test_the_stored_optima(name):
    problem, rows, points = stored(name)
    answers = HostTarget(library_of(name)).solve_batch(points)
    assert faults(problem, rows, answers) == {}
    assert Status.UNCERTAIN not in answers.status


@pytest.mark.parametrize(
    ("field", "change", "unique", "complaint"),
    [
        ("status", lambda status: status + 1, "1", "status"),
        ("variables", lambda u: u * np.nan, "1", "not finite"),
        ("variables", lambda u: u + 3e-4, "1", "optimizer"),
        ("variables", lambda u: u * 1.001, "0", "breaks"),
        ("variables", lambda u: u * 0.9, "0", "dearer"),
        ("cost", lambda cost: cost + 0.01, "1", "reports"),
    ],
)
def test_the_rule_catches_each_kind_of_wrong_answer(field, change, unique, complaint):
    problem, rows, points = stored(name := "control/keepout")
    right = HostTarget(library_of(name)).solve_batch(points)
    wrong = dataclasses.replace(right, **{field: change(getattr(right, field))})
    found = faults(problem, [row | {"unique": unique} for row in rows], wrong)
    assert any(text.startswith(complaint) for text in found.values())


@pytest.mark.parametrize("name", [name for name in FILES if name.startswith("control")])
def test_the_emulated_board_gives_the_bits_of_the_host(name):
    library, (problem, _, points) = library_of(name), stored(name)
    points = np.concatenate([points[::16], awkward_points(problem, 50_000)])
    chosen = np.arange(len(points)) < 36
    if "#define KKT_SEARCHES 1" in (source := library.sources[f"{library.prefix}.c"]):
        # The careful route is at work wherever taking its products away changes the answer.
        if "#define KKT_SHORTCUTS 1" in source:  # cut short, so that it leaves some points to the search
            library = edited(library, r"^(#define KKT_NEWTON_ROUNDS) .*", r"\1 3")
        without = edited(library, "return product;", "return kkt_widen(0.0f * product.hi);")
        right, wrong = (HostTarget(one).solve_batch(points) for one in (library, without))
        careful = np.flatnonzero((right.status == Status.OPTIMAL) & (right.cost != wrong.cost))
        assert len(careful) or name == "control/boost"  # whose quick routes settle all of these points
        chosen[careful[:: 1 + len(careful) // 6]] = True
    with simulate(library) as board:
        got, want = board.solve_batch(points[chosen]), HostTarget(library).solve_batch(points[chosen])
    for field in ("status", "cost", "variables"):
        assert getattr(got, field).tobytes() == getattr(want, field).tobytes()
