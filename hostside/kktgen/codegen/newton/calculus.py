"""The bodies of a chain's functions for values and derivatives: see kkt_model.h and kkt_proof.h."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeAlias

from kktgen.codegen.emit.names import in_comment
from kktgen.codegen.newton.chain import MOVE
from kktgen.codegen.newton.edges import watched
from kktgen.codegen.newton.reading import Symbols
from kktgen.codegen.newton.slopes import Derivation, Secants, Tangent
from kktgen.codegen.rounding.enclosures import Enclosure, around, enclosed
from kktgen.codegen.rounding.straight import NOTHING, UNIT, Listing, Value, plain, read

_LONGEST = 2500
"""Instructions. Longer code for a matrix becomes a loop over its columns, where that halves its size."""

_Column: TypeAlias = tuple[int, int | str]
"""A key of a tangent, and the column that it stands for in C."""


def balls(name: str, count: int) -> list[Enclosure]:
    """What an array of kkt_ball holds."""
    return [
        around(read(f"{name}[{i}].mid"), read(f"{name}[{i}].rad", positive=True), wide=True)
        for i in range(count)
    ]


class Calculus:
    """One part of a chain. Its roots are the cost, the rows, and for a move the model."""

    def __init__(self, symbols: Symbols, part: int) -> None:
        chain = symbols.chain
        self.symbols, self.chain, self.part = symbols, chain, part
        self.entries = chain.parts[part].entries
        self.rows = {r: row for r, (own, row) in enumerate(chain.rows) if own == part}
        self.model = chain.model if part == MOVE else ()
        self.roots = chain.roots(part)
        self.weights = [
            UNIT,
            *(read(f"y[{r}]") for r in self.rows),
            *(read(f"costate[{a}]") for a in range(len(self.model))),
        ]

    def evaluate(self) -> Listing:
        listing, values = Listing(), self.symbols.values(self.part)
        for r, row in self.rows.items():
            listing.put(f"rows[{r}] = {{}};", plain([row.expr], values)[0], in_comment(row.name))
        for a, value in enumerate(plain(self.model, values)):
            listing.put(f"next[{a}] = {{}};", value, in_comment(self.chain.names[a]))
        listing.put("return {};", plain(self.roots[:1], values)[0])
        return listing

    def watch(self) -> Listing:
        listing, values = Listing(), self.symbols.values(self.part)
        pairs = watched(self.chain, self.part)
        for n, pair in enumerate(pairs):
            for name, value in zip(("arguments", "scales"), plain(pair, values), strict=True):
                listing.put(f"{name}[{n}] = {{}};", value)
        listing.line(f"return {len(pairs)};")
        return listing

    def _shorter(
        self, lift: Callable[[Value], Any], write: Callable[[Listing, Sequence[Tangent], list[_Column]], None]
    ) -> Listing:
        """The columns of the matrices written out with their zeros left out, or else a loop over them."""
        count = len(self.entries)
        loop = Listing()
        loop.repeat(count, "j")
        write(
            loop,
            [{0: lift(read(f"(j == {i} ? 1.0f : 0.0f)", varies=True))} for i in range(count)],
            [(0, "j")],
        )
        if loop.size > 4 * _LONGEST:
            return loop
        flat = Listing()
        write(flat, [{i: lift(UNIT)} for i in range(count)], [(j, j) for j in range(count)])
        return flat if flat.size <= max(_LONGEST, 2 * loop.size) else loop

    @staticmethod
    def _entries(matrix: Sequence[Tangent], columns: Sequence[_Column]) -> Iterator[tuple[int, str, Any]]:
        for i, row in enumerate(matrix):
            yield from ((i, f"[{j}]", row[key]) for key, j in columns if row.get(key))

    @classmethod
    def _lower(cls, matrix: Sequence[Tangent], columns: Sequence[_Column]) -> Iterator[tuple[str, Any]]:
        """A loop also fills the upper triangle, which nothing reads."""
        for i, column, value in cls._entries(matrix, columns):
            if column == "[j]" or int(column[1:-1]) <= i:
                yield f"[{i}]{column}", value

    def differentiate(self) -> Listing:
        point = Derivation(self.roots, self.entries, self.symbols.values(self.part), plain)

        def write(listing: Listing, directions: Sequence[Tangent], columns: list[_Column]) -> None:
            tangents = point.tangents(directions)
            cost, *others = (tangents.get(root, {}) for root in self.roots)
            slope: Tangent = {}
            for tangent, weight in zip([cost, *others[: len(self.rows)]], self.weights, strict=False):
                slope |= {key: slope.get(key, NOTHING) + value * weight for key, value in tangent.items()}
            for _, column, value in self._entries([slope], columns):
                listing.put(f"gradient{column} += {{}};", value)
            names = [*(f"rows[{r}]" for r in self.rows), *(f"model[{a}]" for a in range(len(self.model)))]
            for i, column, value in self._entries(others, columns):
                listing.put(f"{names[i]}{column} = {{}};", value)
            for place, value in self._lower(point.remainder(self.weights, tangents), columns):
                listing.put(f"hessian{place} += {{}};", 2 * value)

        return self._shorter(lambda value: value, write)

    def roundings(self) -> Listing:
        listing = Listing()
        point = Derivation(self.roots, self.entries, self.symbols.enclosures(self.part), enclosed)
        for i, slope in point.gradient(list(map(around, self.weights))).items():
            listing.put(f"gradient[{i}] += {{}};", slope.rad, bound=True)
        for a, expr in enumerate(self.model):
            listing.put(f"next[{a}] = {{}};", point.value[expr].rad, bound=True)
        errors = [point.value[root].rad * abs(y) for root, y in zip(self.roots, self.weights, strict=True)]
        listing.put("return {};", sum(errors[: 1 + len(self.rows)], NOTHING), bound=True)
        return listing

    def enclose(self) -> Listing:
        changes = balls("d", len(self.entries))
        secants = Secants(self.roots, self.entries, self.symbols.enclosures(self.part), changes)

        def write(listing: Listing, directions: Sequence[Tangent], columns: list[_Column]) -> None:
            tangents = secants.tangents(directions)
            for r, row in self.rows.items():
                affine = [tangents.get(row.expr, {})] if self.chain.is_affine(row.expr) else []
                for _, column, slope in self._entries(affine, columns):
                    listing.put(f"rows[{r}]{column} = {{}};", slope.mid)
            for a, column, slope in self._entries([tangents.get(expr, {}) for expr in self.model], columns):
                listing.put(f"model[{a}]{column} = {{}};", slope.mid)
                if a in self.bent:
                    listing.put(f"spread[{a}]{column} = {{}};", slope.rad, bound=True)
            for place, entry in self._lower(
                secants.remainder(list(map(around, self.weights)), tangents), columns
            ):
                listing.put(f"curvature{place} += {{}};", entry.mid)
                if entry.rad:
                    listing.put(f"doubt{place} = {{}};", entry.rad, bound=True)

        return self._shorter(around, write)

    @cached_property
    def bent(self) -> set[int]:
        """The next states whose slopes may be off by more than a few roundings of themselves."""
        point = Derivation(self.roots, self.entries, self.symbols.enclosures(self.part), enclosed)
        tangents = point.tangents([{i: around(UNIT)} for i in range(len(self.entries))])
        return {
            a
            for a, expr in enumerate(self.model)
            if not self.chain.is_affine(expr) or any(slope.terms for slope in tangents.get(expr, {}).values())
        }

    def enclose_gradient(self) -> Listing:
        listing, at_point = Listing(), self.symbols.enclosures(self.part)
        where = (
            at_point
            if self.chain.convex
            else self.symbols.enclosures(self.part, balls("range", len(self.entries)))
        )
        weights = [
            around(NOTHING),
            *map(around, self.weights[1 : 1 + len(self.rows)]),
            *balls("costate", len(self.model)),
        ]
        for i, slope in Derivation(self.roots, self.entries, where, enclosed).gradient(weights).items():
            listing.put("mid = {};", slope.mid)
            listing.put(f"kkt_add_ball(gradient + {i}, mid, {{}});", slope.rad, bound=True)
        names = [*(f"rows[{r}]" for r in self.rows), *(f"next[{a}]" for a in range(len(self.model)))]
        for name, value in zip(names, enclosed(self.roots[1:], at_point), strict=True):
            listing.put(f"{name} = {{}};", value.rad, bound=True)
        return listing
