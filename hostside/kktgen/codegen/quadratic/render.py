"""A design as the macros, tables and functions that firmware/solver/quadratic/ reads."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np

from kktgen.codegen.emit.assembly import Engine, make_library
from kktgen.codegen.emit.literals import literal, single
from kktgen.codegen.emit.names import in_comment
from kktgen.codegen.emit.tables import ConstTable, Macro, TableRow, braced, floats
from kktgen.codegen.library import Library
from kktgen.codegen.quadratic.design import GIVE, Design
from kktgen.codegen.quadratic.network import Network
from kktgen.codegen.quadratic.starts import LEAD
from kktgen.codegen.rounding.enclosures import around, enclosed
from kktgen.codegen.rounding.functions import routines_for
from kktgen.codegen.rounding.scales import coarse
from kktgen.codegen.rounding.straight import Listing, Value, called, read
from kktgen.problem.limits import MAX_WORK
from kktgen.results import Floats

_MOST_FACTORS = 20_706
"""Floats of RAM for factors in pairs: what 200 variables and two slacks take in single floats."""
_BLOCK = 12
"""The most sums that stay in registers in a loop that is unrolled."""
_SIDES_PER_FLOAT = 11
_FAR = 2.0**100
_COST_TOLERANCE = 2.0**-14
"""The cost is stated to about 1e-4 of itself."""
_COST_FLOOR = 2.0**-21
"""Near zero, it is stated to this share of the typical cost, or of 1 if that is less."""

_SUMMARY = (
    "The problem is a convex quadratic program. A dual active-set method solves it, on factors that were "
    "computed in advance. The answer is then checked, with bounds on every rounding error, and is refined in "
    "pairs of floats until that check holds. Infeasibility is shown by Farkas's lemma."
)


def _bound(value: float) -> str:
    return literal(min(coarse(value * (1 + 1e-9), up=True), _FAR))


def _split(value: Fraction) -> tuple[float, float]:
    high = single(value)
    return high, single(value - Fraction(high))


def _limit(value: Fraction | None, missing: str) -> str:
    return braced([missing, "0.0f"] if value is None or abs(value) >= _FAR else floats(_split(value)))


def _weights(network: Network) -> dict[tuple[float, float], int]:
    """The index of each, as a pair of floats. The first is 1."""
    exact = dict.fromkeys([Fraction(1), *(weight for links in network.links for _, weight in links)])
    return {pair: index for index, pair in enumerate(dict.fromkeys(map(_split, exact)))}


def _sweep_tables(network: Network) -> Iterator[ConstTable]:
    sums = range(network.free.stop, len(network.links))
    rows = {node: index for index, node in enumerate(network.row_nodes)}
    starts = itertools.accumulate((len(network.links[i]) for i in sums), initial=0)
    weights = _weights(network)
    links = []
    for i in sums:
        pairs = [(source, weights[_split(weight)]) for source, weight in network.links[i]]
        links.append(TableRow(f"{i}: {network.names[i]}", list(map(braced, pairs))))
    given = ", ".join(f"{g}: {name}" for g, name in enumerate(network.names[: network.given]))
    meaning = (
        f"The terms of each sum: a node, and the index of its weight. The given nodes are {given}. "
        f"Nodes {network.free.start} to {network.free.stop - 1} are w."
    )
    yield ConstTable("link", "kkt_link", meaning, links)
    yield ConstTable(
        "start", "uint16_t", "Where each sum's links begin.", [TableRow("", list(map(str, starts)))]
    )
    entries = [braced(floats(weight)) for weight in weights]
    yield ConstTable("weight", "kkt_pair", "The weights of the links.", [TableRow("", entries)])
    yield ConstTable(
        "row_of",
        "kkt_ordinal",
        "The row of each sum, or KKT_ROWS.",
        [TableRow("", [str(rows.get(i, len(rows))) for i in sums])],
    )


def _row_tables(design: Design) -> Iterator[ConstTable]:
    network, gains = design.network, design.gains
    moves = network.open_loop[network.row_nodes, network.free] != 0
    rows = []
    for i, row in enumerate(network.rows):
        latest = max(np.flatnonzero(moves[i]), default=0) if row.lasting else network.variables
        limits = _limit(row.low, "-KKT_FAR"), _limit(row.high, "KKT_FAR")
        errors = braced(map(_bound, (gains.looked_up[i], gains.swept[i])))
        margins = floats(coarse(value, up=False) for value in (design.holds[i], design.gives[i]))
        label = f"{i}: {network.names[row.node]}, in units of {float(design.units[row.node]):g}"
        rows.append(TableRow(label, [braced([*limits, errors, *margins, row.node, row.successor, latest])]))
    yield ConstTable("row", "kkt_row", "The variables, and the other nodes that have limits.", rows)
    yield ConstTable(
        "reach",
        "float",
        "If any point is feasible, one has each w within this, times the largest given node.",
        [TableRow("", list(map(_bound, design.reach[network.free])))],
    )
    flat = []
    for j, weight in zip(network.flat, design.stiffness, strict=True):
        unit = design.units[network.row_nodes[j]] / design.units[network.free.start]
        entry = braced([*floats([design.sizes[j], Fraction(weight) * unit**2 / 2]), j])
        flat.append(TableRow(design.problem.variables[j], [entry]))
    if flat:
        yield ConstTable("flat", "kkt_flat", "The variables that have a proximal term.", flat)


def _cleaned(table: Floats) -> Floats:
    """Without the noise of float64, which differs between computers."""
    return np.where(np.abs(table) > 2.0**-44 * np.abs(table).max(axis=1, initial=0.0)[:, None], table, 0.0)


def _cost_squares(network: Network) -> Floats:
    """The least cost without constraints, as squares of sums of the given nodes, each with its sign last."""
    prices = network.transfer[network.priced, : network.given]
    values, vectors = np.linalg.eigh((prices + prices.T - network.slopes.T @ network.slopes) / 2)
    real = np.abs(values) > 2.0**-46 * max(np.abs(prices).max(), np.abs(values).max())
    lines = _cleaned(vectors.T[real] * np.sqrt(np.abs(values[real]))[:, None])
    lines *= np.sign(lines[range(len(lines)), np.argmax(lines != 0, axis=1)])[:, None]
    return np.column_stack([lines, np.sign(values[real])])


def _dense_tables(network: Network, block: int, squares: Floats) -> Iterator[ConstTable]:
    count = len(network.rows)
    padded = block * math.ceil(count / block)
    responses = np.zeros((0, count)) if network.flat else -_cleaned(network.response).T
    table = np.zeros((padded + len(responses), padded))
    table[:count, :count] = _cleaned(network.gradients @ network.gradients.T)
    table[padded:, :count] = responses
    lines: list[TableRow] = []
    columns: list[int] = []
    for first in range(0, padded, block):
        columns += [block * (len(lines) - first) + i for i in range(block)]
        for line in range(first, len(table)):
            label = f"line {line}" if line < padded else f"response to {network.names[line - padded]}"
            label += f", columns {first} to {first + block - 1}" * (line == first)
            lines.append(TableRow(label, floats(table[line, first : first + block])))
    meaning = (
        "G, the products of the rows' gradients. A response is how far the rows fall with a given node, at "
        "the optimum without constraints."
    )
    yield ConstTable("gram", "float", meaning, lines)
    places = [TableRow("", list(map(str, columns)))]
    yield ConstTable("column", "uint16_t", "Where line 0 of each column of G would be.", places)
    if network.flat:
        return
    places = [TableRow("", list(map(str, range(padded, len(table)))))]
    yield ConstTable("response", "uint16_t", "The line of each given node's response.", places)
    yield ConstTable(
        "square",
        "float",
        "The cost without constraints, as squares: the weights of the given nodes in each, then its sign.",
        [TableRow("", [braced(floats(square))]) for square in squares],
        "[KKT_GIVEN + 1]",
        blank="{0.0f}",
    )


def _start_table(design: Design) -> ConstTable:
    rows = []
    for start in design.starts:
        codes = np.split(start.sides % 3, range(_SIDES_PER_FLOAT, len(start.sides), _SIDES_PER_FLOAT))
        words = [2**23 + sum(int(code) << 2 * i for i, code in enumerate(word)) for word in codes]
        distance = [float(f"{value:.5g}") for value in _cleaned(start.distance[None] / LEAD)[0]]
        rows.append(TableRow("", [braced(floats([*distance, *words]))]))
    meaning = (
        "Working sets to start from: the weights of the given nodes in how far each lies, and then its rows, "
        "as a warm start keeps them."
    )
    return ConstTable("opening", "float", meaning, rows, "[KKT_GIVEN + KKT_MEMORY]")


def _preparation(design: Design) -> str:
    """The body of kkt_prepare."""
    problem, listing = design.problem, Listing()
    exact, rounded = {}, {}
    for i, parameter in enumerate(problem.parameters):
        unit, scaled = design.units[1 + i], read(f"p[{i}]")
        least = Value(max(abs(parameter.low), abs(parameter.high)) / 4 / unit)
        exact[parameter.name] = around(scaled) * unit
        rounding = called("max", abs(scaled), least) * Fraction(GIVE)
        rounded[parameter.name] = around(scaled, rounding) * unit
    gates = design.program.gates
    for ((_, equality), name), ball in zip(
        gates.items(), enclosed([e for e, _ in gates], rounded), strict=True
    ):
        excess = (abs(ball.mid) if equality else ball.mid) - ball.rad
        listing.put("excess = {};", excess, in_comment(name))
        listing.line(
            "if (!(excess <= 0.0f)) return kkt_is_finite(excess) ? KKT_IS_INFEASIBLE : KKT_IS_UNCERTAIN;"
        )
    first = 1 + len(problem.parameters)
    for t, ball in enumerate(enclosed(design.program.given[first:], exact)):
        ball = ball * (1 / design.units[first + t])
        listing.put(f"terms[{t}].mid = {{}};", ball.mid, f"term {t}")
        listing.put(f"terms[{t}].rad = {{}};", ball.rad, bound=True)
    return "float excess;\n" * bool(gates) + str(listing)


def _quiet(design: Design) -> float:
    """The noise below which every variable is within its `hold`, and so within the tolerance."""
    count = design.network.variables
    return coarse(0.9 / max(2.0**-24, *(design.gains.looked_up[:count] / design.holds[:count])), up=False)


def _default_work(network: Network, tabulated: bool) -> int:
    """Several passes of every row through the working set in floats, and some more in pairs."""
    slots, rows, nodes = network.variables + 1, len(network.rows), len(network.links)
    links = sum(map(len, network.links))
    plain = 1000 + 200 * slots + 40 * rows
    quick = plain + 10 * slots**2 + (4 * rows * slots if tabulated else 48 * links + 100 * nodes)
    precise = plain + 60 * slots**2 + 176 * links + 120 * nodes
    rounds = 30 + (200 + 4 * len(network.flat) if network.flat else 0)
    turns = 10 + 2 * min(rows, 2 * slots)
    work = 2 * turns * quick + (turns + rounds) * precise + (10 * slots**3 + 4 * network.given * precise)
    return min(MAX_WORK, int(coarse(work, up=True)))


def render(design: Design) -> Library:
    problem, network, gains = design.problem, design.network, design.gains
    rows, slots = len(network.rows), network.variables + 1
    tabulated = design.tabulated
    blocks = math.ceil(rows / _BLOCK) if tabulated else rows
    block, triangle = math.ceil(rows / blocks), slots * (slots + 1) // 2
    squares = _cost_squares(network) if tabulated else np.empty((0, 0))
    cost_unit = design.units[network.free.start] ** 2
    reach = design.reach[network.free]
    radius = np.linalg.norm(reach) + np.linalg.norm(np.abs(network.slopes).sum(axis=1))
    macros = [
        Macro("GIVEN", network.given, "given nodes"),
        Macro("APPLIED", len(problem.control.inputs) if problem.control else 0, "moves of the first step"),
        Macro("LASTING", int(any(row.lasting for row in network.rows)), "whether a state has a hard limit"),
        Macro("FLAT", len(network.flat), "variables with a proximal term"),
        Macro("NODES", len(network.links), "nodes in all"),
        Macro("LINKS", sum(map(len, network.links)), "terms of all the sums"),
        Macro("WEIGHTS", len(_weights(network)), "different weights of those terms"),
        Macro("ROWS", rows, "variables, and other nodes with limits"),
        Macro("TABULATED", int(tabulated), "whether G is held as a table"),
        Macro("BLOCK", block, "rows whose shifts are summed together"),
        Macro("PADDED", blocks * block, "rows, up to a whole block"),
        Macro("SQUARES", len(squares), "squares in the cost without constraints"),
        Macro(
            "STRAY_WORK", _default_work(network, tabulated) // 16, "the most work for a point out of range"
        ),
        Macro("OPENINGS", len(design.starts), "working sets to start from"),
        Macro("QUIET", literal(_quiet(design)), "with less noise, the table of responses is accurate enough"),
        Macro("FACTORS", max(triangle, min(2 * triangle, _MOST_FACTORS)), "floats for the factors of G"),
        Macro("TOLERANCE", literal(design.tolerance), "of the answer, as a share of its size"),
        Macro("TYPICAL", literal(design.typical), "half the typical size, in the caller's units"),
        Macro("COST_TOLERANCE", literal(_COST_TOLERANCE), "of the cost, as a share of itself"),
        Macro("COST_FLOOR", _bound(_COST_FLOOR * design.typical_cost / cost_unit), "of a cost near zero"),
        Macro("ONWARD_GAIN", _bound(gains.onward), "roundings in a row, for each unit of |w|"),
        Macro("BACKWARD_GAIN", _bound(gains.backward), "roundings in w, for each unit of multipliers"),
        Macro("PRICE_GAIN", _bound(gains.price), "roundings in w, from the prices"),
        Macro("CONFLICT_GAIN", _bound(gains.conflict), "roundings in a proof of infeasibility"),
        Macro("BOUNDED", int(design.bounded), "whether the reach of every variable is proved"),
        Macro(
            "UNBOUNDED_REST", _bound(2.0**-36 * reach.sum()), "gradients that cancel to this are dependent"
        ),
        Macro("CEILING", _bound(radius**2), "twice the most that constraints can add to the cost"),
    ]
    tables = [*_row_tables(design), *_sweep_tables(network)]
    if tabulated:
        tables += _dense_tables(network, block, squares)
    if design.starts:
        tables.append(_start_table(design))
    preparation = _preparation(design)
    scales = dict(zip(problem.parameter_names, design.units[1:], strict=False))
    scales |= {name: design.units[i] for name, i in zip(problem.variables, network.row_nodes, strict=False)}
    engine = Engine(
        Path(__file__).parent / "templates" / "quadratic.c.j2",
        "newton",
        _SUMMARY,
        _default_work(network, tabulated),
        macros,
        tables,
        {"preparation": preparation, "routines": routines_for(preparation), "flat": bool(network.flat)},
        scales,
        cost_unit,
        memory=math.ceil(rows / _SIDES_PER_FLOAT),
        tolerance=design.tolerance,
    )
    return make_library(problem, engine)
