"""A plan as the files of a C library. The templates only print."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from typing import Any

from kktgen.codegen.algebraic.convex import ITERATIONS
from kktgen.codegen.algebraic.plan import Plan
from kktgen.codegen.algebraic.routes.assessment import COST_SHARE, Range
from kktgen.codegen.algebraic.statements import (
    judging_code,
    model_code,
    preparation_code,
    route_code,
    separated_degrees,
)
from kktgen.codegen.algebraic.work import work_sizes
from kktgen.codegen.emit.assembly import Engine, make_library
from kktgen.codegen.emit.literals import literal, single
from kktgen.codegen.emit.tables import ConstTable, Macro, TableRow, braced, floats
from kktgen.codegen.library import Library
from kktgen.errors import LimitError
from kktgen.offline.limits import smaller

_TEMPLATE = Path(__file__).parent / "templates" / "algebraic.c.j2"
_SUMMARY = "The critical points of every active set were solved for offline."
_KINDS = {"region": "kkt_ball", "route": "kkt_route", "range": "kkt_range", "pull": "kkt_pulls"}
_KINDS |= {"tape": "kkt_step", "factor": "kkt_factor", "stage": "uint16_t", "slot": "uint8_t"}
_KINDS |= {"peculiarity": "kkt_peculiarity"}


def _mask(rows: Iterable[int]) -> int:
    return sum(1 << row for row in rows)


def _range(limited: Range) -> str:
    ends = [(limited.low, "-FLT_MAX"), (limited.high, "FLT_MAX")]
    limits = [literal(end[0]) if end else beyond for end, beyond in ends]
    return "{" + ", ".join([*limits, *(f"{1 << end[1] if end else 0:#x}u" for end, _ in ends)]) + "}"


def _allowed(actives: list[int], nibbles: int) -> list[list[list[str]]]:
    """For each 32 sub-varieties and each 4 constraints: those that a working set lets through."""

    def passed(start: int, shift: int, bits: int) -> int:
        block = actives[start : start + 32]
        return _mask(i for i, active in enumerate(block) if not active >> shift & 15 & ~bits)

    return [
        [[f"{passed(start, 4 * nibble, bits):#x}u" for bits in range(16)] for nibble in range(nibbles)]
        for start in range(0, max(len(actives), 1), 32)
    ]


def render(plan: Plan) -> Library:
    program, frame, tape = plan.program, plan.frame, plan.tape
    routes = [variety.quick for variety in plan.varieties]
    code = route_code(routes, single=plan.multipliers is not None)
    polish = route_code([variety.polish for variety in plan.varieties if variety.polish], single=False)
    constants = code.constants + polish.constants
    polishes = ((body, len(code.constants) + start) for body, start in polish.places)
    ways: list[tuple[int, int]] = []
    varieties = []
    for variety, place in zip(plan.varieties, code.places, strict=True):
        # A second Newton step starts from the sharper ball of the first.
        quick = [place, *([next(polishes)] * 2 if variety.polish else [])]
        row = (
            f"{{{_mask(variety.active):#x}u, {len(ways)}, {len(quick)}, {len(quick) + len(variety.careful)}}}"
        )
        varieties.append((row, program.describe(variety.active)))
        ways += quick + [(0, start) for start in variety.careful]
    if len(constants) >= 2**16:
        raise LimitError(
            f"{program.problem.name}: the tables would not fit in flash. {smaller(program.problem)}"
        )
    polynomials = [p for route in routes for p in route.all_polynomials]
    nibbles = max(1, (len(program.rows) + 3) // 4)
    peculiar = bool(tape) and any(frame.heavy or v.piece or v.held != v.active for v in plan.varieties)
    sizes: dict[str, Any] = {
        "CONSTRAINTS": len(program.rows),
        "RANGES": len(plan.assessment.ranges),
        "VARIETIES": len(varieties),
        "WORDS": max(1, (len(varieties) + 31) // 32),
        "NIBBLES": nibbles,
        "DEGREE": max([1, *(p.degree for p in polynomials), tape.degree if tape else 1]),
        "CANDIDATES": 16,
        "PIVOTS": int(plan.multipliers is not None),
        "SEARCHES": int(tape is not None),
        "SHORTCUTS": int(plan.shortcut is not None),
        "RELAXED": int(plan.relaxed),
        "EQUALITIES": f"{_mask(i for i, row in enumerate(program.rows) if row.equality):#x}u",
        "ALWAYS": f"{_mask(frame.always):#x}u",
        "TYPICAL": literal(frame.typical),
        "LOPSIDED": int(bool(frame.heavy)),
        "HEAVIEST": literal(max(frame.weights.values())),
        "PECULIAR": int(peculiar),
        "OFFSETS": int(bool(plan.prepared.offset_scale)),
        "OFFSET_SCALE": literal(plan.prepared.offset_scale / plan.assessment.cost_scale),
        "COST_SHARE": literal(COST_SHARE),
        "TIE": literal(plan.assessment.tie),
        "COST_FLOOR": literal(plan.assessment.cost_floor),
        "LEVEL": f"({literal(frame.level / plan.assessment.cost_scale)})",
        "LEVEL_PROVED": int(frame.proved),
        **work_sizes(plan),
    }
    boxes = zip(program.variables, frame.box, strict=True)
    regions = (((a + b) / 2 / frame.scales[name], (b - a) / 2 / frame.scales[name]) for name, (a, b) in boxes)
    tables = {"region": [braced(floats(region)) for region in regions]}
    tables["weight"] = floats(frame.weights.values())
    if peculiar:
        rows = ((f"{_mask(v.held):#x}u", int(v.piece), int(v.pinned)) for v in plan.varieties)
        tables["peculiarity"] = list(map(braced, rows))
    tables["route"] = [f"{{{a}, {b}}}" for a, b in ways or [(0, 0)]]
    tables["range"] = list(map(_range, plan.assessment.ranges)) or ["{0, 0, 0, 0}"]
    tables["constant"] = list(constants)
    if plan.multipliers:
        uses = ([2 * index + negated for index, negated in own] or [0] for own in plan.multipliers.uses)
        tables["pull"] = ["{" + ", ".join(map(str, own)) + "}" for own in uses]
    models = {}
    if shortcut := plan.shortcut:
        sizes |= {
            "FORMS": len(shortcut.give) - 1,
            "SQUARES": len(shortcut.give) - 1 - len(program.rows),
            "HELD": sum(row.equality for row in program.rows),
            "SLOTS": len(shortcut.slots),
            "ITERATIONS": ITERATIONS,
            "ITERATION_PRICE": shortcut.iteration_work,
            "PROOF_PRICE": shortcut.proof_work,
        }
        tables["give"] = list(map(literal, shortcut.give))
        tables["slot"] = list(map(str, shortcut.slots))
        tables["start"] = list(map(literal, shortcut.start))
        models = {
            name: model_code(getattr(shortcut, name)) for name in ("values", "point_errors", "box_errors")
        }
    if tape:
        sizes |= {
            "REGISTERS": tape.registers,
            "OUTPUTS": tape.outputs,
            "ROOTS": tape.roots,
            "ASSESS_STEPS": tape.assess_steps,
        }
        pairs = ((single(value), value - Fraction(single(value))) for value in tape.constants)
        tables["wide"] = [literal(part) for pair in pairs for part in pair]
        tables["tape"] = [f"{{{a}, {b}, KKT_{op}, {to}}}" for a, b, op, to in tape.steps]
        tables["factor"] = ["{{{}, {}, {}, {}, KKT_ENDS_{}, {}}}".format(*row) for row in tape.factors]
        tables["stage"] = list(map(str, tape.stages))
    allowed = _allowed([_mask(variety.active) for variety in plan.varieties], nibbles)
    listed = [
        ConstTable(
            "variety",
            "kkt_variety",
            "The sub-varieties.",
            [TableRow(label, [row]) for row, label in varieties],
            blank="{0, 0, 0, 0}",
        ),
        ConstTable(
            "allowed",
            "uint32_t",
            "By each four bits of a working set, the sub-varieties whose active sets it holds.",
            [TableRow("", [braced(map(braced, word))]) for word in allowed],
            "[KKT_NIBBLES][16]",
        ),
        *(
            ConstTable(name, _KINDS.get(name, "float"), name, [TableRow("", rows)])
            for name, rows in tables.items()
        ),
    ]
    context = {
        "sizes": sizes,
        "searches": tape is not None,
        "pivots": plan.multipliers is not None,
        "preparation": preparation_code(plan.prepared, len(program.parameters)),
        **judging_code(plan.assessment, plan.multipliers),
        "degrees": separated_degrees(routes),
        "bodies": code.bodies,
        "polishes": polish.bodies,
        "models": models,
    }
    problem = program.problem
    names = zip(
        (*problem.parameter_names, *problem.variables), (*program.parameters, *program.variables), strict=True
    )
    work = sizes.pop("WORK")
    engine = Engine(
        _TEMPLATE,
        "algebraic",
        _SUMMARY,
        work,
        [Macro(name, value, name.lower()) for name, value in sizes.items()],
        listed,
        context,
        {given: frame.scales[name] for given, name in names},
        plan.assessment.cost_scale,
        terms=len(plan.prepared.stored),
        level_proved=frame.proved,
    )
    return make_library(problem, engine)
