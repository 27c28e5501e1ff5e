"""The forecast: every active set, modulo a prime and with generic parameters, before any exact work."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from flint import nmod_mat

from kktgen.errors import LimitError
from kktgen.offline import cache, limits, rings, solved
from kktgen.offline.groebner import Basis, groebner
from kktgen.offline.kkt import (
    ActiveSet,
    Program,
    generators,
    generic_program,
    label,
    symbolic_program,
    unknown_names,
)
from kktgen.offline.limits import Budget, ReachError, SizeError, TimeBudgetError
from kktgen.offline.linear import generic_basis, substitute_linear
from kktgen.offline.region import without_loose_limits
from kktgen.offline.rings import Poly
from kktgen.problem.expr import nodes
from kktgen.problem.model import Problem

_REGULARITY_WORK = 3_000_000
"""What the proof that an equality is regular may take. Without it there are only more active sets."""
_SECONDS_PER_SET = 0.002
"""For writing its equations and its entry in the cache."""


@dataclass(frozen=True)
class Outlook:
    """What one active set holds for generic parameters."""

    indices: ActiveSet
    dimension: int
    """-1 if the sub-variety is empty."""
    solutions: int
    """With multiplicity. 0 if the sub-variety is empty or not finite."""
    capacity: int
    """The solutions once the cost is tilted and the constraints are shifted by generic amounts.

    No parameter value gives more isolated solutions. Where this many simple ones are known, the active
    set hides nothing: no continuum, and no minimum without multipliers.
    """


@dataclass(frozen=True)
class Forecast:
    """The size of a problem that is within the limits."""

    sets: tuple[Outlook, ...]
    """Those with solutions or capacity, smaller sets first."""
    visited: int
    regular_equalities: ActiveSet
    """Their gradients are independent wherever they hold, so they are in every active set."""
    parameter_only: ActiveSet
    """The constraints that hold no variable. They decide feasibility and nothing else."""
    idle_variables: tuple[int, ...]
    """The variables that neither the cost nor a constraint depends on."""
    loose: ActiveSet
    """The limits that are proved never to bind. They are in no active set."""


_known: weakref.WeakKeyDictionary[Problem, Forecast] = weakref.WeakKeyDictionary()


def forecast(problem: Problem, *, deadline: float | None = None) -> Forecast:
    """Count the sub-varieties and their solutions. Raises LimitError if the problem is beyond the limits."""
    if problem not in _known:
        key = cache.key_of("forecast", problem.fingerprint)
        if (entry := cache.load(key)) is None:
            entry = dataclasses.asdict(_survey(problem, Budget(deadline, limits.FORECAST_WORK)))
            cache.store(key, entry)
        entry["sets"] = [Outlook(**cache.frozen(fields)) for fields in entry["sets"]]
        _known[problem] = Forecast(**cache.frozen(entry))
    return _known[problem]


def has_more_active_sets(problem: Problem, count: int) -> bool:
    """Whether the forecast would visit more than so many. It is quick where the constraints are linear."""
    problem = algebraic_form(problem)
    budget = Budget(work=limits.FORECAST_WORK)
    sets = _active_sets(generic_program(problem, budget), _regular_equalities(problem), budget)
    return any(itertools.islice(sets, count, None))


def stopped(problem: Problem, active: ActiveSet, error: LimitError) -> LimitError:
    """The error of a budget, with its place and its remedy."""
    place = label(problem, active)
    if isinstance(error, TimeBudgetError):
        advice = "Finished active sets are kept: run again to go on, or allow more time"
        return TimeBudgetError(f"{problem.name}: {error} in {place}. {advice}")
    return ReachError.too_large(problem, f"in {place}, {error}")


def algebraic_form(problem: Problem) -> Problem:
    """The problem without the limits that never bind. Refuses at once what is plainly beyond the algebra."""
    roots = [problem.cost, *(constraint.expr for constraint in problem.constraints)]
    if not all(root.polynomial for root in roots):
        name = next(node.name for node in nodes(roots) if node.op == "call")
        cause = f"it holds {'a division' if name == 'recip' else f'{name}()'}, and so is not polynomial"
        raise ReachError(
            f"{problem.name}: {cause}. A [fit] table replaces such a term by a polynomial", cause
        )
    if (n := len(problem.variables)) > limits.MAX_VARIABLES:
        cause = f"it has {n} variables, and the limit is {limits.MAX_VARIABLES}"
        raise ReachError.too_large(problem, cause, "substitute variables")
    if (size := len(nodes(roots))) > limits.MAX_OPERATIONS:
        cause = f"it takes {size:,} operations, and the limit is {limits.MAX_OPERATIONS:,}"
        raise ReachError.too_large(problem, cause)
    problem = without_loose_limits(problem) if problem.cost.degree <= limits.MAX_DEGREE else problem
    if any(
        expr.degree > limits.MAX_DEGREE for expr in (problem.cost, *(c.expr for c in problem.constraints))
    ):
        raise ReachError.too_large(problem, f"its degree passes the limit of {limits.MAX_DEGREE:,}")
    return problem


def _survey(problem: Problem, budget: Budget) -> Forecast:
    given, problem = problem, algebraic_form(problem)
    pairs = enumerate(zip(given.constraints, problem.constraints, strict=True))
    loose = tuple(i for i, (written, left) in pairs if written is not left)
    n, refusal = len(problem.variables), functools.partial(ReachError.too_large, problem)
    active: ActiveSet = ()
    try:
        program = generic_program(problem, budget)
        always = _regular_equalities(problem)
        visits = []
        for active, independent in _active_sets(program, always, budget):
            visits.append((active, independent))
            if len(visits) > limits.MAX_ACTIVE_SETS:
                raise refusal(
                    f"its {len(problem.constraints) - len(loose)} constraints on {n} variables make "
                    f"more than {limits.MAX_ACTIVE_SETS:,} active sets",
                    "leave out some constraints",
                )
        sets = []
        for active, independent in visits:
            sets.append(outlook := _outlook(program, active, independent, always, budget))
            if (count := max(outlook.solutions, outlook.capacity)) > limits.MAX_SOLUTIONS:
                raise refusal(
                    f"{label(problem, active)} has {count:,} solutions, "
                    f"and the limit on the solution count is {limits.MAX_SOLUTIONS}",
                    "lower the degree of the model or cost",
                )
        active = always
        symbolic = symbolic_program(problem, Budget(budget.deadline, limits.FORECAST_WORK))
        if (digits := _digits(symbolic)) > limits.MAX_DIGITS:
            raise refusal(
                f"its expanded expression size is {digits:,} digits, and the limit is {limits.MAX_DIGITS:,}"
            )
    except (SizeError, TimeBudgetError) as error:
        raise stopped(problem, active, error) from None
    slopes = zip(program.gradient, *program.jacobian, strict=True)
    return Forecast(
        sets=tuple(s for s in sets if s.dimension >= 0 or s.capacity),
        visited=len(visits),
        regular_equalities=always,
        parameter_only=tuple(
            i for i, g in enumerate(program.constraints) if g.is_constant() and i not in loose
        ),
        idle_variables=tuple(i for i, column in enumerate(slopes) if all(s.is_zero() for s in column)),
        loose=loose,
    )


def _digits(program: Program) -> int:
    numbers = (c for polynomial in (*program.gradient, *program.constraints) for c in polynomial.coeffs())
    return round(math.log10(2) * sum(c.height_bits() for c in numbers))


def exact_seconds(problem: Problem, deadline: float | None, limit: int = limits.MAX_SECONDS) -> float:
    """Roughly what the analysis takes on one core, from one set of each kind. Refuses more than `limit`."""
    sets, seconds = forecast(problem, deadline=deadline).sets, 0.0
    program = symbolic_program(algebraic_form(problem), Budget())
    for alike in _classes(sets):
        try:
            seconds += len(alike) * _probed_seconds(
                program, alike[-1], deadline, (limit - seconds) / len(alike)
            )
        except TimeBudgetError as error:
            raise stopped(problem, alike[-1], error) from None
        if seconds > limit:
            cause = (
                f"at the expression size of {label(problem, alike[-1])} and {len(alike) - 1:,} like it, the "
                f"exact work would take over {limit} s"
            )
            raise ReachError.too_large(problem, cause, slow=True)
    return seconds


def _classes(sets: Sequence[Outlook]) -> list[list[ActiveSet]]:
    """Finite sets with as many constraints and as many solutions, the weightiest class first."""
    classes = defaultdict(list)
    for outlook in sets:
        if outlook.solutions:
            classes[outlook.solutions, len(outlook.indices)].append(outlook.indices)
    return [classes[key] for key in sorted(classes, key=lambda key: -key[0] * len(classes[key]))]


def _probed_seconds(program: Program, active: ActiveSet, deadline: float | None, most: float) -> float:
    """Solve one set exactly, unless it takes more than `most`. The analysis will find it in the cache."""
    job = program.equations(active), program.unknowns(active)
    if (entry := cache.load(key := cache.key_of_system(*job))) is None:
        entry = solved.entry(*job, deadline, effort := most * limits.WORK_PER_SECOND)
        if entry["work"] <= effort:
            cache.store(key, entry)
    return _SECONDS_PER_SET + entry["work"] / limits.WORK_PER_SECOND


def _basis(equations: Sequence[Poly], unknowns: Sequence[str], budget: Budget) -> Basis:
    return generic_basis(substitute_linear(equations, unknowns, budget), budget)


def _outlook(
    program: Program, active: ActiveSet, independent: bool, always: ActiveSet, budget: Budget
) -> Outlook:
    equations, unknowns = program.equations(active), program.unknowns(active)
    basis = _basis(equations, unknowns, budget)
    solutions, capacity = 0 if basis.dimension else len(basis.standard), 0
    degrees = [int(equation.total_degree()) for equation in equations]
    # No shift beats Bezout's bound, and at a vertex the constraints alone set that bound.
    if solutions and solutions == math.prod(
        degrees[: len(active)] if len(active) == len(program.variables) else degrees
    ):
        capacity = solutions
    elif independent:
        shifted = [
            equation if i < len(active) and active[i] in always else equation + rings.generic(f"shift {i}")
            for i, equation in enumerate(equations)
        ]
        capacity = len(_basis(shifted, unknowns, budget).standard)
    return Outlook(active, basis.dimension, solutions, capacity)


def _active_sets(program: Program, always: ActiveSet, budget: Budget) -> Iterator[tuple[ActiveSet, bool]]:
    """Sets of at most one constraint per variable, and whether their gradients can be independent.

    A set whose constraints contradict each other however they are shifted is left out with its supersets.
    """
    n, point = len(program.variables), [rings.generic(name) for name in program.ring.names()]
    rows = [[int(slope(*point)) for slope in gradient] for gradient in program.jacobian]
    optional = [i for i, g in enumerate(program.constraints) if i not in always and not g.is_constant()]
    yield always, True
    level: list[ActiveSet] = [()]
    for size in range(1, n - len(always) + 1):
        alive, smaller, level = set(level), level, []
        for chosen in ((*s, i) for s in smaller for i in optional if not s or i > s[-1]):
            budget.spend()
            if any(chosen[:i] + chosen[i + 1 :] not in alive for i in range(size - 1)):
                continue
            active = tuple(sorted(always + chosen))
            independent = nmod_mat([rows[i] for i in active], rings.PRIME).rank() == len(active)
            constraints = [program.constraints[i] for i in active]
            if independent or _basis(constraints, program.variables, budget).dimension >= 0:
                level.append(chosen)
                yield active, independent


def _regular_equalities(problem: Problem) -> ActiveSet:
    """Equalities whose gradients are independent wherever they hold, for every value of the parameters."""
    n, regular = len(problem.variables), list[int]()
    equalities = [i for i, constraint in enumerate(problem.constraints) if constraint.equality]
    if not equalities:
        return ()
    ring = rings.modular_ring(unknown_names(n, n) + generators("p", len(problem.parameters)))
    try:
        program = Program.expand(problem, ring, ring.gens()[2 * n :], Budget(work=10 * _REGULARITY_WORK))
    except SizeError:
        return ()
    for index in equalities:
        if len(regular) == n:
            break
        dependence = program.jacobian[index]
        for slot, other in enumerate(regular):
            dependence = [
                d + ring.gen(slot) * g for d, g in zip(dependence, program.jacobian[other], strict=True)
            ]
        equations = dependence + [program.constraints[i] for i in (*regular, index)]
        try:
            basis = groebner(ring, equations, Budget(work=_REGULARITY_WORK))
        except SizeError:
            continue
        if any(polynomial.is_constant() for polynomial in basis.polynomials):
            regular.append(index)
    return tuple(regular)
