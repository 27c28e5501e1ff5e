"""An MPC problem step by step, for the methods whose work grows linearly with the horizon."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from kktgen.problem.expr import Expr


@dataclass(frozen=True)
class StageRow:
    """`expr <= 0`, or `expr == 0`, at some of the steps."""

    name: str
    expr: Expr
    equality: bool
    steps: frozenset[int]


@dataclass(frozen=True)
class Stages:
    """Steps 0 to N - 1, and the end. Stepping through them gives the problem's cost and constraints.

    The expressions of a step are in its states, its inputs, `next(x)` for each state, and the names that
    hold at every step: the parameters that are no states, `shared` and `schedule`. A limit on a state is
    written on `next(x)`. Those of the end are in the last states and the names that hold at every step.
    """

    states: tuple[str, ...]
    """The plant's states, then those that remember an input, such as `prev(u)`."""
    inputs: tuple[str, ...]
    start: tuple[Expr, ...]
    """Each state at step 0, in the problem's parameters."""
    next: tuple[Expr, ...]
    """Each state one step on. These do not hold `next(x)`."""
    cost: Expr
    rows: tuple[StageRow, ...]
    end_cost: Expr
    """It includes the price of the slacks."""
    end_rows: tuple[StageRow, ...]
    """Their `steps` are {N}."""
    moves: tuple[tuple[str, ...], ...]
    """For each step, the variable that each input takes. A move that is held repeats its name."""
    shared: tuple[str, ...]
    """The variables that belong to no step: the slacks of soft constraints."""
    schedule: Mapping[str, tuple[Expr, ...]]
    """Names whose value depends on the step, at steps 0 to N, in the problem's parameters."""

    @property
    def horizon(self) -> int:
        return len(self.moves)
