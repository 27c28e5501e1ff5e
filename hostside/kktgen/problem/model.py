"""One exact program: what every later stage starts from."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property

from kktgen.problem.expr import Expr
from kktgen.problem.reading.arrays import Names
from kktgen.problem.reading.source import Source
from kktgen.problem.reading.syntax import Formula
from kktgen.problem.stages import Stages

METHODS = ("auto", "algebraic", "newton")
RANGE_MARGIN = Fraction(1, 20)
"""The share of a range's width served beyond each end, so that a state may ride its limit."""


@dataclass(frozen=True)
class Parameter:
    """A value given at run time, with the range that the solver is built for."""

    name: str
    low: Fraction
    high: Fraction
    cut: tuple[Fraction, Fraction] | None = None
    """The range with narrower margins, where a divisor would change its sign within the usual ones."""

    @property
    def served(self) -> tuple[Fraction, Fraction]:
        """The range with its margins. Beyond it the status is `out_of_range`."""
        margin = RANGE_MARGIN * (self.high - self.low)
        return self.cut or (self.low - margin, self.high + margin)


@dataclass(frozen=True)
class Constraint:
    """`expr <= 0`, or `expr == 0` for an equality. The name is unique, and is for people."""

    name: str
    expr: Expr
    equality: bool = False


@dataclass(frozen=True)
class Equations:
    """The model as it was written, with a scalar formula for each name. A simulated plant starts from it."""

    names: Names
    constants: Mapping[str, Formula]
    outputs: Mapping[str, Formula]
    """Each comes after those that it uses."""
    model: Mapping[str, Formula]


@dataclass(frozen=True)
class Control:
    """The plant model that an MPC problem was condensed from."""

    states: tuple[str, ...]
    """The first parameters of the problem, in order."""
    inputs: tuple[str, ...]
    """The first variables of the problem are the moves of these inputs at k = 0, in order."""
    horizon: int
    next: tuple[Expr, ...]
    """Each state one step on, in the states, the inputs and the other parameters."""
    sample_time: Fraction | None = None
    limits: dict[str, tuple[Fraction | None, Fraction | None]] = field(default_factory=dict)
    """The constant lower and upper limits that the constraints put on a state or an input."""
    derivatives: tuple[Expr, ...] | None = None
    """The time derivative of each state, where `next` was discretised from a continuous model."""
    remembered: dict[str, tuple[str, int]] = field(default_factory=dict)
    """The parameters that hold an earlier move, each with its input and how many steps back that is."""
    previewed: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Each previewed name, with the parameters that hold it at steps 0 to N."""
    equations: Equations | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True)
class Computed:
    """Where a problem's last parameters come from."""

    written: Problem
    terms: tuple[Expr, ...]
    """Their values, in the parameters of the problem as it was written."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize `cost` over the variables, subject to the constraints, for given parameters."""

    name: str
    parameters: tuple[Parameter, ...]
    variables: tuple[str, ...]
    cost: Expr
    constraints: tuple[Constraint, ...]
    fallback: tuple[Fraction, ...]
    """What the variables hold when there is no point to offer."""
    control: Control | None = None
    constants: dict[str, Fraction] = field(default_factory=dict)
    """The named constants. Their values are already in the expressions."""
    notes: tuple[str, ...] = ()
    """What was approximated on request, and how well."""
    warnings: tuple[str, ...] = ()
    """What is valid, but probably not what was meant."""
    work_limit: int | None = None
    """The most work that the generated C spends on one solve, if the user set it."""
    source: Source | None = field(default=None, repr=False)
    """What the problem was built from, so that it can be built again with other constants."""
    stages: Stages | None = field(default=None, repr=False)
    """An MPC problem step by step."""
    method: str = "auto"
    """One of `METHODS`, as the user asked."""
    listed: dict[str, tuple[Fraction, ...]] = field(default_factory=dict)
    """The variables that take listed values, with those in rising order. The constraints say so too."""
    slacks: tuple[str, ...] = ()
    """The last variables: by how much each soft constraint is broken."""
    computed: Computed | None = field(default=None, repr=False)
    """Only a problem that `with_computed_terms` has made has this."""

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def is_searchable(self) -> bool:
        """Whether every variable takes listed values, but for slacks, which follow from the others."""
        return {*self.listed, *self.slacks} >= {*self.variables} and bool(self.listed)

    @cached_property
    def fingerprint(self) -> str:
        """Sixteen hex digits that change with anything that changes the solver's answers."""
        content = (
            [(p.name, str(p.low), str(p.high), *map(str, p.cut or ())) for p in self.parameters],
            self.variables,
            self.cost.digest,
            [(c.expr.digest, c.equality) for c in self.constraints],
            [str(value) for value in self.fallback],
            *([self.work_limit] if self.work_limit else []),
            *([self.method] if self.method != "auto" else []),
        )
        return hashlib.blake2b(repr(content).encode(), digest_size=8).hexdigest()
