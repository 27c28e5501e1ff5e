"""The bodies of a chain's functions that narrow the tube: see kkt_tube.h."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from kktgen.codegen.emit.names import in_comment
from kktgen.codegen.newton.calculus import balls
from kktgen.codegen.newton.chain import MOVE
from kktgen.codegen.newton.reading import Symbols
from kktgen.codegen.newton.terms import Form, Square, at_origin, degree_in, gradient, total
from kktgen.codegen.rounding.enclosures import Enclosure, enclosed, mapped
from kktgen.codegen.rounding.straight import NOTHING, Listing, Value, called, read
from kktgen.problem.expr import ONE, ZERO, Expr, call, nodes, symbol
from kktgen.problem.signs import extent

_MOST_MONOMIALS = 48
_OUTWARD = 1 + Fraction(1, 2**20)
"""Covers the rounding of a sum of positive terms, and of its root."""
_LARGEST_COEFFICIENT = 2**48
_ENDS = Fraction(1, 2**23)
"""Covers the rounding of a ball's end."""


def _low(ball: Enclosure) -> Value:
    return ball.mid - (ball.rad + abs(ball.mid) * _ENDS)


def _high(ball: Enclosure) -> Value:
    return ball.mid + (ball.rad + abs(ball.mid) * _ENDS)


def _ranged(roots: Sequence[Expr], values: Mapping[str, Enclosure]) -> list[Enclosure]:
    """As `enclosed`, with each product of two wide balls held to its true range."""
    known: dict[Expr, Enclosure] = {}
    for node in nodes(roots):
        args = [known[arg] for arg in node.args]
        if node.op == "mul" and args[0].wide and args[1].wide:
            known[node] = mapped("product", *args)
        elif node.op == "pow" and node.value % 2 and args[0].wide:
            known[node] = mapped("product", args[0] ** (int(node.value) - 1), args[0])
        elif node.args:
            names = "ab"[: len(args)]
            known[node] = enclosed([_like(node, names)], dict(zip(names, args, strict=True)))[0]
        else:
            known[node] = enclosed([node], values)[0]
    return [known[root] for root in roots]


def _like(node: Expr, names: str) -> Expr:
    a, b = symbol(names[0]), symbol(names[-1])
    if node.op == "call":
        return call(node.name, *map(symbol, names))
    return (
        a ** int(node.value)
        if node.op == "pow"
        else {"add": a + b, "sub": a - b, "mul": a * b, "neg": -a}[node.op]
    )


_Monomials = dict[tuple[Expr, ...], Expr]


def _monomials(expr: Expr, entries: Sequence[str]) -> _Monomials | None:
    """In the entries and the calls on them. None if there are too many, or float32 could not hold them."""
    known: dict[Expr, _Monomials] = {}
    for node in nodes([expr]):
        args = [known[arg] for arg in node.args]
        own: _Monomials
        if node.symbols.isdisjoint(entries):
            own = {(): node}
        elif node.op in ("symbol", "call"):
            own = {(node,): ONE}
        elif node.op in ("mul", "pow"):
            own = {(): ONE}
            for factor in args * (int(node.value) or 1):
                product: _Monomials = {}
                for (a, x), (b, y) in ((left, right) for left in own.items() for right in factor.items()):
                    key = tuple(sorted(a + b, key=lambda atom: atom.digest))
                    product[key] = product.get(key, ZERO) + x * y
                if len(own := product) > _MOST_MONOMIALS:
                    return None
        else:
            own = dict(args[0]) if node.op != "neg" else {}
            for key, value in args[-1].items():
                own[key] = own.get(key, ZERO) + (value if node.op == "add" else -value)
        known[node] = own
    largest = max((abs(node.value) for node in nodes(list(known[expr].values()))), default=0)
    return known[expr] if len(known[expr]) <= _MOST_MONOMIALS and largest <= _LARGEST_COEFFICIENT else None


