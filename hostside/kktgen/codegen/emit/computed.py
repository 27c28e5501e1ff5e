"""The C that computes a problem's further parameters from those that the caller gives."""

from __future__ import annotations

from kktgen.codegen.emit.literals import literal
from kktgen.codegen.rounding.enclosures import around, enclosed
from kktgen.codegen.rounding.straight import Listing, read
from kktgen.problem import Problem
from kktgen.problem.derived import TERM_ERROR


def computing_code(problem: Problem) -> str:
    """Statements that fill `all` from `params`, and clear `sharp` where a term is in doubt."""
    if problem.computed is None:
        return ""
    names, listing = problem.computed.written.parameter_names, Listing()
    given = {name: around(read(f"params[{i}]")) for i, name in enumerate(names)}
    for i, ball in enumerate(given.values()):
        listing.put(f"all[{i}] = {{}};", ball.mid)
    for i, ball in enumerate(enclosed(problem.computed.terms, given), len(names)):
        own = problem.parameters[i]
        # Beyond the served range a term may have any value, or none, and the status is out_of_range anyway.
        listing.put(f"all[{i}] = {{}};", ball.mid, own.name)
        listing.line(f"all[{i}] = all[{i}] >= {literal(own.low)} ? all[{i}] : {literal(own.low)};")
        listing.line(f"all[{i}] = kkt_min(all[{i}], {literal(own.high)});")
        listing.put(f"sharp &= {{}} <= {literal(TERM_ERROR * (own.high - own.low))};", ball.rad, bound=True)
    return str(listing)
