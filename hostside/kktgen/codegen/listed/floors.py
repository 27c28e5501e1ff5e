"""What each step costs at least, whatever the parameters and the plan."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from kktgen.codegen.listed.chain import PlanChain
from kktgen.offline.region.intervals import Floats, outward
from kktgen.offline.region.spans import span, spans
from kktgen.problem.derived import without_offset
from kktgen.problem.expr import ZERO, Expr, derivatives, nodes, substitute

_BEYOND = Fraction(1, 2**22)
"""The C compares a parameter with the float32 nearest to an end of its range."""


def _served_boxes(chain: PlanChain) -> dict[str, Floats]:
    ends = {p.name: p.served for p in chain.problem.parameters}
    return {name: span(a - _BEYOND * abs(a), b + _BEYOND * abs(b)) for name, (a, b) in ends.items()}


def step_boxes(chain: PlanChain, k: int) -> dict[str, Floats]:
    """The ranges of the parameters, and of the schedule at step k."""
    given, scheduled = _served_boxes(chain), chain.scheduled(k)
    return given | dict(zip(scheduled, spans([*scheduled.values()], given), strict=True))


def _terms(expr: Expr) -> Iterator[Expr]:
    due = [expr]
    while due:
        if (node := due.pop()).op == "add":
            due += node.args
        else:
            yield node


def _least(quadratic: Expr) -> float:
    """The exact minimum over all values of the symbols, by completing one square after another."""
    names = sorted(quadratic.symbols)
    slopes = [derivatives([quadratic], name)[0] for name in names]
    at_zero = [e.value for e in substitute([*slopes, 2 * quadratic], dict.fromkeys(names, ZERO))]
    curved = [
        [e.value for e in substitute(derivatives(slopes, n), dict.fromkeys(names, ZERO))] for n in names
    ]
    rows = [*([*row, slope] for row, slope in zip(curved, at_zero, strict=False)), at_zero]
    while len(rows) > 1:
        (pivot, *top), *rest = rows
        if pivot < 0 or (pivot == 0 and any(top)):
            return -math.inf
        rows = [
            [b - row[0] * a / pivot if pivot else b for a, b in zip(top, row[1:], strict=True)]
            for row in rest
        ]
    return outward(rows[0][0] / 2, rows[0][0] / 2)[0]


def _split(cost: Expr, states: Sequence[str]) -> tuple[float, Expr]:
    """The least of the terms that are quadratic and hold a state, and the other terms."""
    held = {*states, *(f"next({x})" for x in states)}
    terms = [(term.degree <= 2 and bool(term.symbols & held), term) for term in _terms(cost)]
    quadratic, others = (
        sum((term for kind, term in terms if kind == wanted), ZERO) for wanted in (True, False)
    )
    return _least(quadratic), others


def step_floors(chain: PlanChain) -> list[float]:
    """By intervals over all that the states can reach. A form such as x'Qx is minimized exactly."""
    state, floors = spans(chain.start, _served_boxes(chain)), []
    parts: dict[Expr, tuple[float, Expr]] = {}
    for k in range(chain.horizon + 1):
        link, scheduled = chain.link(k), chain.scheduled(k)
        boxes = step_boxes(chain, k) | dict(zip(chain.states, state, strict=True))
        boxes |= {u: span(chain.values[i][0], chain.values[i][-1]) for u, i in chain.levels(k).items()}
        state = spans([*link.next.values()], boxes)
        boxes |= {f"next({x})": ends for x, ends in zip(chain.states, state, strict=True)}
        (cost,) = substitute([link.cost], {n: e for n, e in scheduled.items() if not e.symbols})
        least, others = parts[cost] = parts.get(cost) or _split(cost, chain.states)
        whole, rest = (float(ends[0, 0]) for ends in spans([cost, others], boxes))
        both = least + rest
        floors.append(max(whole, float(np.nextafter(both, -np.inf)) if least and rest else both))
    return floors


def common_divisor(values: Sequence[Fraction]) -> Fraction:
    return Fraction(math.gcd(*(v.numerator for v in values)), math.lcm(*(v.denominator for v in values)))


def cost_step(chain: PlanChain) -> Fraction:
    """A number by whole multiples of which the plans' costs differ, as where they count switches. Or zero."""
    cost, _ = without_offset(chain.problem.cost, chain.problem.variables)
    if not cost.polynomial or not cost.symbols <= {*chain.variables}:
        return Fraction(0)
    unit: dict[Expr, Fraction] = {}
    for node in nodes([cost]):
        args = [unit[arg] for arg in node.args]
        if node.op == "symbol":
            unit[node] = common_divisor(chain.values[chain.variables.index(node.name)])
        elif node.op in ("mul", "pow"):
            unit[node] = args[0] * args[1] if node.op == "mul" else args[0] ** int(node.value)
        else:
            unit[node] = common_divisor(args or [node.value])
        if unit[node].denominator.bit_length() > 256:
            return Fraction(0)
    return unit[cost]
