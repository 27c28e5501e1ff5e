"""From a file, a text or a table to a problem. Every way of giving one ends in `from_source`."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import PurePath

from kktgen.errors import LimitError
from kktgen.problem.constraints import ConstraintSet, hard_bounds, read_fallback
from kktgen.problem.expr import nodes
from kktgen.problem.fit.table import Fits
from kktgen.problem.influence import unused_variables
from kktgen.problem.limits import MAX_OPERATIONS, MAX_WORK
from kktgen.problem.model import METHODS, Problem
from kktgen.problem.mpc.read import read_mpc
from kktgen.problem.reading.document import (
    KEYS,
    MPC_KEYS,
    SCENARIO_ONLY_KEYS,
    STATIC_KEYS,
    Document,
    describe,
    is_problem,
)
from kktgen.problem.reading.source import Source, shown
from kktgen.problem.reading.text import parse_toml, read_text
from kktgen.problem.rules.listed import listed_values
from kktgen.problem.rules.read import read_rules
from kktgen.problem.scope import KinkError, Scope
from kktgen.problem.signs import Signs

_MAX_NAME_LENGTH = 40
_LIKELY_NAMES = ("method", "outputs", "preview", "substeps")
"""Keys that a constant may be called, with no more than a warning if nothing uses it."""


def load_problem(path: str | PathLike[str]) -> Problem:
    """Read a problem file. Raises InputError, with the place and the cause."""
    return parse_problem(read_text(path), str(path))


def parse_problem(text: str, origin: str = "<text>") -> Problem:
    """Read the text of a problem file; `origin` names it in messages."""
    return announced(from_source(Source(origin, parse_toml(text, origin, exact=True), text)))


def announced(problem: Problem) -> Problem:
    """Log the notes and warnings. Unless logging is set up otherwise, that shows on standard error."""
    for note in problem.notes:
        logging.getLogger("kktgen").warning("%s: %s", problem.name, note)
    for warning in problem.warnings:
        logging.getLogger("kktgen").warning("%s: warning: %s", problem.name, warning)
    return problem


def from_source(source: Source) -> Problem:
    """Only a first reading shows whether a search will solve the problem, and that changes two forms."""
    try:
        problem = _read(source, for_search=False)
    except KinkError:
        if _is_searched(problem := _read(source, for_search=True)):
            return problem
        raise
    return _read(source, for_search=True) if problem.slacks and _is_searched(problem) else problem


def _is_searched(problem: Problem) -> bool:
    return problem.is_searchable and problem.method == "auto"


def _read(source: Source, for_search: bool) -> Problem:
    if not is_problem(source.table) and any(key.casefold() in SCENARIO_ONLY_KEYS for key in source.table):
        raise source.at().error(
            "this is a scenario, where a problem is needed: kktgen hil PROBLEM.toml --scenario SCENARIO.toml"
        )
    document = Document(source, for_search)
    _check_misplaced(document)
    static = [key for key in STATIC_KEYS if key in document.table]
    mpc = [key for key in MPC_KEYS if key in document.table]
    if static and mpc:
        odd, other, form = (static, mpc, "an MPC") if len(static) < len(mpc) else (mpc, static, "a static")
        raise source.at(odd[0]).error(
            f"it has no place in {form} problem, which {shown(other[0])} makes this"
        )
    if not static and not mpc:
        raise source.at().error(
            "there is no problem here: give 'variables' and 'minimize', or an MPC model. "
            "`kktgen init` writes a file to start from"
        )
    document.read_constants()
    problem = (read_mpc if mpc else _read_static)(document, _read_name(document))
    roots = [problem.cost, *(row.expr for row in problem.constraints)]
    if (size := len(nodes(roots))) > MAX_OPERATIONS:
        message = f"the expressions take {size:,} operations; the limit is {MAX_OPERATIONS:,}"
        raise source.at().error(message, kind=LimitError)
    if "work_limit" in document.table:
        limit = document.whole_number(document.table["work_limit"], source.at("work_limit"), MAX_WORK)
        problem = replace(problem, work_limit=limit)
    notes, warnings = tuple(document.notes), tuple(document.warnings)
    (signs := Signs(problem.parameters)).guard(roots)
    problem = replace(
        problem, parameters=signs.parameters, method=document.choice("method", METHODS, "method")
    )
    return replace(problem, constants=document.constants, notes=notes, warnings=warnings, source=source)


def _check_misplaced(document: Document) -> None:
    """In TOML, a key written below a [table] belongs to that table. But a user's name may look like a key."""
    declared = [document.table.get(key) for key in ("inputs", "variables")]
    mentioned = set(re.findall(r"\w+", f"{document.text} {declared}"))
    for section, table in document.table.items():
        for key, value in table.items() if isinstance(table, Mapping) else ():
            is_range = isinstance(value, list) and not any(isinstance(end, str | Mapping) for end in value)
            is_own = key in mentioned or key in document.section("states") or (is_range and len(value) == 2)
            is_spare = (
                section == "constants"
                and key.casefold() in document.table
                and not isinstance(value, str | list)
            )
            if key.casefold() in KEYS and not (is_own or is_spare):
                message = f"this line is inside [{section}]; move it above the first [table] of the file"
                error = document.source.at(section, key).error(message)
                if key.casefold() not in _LIKELY_NAMES or isinstance(value, str | list):
                    raise error
                document.warnings.append(str(error))


