"""Build a problem in Python, from sympy expressions, strings and numpy matrices.

The arguments become the table that a file would give, so both ways share one meaning and one set of checks.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from kktgen.errors import InputError
from kktgen.problem.load import announced, from_source
from kktgen.problem.model import Problem
from kktgen.problem.reading.convert import Converter, is_matrix, name_of
from kktgen.problem.reading.source import Source

Name: TypeAlias = Any
"""A string or a sympy symbol."""
Expression: TypeAlias = Any
"""A sympy expression, a string in the notation of problem files, or a number."""
Weights: TypeAlias = Any
"""A square matrix, its diagonal, or one number for the whole diagonal."""
Ranges: TypeAlias = Mapping[Name, Sequence[Expression]]


def static_problem(
    name: str,
    *,
    variables: Iterable[Name],
    minimize: Expression,
    subject_to: Iterable[Any] = (),
    parameters: Ranges | None = None,
    constants: Mapping[Name, Expression] | None = None,
    fallback: Mapping[Name, Expression] | None = None,
    fit: Mapping[Expression, Mapping[str, Any]] | None = None,
    work_limit: int | None = None,
    method: str | None = None,
) -> Problem:
    """Minimize a cost. Each argument means what the key of that name does in a problem file."""
    convert = Converter("static_problem", variables, parameters, constants)
    return _read(
        convert,
        name=name,
        variables=convert.names("variables", variables),
        minimize=minimize,
        subject_to=convert.constraints("subject_to", subject_to),
        constants=constants,
        parameters=parameters,
        fallback=fallback,
        fit=fit,
        work_limit=work_limit,
        method=method,
    )


def mpc_problem(
    name: str,
    *,
    states: Ranges,
    inputs: Iterable[Name],
    horizon: int,
    next: Mapping[Name, Expression] | Iterable[Expression] | None = None,
    derivatives: Mapping[Name, Expression] | Iterable[Expression] | None = None,
    stage_cost: Expression = None,
    Q: Weights = None,
    R: Weights = None,
    terminal_cost: Expression | Weights = None,
    subject_to: Iterable[Any] = (),
    terminal_constraints: Iterable[Any] = (),
    parameters: Ranges | None = None,
    constants: Mapping[Name, Expression] | None = None,
    control_horizon: int | None = None,
    sample_time: Expression = None,
    discretization: str | None = None,
    equilibrium: Mapping[Name, Expression] | None = None,
    fallback: Mapping[Name, Expression] | None = None,
    fit: Mapping[Expression, Mapping[str, Any]] | None = None,
    work_limit: int | None = None,
    method: str | None = None,
) -> Problem:
    """An MPC problem. Each argument means what the key of that name does in a problem file.

    The model is a mapping by state, or a vector in the order of `states`. `Q` and `R` add x'Qx and u'Ru to
    the stage cost. `terminal_cost` is an expression, a matrix P or its diagonal for x'Px, or "lqr".
    """
    convert = Converter("mpc_problem", states, inputs, parameters, constants)
    if not isinstance(states, Mapping):
        raise convert.at("states").error("expected a range for each state, as in {x: (-1, 1)}")
    x, u = convert.names("states", list(states)), convert.names("inputs", inputs)
    costs = [] if stage_cost is None else [convert.text(stage_cost, convert.at("stage_cost"))]
    costs += [
        convert.quadratic(key, w, names) for key, w, names in (("Q", Q, x), ("R", R, u)) if w is not None
    ]
    if not costs:
        raise convert.at().error("there is no cost: give stage_cost, or Q and R")
    if is_matrix(terminal_cost) and not convert.names_any(terminal_cost, x):
        terminal_cost = convert.quadratic("terminal_cost", terminal_cost, x)
    return _read(
        convert,
        name=name,
        inputs=u,
        horizon=horizon,
        control_horizon=control_horizon,
        sample_time=sample_time,
        discretization=discretization,
        stage_cost=" + ".join(costs),
        terminal_cost=terminal_cost,
        subject_to=convert.constraints("subject_to", subject_to),
        terminal_constraints=convert.constraints("terminal_constraints", terminal_constraints),
        constants=constants,
        states=states,
        parameters=parameters,
        next=convert.by_state("next", next, x),
        derivatives=convert.by_state("derivatives", derivatives, x),
        equilibrium=equilibrium,
        fallback=fallback,
        fit=fit,
        work_limit=work_limit,
        method=method,
    )


def _read(convert: Converter, **given: Any) -> Problem:
    table = {key: convert.value(value, convert.at(key)) for key, value in given.items() if value is not None}
    return announced(from_source(Source(convert.origin, {k: v for k, v in table.items() if v != []})))


def soft(
    constraint: Any, weight: Expression = 0, *, linear_weight: Expression = 0, slack: Name = None
) -> dict[str, Any]:
    """A constraint that may be broken by s, at the price `weight*s^2 + linear_weight*s`.

    Soft constraints that name the same `slack` share one s.
    """
    entry = {"soft": constraint, "weight": weight, "linear_weight": linear_weight}
    return entry if slack is None else {**entry, "slack": slack}


def next_of(state: Name) -> Any:
    """A state one step on, as a sympy term: `next(x)` of a problem file."""
    from kktgen.problem.reading.sympy_text import shifted

    return shifted("next", name_of(state, Source("next_of").at()))


def prev_of(input: Name) -> Any:
    """An input one step back, as a sympy term: `prev(u)` of a problem file."""
    from kktgen.problem.reading.sympy_text import shifted

    return shifted("prev", name_of(input, Source("prev_of").at()))


def problem_text(problem: Problem) -> str:
    """The text of a problem file that gives this problem, for use with the command line."""
    if problem.source is None:
        raise InputError(f"{problem.name} was put together by hand, and has no problem file")
    if problem.source.text:
        return problem.source.text
    table = problem.source.table
    lines = [_pair(key, value) for key, value in table.items() if not isinstance(value, Mapping)]
    for key, section in table.items():
        if isinstance(section, Mapping):
            lines += ["", f"[{key}]", *(_pair(*item) for item in section.items())]
    return "\n".join(lines) + "\n"


def _pair(key: str, value: Any) -> str:
    return f"{key if re.fullmatch('[A-Za-z0-9_]+', key) else _toml(key)} = {_toml(value)}"


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pair(*item) for item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else str(value)
