"""A terminal cost from the LQR of the model and the stage cost, both expanded about an equilibrium."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kktgen.problem.expr import ZERO, Expr, derivatives, evaluate, substitute, symbol
from kktgen.problem.model import Control, Parameter
from kktgen.problem.mpc.memory import remembered
from kktgen.problem.mpc.schedule import Schedule
from kktgen.problem.numbers import rounded
from kktgen.problem.reading.document import Document
from kktgen.problem.reading.source import Place, shown, suggest
from kktgen.problem.scope import Scope

Matrix = NDArray[np.float64]

_DIGITS = 6
"""Of each coefficient: about all that single precision keeps, and short enough for exact algebra."""
_REST_SHARE = 1e-4
"""A drift or a slope counts as none below this share of what it is across the range: users round."""
_NOISE = 1e-10
"""Below this share of its row's size, an entry is rounding noise."""
_DOUBLINGS = 60


def lqr_cost(
    document: Document,
    control: Control,
    parameters: Sequence[Parameter],
    stage_cost: Expr,
    schedule: Schedule,
) -> Expr:
    """The cost to go from the last state. A previewed parameter is taken to keep its last value."""
    place = document.source.at("terminal_cost")
    following = {f"next({x})": side for x, side in zip(control.states, control.next, strict=True)}
    lasting = {f"next({name})": symbol(name) for name in schedule.later}
    cost, *model = substitute([*substitute([stage_cost], following), *control.next], lasting)
    used = cost.symbols.union(*(side.symbols for side in model))
    if used & schedule.of_k:
        raise place.error("the LQR needs a model and a stage cost without k. Write the terminal cost out")
    # An input whose earlier move matters is a further state.
    memory = remembered(control.inputs, used)
    states = [*control.states, *(move.word for move in memory)]
    names, n = [*states, *control.inputs], len(states)
    model += [symbol(move.source) for move in memory]

    centre, nominal = _read_equilibrium(document, control, parameters[len(control.states) :])
    centre |= {move.word: centre[move.input] for move in memory}
    with np.errstate(all="ignore"):
        point = nominal | dict(zip(centre, evaluate(list(centre.values()), nominal), strict=True))

    def jacobian(exprs: Sequence[Expr]) -> Matrix:
        return np.array([evaluate(derivatives(exprs, name), point) for name in names]).T

    try:
        gradient = [derivatives([cost], name)[0] for name in names]
        with np.errstate(all="ignore"):
            linear, weights = jacobian(model), jacobian(gradient) / 2
            drift = np.array(evaluate(model, point)) - [point[x] for x in states]
            slope = np.array(evaluate(gradient, point))
        if not all(np.isfinite(part).all() for part in (linear, weights, drift, slope)):
            raise OverflowError
    except ArithmeticError:
        message = (
            "the model or the cost has no finite slope at the equilibrium; set another under [equilibrium]"
        )
        raise place.error(message) from None

    widths = {p.name: float(p.high - p.low) for p in parameters}
    sizes = np.array([widths.get(name, abs(point[name])) for name in names])
    at = ", ".join(f"{name} = {point[name]:g}" for name in (*control.states, *control.inputs))
    if (row := _first_beyond(drift, np.abs(linear - np.eye(n, len(names))) @ sizes, sizes[:n])) is not None:
        raise place.error(
            f"the LQR needs a point of rest, but at {at} the state {shown(states[row])} moves by "
            f"{drift[row]:.3g} a step; give the states and inputs at rest under [equilibrium]"
        )
    if (row := _first_beyond(slope, np.abs(weights) @ sizes, np.diag(weights))) is not None:
        raise place.error(
            f"the LQR needs a stage cost that is least at the equilibrium, but at {at} its slope in "
            f"{shown(names[row])} is {slope[row]:.3g}; penalise the distance from it, or set [equilibrium]"
        )
    followed = set().union(*(value.symbols for value in centre.values()))
    for p in (p for p in parameters if p.name in cost.symbols - followed and p.name in nominal):
        with np.errstate(all="ignore"):
            shift = np.array(evaluate(derivatives(gradient[:n], p.name), point)) * widths[p.name]
        if _first_beyond(shift, (np.abs(weights) @ sizes)[:n], np.diag(weights)[:n]) is not None:
            document.warnings.append(
                f"the stage cost follows {shown(p.name)}, but the LQR pulls to a fixed point; "
                f"write the states and inputs at rest under [equilibrium], in terms of {p.name}"
            )
    solution = _riccati(linear[:, :n], linear[:, n:], weights, place)

    rows = ", ".join(f"[{', '.join(f'{entry + 0.0:.{_DIGITS}g}' for entry in row)}]" for row in solution)
    used |= followed
    at += "".join(f", {name} = {value:g}" for name, value in nominal.items() if name in used)
    document.notes.append(f"the terminal cost is the LQR's about {at}: P = [{rows}] in ({', '.join(states)})")
    return _squares(solution, [symbol(x) - centre[x] for x in states])


