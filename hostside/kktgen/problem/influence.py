"""Find inputs and variables that cannot do what their author meant. Such a problem is still valid."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

from kktgen.problem.expr import Expr, derivatives
from kktgen.problem.model import Constraint, Control
from kktgen.problem.mpc.memory import every_earlier, remembered
from kktgen.problem.reading.source import shown


def unused_variables(variables: Sequence[str], cost: Expr, rows: Sequence[Constraint]) -> Iterator[str]:
    used = cost.symbols.union(*(row.expr.symbols for row in rows))
    for name in variables:
        if name not in used:
            yield f"the variable {shown(name)} is used nowhere, so it always holds its fallback"


def _lags(control: Control, name: str) -> dict[str, int]:
    """After how many steps a move of the input first changes each state that it reaches."""
    memory = remembered([name], set().union(*(side.symbols for side in control.next)))
    lags = {name: 0, **{move.word: move.back for move in memory}}
    for step in itertools.count(1):
        known = {reached for reached, lag in lags.items() if lag < step}
        pairs = zip(control.states, control.next, strict=True)
        new = {x: step for x, following in pairs if x not in lags and following.symbols & known}
        if not new and step > len(memory) + 1:
            break
        lags |= new
    return {x: lags[x] for x in control.states if x in lags}


def idle_inputs(
    control: Control, moves: dict[str, list[str]], stage: Expr, end: Expr, rows: Sequence[Constraint]
) -> Iterator[str]:
    """A warning for each input that the cost gives no reason to move. `moves` are each input's variables."""
    horizon, following = control.horizon, {f"next({x})" for x in control.states}
    last_seen = {x: horizon - 1 for x in control.states if x in stage.symbols}
    last_seen |= {x: horizon for x in control.states if x in end.symbols or f"next({x})" in stage.symbols}
    for name in control.inputs:
        earlier = every_earlier([name])
        own = {name, *moves[name], *(word for move in earlier for word in (move.word, move.parameter))}
        lags = _lags(control, name)
        late = {x: lag - last_seen[x] for x, lag in lags.items() if x in last_seen}
        words = stage.symbols & {name, *(move.word for move in earlier)}
        partners = set().union(*(derivatives([stage], word)[0].symbols for word in words)) - own
        if min(late.values(), default=1) <= 0 or partners & {*control.states, *following}:
            continue
        ties = [row for row in rows if row.expr.symbols & {*moves[name]} and row.expr.symbols - own]
        if late and not any(row.equality for row in ties):
            state = min(late, key=late.__getitem__)
            cure = f"set horizon = {horizon + late[state]} or more"
            if late[state] == 1 and last_seen[state] < horizon:
                cure = f"write next({state}) in stage_cost, add a terminal_cost, or {cure}"
            yield (
                f"the input {shown(name)} changes no state in the cost, so it will not steer the plant: it "
                f"first moves {state} at step {lags[state]}, and the cost sees {state} only up to step "
                f"{last_seen[state]}. To mend that, {cure}"
            )
        elif partners or ties:
            continue
        elif lags or stage.symbols & own:
            cause = "the cost names no state that it moves" if lags else "it is not in the model"
            yield f"nothing but its own penalty and limits depends on the input {shown(name)}: {cause}"
        else:
            yield f"the input {shown(name)} is used in neither the model nor the cost, so it does nothing"
