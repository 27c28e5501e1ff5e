"""The quick routes as C functions. Routes that differ only in their numbers become one function."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from kktgen.codegen.algebraic.plan import Plan
from kktgen.codegen.algebraic.printing.labels import Labels
from kktgen.codegen.algebraic.printing.writer import StatementWriter, filled, with_unused
from kktgen.codegen.algebraic.routes.effort import LINEAR_WORK, QUADRATIC_WORK
from kktgen.codegen.algebraic.routes.route import Level, Polynomial, Route, Steadiness
from kktgen.codegen.emit.literals import literal
from kktgen.codegen.emit.names import in_comment
from kktgen.codegen.emit.tables import TableRow
from kktgen.codegen.rounding.operations import Graph, Op

_SEPARATED_DEGREES = range(3, 12)
"""Below these there are formulas, and above them the unrolled root finder is too large."""
_SHARED_BOUND = 1.5
"""Error bounds within this factor of each other are replaced by the largest, and leave the table."""
_CALL_WORK = 45
"""Of calling a root finder that then cannot pay."""


@dataclass(frozen=True)
class RouteFunction:
    kind: str
    """`point` leaves the only point in `a`. `points` offers each to the search, as `step` does near `w`."""
    serves: Sequence[str]
    body: str


@dataclass
class QuickCode:
    functions: list[RouteFunction] = field(default_factory=list)
    constants: list[TableRow] = field(default_factory=list)
    size: int = 0
    """Of the table of constants."""
    places: dict[tuple[int, bool], tuple[int, int]] = field(default_factory=dict)
    """For each sub-variety's route, and with True its Newton step: the function and the first constant."""
    finders: set[str] = field(default_factory=set)


class _RouteWriter(StatementWriter):
    def __init__(self, route: Route, kind: str, labels: Labels) -> None:
        polynomials = route.all_polynomials
        steady = [level.polynomials[0] for level in route.levels if level.steadiness]
        super().__init__(
            [*(op for p in polynomials for op in p.values), *route.variables],
            [*(op for p in polynomials for op in (p.errors[:2] if p in steady else p.errors)), route.radius],
        )
        self.finders: set[str] = set()
        self._kind, self._labels = kind, labels
        self.open_paid("if (!KKT_AFFORD(*work, PRICE)) {")
        self.line("return 0;" if kind == "point" else "return;")
        self.line("}")
        paid = [self._level(level, depth) for depth, level in enumerate(route.levels)]
        self._candidate(route)
        for own in reversed(paid):
            self.line("}")
            if own:
                self.close_paid()
        if kind == "point" and route.levels:
            self.line("return 0;")
        self.close_paid()

    def _finder(self, polynomial: Polynomial, spare: bool) -> tuple[str, int]:
        """The root finder, and what its caller pays. Where the search is rare, flash counts for more."""
        degree = polynomial.degree
        if degree == 1:
            return "linear_root", LINEAR_WORK
        if polynomial.rising:
            return "only_root", _CALL_WORK + 30
        if degree == 2:
            return "quadratic_roots", QUADRATIC_WORK + _CALL_WORK
        if degree in _SEPARATED_DEGREES and not spare and not self._labels.plan.shortcut:
            return f"roots_of_degree_{degree}", 2 * _CALL_WORK + 14 * degree
        return "real_roots", _CALL_WORK

    def _roots(self, level: Level, depth: int, spare: bool) -> None:
        for polynomial in level.backup if spare else level.polynomials:
            for power, (value, error) in enumerate(zip(polynomial.values, polynomial.errors, strict=True)):
                self.assign(f"c{depth}[{power}].mid", value)
                self.assign(f"c{depth}[{power}].rad", error)
            finder, work = self._finder(polynomial, spare)
            degree = [str(polynomial.degree)] * (finder in ("only_root", "real_roots"))
            arguments = [f"c{depth}", *degree, self(level.low), self(level.high), f"end{depth}"]
            self.line(
                f"end{depth} += kkt_{finder}({', '.join(arguments + ['work'] * (polynomial.degree > 1))});"
            )
            self.finders.add(finder)
            self.work += work + 8

    def _steady_root(self, level: Level, depth: int, steady: Steadiness) -> None:
        (polynomial,), graph = level.polynomials, Graph()
        self.line(f"float c{depth}[{polynomial.degree + 1}];")
        self.line(f"kkt_ball roots{depth}[1], *end{depth} = roots{depth};")
        for power, value in enumerate(polynomial.values):
            self.assign(f"c{depth}[{power}]", value)
        self.assign(f"const float noise{depth}", polynomial.errors[0])
        slope = self(polynomial.errors[1])
        higher = f"{self(graph.bound(steady.noise))}; /* the second covers the higher powers */"
        self.line(f"const float noise_slope{depth} = {slope} + {higher}")
        sway, low, high = self(graph.bound(steady.sway)), self(level.low), self(level.high)
        self.line(f"const float sway{depth} = {sway}, low{depth} = {low}, high{depth} = {high};")
        arguments = ", ".join(
            f"{name}{depth}" for name in ("sway", "noise", "noise_slope", "low", "high", "end")
        )
        self.line(f"end{depth} += kkt_steady_root(c{depth}, {polynomial.degree}, {arguments}, work);")
        self.finders.add("steady_root")
        self.work += _CALL_WORK

    def _level(self, level: Level, depth: int) -> bool:
        """Opens the block that takes each root, and returns whether that pays for itself."""
        most = max(sum(1 if p.rising else p.degree for p in own) for own in (level.polynomials, level.backup))
        degree = max(p.degree for p in (*level.polynomials, *level.backup))
        name = self._labels.names[level.variable]
        if self._kind == "step":
            self.note(f"The step in {name} is the root r{depth} of the line c{depth}.")
        else:
            self.note(f"r{depth} is the scaled {name} less any shift, and a root of the polynomial c{depth}.")
        if steady := level.steadiness:
            self._steady_root(level, depth, steady)
        else:
            self.line(f"kkt_ball c{depth}[{degree + 1}], roots{depth}[{most}], *end{depth} = roots{depth};")
            self._roots(level, depth, spare=False)
        if level.backup:
            self.note("Where that line nearly vanishes, a relation of higher degree takes its place.")
            vague = f"end{depth} != roots{depth} && roots{depth}->rad > KKT_VAGUE"
            self.open_paid(f"if ({vague} && KKT_AFFORD(*work, PRICE)) {{")
            with self.scope():
                self.line(f"end{depth} = roots{depth};")
                self._roots(level, depth, spare=True)
            self.line("}")
            self.close_paid()
            self.work += 10
        root = f"const kkt_ball *r{depth} = roots{depth};"
        if most == 1:
            self.line(f"if (end{depth} != roots{depth}) {{")
            self.line(root)
        else:
            self.open_paid(f"for ({root} r{depth} != end{depth} && KKT_AFFORD(*work, PRICE); ++r{depth}) {{")
        return most > 1

    def _candidate(self, route: Route) -> None:
        if route.vague:
            self.note("The search seldom comes here, so it is given the whole region to refine.")
        if self._kind != "point":
            self.line("kkt_candidate *a = s->list + s->count;")
            self.work += 30
        for index, op in enumerate(route.variables):
            self.assign(f"a->u[{index}]", op, self._labels.program.problem.variables[index])
        self.assign("a->rad", route.radius)
        if route.paired:
            counts = (f"end{depth} - roots{depth} > 1" for depth in range(1, len(route.levels)))
            self.line(f"if ({' || '.join(counts)}) {{")
            self.line("kkt_blur(a); /* the roots may be wrongly paired */")
            self.line("}")
            self.work += 20 + 8 * len(route.variables)
        self.line("return 1;" if self._kind == "point" else "kkt_offer(s, a);")


