"""Every decision about one solver: its proximal terms, its units, its error bounds and its tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from kktgen.codegen.quadratic.forms import NodeProgram
from kktgen.codegen.quadratic.gains import Gains, gains_of, node_reach, variable_reach
from kktgen.codegen.quadratic.network import Network, network_of
from kktgen.codegen.quadratic.samples import (
    SampledOptima,
    falling_direction,
    given_values,
    sampled_optima,
)
from kktgen.codegen.quadratic.squares import Squares, completed, squares_of
from kktgen.codegen.quadratic.starts import Start, sample_count, starts_of
from kktgen.codegen.rounding.scales import coarse, power_of_two, typical_of
from kktgen.errors import InputError, LimitError
from kktgen.offline.limits import Budget, smaller
from kktgen.problem import Problem
from kktgen.results import Floats

MAX_VARIABLES = 256
"""The factors of a full working set then take 132 kB of RAM."""
MAX_NODES = 4000
MAX_LINKS = 60_000
"""They take 10 bytes of flash each, and have indexes of 16 bits."""
MAX_TABULATED = 16_384
"""Floats in the tables of G and of the responses: 64 kB. A larger problem sweeps instead."""

_STIFFNESS = 2.0**-4
"""A proximal step goes 16 sizes down a typical slope. A softer one costs accuracy, a stiffer one steps."""
_SAMPLING_STIFFNESS = 2.0**-10
_WEAK = 2.0**-20
"""Where the curvature gives less than this share of the slope, the optimum without constraints lies so far
out that pairs of floats could not come back from it."""
_FAINTEST = 2.0**-30
"""No node is counted in a unit finer than this share of its terms."""
_HOLD = 2.0**-15
"""Constraints hold to this share of what the variables' sizes make of them, by a bound seldom neared."""
GIVE = 2.0**-22
"""A conflict that this share of each parameter's range explains is rounding, and is served."""
_ABSURD = 2.0**16
"""A limit this many times as far as the cost takes any variable only stands for no limit."""
_GUESSED_REACH = 2.0**10
"""Times its size, for a variable that nothing bounds."""


@dataclass(frozen=True)
class Design:
    problem: Problem
    program: NodeProgram
    network: Network
    """In its units."""
    units: Sequence[Fraction]
    """Of each node: powers of two. That of the cost is the square of that of w."""
    stiffness: Sequence[float]
    tolerance: float
    typical: float
    """In the caller's units, and on the low side."""
    typical_cost: float
    sizes: Floats
    """Of each variable, in its unit, and never far above the typical size."""
    holds: Floats
    gives: Floats
    reach: Floats
    bounded: bool
    gains: Gains
    tabulated: bool
    starts: Sequence[Start]


def _given_names(problem: Problem, program: NodeProgram) -> list[str]:
    terms = len(program.given) - 1 - len(problem.parameters)
    return ["1", *problem.parameter_names, *(f"term {index}" for index in range(terms))]


def _check_size(problem: Problem, what: str, count: int, limit: int) -> None:
    if count > limit:
        advice = smaller(problem, "use fewer variables or constraints")
        raise LimitError(
            f"{problem.name} is too large: it has {count:,} {what}, and the limit for a quadratic program "
            f"is {limit:,}. {advice}"
        )


def _guessed_sizes(network: Network, given: Floats) -> Floats:
    """How far each variable must go to matter to its rows, or else to the cost, or else to reach a bound."""
    count, (low, high) = network.variables, network.limits
    rows = np.abs(network.open_loop[network.row_nodes[count:]])
    limits = np.abs([low[count:], high[count:]]).min(axis=0, initial=np.inf)
    with np.errstate(all="ignore"):
        ways = (limits + rows[:, : len(given)] @ given)[:, None] / rows[:, network.free]
    found = [column[np.isfinite(column) & (column > 0)] for column in ways.T]
    bounds, own = np.maximum(-low, high)[:count], np.abs(network.response[:count, : len(given)]) @ given
    sizes = np.array([np.median(each) if len(each) else np.inf for each in found])
    sizes = np.minimum(sizes, np.where(bounds > 0, bounds, np.inf))
    sizes = np.where(np.isinf(sizes) | (sizes > _ABSURD * own.max()) & (own.max() > 0), own, sizes)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _stiffness(
    squares: Squares, network: Network, given: Floats, sizes: Floats, share: float
) -> dict[int, float]:
    """For the variables that need a proximal term, by their nodes. `given` are magnitudes."""
    nodes = list(squares.program.variables.values())
    roots = np.sqrt([float(squares.pivots[i]) for i in nodes])
    bends = np.array([squares.curvatures[i] for i in nodes]) * sizes**2
    slopes = np.abs(network.slopes) @ given * roots * sizes
    spread = np.abs(network.transfer)
    terms = given @ spread[network.priced] @ abs(network.weights) @ spread[:, network.free]
    slopes[slopes < np.maximum(1e-12 * terms * roots * sizes, 1e-30 * max(slopes.max(), bends.max()))] = 0
    weak = bends <= _WEAK * slopes
    changes = np.where(weak, slopes, bends)
    least = changes[changes > 0].min(initial=changes.max() or 1.0)
    weights = share * np.maximum(slopes, least) / sizes**2
    return {
        i: float(power_of_two(weight)) for i, weight, need in zip(nodes, weights, weak, strict=True) if need
    }


