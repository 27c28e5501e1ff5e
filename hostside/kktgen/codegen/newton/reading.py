"""How the C of a chain reads its symbols, and the functions that run once in a solve."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from fractions import Fraction

from kktgen.codegen.emit.literals import inward, single
from kktgen.codegen.emit.names import in_comment
from kktgen.codegen.newton.chain import FINAL, Chain
from kktgen.codegen.newton.edges import clear_of_roots
from kktgen.codegen.newton.slopes import Derivation
from kktgen.codegen.rounding.enclosures import Enclosure, around, enclosed
from kktgen.codegen.rounding.straight import NOTHING, UNIT, Listing, Value, called, plain, read, value_of
from kktgen.problem.expr import ZERO, Expr, symbol

_FORGIVEN = Fraction(4, 2**24)
"""A state may ride its limit: two roundings of each parameter are promised, and the test rounds too."""


class Symbols:
    """The parameters and the schedule. A schedule of numbers is a table, and any other lies in `p`."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        names = chain.problem.parameter_names
        self.columns: list[str] = []
        """The names in kkt_schedule_table."""
        self.terms: list[Expr] = []
        """What kkt_prepare puts behind the parameters: each value, and then its error."""
        self.parameters = {name: read(f"p[{i}]") for i, name in enumerate(names)}
        self._scheduled: dict[str, tuple[str, str, int]] = {}
        for name, values in chain.schedule.items():
            first = names.index(values[0].name) if values[0].op == "symbol" else len(names)
            if not any(value.symbols for value in values):
                exact = all(single(value.value) == value.value for value in values)
                self._scheduled[name] = f"kkt_schedule_table[{{}}][{len(self.columns)}]", "", int(not exact)
                self.columns.append(name)
            elif values == tuple(map(symbol, names[first : first + len(values)])):
                self._scheduled[name] = f"p[{first} + {{}}]", "", 0
            else:
                at = len(names) + 2 * len(self.terms)
                self._scheduled[name] = f"p[{at} + 2 * ({{}})]", f"p[{at + 1} + 2 * ({{}})]", 0
                self.terms += values

    def values(self, part: int) -> dict[str, Value]:
        """With the entries of z."""
        return {name: ball.mid for name, ball in self.enclosures(part).items()}

    def enclosures(self, part: int, entries: Sequence[Enclosure] | None = None) -> dict[str, Enclosure]:
        known, k = (
            {name: around(value) for name, value in self.parameters.items()},
            "k" + " + 1" * (part == FINAL),
        )
        for name, (value, error, roundings) in self._scheduled.items():
            ball = around(read(value.format(k)), read(error.format(k), positive=True) if error else NOTHING)
            known[name] = Enclosure(ball.mid, ball.terms, roundings)
        own = self.chain.parts[part].entries
        entries = entries or [around(read(f"z[{i}]")) for i in range(len(own))]
        return known | dict(zip(own, entries, strict=True))


def preparation(symbols: Symbols) -> Listing:
    chain, listing = symbols.chain, Listing()
    given = {name: around(value) for name, value in symbols.parameters.items()}
    for a, value in enumerate(plain(chain.start, symbols.parameters)):
        listing.put(f"x[{a}] = {{}};", value)
    for n, term in enumerate(enclosed(symbols.terms, given)):
        listing.put(f"p[{len(given) + 2 * n}] = {{}};", term.mid)
        listing.put(f"p[{len(given) + 2 * n + 1}] = {{}};", term.rad, bound=True)
    gates = Derivation([gate.expr for gate in chain.gates], list(given), given, enclosed)
    slopes = gates.tangents([{i: around(UNIT)} for i in range(len(given))])
    sizes = [
        called("max", abs(symbols.parameters[p.name]), value_of(max(-p.low, p.high) / 4))
        for p in chain.problem.parameters
    ]
    for gate in chain.gates:
        value = gates.value[gate.expr]
        forgiven = sum((abs(slope.mid) * sizes[i] for i, slope in slopes.get(gate.expr, {}).items()), NOTHING)
        excess = (abs(value.mid) if gate.equality else value.mid) - forgiven * _FORGIVEN
        listing.put("excess = {};", excess, in_comment(f"{gate.name}, at step {min(gate.steps)}"))
        listing.put("status = kkt_gate(status, excess, {});", value.rad, bound=True)
    return listing


def constant_cost(symbols: Symbols) -> Listing:
    listing = Listing()
    listing.put("return {};", plain([symbols.chain.constant_cost], symbols.parameters)[0])
    return listing


def bounds(symbols: Symbols, part: int) -> Listing:
    listing, values = Listing(), symbols.values(part)
    for j, given in enumerate(symbols.chain.inputs):
        for side, ends, pick in (("low", given.lows, "max"), ("high", given.highs, "min")):
            numbers = [end.value for end in ends if not end.symbols]
            tightest = (max if side == "low" else min)(numbers, default=None)
            if tightest is not None and given.lows != given.highs:
                name = symbols.chain.entries[symbols.chain.states + j]
                tightest = clear_of_roots(symbols.chain, name, tightest, 1 if side == "low" else -1)
            own = plain([end for end in ends if end.symbols], values)
            own += [value_of(inward(tightest, up=side == "low"))] if numbers or not own else []
            edge = functools.reduce(functools.partial(called, pick), own)
            edge = edge if given.held is ZERO else edge * (1 - values[given.held.name])
            listing.put(
                f"{side}[{j}] = {{}};", edge, in_comment(symbols.chain.names[symbols.chain.states + j])
            )
    return listing
