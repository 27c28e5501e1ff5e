"""Operations as C statements. Routes that differ only in their numbers become one piece of code."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from kktgen.codegen.algebraic.multipliers import Multipliers
from kktgen.codegen.algebraic.routes.assessment import Assessment, Preparation, Test
from kktgen.codegen.algebraic.routes.route import Level, Polynomial, Route
from kktgen.codegen.emit.literals import literal
from kktgen.codegen.rounding.operations import Op, ordered

_SIGNS = {"add": "+", "sub": "-", "mul": "*"}
_LONGEST_INLINE = 44
_SEPARATED_DEGREES = range(3, 12)
"""Below these the general root finder is as quick, and above them the unrolled one is too large."""
_SHARED_BOUND = 1.5
"""Error bounds within this factor of each other are replaced by the largest, and leave the table."""


class _Writer:
    """Writes each operation once, just before its first use. Numbers are left as #0#, #1#, ..."""

    def __init__(self, roots: Sequence[Op]) -> None:
        self.lines: list[str] = []
        self.numbers: list[Op] = []
        self.depth = 0
        self._uses = Counter([*roots, *(arg for op in ordered(roots) for arg in op.args)])
        self._text: dict[Op, str] = {}
        self._count = 0

    def line(self, text: str) -> None:
        self.depth -= text.startswith("}")
        self.lines.append("    " * self.depth + text)
        self.depth += text.endswith("{")

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        """What is computed within it is not known after it."""
        known = dict(self._text)
        self.line(head + " {")
        yield
        self.line("}")
        self._text = known

    def _operand(self, op: Op) -> str:
        if op.kind not in ("constant", "bound"):
            return self._text[op]
        self.numbers.append(op)
        return f"#{len(self.numbers) - 1}#"

    def __call__(self, root: Op) -> str:
        for op in ordered([root], self._text):
            if op.kind == "input":
                self._text[op] = op.name
            elif op.args:
                args = [self._operand(arg) for arg in op.args]
                text = (
                    f"kkt_abs({_bare(args[0])})"
                    if op.kind == "abs"
                    else f"({args[0]} {_SIGNS[op.kind]} {args[1]})"
                )
                if self._uses[op] > 1 or len(re.sub(r"#\d+#", "######", text)) > _LONGEST_INLINE:
                    self.line(f"const float t{self._count} = {_bare(text)};")
                    text, self._count = f"t{self._count}", self._count + 1
                self._text[op] = text
        return _bare(self._operand(root))

    def with_literals(self) -> str:
        return _filled("\n".join(self.lines), [literal(op.value) for op in self.numbers])


def _bare(text: str) -> str:
    return text[1:-1] if text.startswith("(") else text


def _filled(text: str, numbers: Sequence[str]) -> str:
    return re.sub(r"#(\d+)#", lambda match: numbers[int(match[1])], text).replace("+ -", "- ")


def _test_value(write: _Writer, test: Test) -> str:
    value = write(test.value)
    return f"kkt_abs({value})" if test.equality else f"-({value})" if test.negated else value


def _test_roots(tests: Iterable[Test]) -> list[Op]:
    return [op for test in tests for op in (test.value, test.error)]


def preparation_code(prepared: Preparation, first: int) -> str:
    write = _Writer([*prepared.stored, *_test_roots(prepared.gates)])
    for gate in prepared.gates:
        write.line(f"if ({_test_value(write, gate)} > {write(gate.error)}) {{")
        write.line("return 0;")
        write.line("}")
    for index, op in enumerate(prepared.stored, first):
        write.line(f"p[{index}] = {write(op)};")
    return write.with_literals()


def _candidate_writer(roots: Sequence[Op]) -> _Writer:
    write = _Writer(roots)
    for name in sorted({op.name for op in ordered(roots) if op.kind == "input" and "[" not in op.name}):
        write.line(f"const float {name} = a->{'rad' if name == 'rad' else f'u[{name[1:]}]'};")
    return write


def _ball_code(pairs: Sequence[tuple[Op, Op]], name: str, more: Mapping[str, Op]) -> str:
    return "\n".join(_parts_code(pairs, name, more)).strip("\n")


def _parts_code(pairs: Sequence[tuple[Op, Op]], name: str, more: Mapping[str, Op]) -> list[str]:
    """The statements for the balls, and those for the further values, which may use what the first found."""
    write = _candidate_writer([*(op for pair in pairs for op in pair), *more.values()])
    for index, (value, error) in enumerate(pairs):
        write.line(f"{name}[{index}].mid = {write(value)};")
        write.line(f"{name}[{index}].rad = {write(error)};")
    first = len(write.lines)
    for place, op in more.items():
        write.line(f"{place} = {write(op)};")
    lines = write.with_literals().split("\n")
    return ["\n".join(lines[:first]), "\n".join(lines[first:])]


def judging_code(assessment: Assessment, multipliers: Multipliers | None) -> dict[str, Any]:
    """The bodies of the functions that take a candidate."""
    ranges = [(limited.value, limited.error) for limited in assessment.ranges]
    gradient = [(ball.op, next(iter(ball.error))) for ball in assessment.gradient]
    return {
        "assessment": _parts_code(
            ranges, "limited", {"a->cost": assessment.cost, "a->cost_rad": assessment.cost_error}
        ),
        "limited": _ball_code(ranges, "limited", {}),
        "cost": _ball_code([], "", {"a->cost": assessment.cost}),
        "gradient": _ball_code(gradient, "g", {}),
        "pulls": [
            _ball_code([], "", {"pull.mid": value, "pull.rad": error})
            for value, error in (multipliers.pulls if multipliers else ())
        ],
    }


