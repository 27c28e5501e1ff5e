"""The search, for problems in which every variable takes listed values or is the slack of a soft limit."""

from __future__ import annotations

from kktgen.codegen.emit.assembly import make_library
from kktgen.codegen.library import Library
from kktgen.codegen.listed.chain import PlanChain, chain_of
from kktgen.codegen.listed.floors import step_floors
from kktgen.codegen.listed.grids import grids_of
from kktgen.codegen.listed.render import engine_of
from kktgen.codegen.listed.sphere import sphere_of
from kktgen.codegen.listed.statements import code_of
from kktgen.codegen.listed.trials import try_plans
from kktgen.codegen.method import Choice
from kktgen.errors import LimitError
from kktgen.offline.limits import Budget, smaller
from kktgen.problem import Problem

MAX_LEVELS = 200
MAX_VALUES = 255
"""The C keeps a value's index in a byte."""
MAX_STACK_BYTES = 65_536
_FEW_PLANS = 8
"""So many are searched sooner than a sphere is set up."""


def _require_small(chain: PlanChain) -> None:
    levels, values = len(chain.variables), max(map(len, chain.values))
    stack = 8 * ((chain.horizon + 2) * (len(chain.states) + len(chain.slacks) + 3) + levels * (values + 4))
    for count, limit, what, way in (
        (levels, MAX_LEVELS, "variables with listed values", "use fewer variables"),
        (values, MAX_VALUES, "values for one variable", "list fewer values"),
        (stack, MAX_STACK_BYTES, "bytes of stack", "use fewer states or values"),
    ):
        if count > limit:
            advice = way.capitalize() if limit == MAX_VALUES else smaller(chain.problem, way)
            cause = f"it needs {count:,} {what}, and the search allows {limit:,}"
            raise LimitError(f"{chain.problem.name} is too large: {cause}. {advice}")


def generate(problem: Problem, choice: Choice, deadline: float | None) -> Library:
    chain, budget = chain_of(problem), Budget(deadline)
    _require_small(chain)
    trials, floors = try_plans(chain), step_floors(chain)
    budget.spend()
    sphere = sphere_of(chain) if chain.plans > _FEW_PLANS else None
    grids = {} if sphere else grids_of(chain, trials, floors, budget)
    code = code_of(chain, trials, sphere.features if sphere else ())
    return make_library(problem, engine_of(chain, code, trials, floors, sphere, grids))
