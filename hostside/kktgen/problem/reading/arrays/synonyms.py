"""The functions of numpy, MATLAB, CasADi, CVXPY and C that are other words for ours."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from kktgen.problem.numbers import IRRATIONAL_DIGITS, rounded
from kktgen.problem.reading.arrays.grids import number
from kktgen.problem.reading.syntax import Formula, Node

_DEGREE = rounded(math.pi, IRRATIONAL_DIGITS) / 180
_RENAMED = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{"fabs": "abs", "fmin": "min", "fmax": "max", "minimum": "min", "maximum": "max"},
    **{"sum1": "sum", "norm_2": "norm", "block_diag": "blkdiag", "blockdiag": "blkdiag"},
    **dict.fromkeys(["diags", "diagm", "Diagonal"], "diag"),
    **dict.fromkeys(["identity", "speye"], "eye"),
}


def _call(name: str, at: Node, *args: Node) -> Node:
    return Node("call", at.span, args, name)


def _product(at: Node, *factors: Node) -> Node:
    """CasADi's `mtimes` takes its factors as one list."""
    factors = factors[0].args if len(factors) == 1 and factors[0].kind == "row" else factors
    return Node("product", at.span, factors, dotted=(False,) * len(factors))


def _power(at: Node, base: Node, exponent: Node) -> Node:
    return Node("power", at.span, (base, exponent), dotted=(True,))


def _radians(at: Node, angle: Node) -> Node:
    return _product(at, number(at, _DEGREE), angle)


def _of_degrees(name: str, at: Node, angle: Node) -> Node:
    return _call(name, at, _radians(at, angle))


def _quadratic(at: Node, x: Node, *weights: Node) -> Node:
    column = _call("vec", x, x)
    return _product(at, Node("transpose", x.span, (column,)), *weights, column)


_REWRITTEN: dict[str, tuple[tuple[int, ...], Callable[..., Node]]] = {
    **dict.fromkeys(["pow", "power"], ((2,), _power)),
    "square": ((1,), lambda at, x: _power(at, x, number(at, 2))),
    **dict.fromkeys(["deg2rad", "radians"], ((1,), _radians)),
    **dict.fromkeys(["rad2deg", "degrees"], ((1,), lambda at, x: _product(at, number(at, 1 / _DEGREE), x))),
    **{f"{name}d": ((1,), partial(_of_degrees, name)) for name in ("sin", "cos", "tan")},
    **dict.fromkeys(["mtimes", "matmul"], ((1, 2, 3), _product)),
    **dict.fromkeys(["sum_squares", "sumsqr"], ((1,), _quadratic)),
    "quad_form": ((2,), _quadratic),
    "norm_1": ((1,), lambda at, x: _call("sum", at, _call("abs", at, x))),
    "norm_inf": ((1,), lambda at, x: _call("max", at, _call("abs", at, x))),
    "repmat": ((3,), lambda at, x, *shape: _call("kron", at, _call("ones", at, *shape), x)),
}
"""The numbers of arguments that each takes, and its meaning."""
SYNONYMS = {*_RENAMED, *_REWRITTEN}


def in_own_words(parsed: Formula, call: Node) -> Node:
    """A call of one of the `SYNONYMS`, or of `norm` with its order, without that."""
    if call.name == "norm":
        name = {"1": "norm_1", "2": "norm", "inf": "norm_inf"}.get(parsed.quote(call.args[1]).casefold())
        if name is None:
            raise parsed.error("the order of a norm is 1, 2 or inf", call.args[1])
        return _call(name, call, call.args[0])
    if call.name in _RENAMED:
        return replace(call, name=_RENAMED[call.name])
    counts, meaning = _REWRITTEN[call.name]
    if len(call.args) not in counts:
        raise parsed.error(f"{call.name} does not take {len(call.args)} argument(s)", call)
    return meaning(call, *call.args)
