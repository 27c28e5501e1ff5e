"""Condense an MPC problem: predict the states over the horizon, so that only the inputs remain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kktgen.errors import LimitError
from kktgen.problem.constraints import ConstraintSet
from kktgen.problem.expr import ONE, ZERO, Expr, nodes, number, substitute, symbol
from kktgen.problem.limits import MAX_OPERATIONS
from kktgen.problem.model import Constraint, Control
from kktgen.problem.mpc.memory import Earlier
from kktgen.problem.mpc.schedule import Schedule
from kktgen.problem.numbers import checked
from kktgen.problem.reading.document import Document
from kktgen.problem.rules.read import Rule
from kktgen.problem.stages import StageRow, Stages


class Placed(NamedTuple):
    """A rule of `subject_to` with its steps."""

    rule: Rule
    lead: int
    """1 where the user's k is that of the next step, as in a rule on states alone."""
    steps: frozenset[int]


@dataclass(frozen=True)
class Draft:
    """An MPC problem as it was read."""

    control: Control
    moves: Sequence[tuple[str, ...]]
    memory: Sequence[Earlier]
    schedule: Schedule
    cost: Expr
    rules: Sequence[Placed]
    end_cost: Expr
    end_rules: Sequence[Rule]


def _when(k: int) -> str:
    return f"(k{k:+d})" if k else "(k)"


class _Prediction:
    """Steps through the horizon, and adds the constraints of each step to `rows`."""

    def __init__(self, document: Document, draft: Draft, rows: ConstraintSet) -> None:
        self._document, self._draft, self._rows = document, draft, rows
        self._values = {move.word: symbol(move.parameter) for move in draft.memory}
        self.steps: dict[Rule, set[int]] = {}
        """Where each rule made a constraint. While a move is held, a limit on it makes none."""
        control, kinds = draft.control, document.kinds
        outputs = [name for name, kind in kinds.items() if kind == "an output"]
        timed = {*control.states, *control.inputs, *outputs, *draft.schedule.later} - draft.schedule.of_k
        timed |= {name for name in document.names.arrays if document.entries_of(name)[0] in timed}
        self._timed = {move.word: (move.input, -move.back) for move in draft.memory}
        """The words that a constraint's name shows with a step, each with its name and its offset."""
        for name in timed:
            self._timed |= {name: (name, 0), f"next({name})": (name, 1), f"prev({name})": (name, -1)}

    def _here(self, exprs: Sequence[Expr], k: int) -> list[Expr]:
        at = self._document.source.at
        try:
            results = substitute(exprs, self._values | self._draft.schedule.at(k, exprs))
            for result in results:
                checked(result.value)
        except OverflowError as error:
            message = f"at step {k} of the prediction, {error}. Shorten the horizon, or simplify the model"
            raise at("horizon").error(message, kind=LimitError) from None
        except ArithmeticError:
            raise at().error(f"at step {k} of the prediction, a term has no value") from None
        return results

    def _impose(self, rules: Sequence[Rule], k: int, lead: int, held: bool) -> None:
        shown = k + lead
        spelled = {word: name + _when(shown + shift) for word, (name, shift) in self._timed.items()}
        for rule, expr in zip(rules, self._here([self._rows.row(rule) for rule in rules], k), strict=True):
            if self._rows.add(rule, expr, rule.name(spelled, " " + _when(shown)), only_if_new=held):
                self.steps.setdefault(rule, set()).add(k)

    def cost(self) -> Expr:
        draft, control, values = self._draft, self._draft.control, self._values
        cost = ZERO
        for k, moves in enumerate(draft.moves):
            values |= dict(zip(control.inputs, map(symbol, moves), strict=True))
            following = dict(zip(control.states, self._here(control.next, k), strict=True))
            values |= {f"next({x})": value for x, value in following.items()}
            cost += self._here([draft.cost], k)[0]
            for lead in (0, 1):
                rules = [placed.rule for placed in draft.rules if placed.lead == lead and k in placed.steps]
                self._impose(rules, k, lead, held=k > 0 and moves == draft.moves[k - 1])
            values |= following | {move.word: values[move.source] for move in draft.memory}
        self._impose(draft.end_rules, control.horizon, 0, held=False)
        return cost + self._here([draft.end_cost], control.horizon)[0]


def condense(
    document: Document, draft: Draft, rows: ConstraintSet
) -> tuple[Expr, tuple[Constraint, ...], Stages]:
    """The cost and the constraints, and the stages that add up to them."""
    control = draft.control
    size = len(nodes([*control.next, draft.cost, *(p.rule.expr for p in draft.rules)])) * control.horizon
    if size > MAX_OPERATIONS:
        message = f"the prediction takes {size:,} operations; the limit is {MAX_OPERATIONS:,}"
        cure = "Shorten the horizon" + ", or take fewer substeps" * ("substeps" in document.table)
        raise document.source.at("horizon").error(f"{message}. {cure}", kind=LimitError)
    prediction = _Prediction(document, draft, rows)
    cost = prediction.cost()
    constraints, slacks, penalty = rows.finish()
    return cost + penalty, constraints, _stages(draft, rows, prediction.steps, slacks)


def _stages(
    draft: Draft, rows: ConstraintSet, steps: dict[Rule, set[int]], slacks: tuple[str, ...]
) -> Stages:
    control, horizon = draft.control, draft.control.horizon

    def squared(rule: Rule) -> Expr:
        return rule.soft.weight * rule.expr**2 if rule.soft and rule.equality else ZERO

    def made(rules: Sequence[Rule]) -> list[StageRow]:
        return [
            StageRow(rule.name({}, ""), rows.row(rule), rule.equality, frozenset(steps[rule]))
            for rule in rules
            if rule in steps
        ]

    cost = draft.cost
    for rule, _, chosen in draft.rules:
        if squared(rule) is not ZERO:
            switch = [number(int(k in chosen)) for k in range(horizon + 1)]
            cost += (ONE if len(chosen) == horizon else draft.schedule.term([*switch])) * squared(rule)
    end_cost = rows.priced(sum(map(squared, draft.end_rules), draft.end_cost))
    step_rows, end_rows = made([placed.rule for placed in draft.rules]), made(draft.end_rules)
    end_rows += [StageRow(row.name, row.expr, False, frozenset([horizon])) for row in rows.slack_bounds]
    terms = [*control.next, cost, end_cost, *(row.expr for row in (*step_rows, *end_rows))]
    return Stages(
        states=(*control.states, *(move.word for move in draft.memory)),
        inputs=control.inputs,
        start=tuple(map(symbol, (*control.states, *(move.parameter for move in draft.memory)))),
        next=(*control.next, *(symbol(move.source) for move in draft.memory)),
        cost=cost,
        rows=tuple(step_rows),
        end_cost=end_cost,
        end_rows=tuple(end_rows),
        moves=tuple(draft.moves),
        shared=slacks,
        schedule=draft.schedule.table(set().union(*(term.symbols for term in terms))),
    )
