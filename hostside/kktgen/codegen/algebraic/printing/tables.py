"""The tables of an algebraic solver."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction

from kktgen.codegen.algebraic.cells import Cell
from kktgen.codegen.algebraic.plan import Plan
from kktgen.codegen.algebraic.printing.labels import Labels
from kktgen.codegen.algebraic.printing.quick import QuickCode
from kktgen.codegen.algebraic.routes.tape import FIRST_CONSTANT, CarefulTape, TapeFactor, TapeStep
from kktgen.codegen.algebraic.shortcut.model import Shortcut
from kktgen.codegen.emit.literals import LARGEST, single
from kktgen.codegen.emit.tables import ConstTable, TableRow, braced, floats

_CONSTANTS_IN_ROW = 3
_FEW_CONSTRAINTS = 10


def mask(rows: Iterable[int]) -> str:
    return f"{sum(1 << row for row in rows):#x}u"


def groups(plan: Plan) -> range:
    """The first bit of each group of constraints in kkt_allowed_table. Wider groups take less time."""
    count = max(1, len(plan.program.rows))
    return range(0, count, 2 if count <= _FEW_CONSTRAINTS else 4)


def is_peculiar(plan: Plan) -> bool:
    return bool(plan.tape) and any(plan.frame.heavy or v.piece or v.held != v.active for v in plan.varieties)


def _row(label: str, *fields: object) -> TableRow:
    return TableRow(label, [braced(fields)])


def _ends(low: Fraction | None, high: Fraction | None) -> list[str]:
    return floats([-LARGEST if low is None else low, LARGEST if high is None else high])


def _balls(name: str, meaning: str, labels: Labels, box: Iterable[Sequence[float]]) -> ConstTable:
    pairs = zip(labels.program.problem.variables, box, strict=True)
    rows = [_row(given, *floats([(low + high) / 2, (high - low) / 2])) for given, (low, high) in pairs]
    return ConstTable(name, "kkt_ball", meaning, rows)


def _allowed(plan: Plan) -> ConstTable:
    rows, width = [], groups(plan).step
    for start in range(0, max(len(plan.varieties), 1), 32):
        block = [variety.active for variety in plan.varieties[start : start + 32]]
        for first in groups(plan):
            needs = [sum(1 << row - first for row in active if 0 <= row - first < width) for active in block]
            entries = [
                mask(i for i, need in enumerate(needs) if not need & ~bits) for bits in range(2**width)
            ]
            entries[0], entries[-1] = "{" + entries[0], entries[-1] + "}"
            rows.append(TableRow(f"sub-varieties from #{start}, by the bits from {first} on", entries))
    meaning = (
        "An index of kkt_variety_table, for kkt_varieties_within. A group of bits in a set of constraints "
        "chooses an entry of a row, which has a bit for each sub-variety that needs no other of that group."
    )
    return ConstTable("allowed", "uint32_t", meaning, rows, "[1 << KKT_GROUP_BITS]")


def _pull(case: int, same: bool) -> str:
    return f"KKT_{'PLUS' if same else 'MINUS'}({case})"


def _common(plan: Plan, labels: Labels, code: QuickCode) -> Iterator[ConstTable]:
    program, frame = plan.program, plan.frame
    scaled = [
        [end / frame.scales[name] for end in ends]
        for name, ends in zip(program.variables, frame.box, strict=True)
    ]
    yield _balls(
        "region",
        "A box, in scaled units, that is proved to hold every optimum: {centre, half width}.",
        labels,
        scaled,
    )
    yield ConstTable(
        "weight",
        "float",
        "What a scaled unit of each variable counts in a point's size, of which the tolerance is a share.",
        [TableRow(labels.names[name], floats([weight])) for name, weight in frame.weights.items()],
    )
    yield ConstTable(
        "range",
        "kkt_range",
        "The constraints on the variables, as limits of the expressions of kkt_limited_at: "
        "{low, high, the bit of the lower limit, that of the upper}.",
        [
            _row(
                labels.limits(each),
                *_ends(each.low and each.low[0], each.high and each.high[0]),
                *(mask(end[1:] if end else ()) for end in (each.low, each.high)),
            )
            for each in plan.assessment.ranges
        ],
        blank="{0.0f, 0.0f, 0, 0}",
    )
    names = labels.varieties(range(len(plan.varieties)))
    yield ConstTable(
        "variety",
        "kkt_variety",
        "The sub-varieties that can hold an optimum, the smallest active sets first: "
        "{active set, {n of kkt_route_n, its first entry of kkt_constant_table}}.",
        [_row(names[i], mask(v.active), braced(code.places[i, False])) for i, v in enumerate(plan.varieties)],
        blank="{0, {0, 0}}",
    )
    yield _allowed(plan)
    meaning = "The numbers k in which the sub-varieties that share a route of part 4 differ."
    yield ConstTable("constant", "float", meaning, code.constants)
    if plan.multipliers:
        uses = [plan.multipliers.uses.get(variety.active, ()) for variety in plan.varieties]
        yield ConstTable(
            "pull",
            "uint8_t" if len(plan.multipliers.pulls) <= 128 else "uint16_t",
            "The multiplier of each active inequality of each sub-variety, lowest bit first.",
            [_row(names[i], *([_pull(*use) for use in own] or ["KKT_UNUSED"])) for i, own in enumerate(uses)],
            "[KKT_VARIABLES]",
        )


def _step(step: TapeStep) -> str:
    constant = step.operation != "OUT" and step.number >= FIRST_CONSTANT
    return (
        f"KKT_DO({step.operation}, {f'KKT_C + {step.number - FIRST_CONSTANT}' if constant else step.number})"
    )


def _tape(plan: Plan, tape: CarefulTape, pieces: Mapping[int, tuple[int, str, list[str]]]) -> ConstTable:
    """`pieces` has, by its first step, the length and the label of each piece, and its outputs' names."""
    rows = []
    for first, (length, label, outputs) in sorted(pieces.items()):
        ends = [at + 1 for at in range(first, first + length) if tape.steps[at].operation == "OUT"]
        for start, end, output in zip([first, *ends], ends, outputs, strict=False):
            own = f"[{first}] {label}: {output}" if start == first else output
            rows.append(TableRow(own, list(map(_step, tape.steps[start:end]))))
    problem = plan.program.problem
    names = [
        *problem.parameter_names,
        *(f"{kind}{name}" for kind in ("", "the centre of ", "the ball of ") for name in problem.variables),
    ]
    meaning = (
        "The tape, with a row for each output. The first registers hold, scaled: "
        f"{', '.join(f'{name} ({index})' for index, name in enumerate(names))}. "
        "Centre and ball are those of the candidate that is being refined, and the other registers are "
        "scratch. A constraint is put out as a g that must be <= 0. Equal pieces are stored once, under "
        "the label of their first use."
    )
    return ConstTable("tape", "KKT_INDEX", meaning, rows)


