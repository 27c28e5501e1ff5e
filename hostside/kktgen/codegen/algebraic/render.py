"""A plan as the files of a C library. The templates only print."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from kktgen.codegen.algebraic.convex import ITERATIONS
from kktgen.codegen.algebraic.plan import Plan
from kktgen.codegen.algebraic.routes.assessment import Range
from kktgen.codegen.algebraic.statements import (
    judging_code,
    literal,
    model_code,
    preparation_code,
    route_code,
    separated_degrees,
    single,
)
from kktgen.codegen.algebraic.work import work_sizes
from kktgen.codegen.emit.names import in_comment, index_names, prefix_of
from kktgen.codegen.library import FLOAT_FLAGS, Library
from kktgen.errors import LimitError
from kktgen.offline.limits import smaller
from kktgen.paths import FIRMWARE
from kktgen.problem.constraints import simple_bounds

TEMPLATES = Path(__file__).parents[1] / "emit" / "templates"
RUNTIME = FIRMWARE / "solver"

MAX_SOURCE_BYTES = 3_000_000
"""It compiles to about a third of this, which fills the flash of the largest boards."""
_LARGEST = float(np.finfo(np.float32).max)


def _mask(rows: Iterable[int]) -> int:
    return sum(1 << row for row in rows)


def _wrapped(items: Iterable[str]) -> str:
    """The body of an initializer, which C does not allow to be empty."""
    words = " ".join(item.replace(" ", "\0") + "," for item in items) or "0"
    return textwrap.indent(textwrap.fill(words, 104, break_on_hyphens=False), "    ").replace("\0", " ")


def _inward(value: Fraction | None, up: bool) -> float:
    """The nearest float32 that keeps a bound."""
    if value is None or abs(value) >= _LARGEST:
        return -_LARGEST if up else _LARGEST
    near = np.float32(single(value))
    beyond = Fraction(float(near)) < value if up else Fraction(float(near)) > value
    return float(np.nextafter(near, np.float32(np.inf if up else -np.inf)) if beyond else near)


def _limits(plan: Plan) -> dict[str, list[str]]:
    problem, program, frame = plan.program.problem, plan.program, plan.frame
    bounds = simple_bounds(problem.constraints)
    parameters = [
        (*given.served, 1 / frame.scales[name])
        for name, given in zip(program.parameters, problem.parameters, strict=True)
    ]
    variables, region = [], []
    for name, given, (low, high) in zip(program.variables, problem.variables, frame.box, strict=True):
        lower, upper = bounds.get(given, (None, None))
        ends = _inward(lower, up=True), _inward(upper, up=False)
        # Bounds that meet at a number between two floats give the nearer one.
        variables.append((*((lower, lower) if ends[0] > ends[1] else ends), frame.scales[name]))
        region.append(((low + high) / 2 / frame.scales[name], (high - low) / 2 / frame.scales[name]))
    tables: dict[str, Any] = {"parameter": parameters or [(0, 0, 0)], "variable": variables, "region": region}
    return {name: ["{" + ", ".join(map(literal, row)) + "}" for row in rows] for name, rows in tables.items()}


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


def _solver(plan: Plan) -> dict[str, Any]:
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
    sizes: dict[str, Any] = {
        "PARAMETERS": len(program.parameters),
        "INPUTS": max(1, len(program.parameters) + len(plan.prepared.stored)),
        "VARIABLES": len(program.variables),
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
        "COST_SCALE": literal(plan.assessment.cost_scale),
        "TIE": literal(plan.assessment.tie),
        "COST_FLOOR": literal(plan.assessment.cost_floor),
        "LEVEL": f"({literal(frame.level / plan.assessment.cost_scale)})",
        "LEVEL_PROVED": int(frame.proved),
        **work_sizes(plan),
    }
    tables = {name: _wrapped(rows) for name, rows in _limits(plan).items()}
    tables["fallback"] = _wrapped(map(literal, program.problem.fallback))
    tables["route"] = _wrapped(f"{{{a}, {b}}}" for a, b in ways or [(0, 0)])
    tables["range"] = _wrapped(list(map(_range, plan.assessment.ranges)) or ["{0, 0, 0, 0}"])
    tables["constant"] = _wrapped(constants)
    if plan.multipliers:
        uses = ([2 * index + negated for index, negated in own] or [0] for own in plan.multipliers.uses)
        tables["pull"] = _wrapped("{" + ", ".join(map(str, own)) + "}" for own in uses)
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
        tables["give"] = _wrapped(map(literal, shortcut.give))
        tables["slot"] = _wrapped(map(str, shortcut.slots))
        tables["start"] = _wrapped(map(literal, shortcut.start))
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
        tables["wide"] = _wrapped(literal(part) for pair in pairs for part in pair)
        tables["tape"] = _wrapped(f"{{{a}, {b}, KKT_{op}, {to}}}" for a, b, op, to in tape.steps)
        tables["factor"] = _wrapped(
            "{{{}, {}, {}, {}, KKT_ENDS_{}, {}}}".format(*row) for row in tape.factors
        )
        tables["stage"] = _wrapped(map(str, tape.stages))
    return {
        "sizes": sizes,
        "tables": tables,
        "varieties": varieties or [("{0, 0, 0, 0}", "none")],
        "allowed": _allowed([_mask(variety.active) for variety in plan.varieties], nibbles),
        "constraints": [row.name for row in program.rows],
        "searches": tape is not None,
        "pivots": plan.multipliers is not None,
        "preparation": preparation_code(plan.prepared, len(program.parameters)),
        **judging_code(plan.assessment, plan.multipliers),
        "degrees": separated_degrees(routes),
        "bodies": code.bodies,
        "polishes": polish.bodies,
        "models": models,
    }


def render(plan: Plan) -> Library:
    problem = plan.program.problem
    prefix = prefix_of(problem.name)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"comment": in_comment, "literal": literal, "wrapped": _wrapped}
    environment.globals["runtime"] = lambda name: (RUNTIME / name).read_text(encoding="utf-8").rstrip()
    indexes = index_names(f"{prefix.upper()}_PARAM", problem.parameter_names)
    context = {
        "prefix": prefix,
        "upper": prefix.upper(),
        "problem": problem,
        "flags": FLOAT_FLAGS,
        "parameters": [
            {
                "index": index,
                "name": p.name,
                "served": list(map(float, p.served)),
                "example": (p.low + 3 * p.high) / 4,
            }
            for index, p in zip(indexes, problem.parameters, strict=True)
        ],
        "variables": list(
            zip(index_names(f"{prefix.upper()}_VAR", problem.variables), problem.variables, strict=True)
        ),
        **_solver(plan),
    }
    paths = {
        f"src/{prefix}.h": "solver.h",
        f"src/{prefix}.c": "solver.c",
        "examples/main.c": "main.c",
        **{name: name for name in ("README.md", "CMakeLists.txt", "library.json")},
    }
    files = {path: environment.get_template(f"{name}.j2").render(context) for path, name in paths.items()}
    if len(files[f"src/{prefix}.c"]) > MAX_SOURCE_BYTES:
        raise LimitError(f"{problem.name}: the solver would take more than 1 MB of flash. {smaller(problem)}")
    return Library(
        prefix, problem.fingerprint, problem.parameter_names, problem.variables, files, plan.frame.proved
    )
