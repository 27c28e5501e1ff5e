"""A problem's expressions as CasADi's, with the predicted states as unknowns of their own."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca

from kktgen.problem import Problem
from kktgen.problem.expr import SMOOTH, Expr, nodes, substitute, symbol

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    **{name: getattr(ca, name) for name in (*SMOOTH, "sign", "floor", "ceil", "atan2") if name != "recip"},
    "recip": lambda x: 1 / x,
    "abs": ca.fabs,
    "min": ca.fmin,
    "max": ca.fmax,
}


def converted(
    roots: Sequence[Expr], names: Mapping[str, Any], cut: Callable[[Expr, Any], Any] = lambda _, value: value
) -> Any:
    """A column of the roots. `cut` is given each operation and its value, and returns what stands for it."""
    known: dict[Expr, Any] = {}
    for node in nodes(roots):
        if node.op == "number":
            known[node] = ca.SX(float(node.value))
        elif node.op == "symbol":
            known[node] = names[node.name]
        elif node.op == "pow":
            known[node] = cut(node, known[node.args[0]] ** int(node.value))
        else:
            function = _FUNCTIONS[node.name if node.op == "call" else node.op]
            known[node] = cut(node, function(*(known[arg] for arg in node.args)))
    return column([known[root] for root in roots])


def column(entries: Sequence[Any]) -> Any:
    return ca.vertcat(ca.SX(0, 1), *entries)


def symbols(problem: Problem) -> tuple[Any, Any, dict[str, Any]]:
    """The columns of variables and of parameters, and their entries by name."""
    names = {name: ca.SX.sym(name) for name in (*problem.variables, *problem.parameter_names)}
    entries, count = list(names.values()), len(problem.variables)
    return column(entries[:count]), column(entries[count:]), names


def predicted_states(problem: Problem) -> dict[Expr, int]:
    """The nodes of the condensed program that are a state at some step, each with its parameter's index."""
    stages, found = problem.stages, {}
    if stages is None:
        return {}
    index, variables = {name: i for i, name in enumerate(problem.parameter_names)}, set(problem.variables)
    state = list(stages.start)
    for k, moves in enumerate(stages.moves):
        values = dict(zip((*stages.states, *stages.inputs), (*state, *map(symbol, moves)), strict=True))
        state = substitute(stages.next, values | {name: row[k] for name, row in stages.schedule.items()})
        for name, node in zip(stages.states, state, strict=True):
            if name in index and node.args and not node.symbols.isdisjoint(variables):
                found[node] = index[name]
    return found


def variable_degrees(roots: Sequence[Expr], variables: Sequence[str]) -> list[float]:
    """Of each root in the variables alone. A function of them has an infinite one."""
    degree: dict[Expr, float] = {}
    chosen = frozenset(variables)
    for node in nodes(roots):
        parts = [degree[arg] for arg in node.args]
        if node.op == "call":
            degree[node] = float("inf") if any(parts) else 0
        elif node.op == "pow":
            degree[node] = parts[0] * int(node.value)
        else:
            degree[node] = sum(parts) if node.op == "mul" else max(parts, default=node.name in chosen)
    return [degree[root] for root in roots]
