"""The parts of a plan in the user's words, for the comments of the C."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

from kktgen.codegen.algebraic.cells import Cell
from kktgen.codegen.algebraic.plan import Plan, Variety
from kktgen.codegen.algebraic.routes.assessment import Range
from kktgen.codegen.algebraic.shortcut.forms import ShortcutForm
from kktgen.codegen.emit.statement import formula
from kktgen.codegen.emit.tables import comment
from kktgen.problem.expr import Expr, substitute, symbol
from kktgen.problem.numbers import decimal

_MOST_LISTED = 8


def _places(indexes: Sequence[int]) -> str:
    return ", ".join(
        [*(f"#{index}" for index in indexes[:_MOST_LISTED]), *["..."] * (len(indexes) > _MOST_LISTED)]
    )


class Labels:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.program = plan, plan.program
        problem = plan.program.problem
        own = (*self.program.parameters, *self.program.variables)
        self.names = dict(zip(own, (*problem.parameter_names, *problem.variables), strict=True))

    def _formula(self, expr: Expr) -> str:
        symbols = {name: symbol(given) for name, given in self.names.items()}
        return formula(substitute(self.program.in_parameters([expr]), symbols)[0])

    def remark(self, variable: str) -> str:
        scale = self.plan.frame.scales[variable]
        return comment(self.names[variable] + ("" if scale == 1 else f" / {decimal(scale)}"))

    def terms(self) -> Iterator[str]:
        """What follows the parameters in `p`."""
        prepared = self.plan.prepared
        for name, factor in prepared.factors.items():
            yield f"({self._formula(symbol(name))}) / {decimal(factor)}"
        if prepared.offset_scale:
            yield f"(the cost's terms that hold no variable) / {decimal(prepared.offset_scale)}"

    def _entry(self, entry: int) -> tuple[str, float]:
        """The name of an entry of `p`, and its unit. A term in the parameters goes by its place."""
        if entry >= len(self.program.parameters):
            return f"p[{entry}]", 1.0
        name = self.program.parameters[entry]
        return self.names[name], float(self.plan.frame.scales[name])

    def entry(self, entry: int, threshold: float) -> str:
        name, unit = self._entry(entry)
        return f"{name} >= {threshold * unit:.4g}"

    def cell(self, cell: Cell, whole: Cell) -> str:
        parts = []
        for entry, ends in cell.ends.items():
            name, unit = self._entry(entry)
            low, high = (f"{end * unit:.4g}" * (end not in whole.ends[entry]) for end in ends)
            if low or high:
                parts.append(f"{low} <= {name} < {high}".removeprefix(" <= ").removesuffix(" < "))
        return ", ".join(parts) or "everywhere"

    def rows(self, rows: Iterable[int]) -> str:
        return self.program.describe(frozenset(rows))

    def limits(self, limited: Range) -> str:
        unit = f"; here divided by {float(limited.unit):.6g}" * (limited.unit != 1)
        return self.rows(end[1] for end in (limited.low, limited.high) if end) + unit

    def form(self, form: ShortcutForm) -> str:
        return self.rows(form.rows) if form.rows else f"the square of {self._formula(form.expr)}"

    def variety(self, variety: Variety) -> str:
        return self.rows(variety.active) + " (one piece)" * variety.piece

    def varieties(self, indexes: Iterable[int]) -> list[str]:
        """A line for each, with its place in kkt_variety_table."""
        return [f"#{index}: {self.variety(self.plan.varieties[index])}" for index in indexes]

    def users(self, users: Mapping[int, Sequence[int]]) -> list[str]:
        """A line for each constraint, with the places of some sub-varieties in which it is active."""
        return [f"{self.rows([row])} in {_places(own)}" for row, own in sorted(users.items())]

    def numbers(self, indexes: list[int]) -> str:
        """One sub-variety by its active set, and any others by their places."""
        first, *others = indexes
        return self.varieties([first])[0] + (f"; also {_places(others)}" if others else "")
