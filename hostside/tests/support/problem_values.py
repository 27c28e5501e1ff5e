"""Exact values of problems, for the tests of how they are read."""

from fractions import Fraction

from kktgen.problem.expr import evaluate


def value_of(expr, **values):
    return evaluate([expr], {name: Fraction(value) for name, value in values.items()}, Fraction)[0]


def values_at(problem, values):
    """The cost, and each constraint's left minus right side with whether it is an equality."""
    rows = [(value_of(row.expr, **values), row.equality) for row in problem.constraints]
    return value_of(problem.cost, **values), rows


def random_point(problem, random):
    names = (*problem.parameter_names, *problem.variables)
    return {name: Fraction(random.randint(-200, 200), 97) for name in names}
