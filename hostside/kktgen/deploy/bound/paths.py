"""The longest path through the routines, by implicit path enumeration (Li and Malik, 1995).

The unknowns are how often each straight run of code is executed in one solve. What enters a branch
point leaves it, a routine starts as often as it is called, and no account of marks is overdrawn.
Every real solve meets these conditions, so the maximum of the linear program bounds them all.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize, sparse

from kktgen.deploy.bound.code import ImageCode, NoBoundError
from kktgen.deploy.bound.flow import FlowEdge, Routine, TwinAddress
from kktgen.deploy.bound.waits import FlashUse
from kktgen.deploy.cycles import WORST_REFILL

_LIBRARY_LOOPS = dict.fromkeys(("__aeabi_fmul", "__aeabi_fdiv"), 23)
"""How often one call may take any one backward branch. In libgcc these two shift a subnormal's 23 bits
one at a time, and the division takes six rounds of four bits."""

BUDGET = 0
"""The account of the work limit."""

_SOLVER_ERROR = 1e-6
"""Added to the maximum, as a share of it. HiGHS works to 1e-7."""


@dataclass
class StraightRun:
    """The code from one branch point or join to the next."""

    routine: TwinAddress
    start: TwinAddress
    end: TwinAddress | None = None
    instructions: int = 0
    cycles: int = 0
    flash: FlashUse = field(default_factory=FlashUse)
    budgets: int = 0
    """How often it grants the work limit."""
    calls: Counter[TwinAddress] = field(default_factory=Counter)
    amounts: Counter[Hashable] = field(default_factory=Counter)

    def add(self, step: FlowEdge) -> None:
        self.end = step.to
        if step.instruction:
            self.instructions += 1
            self.cycles += step.instruction.worst + WORST_REFILL * step.jumps
            self.flash = self.flash.after(step.instruction, step.jumps)
        if step.callee:
            self.calls[step.callee] += 1
        if step.mark:
            self.amounts[step.mark.account] += step.mark.amount
            self.budgets += step.mark.account == BUDGET and step.mark.amount > 0


def _runs(routine: Routine, backward: int | None) -> Iterator[StraightRun]:
    """`backward` limits each backward branch, for a routine that has no marks."""
    arrivals = Counter(step.to for steps in routine.steps.values() for step in steps)
    ends = {place for place, steps in routine.steps.items() if len(steps) != 1 or arrivals[place] != 1}
    ends.add(routine.entry)
    runs, limited = [], set()
    for start in sorted(ends):
        for step in routine.steps[start]:
            run, place = StraightRun(routine.entry, start), start
            while True:
                run.add(step)
                if backward and step.jumps and step.to and step.to.real <= place.real:
                    limited.add((routine.entry, place))
                    run.amounts[routine.entry, place] -= 1
                if step.to is None or step.to in ends:
                    break
                place, (step,) = step.to, routine.steps[step.to]
            runs.append(run)
    for run in runs:
        if backward and run.end is None:
            run.amounts.update(dict.fromkeys(limited, backward))
        yield run


def _matrix(columns: Sequence[Counter[Hashable]], rows: dict[Hashable, int]) -> sparse.csr_array:
    entries = [
        (value, rows.setdefault(key, len(rows)), index)
        for index, column in enumerate(columns)
        for key, value in column.items()
    ]
    values, *places = np.array(entries, dtype=np.int64).reshape(-1, 3).T
    return sparse.csr_array((values.astype(float), tuple(places)), shape=(len(rows), len(columns)))


class Paths:
    def __init__(self, code: ImageCode, routines: Sequence[Routine]) -> None:
        """The last routine is the one that is called once."""
        self._code = code
        limits = {code.functions.get(name): limit for name, limit in _LIBRARY_LOOPS.items()}
        self.runs = [run for routine in routines for run in _runs(routine, limits.get(routine.entry.real))]
        balances: list[Counter[Hashable]] = []
        for run in self.runs:
            balance: Counter[Hashable] = Counter({(run.routine, run.start): 1})
            if run.end:
                balance[run.routine, run.end] -= 1
            balance.subtract({(callee, callee): count for callee, count in run.calls.items()})
            balances.append(balance)
        self._flow = _matrix(balances, {(routines[-1].entry,) * 2: 0})
        self._accounts = _matrix([run.amounts for run in self.runs], {BUDGET: 0})
        self._budgets = np.array([run.budgets for run in self.runs], dtype=float)

    def _maximize(
        self, costs: Sequence[int], calls: int, most: int | None, more_work: int = 0
    ) -> optimize.OptimizeResult:
        raised = sparse.csr_array(more_work * self._budgets[None])
        raised.resize(self._accounts.shape)
        started = np.zeros(self._flow.shape[0])
        started[0] = calls
        return optimize.linprog(
            -np.array(costs, dtype=float),
            A_ub=-(self._accounts + raised),
            b_ub=np.zeros(self._accounts.shape[0]),
            A_eq=self._flow,
            b_eq=started,
            bounds=(0, most),
        )

    def counts(self, costs: Sequence[int], more_work: int = 0) -> np.ndarray:
        """How often the costliest solve executes each run."""
        result = self._maximize(costs, 1, None, more_work)
        if result.status == 0:
            return np.asarray(result.x)
        # What can circulate with no call of the solver at all is a loop without a limit.
        endless = self._maximize([1] * len(self.runs), 0, 1)
        if endless.status == 0 and endless.x.max() > _SOLVER_ERROR:
            loops = [run for run, count in zip(self.runs, endless.x, strict=True) if count > _SOLVER_ERROR]
            # The outermost routine among them comes last.
            start = min(run.start.real for run in loops if run.routine == loops[-1].routine)
            raise NoBoundError(f"nothing limits the loop at {self._code.place(start)}")
        raise NoBoundError(f"no path through the solver keeps the limits of its loops: {result.message}")

    def longest(self, costs: Sequence[int], more_work: int = 0) -> int:
        """`more_work` is added to the work limit, as if the code stayed the same."""
        counts = self.counts(costs, more_work)
        return math.floor(float(counts @ np.array(costs, dtype=float)) * (1 + _SOLVER_ERROR))