def c_name(given: str) -> str | None:
    """A name or a file's stem as a C identifier, if it is near enough to one."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", given.strip()) if not unicodedata.combining(c))
    name = re.sub(r"[-. ]+", "_", letters)
    return name if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) and len(name) <= _MAX_NAME_LENGTH else None


def _read_name(document: Document) -> str:
    """Without a name, that of the file serves."""
    if "name" not in document.table:
        return c_name(PurePath(document.source.origin).stem) or "problem"
    place, given = document.source.at("name"), document.table["name"]
    if not isinstance(given, str):
        raise place.error(f"expected a name in quotes, but found {describe(given)}")
    if name := c_name(given):
        if not given.isascii():  # which also shows a code page that was taken for another
            document.warnings.append(f"the name {shown(given)} is spelled {name} in C")
        return name
    raise place.error(
        f"{shown(given)} cannot begin a C name: use up to {_MAX_NAME_LENGTH} of A-Z, a-z, 0-9 and _, "
        "with no digit first"
    )


def _read_static(document: Document, name: str) -> Problem:
    document.require("variables", 'variables = ["x", "y"]')
    variables = document.declare_all("variables", "a variable")
    document.join_numbered(variables)
    signs = Signs(document.ranges("parameters", "a parameter"))
    outputs, given = document.declare_outputs(), [parameter.name for parameter in signs.parameters]
    fits, values = Fits(document, signs.parameters), document.scope([*variables, *given])
    scope = Scope(values, document.barred, fits, frozenset(given), kinks=document.for_search)
    for output, parsed in outputs.items():
        values[output] = scope.lower(parsed)
    text = document.require("minimize", 'minimize = "x^2 + y^2"')
    cost = scope.lower(document.scalar(text, document.source.at("minimize")))
    rows, rules = ConstraintSet(document), read_rules(document, "subject_to", scope)
    limits = hard_bounds(rule for rule in rules if rule.expr.symbols.isdisjoint(given))
    for written in rules:
        rule = rows.exact_form(written, lambda term: signs.common(term, [({}, limits)]), scope.given)
        rows.add(rule, rows.row(rule), rule.name({}, ""))
    fits.note_unused()
    constraints, slacks, penalty = rows.finish()
    document.warnings += unused_variables(variables, cost + penalty, constraints)
    listed = listed_values(variables, constraints)
    chosen = {variable: some for variable, some in listed.items() if variable in rows.chosen}
    fallback = read_fallback(document, variables + slacks, constraints, {}, chosen)
    return Problem(
        name,
        signs.parameters,
        variables + slacks,
        cost + penalty,
        constraints,
        fallback,
        listed=listed,
        slacks=slacks,
    )