def _nested(monomials: _Monomials) -> Expr:
    """Horner's form. An atom that is only of the first degree is taken out first, so that it occurs once."""
    counts = Counter(atom for key in monomials for atom in dict.fromkeys(key))
    if max(counts.values(), default=1) == 1:
        products = (
            functools.reduce(Expr.__mul__, (atom**power for atom, power in Counter(key).items()), value)
            for key, value in monomials.items()
        )
        return sum(products, ZERO)
    repeated = [atom for atom, count in counts.items() if count > 1]
    atom = max(repeated, key=lambda atom: (all(key.count(atom) < 2 for key in monomials), counts[atom]))
    power = min(key.count(atom) for key in monomials if atom in key)
    inner = {
        key[: key.index(atom)] + key[key.index(atom) + power :]: v
        for key, v in monomials.items()
        if atom in key
    }
    return atom**power * _nested(inner) + _nested({key: v for key, v in monomials.items() if atom not in key})


@dataclass(frozen=True)
class _Ellipse:
    """|entry - centre|^2 <= reach * (a sum of squares)."""

    index: int
    centre: Expr
    reach: Expr


def _ellipses(squares: Sequence[Square], entries: Sequence[str]) -> Iterator[_Ellipse]:
    """An entry that is a combination of affine bases is bounded by Cauchy's inequality."""
    usable = []
    for square in squares:
        if degree_in(square.base, entries) == 1:
            slopes = gradient(square.base, entries)
            if not any(slope.symbols for slope in slopes):
                usable.append((square, [slope.value for slope in slopes]))
    # Exact elimination, the heaviest squares first. Each line holds slopes, then the shares of the bases.
    usable.sort(
        key=lambda pair: (sum(map(bool, pair[1])), -pair[0].weight.value * max(map(abs, pair[1])) ** 2)
    )
    pivots: dict[int, list[Fraction]] = {}
    for n, (_, row) in enumerate(usable):
        line = [*row, *(Fraction(m == n) for m in range(len(usable)))]
        for index, pivot in pivots.items():
            line = [a - line[index] * b for a, b in zip(line, pivot, strict=True)] if line[index] else line
        if (lead := next((i for i in range(len(entries)) if line[i]), None)) is not None:
            line = [a / line[lead] for a in line]
            for index, old in pivots.items():
                pivots[index] = (
                    [a - old[lead] * b for a, b in zip(old, line, strict=True)] if old[lead] else old
                )
            pivots[lead] = line
    for index, line in sorted(pivots.items()):
        if sum(map(bool, line[: len(entries)])) == 1:
            shares = [(c, square) for c, (square, _) in zip(line[len(entries) :], usable, strict=True) if c]
            centre = sum((-c * at_origin(square.base, entries) for c, square in shares), ZERO)
            yield _Ellipse(
                index, centre, sum((c**2 * call("recip", square.weight) for c, square in shares), ZERO)
            )


