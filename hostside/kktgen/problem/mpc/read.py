"""Read an MPC problem: its names, its model, and the cost and constraints of one step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

from kktgen.errors import LimitError
from kktgen.problem.constraints import ConstraintSet, hard_bounds, read_fallback, simple_bounds
from kktgen.problem.expr import Expr, substitute, symbol
from kktgen.problem.fit.table import Fits
from kktgen.problem.influence import idle_inputs
from kktgen.problem.limits import MAX_HORIZON, MAX_PARAMETERS, MAX_SUBSTEPS
from kktgen.problem.model import Control, Equations, Parameter, Problem
from kktgen.problem.mpc.condense import Draft, Placed, condense
from kktgen.problem.mpc.discretize import SCHEMES, NotLinearError, discretize
from kktgen.problem.mpc.lqr import lqr_cost
from kktgen.problem.mpc.memory import Earlier, every_earlier, remembered
from kktgen.problem.mpc.schedule import Schedule
from kktgen.problem.reading.document import Document
from kktgen.problem.reading.mend import own_name_advice
from kktgen.problem.reading.source import shown, suggest
from kktgen.problem.reading.syntax import Formula
from kktgen.problem.reading.tokens import plain
from kktgen.problem.reading.values import formula, formulas
from kktgen.problem.rules.listed import listed_values
from kktgen.problem.rules.read import Rule, read_rules
from kktgen.problem.scope import Scope
from kktgen.problem.signs import Signs

_OTHER_SCHEMES = ' (for collocation, choose "zoh" if the model is linear, or else "rk4" with substeps)'

_CHOSEN_STEPS = 'A constraint can choose its steps, as in { that = "u <= 1", steps = [0] }'


def read_mpc(document: Document, name: str) -> Problem:
    at, table = document.source.at, document.table
    document.require("inputs", 'inputs = ["u"]')
    document.require("states", "[states] with x = [-1, 1] below it")
    inputs = document.declare_all("inputs", "an input", _input_sizes(document))
    document.join_numbered(inputs)
    parameters = document.ranges("states", "a state")
    if not (states := tuple(parameter.name for parameter in parameters)):
        raise at("states").error("at least one state is needed")
    document.join_numbered(states)
    parameters += document.ranges("parameters", "a parameter")
    horizon = document.whole_number(document.require("horizon", "horizon = 3"), at("horizon"), MAX_HORIZON)
    moves = _declare_moves(document, inputs, horizon)
    others = [parameter.name for parameter in parameters[len(states) :]]
    previewed = _declare_preview(document, others, inputs, horizon)
    outputs = document.declare_outputs()

    fits, given = Fits(document, parameters), set(others)
    schedule = Schedule(horizon, previewed, given, has_k="k" not in document.kinds)
    values = document.scope([*states, *others, *schedule.later])
    steps = {move: u for step in moves for u, move in zip(inputs, step, strict=True)}
    steps |= {own: r for r, ahead in previewed.items() for own in ahead}
    barred = {own: f"write {r}, which is that of each step. {_CHOSEN_STEPS}" for own, r in steps.items()}
    base = Scope(values, barred | document.barred, fits, given, schedule, document.for_search)
    model_scope, stage_scope, end_scope = _scopes(base, schedule, states, inputs, others, outputs)
    control = _read_model(document, model_scope, states, inputs, horizon, outputs)
    if any(side.symbols & schedule.of_k for side in control.next):
        document.warnings.append("nothing declares the k in the model, so it is the step within the horizon")
    stage_text = document.require("stage_cost", 'stage_cost = "x^2 + u^2"')
    stage_cost = stage_scope.lower(document.scalar(stage_text, at("stage_cost")))
    moving = {*inputs, "next", *(y for y in outputs if y not in end_scope.values)}
    written = read_rules(document, "subject_to", stage_scope, has_steps=True)
    later = {**schedule.later, **{x: symbol(f"next({x})") for x in states}}
    rules = [_placed(rule, horizon, {} if rule.written & moving else later) for rule in written]
    end_rules = read_rules(document, "terminal_constraints", end_scope)
    end_text = table.get("terminal_cost", 0)
    if isinstance(end_text, list) or (
        isinstance(end_text, str) and end_text.strip() in document.names.arrays
    ):
        raise at("terminal_cost").error("expected a scalar; for a matrix P under [constants], write x'*P*x")
    end_formula = document.scalar(end_text, at("terminal_cost"))
    if (word := end_formula.text.strip()).casefold() == "lqr" and word not in document.kinds:
        end_cost = lqr_cost(document, control, parameters, stage_cost, schedule)
    elif "equilibrium" in table:
        raise at("equilibrium").error('it serves terminal_cost = "lqr", and nothing else')
    else:
        end_cost = end_scope.lower(end_formula)
    fits.note_unused()

    terms = [*control.next, stage_cost, *(placed.rule.expr for placed in rules)]
    memory = remembered(inputs, set().union(*(term.symbols for term in terms)))
    signs = Signs(_with_memory(document, parameters, memory))
    rows = ConstraintSet(document)
    draft = Draft(control, moves, memory, schedule, stage_cost, rules, end_cost, end_rules)
    draft = _exact(draft, rows, signs, given)
    cost, constraints, stages = condense(document, draft, rows)

    variables = (*dict.fromkeys(move for step in moves for move in step), *stages.shared)
    by_input = {u: list(dict.fromkeys(step[i] for step in moves)) for i, u in enumerate(inputs)}
    listed = listed_values(variables, constraints)
    chosen = {move: values for move, values in listed.items() if move in rows.chosen}
    fallback = read_fallback(document, variables, constraints, by_input, chosen)
    document.warnings += idle_inputs(control, by_input, stage_cost, end_cost, constraints)
    parameters = tuple(replace(p, name=n) for p in signs.parameters for n in previewed.get(p.name, [p.name]))
    if len(parameters) > MAX_PARAMETERS:
        message = f"there are {len(parameters):,} states and parameters; the limit is {MAX_PARAMETERS:,}"
        raise at("parameters").error(message, kind=LimitError)
    control = replace(_at_first_step(draft, others), previewed=previewed)
    return Problem(
        name,
        parameters,
        variables,
        cost,
        constraints,
        fallback,
        control,
        stages=stages,
        listed=listed,
        slacks=stages.shared,
    )


def _input_sizes(document: Document) -> dict[str, int]:
    """Where a term of the model is `B*u`, `u` has an entry for each column of the constant `B`."""
    sizes, arrays = {}, document.names.arrays
    for key in ("next", "derivatives") if arrays else ():
        for state, text in document.section(key).items():
            terms = [formula(text, document.source.at(key, state)).root] if isinstance(text, str) else []
            while terms:
                term = terms.pop()
                if term.kind == "product" and [arg.kind for arg in term.args[-2:]] == ["name", "name"]:
                    matrix, name = (arg.name for arg in term.args[-2:])
                    if matrix in arrays and arrays[matrix].shape[1] > 1:
                        sizes[name] = arrays[matrix].shape[1]
                elif term.kind in ("sum", "negative", "product"):
                    terms += term.args[-1:] if term.kind == "product" else term.args
    return sizes


def _declare_moves(document: Document, inputs: Sequence[str], horizon: int) -> list[tuple[str, ...]]:
    """The variable that each input takes, at each step."""
    place = document.source.at("control_horizon" if "control_horizon" in document.table else "horizon")
    given = document.table.get("control_horizon", horizon)
    if isinstance(given, str) and (cells := formulas(given, place, document.names)).size > 1:
        given = [document.value_of(cell) for cell in cells.flat]
    if isinstance(given, list) and given:
        blocks = [document.whole_number(steps, place / i, MAX_HORIZON) for i, steps in enumerate(given)]
    else:
        blocks = [1] * document.whole_number(given, place, MAX_HORIZON)
    if sum(blocks) > horizon:
        raise place.error(f"it is {sum(blocks)} steps, which is longer than the horizon of {horizon}")
    blocks[-1] += horizon - sum(blocks)
    document.check_count(
        len(blocks) * len(inputs), "moves to choose", place, "; set a shorter control_horizon"
    )
    place, moves = document.source.at("inputs"), []
    for index, steps in enumerate(blocks):
        moves += [
            tuple(document.declare(f"{u}_{index}", f"a move of {shown(u)}", place) for u in inputs)
        ] * steps
    return moves


def _declare_preview(
    document: Document, others: Sequence[str], inputs: Sequence[str], horizon: int
) -> dict[str, tuple[str, ...]]:
    earlier = {move.parameter for move in every_earlier(inputs)}
    known = [name for name in others if name not in earlier]
    previewed = {}
    for written, place in document.entries("preview"):
        for name in document.entries_of(plain(str(written)).strip()):
            if name not in known:
                raise place.error(
                    f"{shown(name)} is no reference or disturbance under [parameters]{suggest(name, known)}"
                )
            kind = f"a step of the previewed {shown(name)}"
            previewed[name] = tuple(document.declare(f"{name}_{k}", kind, place) for k in range(horizon + 1))
    return previewed


def _scopes(
    base: Scope,
    schedule: Schedule,
    states: Sequence[str],
    inputs: Sequence[str],
    others: Sequence[str],
    outputs: Mapping[str, Formula],
) -> tuple[Scope, Scope, Scope]:
    """What may be named in the model, at a stage, and at the end of the horizon."""
    earlier = [move.word for move in every_earlier([u for u in inputs if f"{u}_prev" in others])]
    moves = {word: symbol(word) for word in (*inputs, *earlier)}
    ahead = {f"next({r})": schedule.later[r] for r in others if r in schedule.later}
    barred = {
        **base.barred,
        **{
            f"prev({u})": f"prev({u}) needs its range: add {u}_prev = [low, high] under [parameters]"
            for u in inputs
        },
        **{
            f"next({p})": f'{p} is constant over the horizon; for a value a step, add preview = ["{p}"]'
            for p in others
        },
        **{
            f"prev({x})": f"prev() takes an input; the change of {x} is next({x}) - {x}"
            for x in (*states, *outputs)
        },
        **{f"next({x})": "the model gives next(), and cannot use it" for x in (*states, *outputs)},
    }
    values = {**base.values, **moves, **ahead}
    model = replace(base, values=values, barred=barred)
    for y, parsed in outputs.items():
        values[y] = model.lower(parsed)
    still = {y: values[y] for y in outputs if values[y].symbols.isdisjoint([*moves, *ahead])}
    later = {**schedule.later, **{x: symbol(f"next({x})") for x in states}}
    following = {f"next({x})": later[x] for x in states}
    following |= {f"next({y})": substitute([value], later)[0] for y, value in still.items()}
    unknown = {
        f"next({y})": f"{y} holds an input, so its next value is not known at this step" for y in outputs
    }
    of_inputs = {y: values[y] for y in outputs if values[y].symbols and values[y].symbols <= {*inputs}}
    lacking = {
        f"prev({y})": barred[f"prev({u})"]
        for y, value in of_inputs.items()
        for u in sorted(value.symbols)
        if f"prev({u})" not in moves
    }
    past = {
        move.word: substitute([value], {u: moves[Earlier(u, move.back).word] for u in value.symbols})[0]
        for y, value in of_inputs.items()
        if f"prev({y})" not in lacking
        for move in every_earlier([y])
    }
    at_end = [*inputs, *outputs, *following, *ahead, *(f"prev({u})" for u in inputs)]
    end_barred = {name: f"{name} cannot be used here: this is on the last predicted state" for name in at_end}
    return (
        model,
        replace(base, values=values | following | past, barred=barred | unknown | lacking),
        replace(base, values={**base.values, **still}, barred={**base.barred, **end_barred}),
    )


def _read_model(
    document: Document,
    scope: Scope,
    states: tuple[str, ...],
    inputs: tuple[str, ...],
    horizon: int,
    outputs: Mapping[str, Formula],
) -> Control:
    at, table = document.source.at, document.table
    if "next" in table and "derivatives" in table:
        raise at("derivatives").error("give the model as [next] or as [derivatives], not both")
    key = "derivatives" if "derivatives" in table else "next"
    document.require(key, '[next] with x = "x + 0.1*u" below it, or [derivatives] in continuous time')
    section = document.section(key)
    if stray := [name for name in section if document.entries_of(name)[0] not in states]:
        vectors = [name for name in document.names.arrays if document.entries_of(name)[0] in states]
        raise at(key, stray[0]).error(f"no state has this name{state_hint(stray[0], [*states, *vectors])}")
    written = document.spread(section, at(key))
    if missing := [name for name in states if name not in written]:
        raise at(key).error(f"the state {shown(missing[0])} has no line here")
    sides = tuple(scope.lower(written[x]) for x in states)

    step: Fraction | None = None
    if key == "derivatives" or "sample_time" in table:
        step = document.constant(document.require("sample_time", "sample_time = 0.01"), at("sample_time"))
        if step <= 0:
            raise at("sample_time").error("it must be above zero")
    equations = Equations(document.names, document.written, outputs, written)
    control = Control(states, inputs, horizon, sides, step, equations=equations)
    if key == "next" or step is None:
        for odd in sorted(table.keys() & {"discretization", "substeps"}):
            raise at(odd).error("it applies to [derivatives], and [next] is discrete already")
        return control
    scheme = document.choice("discretization", SCHEMES, "scheme", _OTHER_SCHEMES)
    substeps = document.whole_number(table.get("substeps", 1), at("substeps"), MAX_SUBSTEPS)
    try:
        following = discretize(states, sides, step, scheme, substeps)
    except NotLinearError as error:
        message = f'"zoh" needs a model that is linear in the states, with constant coefficients, and {error}'
        raise at("discretization").error(
            f'{message}; choose "rk4", with substeps if the model is fast'
        ) from None
    except OverflowError as error:
        raise at("discretization").error(str(error), kind=LimitError) from None
    except ArithmeticError:
        raise at("discretization").error("a term of the model has no value within the step") from None
    return replace(control, next=tuple(following), derivatives=sides)


def state_hint(key: str, states: Sequence[str]) -> str:
    """The end of a message about a line of a model whose key is no state."""
    advice = own_name_advice(key, states)
    return f"; {advice}" if advice else suggest(key, states)


def _placed(rule: Rule, horizon: int, later: Mapping[str, Expr]) -> Placed:
    """A rule on states alone is written `later`, on the state that a step leads to."""
    lead = int(bool(later))
    steps = frozenset(k for k in range(horizon) if rule.steps is None or k + lead in rule.steps)
    if rule.steps is not None and (not steps or horizon - 1 + lead < max(rule.steps) < MAX_HORIZON):
        kind = "on states alone" if later else "that names an input or next()"
        raise rule.place.error(f"a constraint {kind} can hold at the steps {lead} to {horizon - 1 + lead}")
    return Placed(replace(rule, expr=substitute([rule.expr], later)[0]) if later else rule, lead, steps)


def _with_memory(
    document: Document, parameters: Sequence[Parameter], memory: Sequence[Earlier]
) -> list[Parameter]:
    """With `u_prev2` and so on after `u_prev`, and in its range, unless the file declares them."""
    result = list(parameters)
    for move in memory:
        if document.kinds.get(move.parameter) != "a parameter":
            name = document.declare(move.parameter, move.word, document.source.at("parameters"))
            index = [p.name for p in result].index(Earlier(move.input, move.back - 1).parameter)
            result.insert(index + 1, replace(result[index], name=name))
    return result


def _exact(draft: Draft, rows: ConstraintSet, signs: Signs, given: set[str]) -> Draft:
    """With the ratios of its constraints multiplied out, as far as the limits show their divisors' signs."""
    control, rules = draft.control, [placed.rule for placed in draft.rules]
    if all(rule.expr.polynomial for rule in (*rules, *draft.end_rules)):
        return draft
    held = hard_bounds(rule for rule in rules if rule.expr.symbols.isdisjoint(control.states))
    free, of_k = (None, None), draft.schedule.of_k
    by_step = draft.schedule.table([*of_k, *(f"next({name})" for name in of_k)])
    limits = {f"next({x})": held.get(x, free) for x in control.states}
    limits |= {u: held.get(u, free) for u in control.inputs}

    def case(k: int) -> tuple[dict[str, Expr], dict[str, tuple[Fraction | None, Fraction | None]]]:
        """What is a parameter at step k, and the limits on the rest."""
        known = {
            move.word: symbol(Earlier(move.input, move.back - k).parameter)
            for move in draft.memory
            if move.back > k
        }
        known |= {f"next({p.name})": symbol(p.name) for p in signs.parameters if f"next({p.name})" in given}
        known |= {name: values[k] for name, values in by_step.items()}
        own = {move.word: held.get(move.input, free) for move in draft.memory}
        return known, limits | own | {x: held.get(x, free) for x in control.states if k}

    def at_steps(placed: Placed) -> Placed:
        cases = [case(k) for k in sorted(placed.steps)] if not placed.rule.expr.polynomial else []
        return placed._replace(
            rule=rows.exact_form(placed.rule, lambda term: signs.common(term, cases), given)
        )

    known, last = case(control.horizon)
    end = [
        (
            known,
            last | hard_bounds(rule for rule in draft.end_rules if rule.expr.symbols <= {*control.states}),
        )
    ]
    end_rules = [
        rows.exact_form(rule, lambda term: signs.common(term, end), given) for rule in draft.end_rules
    ]
    return replace(draft, rules=[at_steps(placed) for placed in draft.rules], end_rules=end_rules)


def _at_first_step(draft: Draft, others: Sequence[str]) -> Control:
    """The model in the problem's own parameters, with its limits."""
    control = draft.control
    values = draft.schedule.at(0, [*control.next, *(control.derivatives or ())])
    values |= {move.word: symbol(move.parameter) for move in draft.memory}
    bounds = simple_bounds(placed.rule for placed in draft.rules if placed.rule.steps is None)
    memory = [*(Earlier(u, 1) for u in control.inputs if f"{u}_prev" in others), *draft.memory]
    return replace(
        control,
        next=tuple(substitute(control.next, values)),
        derivatives=control.derivatives and tuple(substitute(control.derivatives, values)),
        limits={key: ends for key, ends in bounds.items() if key in (*control.states, *control.inputs)},
        remembered={move.parameter: (move.input, move.back) for move in memory},
    )
