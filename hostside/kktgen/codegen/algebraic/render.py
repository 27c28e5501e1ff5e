"""A plan as the files of a C library. The templates only print."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from kktgen.codegen.algebraic.plan import Plan
from kktgen.codegen.algebraic.printing import statements
from kktgen.codegen.algebraic.printing.labels import Labels
from kktgen.codegen.algebraic.printing.quick import quick_code
from kktgen.codegen.algebraic.printing.tables import groups, is_peculiar, mask, tables_of
from kktgen.codegen.algebraic.printing.writer import unused
from kktgen.codegen.algebraic.routes.assessment import COST_SHARE
from kktgen.codegen.algebraic.routes.effort import LINEAR_WORK, QUADRATIC_WORK
from kktgen.codegen.algebraic.routes.route import SHARP
from kktgen.codegen.algebraic.routes.tape import FIRST_CONSTANT, CarefulTape
from kktgen.codegen.algebraic.shortcut.model import ROUNDS, Shortcut
from kktgen.codegen.algebraic.work import default_work
from kktgen.codegen.emit.assembly import Engine, make_library
from kktgen.codegen.emit.literals import literal
from kktgen.codegen.emit.tables import Macro
from kktgen.codegen.library import Library
from kktgen.offline.limits import ReachError

_TEMPLATE = Path(__file__).parent / "templates" / "algebraic.c.j2"
_CANDIDATES = 16
_SHORT_INDEX = 2**16
_RANGE_WORK = 14
"""Of comparing one expression with its limits."""


def _summary(plan: Plan) -> str:
    ways = [
        *["by Newton's method with a proof (kkt_shortcut)"] * bool(plan.shortcut),
        *["by pivoting from one active set to the next (kkt_pivot)"] * bool(plan.multipliers),
        *["as the nearest point of an ellipsoid (kkt_nearest)"] * bool(plan.ellipsoids),
        *["by a search of all the critical points that could win (kkt_minimize)"] * bool(plan.tape),
    ]
    first = plan.program.variables[0]
    size = plan.frame.typical * float(plan.frame.scales[first] / plan.frame.weights[first])
    return (
        "For each set of active constraints, the generator has reduced the optimality conditions to "
        "formulas, or to polynomials in one variable. Their solutions are a sub-variety, and code that "
        "finds them is a route. A solve finds the optimum "
        f"{', or failing that '.join(ways)}. To follow one, start from kkt_decide. "
        f"A point's size is its largest |variable|, and the usual size is {size:.4g}."
    )


def _macros(plan: Plan, bodies: Mapping[str, Any], finders: set[str]) -> Iterator[Macro]:
    program, frame, assessment, tape = plan.program, plan.frame, plan.assessment, plan.tape
    degrees = [p.degree for variety in plan.varieties for p in variety.quick.all_polynomials]
    equalities = mask(i for i, row in enumerate(program.rows) if row.equality)
    yield Macro("SHORTCUTS", int(plan.shortcut is not None), "whether this solver has kkt_shortcut")
    yield Macro("PIVOTS", int(plan.multipliers is not None), "whether this solver has kkt_pivot")
    yield Macro("ELLIPSOIDS", len(plan.ellipsoids), "constraints that kkt_nearest tries alone")
    yield Macro("SEARCHES", int(tape is not None), "whether this solver has the search, kkt_minimize")
    yield Macro("CONSTRAINTS", len(program.rows), "constraints that hold a variable")
    yield Macro("RANGES", len(assessment.ranges), "expressions that the constraints limit")
    yield Macro("GROUPS", len(groups(plan)), "groups of bits in a set of constraints")
    yield Macro("GROUP_BITS", groups(plan).step, "bits in each of those groups")
    yield Macro("WORDS", max(1, (len(plan.varieties) + 31) // 32), "words in a set of sub-varieties")
    yield Macro("EQUALITIES", equalities, "the constraints that are equalities")
    yield Macro("ALWAYS", mask(frame.always), "the constraints that a solve imposes from its start")
    yield Macro(
        "DEGREE", max([1, *degrees, tape.degree if tape else 1]), "the highest degree of any polynomial"
    )
    yield Macro("TYPICAL", literal(frame.typical), "the usual size of u; a smaller u counts as this")
    yield Macro("SHARP", literal(SHARP), "the tolerance, as a share of the size of u")
    yield Macro("LOPSIDED", int(bool(frame.heavy)), "whether kkt_weight_table has an entry above 1")
    yield Macro("HEAVIEST", literal(max(frame.weights.values())), "the largest entry of kkt_weight_table")
    yield Macro("LEVEL", literal(frame.level / assessment.cost_scale), "points of a higher cost are ignored")
    slabs = " || ".join(
        f"(p)[{s.axis}] {'>=' if s.edge > 0 else '<='} {literal(s.edge)}" for s in frame.slabs
    )
    proved = f"({slabs})" if slabs else int(frame.proved)
    yield Macro("LEVEL_PROVED(p)", proved, "whether every optimum at p is proved to be under KKT_LEVEL")
    offset = plan.prepared.offset_scale / assessment.cost_scale
    yield Macro("OFFSETS", int(bool(offset)), "1 if the cost has terms without a variable, else 0")
    yield Macro("OFFSET_SCALE", literal(offset), "their unit; p has room for them and their error")
    standing = bodies["limited"].work + _RANGE_WORK * len(assessment.ranges)
    yield Macro("STANDING_PRICE", standing, "the work of kkt_stand")
    if plan.multipliers:
        yield Macro("PIVOTING", mask(plan.multipliers.rows), "the constraints that pivoting may make active")
        guesses = bool(plan.guesses)
        yield Macro("FIRST_GUESS", int(guesses and not plan.late), "whether pivoting starts from a guess")
        yield Macro(
            "LATE_GUESS", int(guesses and plan.late), "whether it guesses once sub-variety #0 has failed"
        )
        rough = bodies["limited"].rough or bodies["gradient"].rough
        yield Macro("ROUGH", int(rough), "whether quick, wide error bounds are tried first")
        yield Macro("GRADIENT_PRICE", bodies["gradient"].work + 10, "the work of kkt_gradient")
        pull = max((body.work for _, body in bodies["pulls"]), default=0)
        yield Macro("PULL_PRICE", pull + 45, "the work of one multiplier")
    if plan.ellipsoids:
        yield Macro("SITE_PRICE", max(body.work for _, body in bodies["sites"]), "the work of kkt_site_of")
    if plan.cells:
        yield Macro(
            "TREE_DEPTH",
            max(1, *(cell.depth for cell in plan.cells.leaves)),
            "the depth of kkt_fork_table's tree",
        )
    if plan.shortcut:
        yield from _shortcut_macros(plan.shortcut)
    if tape:
        yield Macro("COST_PRICE", bodies["price"].work, "the work of kkt_cost_of")
        quadratics = tape.degree > 1 and (not plan.shortcut or "quadratic_roots" in finders)
        yield Macro("QUADRATICS", int(quadratics), "whether a careful route solves quadratics by the formula")
        yield from _search_macros(plan, tape)


def _shortcut_macros(shortcut: Shortcut) -> Iterator[Macro]:
    limited, started = [form for form in shortcut.forms if form.rows], min(shortcut.holds, len(shortcut.box))
    yield Macro("SQUARES", shortcut.squares, "forms that the cost squares")
    yield Macro("HOLDS", shortcut.holds, "slots for forms at a limit")
    yield Macro("STARTED", started, "how many of them a start may fill")
    yield Macro("START_SLOTS", max(1, started + shortcut.squares), "multipliers in a start")
    yield Macro(
        "EQUAL_FORMS", mask(k for k, f in enumerate(limited) if f.low == f.high), "forms with one value"
    )
    yield Macro(
        "CURVED_FORMS", mask(k for k, f in enumerate(limited) if not f.linear), "forms that are not linear"
    )
    yield Macro("NEWTON_ROUNDS", ROUNDS, "the most rounds of Newton's method")
    yield Macro("NEWTON_PRICE", shortcut.round_work, "the work of one of them")
    yield Macro("PROOF_PRICE", shortcut.proof_work, "the work of kkt_prove")


def _search_macros(plan: Plan, tape: CarefulTape) -> Iterator[Macro]:
    short = max(len(tape.steps), 8 * (FIRST_CONSTANT + len(tape.constants))) < _SHORT_INDEX
    yield Macro("CANDIDATES", _CANDIDATES, "places on the search's list")
    yield Macro("RELAXED", int(plan.relaxed), "whether the search starts with no inequality")
    yield Macro("PECULIAR", int(is_peculiar(plan)), "whether there is a kkt_peculiarity_table")
    yield Macro("TIE", literal(plan.assessment.tie), "a cost known to within this is sharp enough to tie")
    yield Macro("COST_SHARE", literal(COST_SHARE), "the reported cost may be off by this share,")
    yield Macro("COST_FLOOR", literal(plan.assessment.cost_floor), "plus this much")
    yield Macro("INDEX", "uint16_t" if short else "uint32_t", "holds a step of kkt_tape_table, or its place")
    yield Macro("C", FIRST_CONSTANT, "the number of the tape's first constant")
    yield Macro("REGISTERS", tape.registers, "registers of the tape, kkt_tape_table")
    yield Macro("OUTPUTS", tape.outputs, "the most outputs of one piece of the tape")
    yield Macro("ASSESS_STEPS", tape.assess_steps, "the tape's steps for the cost and the constraints")
    yield Macro("ROOTS", tape.roots, "the most values that a stage gives a variable")
    yield Macro("LINEAR_PRICE", LINEAR_WORK, "the work of kkt_linear_root")
    yield Macro("QUADRATIC_PRICE", QUADRATIC_WORK, "the work of starting kkt_quadratic_roots")


def _bodies(plan: Plan, labels: Labels) -> dict[str, Any]:
    bodies: dict[str, Any] = {
        "preparation": statements.preparation(plan, labels),
        "limited": statements.limited(plan, labels),
        "price": statements.price(plan, labels),
        "sites": [(labels.rows([each.row]), statements.site(each)) for each in plan.ellipsoids],
    }
    if multipliers := plan.multipliers:
        users: dict[int, dict[int, list[int]]] = {}
        for index, variety in enumerate(plan.varieties):
            rows = (row for row in sorted(variety.active) if not plan.program.rows[row].equality)
            for row, (case, _) in zip(rows, multipliers.uses.get(variety.active, ()), strict=False):
                users.setdefault(case, {}).setdefault(row, []).append(index)
        bodies["gradient"] = statements.gradient(plan, labels)
        bodies["pulls"] = [
            (labels.users(users[i]), statements.pull(labels, *ops)) for i, ops in enumerate(multipliers.pulls)
        ]
    if shortcut := plan.shortcut:
        values = [*shortcut.values.values(), *shortcut.fixed.values()]
        bodies["model_once"] = statements.model("model", shortcut.fixed, values, "p")
        bodies["model_at"] = statements.model("model", shortcut.values, values, "p", "at")
        bodies["model_errors"] = statements.model("error", shortcut.errors, values, "p", "at", "reach")
    return bodies


def _runtime(plan: Plan, finders: set[str]) -> list[str]:
    """The sections of the fixed runtime that this solver needs, in order."""
    searches = plan.tape is not None
    needs = {
        "polynomial": searches or bool(finders),
        "linear": searches or "linear_root" in finders,
        "iterate": searches or "only_root" in finders,
        "steady": "steady_root" in finders,
        "rising": "only_root" in finders,
        "roots": searches,
        "isolate": any(name.startswith("roots_of_degree") for name in finders),
        "candidate": True,
        **dict.fromkeys(("model", "shortcut"), plan.shortcut is not None),
        "pivot": plan.multipliers is not None,
        "nearest": bool(plan.ellipsoids),
        **dict.fromkeys(("list", "wide", "careful", "search"), searches),
        "verdict": True,
    }
    return [name for name, needed in needs.items() if needed]


def render(plan: Plan) -> Library:
    labels = Labels(plan)
    problem, code, bodies = plan.program.problem, quick_code(plan, labels), _bodies(plan, labels)
    if code.size >= _SHORT_INDEX:
        raise ReachError.too_large(problem, "the tables would not fit in flash")
    pulls = "\n".join(body.text for _, body in bodies.get("pulls", ()))
    context = {
        **bodies,
        "types": [
            "tables",
            *["pulls"] * bool(plan.multipliers),
            *["cells"] * bool(plan.cells),
            *["starts"] * bool(plan.shortcut),
            *["ellipsoids"] * bool(plan.ellipsoids),
            *["refinements"] * bool(plan.tape),
        ],
        "sections": _runtime(plan, code.finders),
        "offsets": bool(plan.prepared.offset_scale),
        "routes": code.functions,
        "degrees": sorted(int(name.rpartition("_")[2]) for name in code.finders if name[-1].isdigit()),
        "unused_in_pulls": unused(pulls, "p", "a", "g"),
        "unused_in_sites": unused("\n".join(body.text for _, body in bodies["sites"]), "p"),
    }
    engine = Engine(
        _TEMPLATE,
        "algebraic",
        _summary(plan),
        default_work(plan),
        list(_macros(plan, bodies, code.finders)),
        tables_of(plan, labels, code),
        context,
        {given: plan.frame.scales[name] for name, given in labels.names.items()},
        plan.assessment.cost_scale,
        terms=len(plan.prepared.stored),
        level_proved=plan.frame.proved,
    )
    return make_library(problem, engine)
