"""The [fit] table: replace terms such as `sin(x)` or `1/x` by polynomials, and say how well."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction

from kktgen.errors import InputError, LimitError
from kktgen.problem.expr import STEPPED, ZERO, Expr
from kktgen.problem.fit.approximation import Approximation, UnfitError, approximate
from kktgen.problem.limits import MAX_FIT_DEGREE, MAX_FITS
from kktgen.problem.model import Parameter
from kktgen.problem.numbers import checked, decimal
from kktgen.problem.reading.document import Document, fields
from kktgen.problem.reading.floats import SHIFTS, compile_floats, reference
from kktgen.problem.reading.source import Place, shown, suggest
from kktgen.problem.reading.syntax import Formula, Node
from kktgen.problem.scope import Scope

_ARGUMENT = "the argument"
"""Stands for what a term is a function of. No user's name holds a space."""
_EXAMPLE = "{ range = [low, high], degree = 3 }"
_USELESS_SHARE = 0.9
"""Of a term's size. Leaving the term out altogether is off by no more than its whole size."""
_IN_CONSTRAINT = ". It stands in a constraint, so that limit holds only to the fit's error"


@dataclass(frozen=True, eq=False)
class _Request:
    argument: Formula
    low: Fraction
    high: Fraction
    degree: int
    exact_at: Fraction | None
    max_error: Fraction | None
    declared: Parameter | None
    """The state or parameter that the argument is, if it is one."""

    @property
    def place(self) -> Place:
        return self.argument.place


class Fits:
    """The fits that a problem asks for. Call it as the `approximate` of a scope."""

    def __init__(self, document: Document, parameters: tuple[Parameter, ...]) -> None:
        self._document = document
        self._done: dict[tuple[_Request, object], Approximation] = {}
        self._note_of: dict[tuple[_Request, object], int] = {}
        section = document.section("fit")
        _check_count(len(section), document.source.at("fit"))
        declared = {parameter.name: parameter for parameter in parameters}
        self._requests = [self._read(key, value, declared.get(key)) for key, value in section.items()]

    def _read(self, key: str, value: object, declared: Parameter | None) -> _Request:
        document = self._document
        place = document.source.at("fit", key)
        argument = document.scalar(key, place)
        varying = document.kinds.keys() - document.constants.keys()
        if argument.root.kind == "name" and key not in varying:
            raise place.error(
                f"no state, input, variable or parameter has this name{suggest(key, sorted(varying))}"
            )
        if argument.root.kind == "call" and reference(argument.root) is None:
            inner = argument.quote(argument.root.args[0])
            raise place.error(f'the key is the function\'s argument, as in: "{inner}" = {_EXAMPLE}')
        anywhere = Scope(document.scope([*varying, *(f"{s}({name})" for s in SHIFTS for name in varying)]))
        if not anywhere.lower(argument).symbols:
            raise place.error("this is a constant, and needs no fit")
        given = fields(value, place, ("range", "degree", "exact_at", "max_error"))
        if "degree" not in given or ("range" not in given and declared is None):
            raise place.error(f"a fit is written {_EXAMPLE}")
        if "range" in given or declared is None:
            low, high = document.interval(given["range"], place / "range")
        else:
            low, high = declared.low, declared.high
        degree = document.whole_number(given["degree"], place / "degree", MAX_FIT_DEGREE)
        exact_at, max_error = (
            document.constant(given[key], place / key) if key in given else None
            for key in ("exact_at", "max_error")
        )
        if exact_at is not None and not low <= exact_at <= high:
            raise (place / "exact_at").error("it lies outside the range of the fit")
        if exact_at is None and low <= 0 <= high:
            exact_at = Fraction(0)
        return _Request(argument, low, high, degree, exact_at, max_error, declared)

    def __call__(self, parsed: Formula, term: Node, scope: Scope) -> Expr | None:
        strict = replace(scope, approximate=None, by_step=None)
        for request in self._requests:
            for argument in _arguments(request.argument, strict):
                if (function := _in_terms_of(argument, parsed, term, strict)) is not None:
                    key = (request, tuple((n.kind, n.name, n.value, len(n.args)) for n in function.walk()))
                    if key not in self._done:
                        _check_count(len(self._done) + 1, request.place)
                        self._done[key] = self._fit(request, parsed, term, function)
                        self._note_of[key] = len(self._document.notes) - 1
                    if parsed.comparisons and key in self._note_of:
                        self._document.notes[self._note_of.pop(key)] += _IN_CONSTRAINT
                    fit = self._done[key]
                    return sum(
                        (c * (argument - fit.centre) ** k for k, c in enumerate(fit.coefficients)), ZERO
                    )
        return None

    def _fit(self, request: _Request, parsed: Formula, term: Node, function: Node) -> Approximation:
        values = {name: float(value) for name, value in self._document.constants.items()}
        compiled = compile_floats(parsed, function, [*values, _ARGUMENT])
        what, name = "1" * (term.kind == "reciprocal") + parsed.quote(term), request.argument.text
        span = f"[{float(request.low):g}, {float(request.high):g}]"
        try:
            fit = approximate(
                lambda x: compiled({**values, _ARGUMENT: x}),
                request.low,
                request.high,
                request.degree,
                request.exact_at,
            )
            for coefficient in fit.coefficients:
                checked(coefficient)
        except UnfitError as error:
            width = float(request.high - request.low)
            where = round(error.args[0] / width, 6) * width + 0.0
            message = f"{shown(what)} has no finite value near {name} = {where:.4g}; narrow the range {span}"
            raise parsed.error(message, term) from None
        except (ArithmeticError, ValueError):
            message = f"the fit of {shown(what)} over {span} needs extreme numbers; change the unit of {name}"
            raise parsed.error(message, term, LimitError) from None
        if request.max_error is not None and fit.error > request.max_error:
            raise (request.place / "max_error").error(
                f"the fit of {shown(what)} is off by up to {fit.error:.2g}; "
                "raise the degree or narrow the range"
            )
        is_useless = (fit.relative_error or 0) >= 1 or fit.error > _USELESS_SHARE * fit.size > 0
        if request.max_error is None and is_useless:
            cure = "Narrow the range or raise the degree"
            if not any(node.name in (*STEPPED, "clip") for node in function.walk()):
                cure = "Remove the fit, and the term is solved as written"
            raise request.place.error(
                f"the fit of {shown(what)} over {span} is off by up to {fit.error:.2g}, which in places is "
                f"as large as the term. {cure}; or accept it with max_error = {1.1 * fit.error:.2g}"
            )
        note = f"{what} is replaced by {_written(fit, request.argument)} for {name} in {span}"
        note += f"; the largest error is {fit.error:.2g}"
        if fit.size:
            note += f", which is {_percent(fit.error / fit.size)} of the term's largest size"
        if fit.relative_error is not None:
            note += f", and the fit is within {_percent(fit.relative_error)} of the term everywhere"
        if (own := request.declared) and (own.low < request.low or own.high > request.high):
            note += f". The range of {name} goes beyond that, where the error may be far larger"
        self._document.notes.append(note)
        return fit

    def note_unused(self) -> None:
        used = {request for request, _ in self._done}
        for request in self._requests:
            if request not in used:
                self._document.notes.append(f"no term needs the fit in {request.argument.text}")