def model_code(model: Mapping[str, Op]) -> str:
    write = _Writer(list(model.values()))
    for place, op in model.items():
        write.line(f"model->{place} = {write(op)};")
    return write.with_literals()


def separated_degrees(routes: Iterable[Route]) -> list[int]:
    """The degrees that get a root finder of their own."""
    return sorted(
        {p.degree for route in routes for level in route.levels for p in level.polynomials if _separated(p)}
    )


def _separated(polynomial: Polynomial) -> bool:
    return polynomial.degree in _SEPARATED_DEGREES and not polynomial.rising


def _write_finders(write: _Writer, level: Level, polynomials: Sequence[Polynomial], depth: int) -> None:
    for polynomial in polynomials:
        for power, (value, error) in enumerate(zip(polynomial.values, polynomial.errors, strict=True)):
            write.line(f"c{depth}[{power}].mid = {write(value)};")
            write.line(f"c{depth}[{power}].rad = {write(error)};")
        if polynomial.degree == 1:
            call = f"kkt_linear_root(c{depth}"
        elif _separated(polynomial) and polynomials is level.polynomials:
            call = f"kkt_roots_of_degree_{polynomial.degree}(c{depth}"
        else:
            call = f"kkt_{'only_root' if polynomial.rising else 'real_roots'}(c{depth}, {polynomial.degree}"
        work = "" if polynomial.degree == 1 else ", work"
        write.line(f"end{depth} += {call}, {write(level.low)}, {write(level.high)}, end{depth}{work});")


def _write_level(write: _Writer, level: Level, depth: int) -> None:
    most = max(sum(1 if p.rising else p.degree for p in own) for own in (level.polynomials, level.backup))
    degree = max(p.degree for p in (*level.polynomials, *level.backup))
    write.line(f"kkt_ball c{depth}[{degree + 1}], roots{depth}[{most}];")
    write.line(f"kkt_ball *end{depth} = roots{depth};")
    _write_finders(write, level, level.polynomials, depth)
    if level.backup:
        with write.block(f"if (end{depth} != roots{depth} && roots{depth}->rad > KKT_VAGUE)"):
            write.line(f"end{depth} = roots{depth};")
            _write_finders(write, level, level.backup, depth)
    root = f"const kkt_ball *r{depth} = roots{depth};"
    if most == 1:
        write.line(f"if (end{depth} != roots{depth}) {{")
        write.line(root)
    else:
        more = f"r{depth} != end{depth} && KKT_AFFORD(*work, KKT_BRANCH_PRICE)"
        write.line(f"for ({root} {more}; ++r{depth}) {{")


def _route_writer(route: Route, single: bool) -> _Writer:
    """A single candidate is left in `a`. Otherwise each is offered to the search."""
    values = [op for level in route.levels for polynomial in level.polynomials for op in polynomial.values]
    values += [op for level in route.levels for p in level.backup for op in (*p.values, *p.errors)]
    write = _Writer([*values, *route.errors, *route.variables])
    for depth, level in enumerate(route.levels):
        _write_level(write, level, depth)
    if not single:
        write.line("kkt_candidate *a = s->list + s->count;")
    for index, op in enumerate(route.variables):
        write.line(f"a->u[{index}] = {write(op)};")
    write.line(f"a->rad = {write(route.radius)};")
    if route.paired:
        counts = (f"end{depth} - roots{depth} > 1" for depth in range(1, len(route.levels)))
        with write.block(f"if ({' || '.join(counts)})"):
            write.line("kkt_blur(a);")
    write.line("return 1;" if single else "kkt_offer(s, a);")
    for _ in route.levels:
        write.line("}")
    return write


@dataclass(frozen=True)
class SharedCode:
    bodies: tuple[str, ...]
    constants: tuple[str, ...]
    places: tuple[tuple[int, int], ...]
    """For each route, its body and where its constants begin."""


def route_code(routes: Sequence[Route], single: bool) -> SharedCode:
    writers = [_route_writer(route, single) for route in routes]
    groups: dict[str, list[tuple[int, list[Op]]]] = {}
    for index, write in enumerate(writers):
        groups.setdefault("\n".join(write.lines), []).append((index, write.numbers))
    bodies: list[str] = []
    constants: list[str] = []
    places = {}
    for text, members in groups.items():
        columns: dict[tuple[str, ...], int] = {}
        numbers = []
        for ops in zip(*(own for _, own in members), strict=True):
            values = [op.value for op in ops]
            if all(op.kind == "bound" for op in ops) and max(values) <= _SHARED_BOUND * min(values):
                values = [max(values)] * len(values)
            column = tuple(map(literal, values))
            tabled = len(set(column)) > 1 or (
                len(members) == 1 and ops[0].kind == "constant" and abs(values[0]) not in (0, 1)
            )
            numbers.append(f"k[{columns.setdefault(column, len(columns))}]" if tabled else column[0])
        rows: dict[tuple[str, ...], int] = {}
        for member, (index, _) in enumerate(members):
            if (row := tuple(column[member] for column in columns)) not in rows:
                rows[row] = len(constants)
                constants += row
            places[index] = len(bodies), rows[row]
        bodies.append(_filled(text, numbers))
    return SharedCode(tuple(bodies), tuple(constants), tuple(places[index] for index in range(len(writers))))
