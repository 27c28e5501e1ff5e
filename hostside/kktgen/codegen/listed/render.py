"""A chain and its bounds as the data of the C."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np

from kktgen.codegen.emit.assembly import Engine, runtime
from kktgen.codegen.emit.literals import LARGEST, inward, literal, single
from kktgen.codegen.emit.tables import ConstTable, Macro, TableRow, braced, floats
from kktgen.codegen.listed.chain import PlanChain
from kktgen.codegen.listed.floors import cost_step
from kktgen.codegen.listed.grids import Grid, look_up_rounding
from kktgen.codegen.listed.sphere import CENTRE_REACH, Sphere
from kktgen.codegen.listed.statements import Code
from kktgen.codegen.listed.trials import Trials
from kktgen.codegen.rounding.functions import routines_for
from kktgen.problem.limits import MAX_WORK
from kktgen.results import Floats

TEMPLATE = Path(__file__).parent / "templates" / "search.c.j2"


def _ball(low: Fraction, high: Fraction) -> str:
    mid = Fraction(single((low + high) / 2))
    return braced(floats([mid, inward(max(high - mid, mid - low), up=True)]))


def _plan_tables(chain: PlanChain, sphere: Sphere | None) -> list[ConstTable]:
    lists = list(dict.fromkeys(chain.values))
    firsts = dict(zip(lists, itertools.accumulate(map(len, lists), initial=0), strict=False))
    later: dict[int, int] = {}
    for moves, following in reversed(
        list(zip(chain.moves, (*chain.moves[1:], chain.moves[-1]), strict=True))
    ):
        later |= dict(zip(moves, following, strict=True))
    levels = []
    for level, (name, values) in enumerate(zip(chain.variables, chain.values, strict=True)):
        steps = sum(max(moves) <= level for moves in chain.moves) + (level == len(chain.variables) - 1)
        partial = steps < chain.horizon and level in chain.moves[steps]
        partial &= not sphere or (chain.horizon == 1 and bool(chain.stage.rows or chain.slacks))
        place = chain.problem.variables.index(name)
        fields = [
            _ball(values[0], values[-1]),
            place,
            firsts[values],
            len(values),
            steps,
            later[level],
            int(partial),
        ]
        levels.append(TableRow(name, [braced(fields)]))
    listed = [TableRow("", [_ball(value, value) for value in own]) for own in lists]
    slacks = [TableRow(name, [str(chain.problem.variables.index(name))]) for name in chain.slacks]
    inputs = [TableRow("", [braced(own) for own in chain.moves])]
    return [
        ConstTable("value", "kkt_ball", "The listed values, in rising order.", listed),
        ConstTable("level", "kkt_level", "The variables, in the order in which they are fixed.", levels),
        ConstTable("slack", "uint16_t", "The index in u of each slack.", slacks),
        ConstTable(
            "move", "uint16_t", "The level of each input at each step.", inputs, f"[{len(chain.inputs)}]"
        ),
    ]


def _step_tables(chain: PlanChain, code: Code, trials: Trials, floors: Sequence[float]) -> list[ConstTable]:
    steps = range(chain.horizon + 1)

    def padded(entries: Sequence[object]) -> str:
        return braced([*entries, *[0] * (code.rows - len(entries))])

    kinds = [padded([(k in row.steps) * (1 + row.equality) for row in chain.link(k).rows]) for k in steps]
    index = {expr: i for i, expr in enumerate(code.known)}
    schedule = [braced(index[e] for e in chain.scheduled(k).values()) for k in steps]
    least = [inward(Fraction(min(max(floor, -LARGEST), 1e30)), up=False) for floor in floors]
    least = [-LARGEST if floor <= -LARGEST else value for floor, value in zip(floors, least, strict=True)]
    return [
        ConstTable("floor", "float", "What each step costs at least.", [TableRow("", floats(least))]),
        ConstTable(
            "row",
            "uint8_t",
            "At each step, whether each row is off, at most zero, or equal to zero.",
            [TableRow("", kinds)],
            "[KKT_ROWS]",
        ),
        ConstTable(
            "row_size",
            "float",
            "The usual magnitude of each row.",
            [
                TableRow(n, [padded(floats(np.minimum(s, 1e30)))])
                for n, s in zip(("stage", "end"), trials.row_sizes, strict=True)
            ],
            "[KKT_ROWS]",
        ),
        ConstTable(
            "schedule",
            "uint16_t",
            f"For each step, where `known` holds {', '.join(chain.schedule)}.",
            [TableRow("", schedule)],
            f"[{len(chain.schedule)}]",
        ),
    ]


def _limit_tables(chain: PlanChain, sphere: Sphere) -> list[ConstTable]:
    limits = [
        TableRow(
            own.name,
            [
                braced(
                    [*floats([own.stiffness, own.reach]), own.first, own.level, own.slack, int(own.equality)]
                )
            ],
        )
        for own in sphere.limits
    ]
    firsts = np.searchsorted([own.level for own in sphere.limits], np.arange(len(chain.variables) + 1))
    weights = [
        TableRow(name, [braced(floats(own))]) for name, own in zip(chain.slacks, chain.weights, strict=True)
    ]
    return [
        ConstTable("limit", "kkt_limit", "The constraints that get a multiplier.", limits),
        ConstTable(
            "first_limit", "uint16_t", "Where those of each level start.", [TableRow("", [*map(str, firsts)])]
        ),
        *[ConstTable("weight", "float", "Of each slack's square, and of itself.", weights, "[2]")]
        * bool(weights),
    ]


def _sphere_tables(chain: PlanChain, sphere: Sphere) -> list[ConstTable]:
    def flat(rows: Sequence[Floats] | Floats) -> list[TableRow]:
        return [TableRow(name, floats(row)) for name, row in zip(chain.variables, rows, strict=True)]

    own = zip(chain.variables, sphere.curve, sphere.stiffness, sphere.rounding, strict=True)
    return [
        ConstTable(
            "sphere", "kkt_sphere_level", "By level.", [TableRow(n, [braced(floats(row))]) for n, *row in own]
        ),
        ConstTable(
            "affine",
            "float",
            "The cost's slope in each variable, then each limit. A row's entries multiply the variables and "
            "then the first KKT_FEATURES terms of `known`.",
            [*flat(sphere.gradient), *(TableRow(each.name, floats(each.slopes)) for each in sphere.limits)],
        ),
        *(_limit_tables(chain, sphere) if sphere.limits else []),
        ConstTable(
            "factor",
            "float",
            "The rows of L, up to the diagonal.",
            flat([row[: i + 1] for i, row in enumerate(sphere.factor)]),
        ),
        ConstTable(
            "inverse",
            "float",
            "The inverse of 2 L'L plus the curvature that the stiffnesses add.",
            flat(sphere.inverse),
        ),
    ]


def _grid_tables(chain: PlanChain, grids: Mapping[int, Grid]) -> list[ConstTable]:
    axes, names = next(iter(grids.values())).axes, chain.problem.parameter_names
    sources = [
        chain.states.index(a.name) if a.name in chain.states else -1 - names.index(a.name) for a in axes
    ]
    shapes, planes, first = [], [], 0
    for k in range(chain.horizon + 2):
        if k not in grids:
            shapes.append(TableRow(f"step {k}: none", ["{{0}, {0}, {0}, 0}"]))
            continue
        axes, own = grids[k].axes, grids[k]
        counts = [str(a.count) for a in axes]
        columns = floats(a.origin for a in axes), floats(1 / a.width for a in axes), counts
        shapes.append(TableRow(f"step {k}", [braced([*map(braced, columns), str(first)])]))
        slopes = own.slope.astype(np.float32).view(np.uint32).T >> 16
        cells = [braced([literal(m), braced(map(hex, s))]) for m, s in zip(own.middle, slopes, strict=True)]
        planes.append(TableRow(f"step {k}", cells))
        first += len(cells)
    rows = [TableRow(axis.name, [str(source)]) for axis, source in zip(axes, sources, strict=True)]
    return [
        ConstTable("axis", "int16_t", "For each axis its state, or -1 less its parameter's index.", rows),
        ConstTable("grid", "kkt_grid", "The cells before each step.", shapes),
        ConstTable(
            "plane", "kkt_plane", "Under the cost to go, in each cell. The last axis runs fastest.", planes
        ),
    ]


def _rounds(chain: PlanChain, limited: bool) -> int:
    """A small tree does not repay a well placed centre."""
    return min(40, max(2, round(math.log2(chain.plans) ** 2 / 30))) * (1 + limited)


def _budget(chain: PlanChain, code: Code) -> int:
    """Enough for the whole tree with no branch cut, or else the most that the C can count."""
    levels, steps = len(chain.variables), chain.horizon + 1
    step = max(listing.instructions for listing in code.steps.values()) + 200 + 22 * code.rows
    work, nodes = 3 * steps * step + 50 * levels * (4 * levels + len(code.known) + 100), 1
    for level, values in enumerate(chain.values):
        nodes *= len(values)
        left = steps - sum(max(moves) < level for moves in chain.moves)
        work += nodes * (3 * left * step + 450 + 15 * levels + 90 * max(map(len, chain.values)))
    return min(MAX_WORK, 1000 * (work // 1000 + 1))


def engine_of(
    chain: PlanChain,
    code: Code,
    trials: Trials,
    floors: Sequence[float],
    sphere: Sphere | None,
    grids: Mapping[int, Grid],
) -> Engine:
    axes = len(next(iter(grids.values())).axes) if grids else 0
    limits = sphere.limits if sphere else ()
    levels = Counter(limit.level for limit in limits)
    rows = [
        *chain.stage.closed([row.expr for row in chain.stage.rows]),
        *(row.expr for row in chain.end.rows),
    ]
    limited = bool(chain.slacks) or any(row.symbols & {*chain.plant} for row in rows)
    looks_ahead = chain.horizon > 1 and (limited or not sphere)
    macros = [
        Macro("LEVELS", len(chain.variables), "variables with listed values"),
        Macro("VALUES", max(map(len, chain.values)), "the most values that one of them has"),
        Macro("STEPS", chain.horizon + 1, "those of the horizon, and the end"),
        Macro("STATES", len(code.states), ", ".join(code.states)[:300]),
        Macro("SPREAD", code.spread, "entries of the matrix that carries their errors, if one does"),
        Macro("SLACKS", len(chain.slacks), "of soft limits"),
        Macro("ROWS", code.rows, "the most constraints that one step has"),
        Macro("KNOWN", max(1, len(code.known)), "terms in the parameters alone"),
        Macro("LOOKS_AHEAD", int(looks_ahead), "whether branches are followed with free inputs"),
        Macro("SURVEYS", int(looks_ahead or min(floors) < 0), "whether that is done before the search too"),
        Macro("AXES", axes, "of the table of the cost to go, if there is one"),
        Macro("GRID_ROUNDING", literal(look_up_rounding([*grids.values()])), "of a place in it, in cells"),
        Macro(
            "FEATURES",
            len(sphere.features) if sphere else 0,
            "terms of a quadratic cost's slope, if it is one",
        ),
        Macro("LIMITS", levels.total(), "constraints that get a multiplier"),
        Macro("LIMITS_OF_A_LEVEL", max(levels.values(), default=0), "the most that one level completes"),
        Macro(
            "LIMIT_WIDTH",
            max((own.level + 1 - own.first for own in limits), default=0),
            "the most levels that one spans",
        ),
        Macro("ROUNDS", _rounds(chain, bool(levels)), "that place the centre of the sphere"),
        Macro("CENTRE_REACH", literal(CENTRE_REACH), "how far out it may lie, in a span's radii"),
        Macro(
            "COST_SIZE", literal(min(trials.cost_size, 1e30)), "what one choice does to the cost, as a rule"
        ),
        Macro(
            "COST_STEP",
            literal(min(cost_step(chain) * Fraction(99, 100), Fraction(10**30))),
            "costs that differ do so by more",
        ),
        *(
            Macro(f"{n.upper()}_OPERATIONS", s.instructions, f"about what kkt_{n} takes")
            for n, s in code.steps.items()
        ),
    ]
    bounding = {"affine": sphere, "multipliers": levels, "sphere": sphere, "grid": grids}
    sections = [f"kkt_{name}.h" for name in ("path", *filter(bounding.get, bounding), "tree")]
    own = "\n".join(map(str, (code.prepare, *code.steps.values())))
    tables = [*_plan_tables(chain, sphere), *_step_tables(chain, code, trials, floors)]
    present = {"slack": chain.slacks, "row": code.rows, "row_size": code.rows}
    present |= {name: f"kkt_{name}_table" in own for name in ("move", "schedule")}
    tables = [table for table in tables if present.get(table.name, True)]
    tables += [
        *(_sphere_tables(chain, sphere) if sphere else []),
        *(_grid_tables(chain, grids) if grids else []),
    ]
    bounds = ["the cost so far", "a look ahead in intervals"]
    bounds += ["a table of the cost to go"] * bool(grids) + ["a sphere decoder's bound"] * bool(sphere)
    return Engine(
        TEMPLATE,
        "search",
        "The variables take listed values, and are fixed one by one, depth first. A branch is dropped once "
        f"it is proved to hold no better plan, by {', '.join(bounds[:-1])} or {bounds[-1]}.",
        _budget(chain, code),
        macros,
        tables,
        {"code": code, "sections": sections, "routines": routines_for(own + runtime("listed/kkt_tree.h"))},
        memory=len(chain.variables),
    )