def _percent(share: float) -> str:
    return f"{100 * share:,.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"


def _check_count(count: int, place: Place) -> None:
    if count > MAX_FITS:
        raise place.error(f"there are more fits than the limit of {MAX_FITS}", kind=LimitError)


def _polynomial(scope: Scope, parsed: Formula, node: Node) -> Expr | None:
    try:
        return scope.lower(parsed, node)
    except InputError:
        return None


def _arguments(key: Formula, scope: Scope) -> list[Expr]:
    """What a key stands for in this scope. That of `x` also serves `next(x)`, and that of `u` `prev(u)`."""
    found = [_polynomial(scope, key, key.root), *(scope.values.get(f"{s}({key.text})") for s in SHIFTS)]
    return [expr for expr in found if expr is not None and expr.symbols]


def _in_terms_of(argument: Expr, parsed: Formula, node: Node, scope: Scope) -> Node | None:
    """`node` as a function of `argument` alone, if it is written as one."""
    name = reference(node)
    if name is not None or argument.op != "symbol":
        value = _polynomial(scope, parsed, node)
        if value is argument:
            return Node("name", node.span, name=_ARGUMENT)
        if name is not None:
            return None if value is None or value.symbols else node
    args = []
    for arg in node.args:
        if (rewritten := _in_terms_of(argument, parsed, arg, scope)) is None:
            return None
        args.append(rewritten)
    return replace(node, args=tuple(args))


def _written(fit: Approximation, key: Formula) -> str:
    base = key.text if key.root.kind == "name" else f"({key.text})"
    if fit.centre:
        base = f"({key.text} {'-' if fit.centre > 0 else '+'} {decimal(abs(fit.centre))})"
    powers = ["", f"*{base}", *(f"*{base}^{k}" for k in range(2, len(fit.coefficients)))]
    terms = [decimal(c) + power for c, power in zip(fit.coefficients, powers, strict=True) if c]
    return " + ".join(terms).replace("+ -", "- ") or "0"