def _careful(plan: Plan, labels: Labels, code: QuickCode, tape: CarefulTape) -> Iterator[ConstTable]:
    names = labels.varieties(range(len(plan.varieties)))
    refinements, routes, stages, factors = [], list[TableRow](), [], []
    judged = ["the cost", *(row.name for row in plan.program.rows), "the cost's terms without a variable"]
    pieces = {0: (tape.assess_steps, "to judge a point", judged)}

    def factor_row(factor: TapeFactor, label: str) -> str:
        outputs = [*(f"coefficient {power}" for power in range(factor.degree + 1)), "the shift"]
        if factor.degree:
            label += (
                f", from degree {factor.degree} {'in it alone' if factor.alone else 'given other values'}"
            )
        pieces.setdefault(factor.first, (factor.length, label, outputs if factor.degree else ["its value"]))
        return braced([*factor[:4], f"KKT_ENDS_{factor.ends}", int(factor.alone)])

    count, variables = 0, plan.program.problem.variables
    for i, variety in enumerate(plan.varieties):
        # A second Newton step starts from the sharper ball of the first.
        steps = [code.places[i, True]] * 2 if variety.polish else []
        ways = [*steps, *(("KKT_CAREFUL", start) for start in variety.careful)]
        refinements.append(_row(names[i], count, 1 + len(steps), 1 + len(ways)))
        kinds = "; ".join([*["two Newton steps"] * bool(steps), *(tape.kinds[at] for at in variety.careful)])
        routes.append(TableRow(f"[{count}] for {names[i]} ({kinds})", list(map(braced, ways))))
        count += len(ways)
    for start, i in sorted((start, i) for i, v in enumerate(plan.varieties) for start in v.careful):
        own = range(start, start + len(variables))
        stages.append(
            TableRow(f"[{start}] for {names[i]} ({tape.kinds[start]})", [str(tape.stages[at]) for at in own])
        )
        for at in own:
            label = f"{variables[tape.stage(at)[0].variable]} for {names[i]} ({tape.kinds[start]})"
            factors.append(
                TableRow(f"[{tape.stages[at]}] {label}", [factor_row(f, label) for f in tape.stage(at)])
            )
    meaning = "The routes of each sub-variety: {its place in kkt_route_table, quick ones, all}."
    yield ConstTable("refinement", "kkt_refinement", meaning, refinements, blank="{0, 0, 0}")
    if is_peculiar(plan):
        rows = [
            _row(names[i], mask(v.held), int(v.piece), int(v.pinned)) for i, v in enumerate(plan.varieties)
        ]
        yield ConstTable("peculiarity", "kkt_peculiarity", "What sets each sub-variety apart.", rows)
    meaning = "The further routes: as in kkt_variety_table, or {KKT_CAREFUL, a place in kkt_stage_table}."
    yield ConstTable("route", "kkt_route", meaning, routes, blank="{0, 0}")
    meaning = "The stages of each careful route, as places in kkt_factor_table."
    yield ConstTable("stage", "uint16_t", meaning, stages)
    meaning = (
        "The factors of each stage: {first step in kkt_tape_table, steps, variable, degree, what it ends, "
        "whether it holds no other variable}."
    )
    yield ConstTable("factor", "kkt_factor", meaning, factors, blank="{0, 0, 0, 0, 0, 0}")
    yield _tape(plan, tape, pieces)
    pairs = [braced(floats([single(value), value - Fraction(single(value))])) for value in tape.constants]
    rows = [
        TableRow(f"KKT_C + {at}", pairs[at : at + _CONSTANTS_IN_ROW])
        for at in range(0, len(pairs), _CONSTANTS_IN_ROW)
    ]
    yield ConstTable(
        "wide", "float", "The constants of the tape, each as a sum of two floats.", rows, "[2]", "{0}"
    )


