"""Exact values of problems, for the tests of how they are read."""

import random
from collections import Counter
from fractions import Fraction

import pytest

from kktgen.problem.expr import ZERO, evaluate, substitute, symbol


def value_of(expr, **values):
    return evaluate([expr], {name: Fraction(value) for name, value in values.items()}, Fraction)[0]


def values_at(problem, values):
    """The cost, and each constraint's left minus right side with whether it is an equality."""
    rows = [(value_of(row.expr, **values), row.equality) for row in problem.constraints]
    return value_of(problem.cost, **values), rows


def random_point(problem, chance):
    names = (*problem.parameter_names, *problem.variables)
    return {name: Fraction(chance.randint(-200, 200), 97) for name in names}


def stepped(stages):
    """The cost and the rows, by substitution from step to step."""
    state, cost, rows = stages.start, ZERO, []
    for k in range(stages.horizon + 1):
        values = dict(zip(stages.states, state, strict=True))
        values |= {name: steps[k] for name, steps in stages.schedule.items()}
        if last := k == stages.horizon:
            terms = [row for row in stages.end_rows if row.steps == {k}]
        else:
            values |= dict(zip(stages.inputs, map(symbol, stages.moves[k]), strict=True))
            state = substitute(stages.next, values)
            values |= {f"next({x})": value for x, value in zip(stages.states, state, strict=True)}
            terms = [row for row in stages.rows if k in row.steps]
        here, *sides = substitute(
            [stages.end_cost if last else stages.cost, *(t.expr for t in terms)], values
        )
        cost += here
        rows += [(side, row.equality) for side, row in zip(sides, terms, strict=True)]
    return cost, rows


def assert_stages_add_up(problem):
    cost, rows = stepped(problem.stages)
    assert Counter(rows) == Counter((row.expr, row.equality) for row in problem.constraints)
    chance = random.Random(0)
    point = {name: chance.uniform(0.1, 0.5) for name in (*problem.parameter_names, *problem.variables)}
    ours, condensed = evaluate([cost, problem.cost], point)
    assert ours == pytest.approx(condensed, rel=1e-12)
    assert {*sum(problem.stages.moves, ()), *problem.stages.shared} == {*problem.variables}
