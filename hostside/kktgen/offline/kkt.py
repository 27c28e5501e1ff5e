"""A problem as expanded polynomials, and the KKT equations of each active set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from kktgen.offline import rings
from kktgen.offline.limits import Budget
from kktgen.offline.rings import Poly
from kktgen.problem.model import Problem

ActiveSet = tuple[int, ...]
"""Indices into the problem's constraints, in rising order."""


def generators(letter: str, count: int) -> tuple[str, ...]:
    """Names for FLINT: `u` for variables, `m` for multipliers, `p` for parameters."""
    return tuple(f"{letter}{i}" for i in range(count))


def unknown_names(variables: int, multipliers: int) -> tuple[str, ...]:
    return generators("m", multipliers) + generators("u", variables)[::-1]


@dataclass(frozen=True)
class Program:
    """The cost and the constraints in a ring that also has a multiplier for each variable."""

    ring: Any
    variables: tuple[str, ...]
    cost: Poly
    constraints: list[Poly]

    @staticmethod
    def expand(problem: Problem, ring: Any, parameters: Sequence[Poly], budget: Budget) -> Program:
        """`parameters` are numbers or generators of `ring`, which starts with `unknown_names(n, n)`."""
        variables = generators("u", len(problem.variables))
        values = dict(zip(problem.parameter_names, parameters, strict=True))
        for name, generator in zip(problem.variables, variables, strict=True):
            values[name] = ring.gen(ring.variable_to_index(generator))
        roots = [problem.cost, *(constraint.expr for constraint in problem.constraints)]
        cost, *constraints = rings.expand(roots, ring, values, budget)
        return Program(ring, variables, cost, constraints)

    @cached_property
    def gradient(self) -> list[Poly]:
        return [self.cost.derivative(name) for name in self.variables]

    @cached_property
    def jacobian(self) -> list[list[Poly]]:
        return [[g.derivative(name) for name in self.variables] for g in self.constraints]

    def unknowns(self, active: ActiveSet) -> tuple[str, ...]:
        return unknown_names(len(self.variables), len(active))

    def equations(self, active: ActiveSet) -> list[Poly]:
        """The generators of the paper's ideal: the active constraints, then stationarity."""
        stationary = self.gradient
        for slot, index in enumerate(active):
            multiplier = self.ring.gen(slot)
            stationary = [s + multiplier * g for s, g in zip(stationary, self.jacobian[index], strict=True)]
        return [self.constraints[index] for index in active] + stationary


def symbolic_program(problem: Problem, budget: Budget) -> Program:
    n = len(problem.variables)
    ring = rings.rational_ring(unknown_names(n, n) + generators("p", len(problem.parameters)))
    return Program.expand(problem, ring, ring.gens()[2 * n :], budget)


def generic_program(problem: Problem, budget: Budget) -> Program:
    """Modulo the prime, with generic numbers for the parameters."""
    n = len(problem.variables)
    ring = rings.modular_ring(unknown_names(n, n))
    values = [ring.constant(rings.generic(name)) for name in generators("p", len(problem.parameters))]
    return Program.expand(problem, ring, values, budget)


def label(problem: Problem, active: ActiveSet) -> str:
    """An active set, for a message."""
    names = ", ".join(problem.constraints[index].name for index in active)
    return f"the active set {{{names}}}" if active else "the case with no active constraint"
