"""The completed squares as the C holds them: one list of nodes, each a sum of multiples of earlier ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy import sparse

from kktgen.codegen.quadratic.squares import DIGITS, Squares
from kktgen.results import Floats

Links = Sequence[tuple[int, Fraction]]


@dataclass(frozen=True)
class Row:
    """A variable, or another node that has limits."""

    node: int
    low: Fraction | None
    high: Fraction | None
    successor: int
    """The index of the same row one step later, or else its own."""
    lasting: bool


@dataclass(frozen=True)
class Network:
    """The given nodes, then a free one w for each variable, then the sums, the last of which are prices.

    A variable's first link is to its w.
    """

    given: int
    variables: int
    names: Sequence[str]
    links: Sequence[Links]
    rows: Sequence[Row]
    """The variables come first."""
    flat: Sequence[int]
    """The variables that have a proximal term. Their centres are the last given nodes."""

    @property
    def free(self) -> slice:
        return slice(self.given, self.given + self.variables)

    @property
    def priced(self) -> slice:
        return slice(len(self.links) - self.given, None)

    @cached_property
    def row_nodes(self) -> list[int]:
        return [row.node for row in self.rows]

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        low = [-np.inf if row.low is None else float(row.low) for row in self.rows]
        return np.array(low), np.array([np.inf if row.high is None else float(row.high) for row in self.rows])

    @cached_property
    def weights(self) -> sparse.csr_array:
        starts = np.cumsum([0, *map(len, self.links)])
        sources = np.array([source for links in self.links for source, _ in links])
        values = np.array([float(weight) for links in self.links for _, weight in links])
        return sparse.csr_array((values, sources, starts), shape=(len(self.links),) * 2)

    def _spread(self, start: Floats, skipped: Sequence[int] = ()) -> Floats:
        weights = self.weights
        for i in sorted(set(range(self.free.stop, len(start))) - set(skipped)):
            links = slice(*weights.indptr[i : i + 2])
            start[i] += weights.data[links] @ start[weights.indices[links]]
        return start

    @cached_property
    def transfer(self) -> Floats:
        """How each node responds to a change in each node."""
        return self._spread(np.eye(len(self.links)))

    @cached_property
    def open_loop(self) -> Floats:
        """Each sum in the given nodes and the variables, which stand in the columns of their w."""
        start = np.eye(len(self.links), self.free.stop)
        start[self.row_nodes[: self.variables], self.free] = np.eye(self.variables)
        return self._spread(start, self.row_nodes[: self.variables])

    @cached_property
    def gradients(self) -> Floats:
        """Of each row in w."""
        return self.transfer[self.row_nodes, self.free]

    @cached_property
    def slopes(self) -> Floats:
        """The gradient of the cost at w = 0 is this times the given nodes."""
        return self.transfer[self.priced, self.free].T

    @cached_property
    def response(self) -> Floats:
        """The rows at the optimum without constraints are this times the given nodes."""
        return self.transfer[self.row_nodes, : self.given] - self.gradients @ self.slopes

    def scaled(self, units: Sequence[Fraction]) -> Network:
        """With each node counted in its unit."""
        links = [
            [(j, weight * units[j] / units[i]) for j, weight in each] for i, each in enumerate(self.links)
        ]
        rows = [
            replace(
                row, low=row.low and row.low / units[row.node], high=row.high and row.high / units[row.node]
            )
            for row in self.rows
        ]
        return replace(self, links=links, rows=rows)


def network_of(squares: Squares, given_names: Sequence[str]) -> Network:
    """Without the nodes on which neither a row nor a price depends."""
    program, given = squares.program, len(squares.prices)
    variables = {node: index for index, node in enumerate(program.variables.values())}
    limited = (i for i, node in enumerate(program.nodes) if (node.low, node.high) != (None, None))
    rows = {node: index for index, node in enumerate(dict.fromkeys([*variables, *limited]))}
    live = {*rows, *(key for price in squares.prices for key in price)}
    for i in reversed(range(len(program.nodes))):
        if i in live:
            live.update(squares.terms[i])
    kept = sorted(key for key in live if key >= 0)
    place = {~g: g for g in range(given)} | {key: i for i, key in enumerate(kept, given + len(variables))}

    names = [*given_names, *(f"the centre of {program.nodes[i].name}" for i in squares.stiffness)]
    prices = [f"the price of {name}" for name in names]
    names += [f"w of {name}" for name in program.variables] + [program.nodes[i].name for i in kept] + prices
    links: list[Links] = [[] for _ in range(given + len(variables))]
    for key, terms in [*((i, squares.terms[i]) for i in kept), *((-1, price) for price in squares.prices)]:
        own = []
        if key in variables:
            own = [(given + variables[key], 1 / Fraction(squares.pivots[key].sqrt(DIGITS)))]
        links.append([*own, *sorted((place[j], Fraction(weight)) for j, weight in terms.items())])
    table = []
    for key, index in rows.items():
        node = program.nodes[key]
        successor = index if node.successor is None else rows[node.successor]
        table.append(Row(place[key], node.low, node.high, successor, node.lasting))
    return Network(given, len(variables), names, links, table, [variables[i] for i in squares.stiffness])