def _sizes(optima: SampledOptima, guess: Floats) -> Floats:
    """The largest sampled magnitudes. A variable that the samples leave near zero may still go far."""
    seen = np.abs(optima.variables).max(axis=0, initial=0.0)
    least = guess * (min(1.0, (seen / guess).max()) or 1.0) * np.where(seen > 1e-6 * guess, 2.0**-8, 2.0**-2)
    return np.array([coarse(size, up=True) for size in np.maximum(seen, least)])


def _units(network: Network, given: Sequence[Fraction], free: Fraction) -> list[Fraction]:
    """Each row's gradient in w gets a length of 1/2 to 1."""
    units = np.ones(len(network.links))
    units[: len(given)] = given
    units[network.free] = free
    lengths = np.linalg.norm(network.transfer[:, network.free], axis=1) * float(free)
    for i in range(network.free.stop, network.priced.start):
        terms = sum(abs(float(weight)) * units[j] for j, weight in network.links[i])
        units[i] = 2 * power_of_two(max(lengths[i] * (1 + 1e-9), _FAINTEST * terms))
    units[len(given) : network.given] = units[[network.row_nodes[j] for j in network.flat]]
    units[network.priced] = float(free) ** 2 / units[: network.given]
    return list(map(Fraction, units))


def _holds(network: Network, sizes: Floats, typical: Floats, tolerance: float) -> Floats:
    """`sizes` and `typical` are in each variable's unit."""
    slopes = np.abs(network.open_loop[network.row_nodes, network.free])
    own = np.clip(16 * sizes, 2.0**-16 * typical, typical)
    holds = min(_HOLD, tolerance / 6) * (slopes @ own)
    alone = np.flatnonzero(~slopes[network.variables :].any(axis=0))
    holds[alone] = tolerance * typical[alone]  # it is cut to its bounds, and no other constraint holds it
    return np.maximum(holds, 2.0**-24 * ~slopes.any(axis=1))


def design_of(problem: Problem, tolerance: float, deadline: float | None) -> Design:
    _check_size(problem, "variables", len(problem.variables), MAX_VARIABLES)
    plain, budget = squares_of(problem), Budget(deadline)
    assert plain is not None
    program = plain.program
    names = _given_names(problem, program)
    network = first = network_of(plain, names)
    _check_size(problem, "states and limited expressions over its horizon", len(network.links), MAX_NODES)
    _check_size(problem, "coefficients", sum(map(len, network.links)), MAX_LINKS)

    spans = np.abs(given_values(problem, program.given)).max(axis=0, initial=0.0)
    spans[: 1 + len(problem.parameters)] = [1, *(max(map(abs, p.served)) for p in problem.parameters)]
    sizes = guess = _guessed_sizes(first, spans)
    for _ in range(2):
        if soft := _stiffness(plain, first, spans, sizes, _SAMPLING_STIFFNESS):
            network = network_of(completed(program, soft), names)
        optima = sampled_optima(problem, program.given, network, budget)
        sizes = _sizes(optima, guess)
        if not soft and not _stiffness(plain, first, spans, sizes, _STIFFNESS):
            break
    level = [j for j, i in enumerate(program.variables.values()) if not plain.curvatures[i]]
    if (way := falling_direction(first, level, optima.given)) is not None:
        j = int(np.argmax(np.abs(way) / sizes))
        raise InputError(
            f"{problem.name}: the cost is unbounded below: it falls without end as {problem.variables[j]} "
            f"{'rises' if way[j] > 0 else 'falls'}. Bound that variable"
        )
    stiffness = _stiffness(plain, first, spans, sizes, _STIFFNESS)
    network = network_of(completed(program, stiffness), names) if stiffness else first

    free = typical_of(np.linalg.norm(optima.free, axis=1), 0.0)
    if stiffness or not free:
        own = np.array([float(network.links[node][0][1]) for node in network.row_nodes[: network.variables]])
        free = float(np.linalg.norm(sizes / own))
    units = _units(network, [2 * power_of_two(span * (1 - 1e-9)) for span in spans], power_of_two(free))
    network = network.scaled(units)
    scales = np.array([float(units[node]) for node in network.row_nodes[: network.variables]])
    typical = coarse(typical_of(np.abs(optima.variables).max(axis=1), min(1.0, sizes.max())) / 2, up=False)

    reach = variable_reach(network)
    limited = reach < _ABSURD * sizes / scales
    reach = node_reach(network, np.where(limited, reach, _GUESSED_REACH * sizes / scales))
    moved = np.abs(network.open_loop[network.row_nodes, 1 : len(spans)])
    gives = GIVE * moved @ (spans / np.array(units[: len(spans)], dtype=float))[1:]
    tabulated, starts = len(network.rows) * (len(network.rows) // 2 + network.given) <= MAX_TABULATED, []
    if tabulated and not stiffness and problem.parameters:
        given = given_values(problem, program.given, count=sample_count(network))
        starts = starts_of(network, given / np.array(units[: network.given], dtype=float), budget)
    return Design(
        problem,
        program,
        network,
        units,
        list(stiffness.values()),
        tolerance,
        typical,
        optima.typical_cost,
        np.minimum(sizes, 16 * typical) / scales,
        _holds(network, sizes / scales, typical / scales, tolerance),
        gives,
        reach,
        bool(limited.all()),
        gains_of(network, reach),
        tabulated,
        starts,
    )
