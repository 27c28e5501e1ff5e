"""The problem in words and formulas, for the comment that opens a solver.

It is printed from what was solved, so it shows the constants' values and any fitted polynomial.
"""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from kktgen.codegen.emit.names import in_comment
from kktgen.problem import Problem
from kktgen.problem.expr import ZERO, Expr, nodes
from kktgen.problem.numbers import decimal
from kktgen.problem.stages import StageRow, Stages

_WIDTH = 104
_LONGEST_REPEATED = 24
"""A longer term that is used twice gets a name."""
_MOST_LINES = 120
_SUM, _PRODUCT, _POWER, _ATOM = range(4)


class _Formulas:
    """Expressions as text. The terms that they share are `[1]`, `[2]`, ..., and are listed in `terms`."""

    def __init__(self, roots: Sequence[Expr]) -> None:
        order = nodes(roots)
        uses = Counter([*roots, *(arg for node in order for arg in node.args)])
        self.terms: list[str] = []
        self._known: dict[Expr, tuple[str, int]] = {}
        for node in order:
            text, level = self._spelled(node)
            if node.args and uses[node] > 1 and len(text) > _LONGEST_REPEATED:
                self.terms.append(f"[{len(self.terms) + 1}] = {text}")
                text, level = f"[{len(self.terms)}]", _ATOM
            self._known[node] = text, level

    def __call__(self, node: Expr, least: int = _SUM) -> str:
        text, level = self._known[node]
        return text if level >= least else f"({text})"

    def _spelled(self, node: Expr) -> tuple[str, int]:
        args = node.args
        if node.op == "number":
            return decimal(node.value), _ATOM if node.value >= 0 else _PRODUCT
        if node.op == "symbol":
            return node.name, _ATOM
        if node.op in ("add", "sub"):
            right = self(args[1], _SUM if node.op == "add" else _PRODUCT)
            minus = (node.op == "sub") != right.startswith("-")
            return f"{self(args[0])} {'-' if minus else '+'} {right.removeprefix('-')}", _SUM
        if node.op == "mul":
            signed = self(args[1]).startswith("-")
            return f"{self(args[0], _PRODUCT)}*{self(args[1], _POWER if signed else _PRODUCT)}", _PRODUCT
        if node.op == "neg":
            return f"-{self(args[0], _POWER if self(args[0]).startswith('-') else _PRODUCT)}", _PRODUCT
        if node.op == "pow":
            return f"{self(args[0], _ATOM)}^{node.value}", _POWER
        return f"{node.name}({', '.join(map(self, args))})", _ATOM


def formula(expr: Expr) -> str:
    """One expression, cut short if it is long."""
    text = _Formulas([expr])
    return textwrap.shorten(
        ", where ".join([text(expr), *reversed(text.terms)]), 2 * _WIDTH, placeholder=" ..."
    )


def _listed(head: str, items: Iterable[str]) -> Iterator[str]:
    for index, item in enumerate(items):
        first = f"  {'' if index else head:<12}"
        yield from textwrap.wrap(
            in_comment(item), _WIDTH, initial_indent=first, subsequent_indent=" " * 18, break_on_hyphens=False
        )


def _relation(text: _Formulas, expr: Expr, equality: bool) -> str:
    """With a difference as two sides, and a number on the right."""
    left, right = expr.args if expr.op == "sub" else (expr, ZERO)
    if left.op == "number":
        return f"{text(right)} {'==' if equality else '>='} {text(left)}"
    return f"{text(left)} {'==' if equality else '<='} {'0' if right is ZERO else text(right)}"


def _program(problem: Problem) -> Iterator[str]:
    text = _Formulas([problem.cost, *(row.expr for row in problem.constraints)])
    yield from _listed("minimize", [text(problem.cost)])
    yield from _listed("over", [", ".join(problem.variables)])
    yield from _listed("subject to", (_relation(text, row.expr, row.equality) for row in problem.constraints))
    yield from _listed("where", text.terms)


def _steps(row: StageRow) -> str:
    steps = sorted(row.steps)
    if len(steps) > 2 and steps[-1] - steps[0] == len(steps) - 1:
        return f"steps {steps[0]} to {steps[-1]}"
    return f"step{'s' * (len(steps) > 1)} {', '.join(map(str, steps))}"


def _stages(problem: Problem, stages: Stages) -> Iterator[str]:
    rows = (*stages.rows, *stages.end_rows)
    text = _Formulas([stages.cost, stages.end_cost, *stages.next, *(row.expr for row in rows)])
    cost = [f"the sum over steps 0 to {stages.horizon - 1} of {text(stages.cost)}"]
    if text(stages.end_cost) != "0":
        cost.append(f"plus, at step {stages.horizon}, {text(stages.end_cost)}")
    yield from _listed("minimize", cost)
    yield from _listed("over", [", ".join(problem.variables)])
    model = zip(stages.states, stages.next, strict=True)
    yield from _listed("model", (f"next({state}) = {text(after)}" for state, after in model))
    limits = (f"{_relation(text, row.expr, row.equality)}, at {_steps(row)}" for row in rows if row.steps)
    yield from _listed("subject to", limits)
    steps = "for any name x, x(k+n) is x after n steps, and x_n is move n of an input, from 0"
    yield from _listed(
        "where", [*text.terms, *(f"{name} depends on the step" for name in stages.schedule), steps]
    )


def statement(problem: Problem) -> list[str]:
    """Lines that are safe within a C comment."""
    lines = list(_stages(problem, problem.stages) if problem.stages else _program(problem))
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = [f"  ... and {len(lines) - _MOST_LINES} more lines: see the problem file"]
    ranges = (f"{decimal(p.low)} <= {p.name} <= {decimal(p.high)}" for p in problem.parameters)
    return [*lines, *_listed("given", ranges), *_listed("noting", problem.notes)]
