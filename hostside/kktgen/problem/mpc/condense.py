"""Condense an MPC problem: predict the states over the horizon, so that only the inputs remain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from kktgen.errors import LimitError
from kktgen.problem.constraints import ConstraintSet, Rule, read_fallback, read_rules, simple_bounds
from kktgen.problem.expr import ZERO, Expr, nodes, substitute, symbol
from kktgen.problem.fit.table import Fits
from kktgen.problem.influence import idle_inputs
from kktgen.problem.limits import MAX_HORIZON, MAX_OPERATIONS
from kktgen.problem.model import Control, Problem
from kktgen.problem.mpc.discretize import SCHEMES, discretize
from kktgen.problem.mpc.lqr import lqr_cost
from kktgen.problem.numbers import checked
from kktgen.problem.polynomial import Scope
from kktgen.problem.reading.document import Document, formula
from kktgen.problem.reading.mend import own_name_advice
from kktgen.problem.reading.source import shown, suggest
from kktgen.problem.stages import StageRow, Stages


def read_mpc(document: Document, name: str) -> Problem:
    at, table = document.source.at, document.table
    document.require("inputs", 'inputs = ["u"]')
    document.require("states", "[states] with x = [-1, 1] below it")
    inputs = document.names("inputs", "an input")
    parameters = document.ranges("states", "a state")
    if not (states := tuple(parameter.name for parameter in parameters)):
        raise at("states").error("at least one state is needed")
    parameters += document.ranges("parameters", "a parameter")
    horizon = document.whole_number(document.require("horizon", "horizon = 3"), at("horizon"), MAX_HORIZON)
    moves = _declare_moves(document, inputs, horizon)

    fits = Fits(document, parameters)
    model_scope, stage_scope, end_scope = _scopes(
        document, states, inputs, [p.name for p in parameters], fits
    )
    control = _read_model(document, model_scope, states, inputs, horizon)
    stage_formula = formula(document.require("stage_cost", 'stage_cost = "x^2 + u^2"'), at("stage_cost"))
    stage_cost = stage_scope.polynomial(stage_formula)
    rules = read_rules(document, "subject_to", stage_scope)
    end_rules = read_rules(document, "terminal_constraints", end_scope)
    end_formula = formula(table.get("terminal_cost", 0), at("terminal_cost"))
    if (word := end_formula.text.strip()).casefold() == "lqr" and word not in document.kinds:
        end_cost = lqr_cost(document, control, parameters, stage_cost)
    elif "equilibrium" in table:
        raise at("equilibrium").error('it serves terminal_cost = "lqr", and nothing else')
    else:
        end_cost = end_scope.polynomial(end_formula)
    fits.note_unused()

    rows = ConstraintSet(document)
    cost, steps = _predict(document, control, moves, (stage_cost, rules), (end_cost, end_rules), rows)
    constraints, slacks, penalty = rows.finish()
    stages = _stages(control, moves, (stage_cost, rules), (end_cost, end_rules), rows, steps, slacks)
    variables = (*(move for step in moves for move in step), *slacks)
    by_input = {u: [step[i] for step in moves] for i, u in enumerate(inputs)}
    limits = {key: ends for key, ends in simple_bounds(rules).items() if key in states or key in inputs}
    fallback = read_fallback(document, variables, constraints, by_input)
    document.warnings += idle_inputs(control, by_input, stage_cost, end_cost, constraints)
    first_step = {f"prev({u})": symbol(f"{u}_prev") for u in inputs}
    control = replace(
        control,
        next=tuple(substitute(control.next, first_step)),
        derivatives=control.derivatives and tuple(substitute(control.derivatives, first_step)),
        limits=limits,
    )
    return Problem(name, parameters, variables, cost + penalty, constraints, fallback, control, stages=stages)


def _declare_moves(document: Document, inputs: Sequence[str], horizon: int) -> list[list[str]]:
    """The decision variables of each step that has any."""
    place = document.source.at("control_horizon" if "control_horizon" in document.table else "horizon")
    count = document.whole_number(document.table.get("control_horizon", horizon), place, MAX_HORIZON)
    if count > horizon:
        raise place.error(f"it is {count}, which is longer than the horizon of {horizon}")
    document.check_count(count * len(inputs), "moves to choose", place)
    place = document.source.at("inputs")
    return [
        [document.declare(f"{u}_{k}", f"a move of {shown(u)}", place) for u in inputs] for k in range(count)
    ]


def _scopes(
    document: Document, states: Sequence[str], inputs: Sequence[str], parameters: Sequence[str], fits: Fits
) -> tuple[Scope, Scope, Scope]:
    """What may be named in the model, at a stage, and at the end of the horizon."""
    following = [f"next({x})" for x in states]
    previous = [f"prev({u})" for u in inputs if f"{u}_prev" in parameters]
    barred = {
        **{
            f"prev({u})": f"prev({u}) needs its range: add {u}_prev = [low, high] under [parameters]"
            for u in inputs
        },
        **dict.fromkeys(following, "the model gives next(), and cannot use it"),
    }
    at_end = [*inputs, *following, *(f"prev({u})" for u in inputs)]
    end_barred = {name: f"{name} cannot be used here: this is on the last predicted state" for name in at_end}
    given = frozenset(parameters) - {*states}
    return (
        Scope(document.scope([*parameters, *inputs, *previous]), barred, fits, given),
        Scope(document.scope([*parameters, *inputs, *previous, *following]), barred, fits, given),
        Scope(document.scope(parameters), end_barred, fits, given),
    )


def _read_model(
    document: Document, scope: Scope, states: tuple[str, ...], inputs: tuple[str, ...], horizon: int
) -> Control:
    at, table = document.source.at, document.table
    if "next" in table and "derivatives" in table:
        raise at("derivatives").error("give the model as [next] or as [derivatives], not both")
    key = "derivatives" if "derivatives" in table else "next"
    document.require(key, '[next] with x = "x + 0.1*u" below it, or [derivatives] in continuous time')
    section = document.section(key)
    if stray := [name for name in section if name not in states]:
        raise at(key, stray[0]).error(f"no state has this name{state_hint(stray[0], states)}")
    if missing := [name for name in states if name not in section]:
        raise at(key).error(f"the state {shown(missing[0])} has no line here")
    sides = [scope.polynomial(formula(section[x], at(key, x))) for x in states]

    step: Fraction | None = None
    if key == "derivatives" or "sample_time" in table:
        step = document.constant(document.require("sample_time", "sample_time = 0.01"), at("sample_time"))
        if step <= 0:
            raise at("sample_time").error("it must be above zero")
    if key == "next" or step is None:
        if "discretization" in table:
            raise at("discretization").error("it applies to [derivatives], and [next] is discrete already")
        return Control(states, inputs, horizon, tuple(sides), step)
    scheme = document.choice("discretization", SCHEMES, "scheme")
    try:
        following = discretize(states, sides, step, scheme)
    except OverflowError as error:
        raise at("discretization").error(f"{error}; choose a lower order", kind=LimitError) from None
    return Control(states, inputs, horizon, tuple(following), step, derivatives=tuple(sides))


def state_hint(key: str, states: Sequence[str]) -> str:
    """The end of a message about a line of a model whose key is no state."""
    advice = own_name_advice(key, states)
    return f"; {advice}" if advice else suggest(key, states)


def _when(k: int) -> str:
    return f"(k{k:+d})" if k else "(k)"


def _predict(
    document: Document,
    control: Control,
    moves: Sequence[Sequence[str]],
    stage: tuple[Expr, list[Rule]],
    end: tuple[Expr, list[Rule]],
    rows: ConstraintSet,
) -> tuple[Expr, dict[Rule, set[int]]]:
    """Add the constraints of every step to `rows`. Return the cost, and the steps where each made a row."""
    states, inputs = control.states, control.inputs
    on_moves = [rule for rule in stage[1] if rule.written & {*inputs, "next"}]
    on_states = [rule for rule in stage[1] if not rule.written & {*inputs, "next"}]
    size = len(nodes([*control.next, stage[0], *(rule.expr for rule in stage[1])])) * control.horizon
    if size > MAX_OPERATIONS:
        message = f"the prediction takes {size:,} operations; the limit is {MAX_OPERATIONS:,}"
        raise document.source.at("horizon").error(f"{message}. Shorten the horizon", kind=LimitError)

    values = {u: symbol(f"{u}_prev") for u in inputs}

    def here(exprs: Sequence[Expr], k: int) -> list[Expr]:
        try:
            results = substitute(exprs, values)
            for result in results:
                checked(result.value)
        except OverflowError as error:
            message = f"at step {k} of the prediction, {error}. Shorten the horizon, or simplify the model"
            raise document.source.at("horizon").error(message, kind=LimitError) from None
        except ArithmeticError:
            raise document.source.at().error(f"at step {k} of the prediction, a term has no value") from None
        return results

    steps: dict[Rule, set[int]] = {}

    def impose(rules: Sequence[Rule], k: int, step: int, held: bool) -> None:
        spelled = {
            **{name: name + _when(k) for name in (*states, *inputs)},
            **{f"next({x})": x + _when(k + 1) for x in states},
            **{f"prev({u})": u + _when(k - 1) for u in inputs},
        }
        for rule, expr in zip(rules, here([rule.expr for rule in rules], k), strict=True):
            if rows.add(rule, expr, rule.name(spelled, " " + _when(k)), only_if_new=held):
                steps.setdefault(rule, set()).add(step)

    cost = ZERO
    for k in range(control.horizon):
        held = k >= len(moves)
        values |= {f"prev({u})": values[u] for u in inputs}
        values |= {u: symbol(move) for u, move in zip(inputs, moves[-1 if held else k], strict=True)}
        following = dict(zip(states, here(control.next, k + 1), strict=True))
        values |= {f"next({x})": value for x, value in following.items()}
        cost += here([stage[0]], k)[0]
        impose(on_moves, k, k, held)
        values |= following
        impose(on_states, k + 1, k, held)
    impose(end[1], control.horizon, control.horizon, held=False)
    return cost + here([end[0]], control.horizon)[0], steps


def _stages(
    control: Control,
    moves: Sequence[Sequence[str]],
    stage: tuple[Expr, list[Rule]],
    end: tuple[Expr, list[Rule]],
    rows: ConstraintSet,
    steps: dict[Rule, set[int]],
    slacks: tuple[str, ...],
) -> Stages:
    later = {x: symbol(f"next({x})") for x in control.states}
    last = {u: symbol(f"prev({u})") for u in control.inputs}

    def placed(cost: Expr, rules: list[Rule], at_end: bool) -> tuple[Expr, list[StageRow]]:
        made = []
        for rule in rules:
            shift = {} if at_end or rule.written & {*control.inputs, "next"} else later
            (expr,) = substitute([rule.expr], shift)
            if rule.soft and rule.equality:
                cost += rule.soft.weight * expr**2
            elif rule in steps:
                row = rows.row(rule, expr, rule.name({}, ""))
                made.append(StageRow(row.name, row.expr, row.equality, frozenset(steps[rule])))
        return cost, made

    cost, step_rows = placed(*stage, at_end=False)
    end_cost, end_rows = placed(substitute([end[0]], last)[0], end[1], at_end=True)
    end_rows += [StageRow(r.name, r.expr, False, frozenset([control.horizon])) for r in rows.slack_bounds]
    used = cost.symbols.union(*(e.symbols for e in (end_cost, *control.next, *(r.expr for r in step_rows))))
    kept = [u for u in control.inputs if f"prev({u})" in used]
    return Stages(
        states=(*control.states, *(f"prev({u})" for u in kept)),
        inputs=control.inputs,
        start=tuple(map(symbol, (*control.states, *(f"{u}_prev" for u in kept)))),
        next=(*control.next, *map(symbol, kept)),
        cost=cost,
        rows=tuple(step_rows),
        end_cost=rows.priced(end_cost),
        end_rows=tuple(end_rows),
        moves=tuple(tuple(moves[min(k, len(moves) - 1)]) for k in range(control.horizon)),
        shared=slacks,
        schedule={},
    )