def _forks(labels: Labels, tree: Cell) -> ConstTable:
    forks = [cell for cell in tree.walk() if cell.fork]
    names = {id(cell): str(i) for i, cell in enumerate(forks)}
    names |= {id(cell): f"KKT_CELL + {i}" for i, cell in enumerate(tree.leaves)}
    rows = [
        _row(
            f"{i}: {labels.entry(*cell.fork)}",
            *floats(cell.fork[1:]),
            cell.fork[0],
            *(names[id(h)] for h in cell.halves),
        )
        for i, cell in enumerate(forks)
        if cell.fork
    ]
    return ConstTable(
        "fork",
        "kkt_fork",
        "The tree of the cells: {threshold, entry of p, if below, if not}. The labels are rounded, and have "
        "parameters in the caller's units. kkt_prepare says what the other entries of p are.",
        rows,
        blank="{0.0f, 0, KKT_CELL, KKT_CELL}",
    )


def _guesses(plan: Plan, labels: Labels, tree: Cell) -> ConstTable:
    rows = [
        TableRow(f"cell {i} ({labels.cell(cell, tree)}): {labels.varieties([guess])[0]}", [str(guess)])
        for i, (cell, guess) in enumerate(zip(tree.leaves, plan.guesses, strict=True))
    ]
    return ConstTable("guess", "uint16_t", "The sub-variety that pivoting guesses, in each cell.", rows)


def _shortcut(plan: Plan, labels: Labels, shortcut: Shortcut) -> Iterator[ConstTable]:
    forms, tree = shortcut.forms, shortcut.tree
    yield ConstTable(
        "form",
        "kkt_form",
        "The forms of the shortcut, in the units of kkt_model_at.",
        [
            _row(f"{k}: {labels.form(f)}", *_ends(f.low, f.high), *floats([f.give]))
            for k, f in enumerate(forms)
        ],
        blank="{0.0f, 0.0f, 0.0f}",
    )
    meaning = (
        "A box, in scaled units, that holds every optimum. The bounds of kkt_model_errors hold within it."
    )
    yield _balls("feasible", meaning, labels, shortcut.box)

    rows, room = [], min(shortcut.holds, len(shortcut.box))
    for cell, (u, y) in zip(tree.leaves, shortcut.starts, strict=True):
        held = [k for k in y if forms[k].rows][:room]
        values = [*(y[k] for k in held), *[0.0] * (room - len(held)), *(y[k] for k in y if not forms[k].rows)]
        label = labels.cell(cell, tree)
        rows.append(
            _row(label, braced(floats(u)), braced(floats(values or [0.0])), len(held), braced(held or [0]))
        )
    yield ConstTable("start", "kkt_start", "Where Newton's method starts, in each cell.", rows)


def _ellipsoids(plan: Plan, labels: Labels) -> ConstTable:
    rows = [
        _row(
            labels.rows([each.row]),
            mask([each.row]),
            *_ends(Fraction(each.side > 0), Fraction(1) if each.side < 0 else None),
            braced(braced(floats([stretch, stiffness, stiffness - 1])) for stretch, stiffness in each.axes),
        )
        for each in plan.ellipsoids
    ]
    meaning = "The constraints that kkt_nearest tries alone: {bit, least t, most t, a kkt_axis a variable}."
    return ConstTable("ellipsoid", "kkt_ellipsoid", meaning, rows)


def tables_of(plan: Plan, labels: Labels, code: QuickCode) -> list[ConstTable]:
    return [
        *_common(plan, labels, code),
        *([_forks(labels, plan.cells)] if plan.cells else ()),
        *([_guesses(plan, labels, plan.cells)] if plan.cells and plan.guesses else ()),
        *(_shortcut(plan, labels, plan.shortcut) if plan.shortcut else ()),
        *([_ellipsoids(plan, labels)] if plan.ellipsoids else ()),
        *(_careful(plan, labels, code, plan.tape) if plan.tape else ()),
    ]
