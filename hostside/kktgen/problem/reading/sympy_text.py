"""sympy expressions in the notation of problem files. Only those who use sympy pay for importing this."""

from __future__ import annotations

from typing import Any

import sympy
from sympy.printing.str import StrPrinter

_RENAMED = {"Abs": "abs", "ceiling": "ceil", "Min": "min", "Max": "max"}


class _Printer(StrPrinter):
    """sympy's own numbers never print as names, for `E`, `I` and `pi` may be the user's."""

    def __init__(self, pi_is_taken: bool) -> None:
        super().__init__({"full_prec": False})
        self._pi = "acos(-1)" if pi_is_taken else "pi"

    def _print(self, expr: Any, **options: Any) -> str:
        if expr is sympy.pi:
            return self._pi
        if expr is sympy.E:
            return "exp(1)"
        if expr is sympy.oo or expr is -sympy.oo:
            return str(float(expr))
        if isinstance(expr, sympy.Contains) and isinstance(expr.args[1], sympy.FiniteSet):
            return f"{self._print(expr.args[0])} in {{{', '.join(map(self._print, expr.args[1]))}}}"
        if isinstance(expr, sympy.NumberSymbol):
            return str(expr.evalf())
        if isinstance(expr, sympy.Atom) and expr.is_number and not expr.is_real:
            raise ValueError(f"it holds sympy's {expr}, which is no finite real number")
        if isinstance(expr, sympy.Piecewise | sympy.Heaviside):
            raise ValueError(
                f"sympy's {type(expr).__name__} is not read: write it with Min, Max, Abs or sign, "
                "which in a problem take parameters alone. State a saturation as a constraint"
            )
        if isinstance(expr, sympy.Symbol):
            if not expr.name.isidentifier():
                raise ValueError(f"the symbol {expr.name!r} needs a name of letters, digits and _")
            return str(expr.name)
        if isinstance(expr, sympy.core.relational.Relational):
            return f"{self._print(expr.lhs)} {expr.rel_op} {self._print(expr.rhs)}"
        if (name := _RENAMED.get(type(expr).__name__)) is not None:
            first, *others = map(self._print, expr.args)
            for other in others[:-1]:
                first = f"{name}({first}, {other})"
            return f"{name}({', '.join([first, *others[-1:]])})"
        return str(super()._print(expr, **options))


def sympy_text(expr: Any, pi_is_taken: bool) -> str:
    """Raises ValueError for what has no such text."""
    return str(_Printer(pi_is_taken).doprint(expr))


def shifted(shift: str, name: str, *steps: int) -> Any:
    return sympy.Function(shift)(sympy.Symbol(name), *steps)