def _first_beyond(values: Matrix, spread: Matrix, floor: Matrix) -> int | None:
    beyond = np.flatnonzero(np.abs(values) > _REST_SHARE * spread + _NOISE * np.abs(floor))
    return int(beyond[0]) if len(beyond) else None


def _read_equilibrium(
    document: Document, control: Control, others: Sequence[Parameter]
) -> tuple[dict[str, Expr], dict[str, float]]:
    """The states and inputs at rest, in the parameters; and the parameters' values for linearising."""
    centre = dict.fromkeys((*control.states, *control.inputs), ZERO)
    nominal = {p.name: float(p.low + p.high) / 2 for p in others}
    barred = dict.fromkeys(centre, "an equilibrium is written in constants and parameters only")
    scope = Scope(document.scope(nominal), barred | document.barred, given=nominal.keys())
    for name, parsed in document.spread(
        document.section("equilibrium"), document.source.at("equilibrium")
    ).items():
        place = parsed.place
        if name in centre:
            centre[name] = scope.lower(parsed)
        elif name in nominal:
            nominal[name] = float(document.value_of(parsed))
        else:
            raise place.error(
                f"no state, input or parameter has this name{suggest(name, [*centre, *nominal])}"
            )
    return centre, nominal


def _riccati(a: Matrix, b: Matrix, weights: Matrix, place: Place) -> Matrix:
    """The stabilising solution of the discrete algebraic Riccati equation, by structured doubling.

    SciPy's solver differs in the sixth digit on badly scaled plants, and the digits are in the fingerprint.
    """
    n = len(a)
    scale = np.sqrt(np.abs(np.diag(weights)))
    scale[scale == 0] = 1
    scaled = weights / np.outer(scale, scale)
    if np.linalg.eigvalsh(scaled[n:, n:])[0] <= _NOISE:
        raise place.error("the LQR needs a stage cost that grows with the square of every input")
    if np.linalg.eigvalsh(scaled)[0] < -_NOISE:
        raise place.error("the LQR needs a stage cost that is convex at the equilibrium")
    q, cross, r = weights[:n, :n], weights[:n, n:], weights[n:, n:]
    step, g = a - b @ np.linalg.solve(r, cross.T), b @ np.linalg.solve(r, b.T)
    p = q - cross @ np.linalg.solve(r, cross.T)
    try:
        with np.errstate(over="raise", invalid="raise"):
            for _ in range(_DOUBLINGS):
                w = np.eye(n) + g @ p
                forward = np.linalg.solve(w, step)
                step, g, p = (
                    step @ forward,
                    g + step @ np.linalg.solve(w, g) @ step.T,
                    p + step.T @ p @ forward,
                )
            gain = np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a + cross.T)
            if np.abs(np.linalg.eigvals(a - b @ gain)).max() < 1 - _NOISE:
                return (p + p.T) / 2
    except (FloatingPointError, np.linalg.LinAlgError):
        pass
    raise place.error(
        "no LQR stabilises the linearised model: the inputs cannot reach, or the stage cost does not see, "
        "a mode that is not stable by itself. Write the terminal cost out"
    )


def _squares(matrix: Matrix, terms: Sequence[Expr]) -> Expr:
    """The quadratic form as a sum of squares, which no rounding can make negative."""
    total, rest, sizes = ZERO, matrix.copy(), np.sqrt(np.abs(np.diag(matrix)))
    for i, size in enumerate(sizes):
        if (pivot := rest[i, i]) > _NOISE * size**2:
            row = rest[i] * (np.abs(rest[i]) > _NOISE * size * sizes) / pivot
            line = sum((rounded(row[j], _DIGITS) * terms[j] for j in range(i, len(terms))), ZERO)
            total += rounded(pivot, _DIGITS) * line**2
            rest -= pivot * np.outer(row, row)
    return total
