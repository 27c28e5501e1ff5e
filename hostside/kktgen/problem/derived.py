"""Functions of the parameters alone, taken out of the expressions that they occur in."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial

from kktgen.problem.expr import NUMPY, Expr, call, evaluate, number, substitute, symbol


def lifted(
    roots: Sequence[Expr], parameters: Collection[str], stem: str
) -> tuple[list[Expr], dict[str, Expr]]:
    """The roots with a symbol for each outermost call on the parameters alone, and what each stands for.

    The symbols are `stem` and a number.
    """
    calls: dict[str, Expr] = {}
    names: dict[Expr, str] = {}

    def replaced(function: str, *args: Expr) -> Expr:
        node = call(function, *args)
        if not node.symbols or not all(name in parameters or name in calls for name in node.symbols):
            return node
        (whole,) = substitute([node], calls)
        name = names.setdefault(whole, f"{stem}{len(names) + 1}")
        calls[name] = whole
        return symbol(name)

    if all(root.polynomial for root in roots):
        return list(roots), {}
    symbols = {name: symbol(name) for root in roots for name in root.symbols}
    results = evaluate(roots, symbols, number, {name: partial(replaced, name) for name in NUMPY})
    used = frozenset().union(*(result.symbols for result in results))
    return results, {name: whole for name, whole in calls.items() if name in used}