class Tubing:
    """One part of a chain. Its functions read the box as the balls `range`."""

    def __init__(self, symbols: Symbols, part: int) -> None:
        self.chain, self.part = symbols.chain, part
        self.entries = self.chain.parts[part].entries
        self.values = symbols.enclosures(part, balls("range", len(self.entries)))
        # A weight that is a parameter may be negative in the margin of its range, so the C tests it.
        declared = {p.name: (p.low, p.high) for p in self.chain.problem.parameters}
        self.squares, rest = Form(self.entries, {**self.chain.ranges, **declared}).squares(
            self.chain.parts[part].cost
        )
        self.rest = total(rest)
        form = self.chain.form(part)
        self.doubtful = list(dict.fromkeys(s.weight for s in self.squares if form.sign(s.weight) <= 0))

    def _enclosed(self, expr: Expr) -> Enclosure:
        return _ranged([expr], self.values)[0]

    def _within(self, listing: Listing, squares: Sequence[Square], most: Value, note: str) -> None:
        root = called("sqrt", most)
        for ellipse in _ellipses(squares, self.entries):
            centre, reach = self._enclosed(ellipse.centre), ellipse.reach
            if reach.symbols:
                radius = called("sqrt", _high(self._enclosed(reach))) * root * _OUTWARD
            else:
                radius = root * Fraction(float(reach.value) ** 0.5) * _OUTWARD
            listing.put(f"kkt_raise(box->low + {ellipse.index}, {{}});", _low(centre) - radius, note)
            listing.put(f"kkt_lower(box->high + {ellipse.index}, {{}});", _high(centre) + radius)

    def _limit(
        self, listing: Listing, index: int, edge: Expr, upper: bool, note: str, held: Expr = ZERO
    ) -> None:
        ball = self._enclosed(edge * (1 - held))
        end = (_high if upper else _low)(ball)
        if not edge.symbols and held is ZERO and float(np.float32(edge.value)) == edge.value:
            end = ball.mid
        listing.put(f"kkt_{'lower(box->high' if upper else 'raise(box->low'} + {index}, {{}});", end, note)

    def narrow(self) -> Listing:
        """`refresh` makes the balls again from the box."""
        listing, chain = Listing(), self.chain
        first = chain.states if self.part == MOVE else 0
        for j, given in enumerate(chain.inputs if self.part == MOVE else (), first):
            for upper, edges in enumerate((given.lows, given.highs)):
                for edge in edges:
                    self._limit(listing, j, edge, bool(upper), "a bound", given.held)
            if given.held is not ZERO and not (given.lows and given.highs):
                listing.put(f"kkt_hold(box, {j}, {{}});", self.values[given.held.name].mid)
        self._within(listing, self.squares, read("squares"), "by the cost")
        return listing

    def constrain(self) -> Listing:
        listing, form = Listing(), self.chain.form(self.part)
        first = self.chain.states if self.part == MOVE else 0
        for row in self.chain.parts[self.part].rows:
            for side in row.sides if row.everywhere else ():
                name = in_comment(row.name)
                squares, rest = form.squares(side)
                self._within(listing, squares, -_low(self._enclosed(total(rest))), name)
                for index, slope in enumerate(gradient(side, self.entries)):
                    if index >= first and not slope.symbols and slope.value:
                        edge = -1 / slope.value * at_origin(side, [self.entries[index]])
                        self._limit(listing, index, edge, slope.value > 0, name)
        return listing

    def least_squares(self) -> Listing:
        least = NOTHING
        for square in self.squares:
            base = self._enclosed(square.base)
            gap = abs(base.mid) - base.rad
            weight = _low(self._enclosed(square.weight))
            least += weight * (gap + abs(gap)) ** 2 * Fraction(1, 4)
        listing = Listing()
        listing.put("return {};", least)
        return listing

    def least_rest(self) -> Listing:
        listing = Listing()
        for weight in self.doubtful:
            listing.put("if (!({} >= 0.0f)) { return kkt_nan(); }", _low(self._enclosed(weight)), "a weight")
        listing.put("return {};", _low(self._enclosed(self.rest)))
        return listing

    def reach(self) -> Listing:
        listing = Listing()
        ranges = {name: self.chain.ranges.get(name, (None, None)) for name in self.values}
        for name, start in zip(self.entries, self.chain.start, strict=False):
            ranges[name] = ranges[start.name] if start.op == "symbol" else (None, None)
        ranges = {
            name: (low or Fraction(0), high or Fraction(0))
            if None not in (low, high)
            else (Fraction(-1), Fraction(1))
            for name, (low, high) in ranges.items()
        }
        for a, expr in enumerate(self.chain.model):
            forms = (
                [expr]
                if (monomials := _monomials(expr, self.entries)) is None
                else [_nested(monomials), expr]
            )
            with np.errstate(over="ignore", invalid="ignore"):
                tightest = min(forms, key=lambda form: np.float32(np.ptp(extent(form, ranges))))
            ball = self._enclosed(tightest)
            listing.put(f"kkt_raise(next->low + {a}, {{}});", _low(ball), in_comment(self.chain.names[a]))
            listing.put(f"kkt_lower(next->high + {a}, {{}});", _high(ball))
        return listing
