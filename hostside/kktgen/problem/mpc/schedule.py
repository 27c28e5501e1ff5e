"""What varies along the horizon: the step `k`, functions of it, and previewed parameters."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from kktgen.errors import InputError
from kktgen.problem.expr import ZERO, Expr, number, substitute, symbol
from kktgen.problem.reading.floats import reference
from kktgen.problem.reading.syntax import Formula, Node
from kktgen.problem.scope import Scope

_Entry = Expr | InputError
"""A term may have no value at some step. That is a mistake only if it is used there."""


class Schedule:
    """Symbols with a value for each of the steps 0 to N. Call it as the `by_step` of a scope."""

    def __init__(
        self, horizon: int, previewed: Mapping[str, Sequence[str]], given: set[str], has_k: bool
    ) -> None:
        self._horizon, self._given, self._has_k = horizon, given, has_k
        self._entries: dict[str, list[_Entry]] = {}
        self.later: dict[str, Expr] = {}
        """Each symbol one step on."""
        self.of_k: set[str] = set()
        """The symbols that are no previewed parameters."""
        for name, parameters in previewed.items():
            self._add(name, list(map(symbol, parameters)))
        if has_k:
            self._add("k", [number(k) for k in range(horizon + 1)])
            self.of_k.add("k")

    def _add(self, name: str, entries: list[_Entry]) -> None:
        self._entries |= {name: entries, f"next({name})": [*entries[1:], entries[-1]]}
        self._given |= {name, f"next({name})"}
        self.later[name] = symbol(f"next({name})")

    def term(self, entries: list[_Entry]) -> Expr:
        """The symbol that has these values."""
        name = next((name for name in sorted(self.of_k) if self._entries[name] == entries), None)
        if name is None:
            self._add(name := f"term {len(self.of_k) + 1} of k", entries)
            self.of_k.add(name)
        return symbol(name)

    def __call__(self, parsed: Formula, node: Node, scope: Scope) -> Expr | None:
        names = {name for inner in node.walk() if (name := reference(inner)) and name in scope.values}
        if (
            not self._has_k
            or "k" not in names
            or any(not scope.values[n].symbols <= self._given for n in names)
        ):
            return None
        entries: list[_Entry] = []
        for k in range(self._horizon + 1):
            values = ChainMap({"k": number(k)}, scope.values)  # type: ignore[arg-type]
            try:
                expr = replace(scope, values=values, approximate=None, by_step=None).lower(parsed, node)
                entries += substitute([expr], self.at(k, [expr]))
            except InputError as error:
                first, mark, excerpt = str(error).partition("\n")
                entries.append(type(error)(f"{first} (at k = {k}){mark}{excerpt}"))
            except ArithmeticError:
                entries.append(parsed.error(f"this has no value at k = {k}", node))
        return self.term(entries)

    def at(self, k: int, exprs: Iterable[Expr]) -> dict[str, Expr]:
        """The values at step k that `exprs` need."""
        values = {}
        for name in sorted(self._entries.keys() & set().union(*(expr.symbols for expr in exprs))):
            if isinstance(entry := self._entries[name][k], InputError):
                raise entry
            values[name] = entry
        return values

    def table(self, names: Iterable[str]) -> dict[str, tuple[Expr, ...]]:
        """The values of those among `names` that vary. Where one has none, nothing uses it."""
        return {
            name: tuple(entry if isinstance(entry, Expr) else ZERO for entry in self._entries[name])
            for name in sorted(self._entries.keys() & {*names})
        }