def _share(code: QuickCode, labels: Labels, kind: str, text: str, members: dict[int, list[Op]]) -> None:
    """Adds the function for these sub-varieties. The numbers in which they differ go into the table."""
    columns: dict[tuple[str, ...], int] = {}
    numbers = []
    for ops in zip(*members.values(), strict=True):
        values = [op.value for op in ops]
        if all(op.kind == "bound" for op in ops) and max(values) <= _SHARED_BOUND * min(values):
            values = [max(values)] * len(values)
        column = tuple(map(literal, values))
        numbers.append(
            f"k[{columns.setdefault(column, len(columns))}]" if len(set(column)) > 1 else column[0]
        )
    rows: dict[tuple[str, ...], list[int]] = {}
    for member, variety in enumerate(members):
        rows.setdefault(tuple(column[member] for column in columns), []).append(variety)
    for row, varieties in rows.items():
        code.places |= {
            (index, kind == "step"): (len(code.functions), code.size * bool(row)) for index in varieties
        }
        code.constants.append(TableRow(f"[{code.size}] for {labels.numbers(varieties)}", row))
        code.size += len(row)
    body = with_unused(filled(text, numbers), "p", "k", *["w"] * (kind == "step"))
    code.functions.append(RouteFunction(kind, list(map(in_comment, labels.varieties(members))), body))


def quick_code(plan: Plan, labels: Labels) -> QuickCode:
    """The functions that pivoting uses come first."""
    code, groups = QuickCode(), dict[tuple[str, str], dict[int, list[Op]]]()
    for index, variety in enumerate(plan.varieties):
        pivots = plan.multipliers is not None and variety.active <= plan.multipliers.rows
        for route, kind in ((variety.quick, "point" if pivots else "points"), (variety.polish, "step")):
            if route:
                write = _RouteWriter(route, kind, labels)
                groups.setdefault((kind, "\n".join(write.lines)), {})[index] = write.numbers
                code.finders |= write.finders
    for (kind, text), members in sorted(groups.items(), key=lambda group: group[0][0]):
        _share(code, labels, kind, text, members)
    return code
