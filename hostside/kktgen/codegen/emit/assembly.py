"""A whole library from a problem and one engine's part of the C. The templates only print."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

import jinja2

from kktgen import __version__
from kktgen.codegen.emit.computed import computing_code
from kktgen.codegen.emit.literals import inward, literal
from kktgen.codegen.emit.names import in_comment, index_names, prefix_of
from kktgen.codegen.emit.statement import statement
from kktgen.codegen.emit.tables import ConstTable, Macro, TableRow, braced, floats
from kktgen.codegen.library import FLOAT_FLAGS, Library
from kktgen.codegen.rounding.functions import routines_for
from kktgen.errors import LimitError
from kktgen.offline.limits import smaller
from kktgen.paths import FIRMWARE
from kktgen.problem import Problem
from kktgen.problem.constraints import simple_bounds

TEMPLATES = Path(__file__).parent / "templates"
RUNTIME = FIRMWARE / "solver"

MAX_SOURCE_BYTES = 3_000_000
"""It compiles to about a third of this, which fills the flash of the largest boards."""


@dataclass(frozen=True)
class Engine:
    """What one way of solving adds to the C that all share. See templates/solver.c.j2."""

    template: Path
    """It extends solver.c.j2."""
    method: str
    """As users see it."""
    summary: str
    """How the solver works, in a few sentences for the opening comment."""
    work: int
    """The budget of one solve, unless the problem sets its own."""
    macros: Sequence[Macro] = ()
    tables: Sequence[ConstTable] = ()
    context: Mapping[str, Any] = field(default_factory=dict)
    """Further names for the template."""
    scales: Mapping[str, Fraction | float] = field(default_factory=dict)
    """The unit in which the engine counts a parameter or a variable: a power of two, and 1 if not given."""
    cost_scale: Fraction | float = 1
    terms: int = 0
    """How many floats the engine may keep behind the parameters, in `p`."""
    memory: int = 0
    """How many floats a warm start keeps. With none, `NAME_solve_warm` only calls `NAME_solve`."""
    tolerance: float = 1e-4
    local: bool = False
    """The status may be `local`."""
    level_proved: bool = True


def runtime(name: str) -> str:
    """The text of a file of firmware/solver/."""
    return (RUNTIME / name).read_text(encoding="utf-8").rstrip()


def _environment(engine: Engine) -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([TEMPLATES, engine.template.parent]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"comment": in_comment, "literal": literal}
    environment.globals["runtime"] = runtime
    return environment


def _shared_tables(problem: Problem, engine: Engine) -> list[ConstTable]:
    bounds = simple_bounds(problem.constraints)
    parameters = [
        TableRow(f"p[{i}]: {p.name}", [braced(floats([*p.served, 1 / engine.scales.get(p.name, 1)]))])
        for i, p in enumerate(problem.parameters)
    ]
    variables = []
    for i, name in enumerate(problem.variables):
        lower, upper = bounds.get(name, (None, None))
        ends: list[Any] = [inward(lower, up=True), inward(upper, up=False)]
        if ends[0] > ends[1]:  # bounds that meet at a number between two floats give the nearer one
            ends = [lower, lower]
        variables.append(TableRow(f"u[{i}]: {name}", [braced(floats([*ends, engine.scales.get(name, 1)]))]))
    fallback = zip(problem.variables, floats(problem.fallback), strict=True)
    return [
        ConstTable(
            "parameter",
            "kkt_limits",
            "Each parameter's served range, which is the given one with a margin, and its scale: "
            "p[i] = params[i] * scale.",
            parameters,
            blank="{0.0f, 0.0f, 0.0f}",
        ),
        ConstTable(
            "variable",
            "kkt_limits",
            "Each variable's simple bounds, to which the answer is clipped, and its scale: "
            "vars[i] = u[i] * scale.",
            variables,
        ),
        ConstTable(
            "fallback",
            "float",
            "What vars holds when there is no point to offer. It need not be feasible.",
            [TableRow(name, [value]) for name, value in fallback],
        ),
    ]


def _shared_macros(problem: Problem, engine: Engine) -> list[Macro]:
    count = len(problem.parameters)
    return [
        Macro("PARAMETERS", count, "entries of params"),
        Macro("INPUTS", max(1, count + engine.terms), "entries of p: parameters, then terms in them"),
        Macro("VARIABLES", len(problem.variables), "entries of vars, and of the scaled point u"),
        Macro("COST_SCALE", literal(engine.cost_scale), "the caller's cost is the solver's times this"),
        Macro("MEMORY", engine.memory, "floats that a warm start keeps"),
        Macro("WORK", problem.work_limit or engine.work, "the budget of one solve, in about instructions"),
    ]


def _source(template: jinja2.Template, context: Mapping[str, Any], macros: Sequence[Macro]) -> str:
    """With those macros that something uses."""
    values = " ".join(str(macro.value) for macro in macros)
    used = set(re.findall(r"\bKKT_(\w+)", template.render(context, macros=[]) + values))
    return template.render(context, macros=[m for m in macros if m.name.partition("(")[0] in used])


def make_library(posed: Problem, engine: Engine) -> Library:
    problem, computing = posed.computed.written if posed.computed else posed, computing_code(posed)
    prefix = prefix_of(problem.name)
    upper = prefix.upper()
    indexes = index_names(f"{upper}_PARAM", problem.parameter_names)
    context = {
        "prefix": prefix,
        "upper": upper,
        "problem": problem,
        "engine": engine,
        "version": __version__,
        "flags": FLOAT_FLAGS,
        "tolerance": re.sub(r"\.?0*e-0*", "e-", f"{engine.tolerance:.2e}"),
        "statement": statement(problem),
        "computing": computing,
        "computing_routines": routines_for(computing),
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
            zip(index_names(f"{upper}_VAR", problem.variables), problem.variables, strict=True)
        ),
    }
    environment = _environment(engine)
    source = _source(
        environment.get_template(engine.template.name),
        {**context, **engine.context, "tables": [*_shared_tables(posed, engine), *engine.tables]},
        [*_shared_macros(posed, engine), *engine.macros],
    )
    if len(source) > MAX_SOURCE_BYTES:
        raise LimitError(f"{problem.name}: the solver would take more than 1 MB of flash. {smaller(problem)}")
    paths = {
        f"src/{prefix}.h": "solver.h",
        "examples/main.c": "main.c",
        **{name: name for name in ("README.md", "CMakeLists.txt", "library.json")},
    }
    files = {path: environment.get_template(f"{name}.j2").render(context) for path, name in paths.items()}
    return Library(
        prefix,
        problem.fingerprint,
        problem.parameter_names,
        problem.variables,
        {f"src/{prefix}.c": source, **files},
        engine.level_proved,
        engine.method,
        engine.tolerance,
        warm=engine.memory > 0,
    )
