"""Build a problem in Python, from sympy expressions, strings, matrices and state-space models.

The arguments become the table that a file would give, so both ways share one meaning and one set of checks.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from kktgen.errors import InputError
from kktgen.problem.load import announced, from_source
from kktgen.problem.model import Problem
from kktgen.problem.reading.convert import Converter, is_matrix, name_of
from kktgen.problem.reading.source import Source
from kktgen.problem.reading.systems import LinearModel, is_system
from kktgen.problem.reading.values import sized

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
    outputs: Mapping[Name, Expression] | None = None,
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
        outputs=outputs,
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
    model: Any = None,
    control_horizon: int | Sequence[int] | None = None,
    preview: Iterable[Name] = (),
    sample_time: Expression = None,
    discretization: str | None = None,
    substeps: int | None = None,
    equilibrium: Mapping[Name, Expression] | None = None,
    fallback: Mapping[Name, Expression] | None = None,
    fit: Mapping[Expression, Mapping[str, Any]] | None = None,
    work_limit: int | None = None,
    method: str | None = None,
    outputs: Mapping[Name, Expression] | None = None,
) -> Problem:
    """An MPC problem. Each argument means what the key of that name does in a problem file.

    The model is a mapping by state, or a vector in the order of `states`. `Q` and `R` add x'Qx and u'Ru to
    the stage cost. `terminal_cost` is an expression, a matrix P or its diagonal for x'Px, or "lqr".
    A `StateSpace` as the `model` gives the equations, the outputs `y`, and its sample time or an exact hold.
    """
    convert = Converter("mpc_problem", states, inputs, parameters, constants)
    if not isinstance(states, Mapping):
        raise convert.at("states").error("expected a range for each state, as in {x: (-1, 1)}")
    keys, declared = convert.names("states", list(states)), convert.names("inputs", inputs)
    ranges = convert.value(states, convert.at("states")).values()
    sizes = [
        len(ends) if isinstance(ends, list) and ends and isinstance(ends[0], list) else 0 for ends in ranges
    ]
    sizes = [len(ends[0]) if size == 2 else size for ends, size in zip(ranges, sizes, strict=True)]
    x = convert.entries("states", keys, sizes)
    forms = {"model": model, "next": next, "derivatives": derivatives}
    linear = _linear_model(convert, forms)
    count = linear.input_count if linear else _weighted_count(R)
    if len(declared) == 1 and count > 1 and (linear or any(sizes)) and not sized(declared[0])[1]:
        declared = [f"{declared[0]}[{count}]"]
    u = convert.entries("inputs", declared, [0] * len(declared))
    if linear:
        lines = linear.model(x, u)
        next, derivatives = (lines, None) if linear.discrete else (None, lines)
        discretization = discretization or (None if linear.discrete else "zoh")
        if (
            linear.sample_time
            and isinstance(sample_time, int | float)
            and not math.isclose(sample_time, linear.sample_time)
        ):
            raise convert.at("sample_time").error(
                f"the model is discrete, with its own of {linear.sample_time:g}"
            )
        sample_time = linear.sample_time if sample_time is None else sample_time
        taken = {
            *keys,
            *x,
            *u,
            *declared,
            *map(str, [*(parameters or ()), *(constants or ()), *(outputs or ())]),
        }
        if (y := linear.outputs(x, u)) and not any(re.fullmatch(r"y\d*(\[\d+\])?", word) for word in taken):
            outputs = {"y": y, **(outputs or {})}
    costs = [] if stage_cost is None else [convert.text(stage_cost, convert.at("stage_cost"))]
    costs += [
        convert.quadratic(key, w, names) for key, w, names in (("Q", Q, x), ("R", R, u)) if w is not None
    ]
    if R is not None and not is_matrix(R) and any(sizes) and len(u) == 1:
        costs[-1] = f"{u[0]}'*({convert.text(R, convert.at('R'))})*{u[0]}"  # B may yet make it a vector.
    if not costs:
        raise convert.at().error("there is no cost: give stage_cost, or Q and R")
    if is_matrix(terminal_cost) and not convert.names_any(terminal_cost, x):
        terminal_cost = convert.quadratic("terminal_cost", terminal_cost, x)
    return _read(
        convert,
        name=name,
        inputs=declared,
        horizon=horizon,
        control_horizon=control_horizon,
        sample_time=sample_time,
        discretization=discretization,
        substeps=substeps,
        preview=convert.names("preview", preview),
        stage_cost=" + ".join(costs),
        terminal_cost=terminal_cost,
        subject_to=convert.constraints("subject_to", subject_to),
        terminal_constraints=convert.constraints("terminal_constraints", terminal_constraints),
        constants=constants,
        states=states,
        parameters=parameters,
        next=convert.by_state("next", next, x, keys),
        derivatives=convert.by_state("derivatives", derivatives, x, keys),
        equilibrium=equilibrium,
        fallback=fallback,
        fit=fit,
        work_limit=work_limit,
        method=method,
        outputs=outputs,
    )


def _linear_model(convert: Converter, forms: Mapping[str, Any]) -> LinearModel | None:
    """The `StateSpace` among the forms of the model, if there is one."""
    given = [key for key, value in forms.items() if value is not None]
    if "model" not in given and not any(is_system(forms[key]) for key in given):
        return None
    if len(given) > 1:
        raise convert.at(given[1]).error(f"give the model once: as {given[0]} or as {given[1]}")
    linear = LinearModel(forms[given[0]], convert.at(given[0]))
    if given[0] == ("derivatives" if linear.discrete else "next"):
        kind = "discrete" if linear.discrete else "continuous"
        raise convert.at(given[0]).error(f"the system is {kind}; give it as model=")
    return linear


def _weighted_count(weights: Weights) -> int:
    return (weights.shape[0] if hasattr(weights, "shape") else len(weights)) if is_matrix(weights) else 0


def _read(convert: Converter, **given: Any) -> Problem:
    table = {key: convert.value(value, convert.at(key)) for key, value in given.items() if value is not None}
    return announced(from_source(Source(convert.origin, {k: v for k, v in table.items() if v != []})))


def soft(
    constraint: Any,
    weight: Expression = 0,
    *,
    linear_weight: Expression = 0,
    slack: Name = None,
    steps: Iterable[int] | None = None,
) -> dict[str, Any]:
    """A constraint that may be broken by s, at the price `weight*s^2 + linear_weight*s`.

    Soft constraints that name the same `slack` share one s.
    """
    entry = {"soft": constraint, "weight": weight, "linear_weight": linear_weight}
    return entry | {key: value for key, value in (("slack", slack), ("steps", steps)) if value is not None}


def next_of(state: Name) -> Any:
    """A state one step on, as a sympy term: `next(x)` of a problem file."""
    from kktgen.problem.reading.sympy_text import shifted

    return shifted("next", name_of(state, Source("next_of").at()))


def prev_of(input: Name, steps: int = 1) -> Any:
    """An input some steps back, as a sympy term: `prev(u)` or `prev(u, 2)` of a problem file."""
    from kktgen.problem.reading.sympy_text import shifted

    return shifted("prev", name_of(input, Source("prev_of").at()), *[steps] * (steps != 1))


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
