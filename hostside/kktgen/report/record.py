"""The record of a closed loop or a replay: its trace, its verdicts and its summary."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from kktgen.check.batches import is_reference
from kktgen.check.csvtext import DOUBLE, SINGLE, csv_text, ours, status_names
from kktgen.check.judging.judge import Judgement, Verdict
from kktgen.check.tally import Rows, Tally, aligned, counted, verdict_rows
from kktgen.problem import Problem
from kktgen.problem.reading.source import suggest
from kktgen.results import Floats, Solutions, Status

MEASURED = "_measured"
"""The suffix of a trace's column that holds what the solver was given, where that is not the truth."""

BRIEF_STEPS = 10
"""An excursion from the served range of up to so many steps is brief."""


@dataclass(repr=False)
class Record:
    """The data of a finished or interrupted run."""

    tally: Tally
    judgement: Judgement
    series: dict[str, Floats]
    """The true states, the applied inputs and the other parameters, at the start of each step."""
    setting: Rows
    """What was run, for people."""
    sample_time: float | None = None
    noisy: tuple[str, ...] = ()
    final_state: dict[str, float] = field(default_factory=dict)
    uncontrolled: Callable[[], dict[str, Floats]] = dict
    """Computes the states of the same plant with its inputs left at the fallback."""
    scenario: Rows = field(default_factory=list)
    """The scenario's file and keys, for the report."""
    findings: Rows = field(default_factory=list)
    misses: list[str] = field(default_factory=list)
    """Failures other than those of single answers."""
    warnings: list[str] = field(default_factory=list)
    interruption: BaseException | None = None
    """What ended the run early. The steps before it are kept."""
    refusals_expected: bool = False
    """The scenario asks for steps with no answer, as a test of the fallback does."""

    @property
    def problem(self) -> Problem:
        return self.tally.judge.problem

    @property
    def answers(self) -> Solutions:
        return self.judgement.answers

    @property
    def failures(self) -> list[str]:
        stopped = [f"stopped after {counted(len(self), 'step')}"] if self.interruption else []
        return stopped + self.tally.failures + self.misses + self._unanswered()

    def _unanswered(self) -> list[str]:
        """Right answers are no pass if none of them is of use, or if most are not vouched for."""
        if self.refusals_expected or self.interruption:
            return []
        if not self.answers.answered.any():
            return ["no step was `optimal`, so the controller never acted on a minimum"]
        outside = self.tally.statuses[Status.OUT_OF_RANGE]
        if outside > max(BRIEF_STEPS, len(self) / 2):
            return [f"{outside:,} of {len(self):,} steps were out of range, where no answer is vouched for"]
        return []

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def worst_error(self) -> float:
        return self.tally.worst_error

    @property
    def worst_cycles(self) -> int | None:
        return self.tally.worst("cycles")

    def __len__(self) -> int:
        return len(self.answers)

    @property
    def caveat(self) -> str:
        """What a pass must not hide: right answers need not be useful ones."""
        count = int(np.count_nonzero(~self.answers.answered))
        verb = "was" if count == 1 else "were"
        kinds = "`optimal` or `local`" if self.tally.statuses[Status.LOCAL] else "`optimal`"
        return f"{count:,} of {counted(len(self), 'step')} {verb} not {kinds}" if count else ""

    def __getitem__(self, key: object) -> Floats:
        """By a name or a sympy symbol. The problem's own names come before `step`, `t` and `time`."""
        name, steps = str(key), np.arange(len(self), dtype=np.float64)
        columns = {"step": steps}
        if self.sample_time is not None:
            columns |= dict.fromkeys(("t", "time"), steps * self.sample_time)
        columns |= dict(zip(self.problem.variables, self.answers.variables.T, strict=True)) | self.series
        if name in columns:
            return columns[name]
        if name in ("t", "time"):
            raise KeyError(f"the run has no {name!r}, as there is no sample_time; use 'step'")
        hint = f"; use run.answers.{name}" if name in ("status", "cost") else suggest(name, columns)
        raise KeyError(f"the run has no {name!r}{hint}")

    def measured(self, key: object) -> Floats:
        """A parameter as the solver received it."""
        name, names = str(key), self.problem.parameter_names
        if name not in names:
            raise KeyError(f"the solver is given no {name!r}{suggest(name, names)}")
        return self.judgement.points[:, names.index(name)]

    def rows(self) -> Rows:
        warnings = [*self.tally.info.notes, *self.warnings]
        for status, effect in (
            (Status.INFEASIBLE, "the fallback was applied"),
            (Status.OUT_OF_RANGE, "the answer is not vouched for"),
            (Status.BAD_INPUT, "the fallback was applied"),
        ):
            if len(steps := np.flatnonzero(self.answers.status == status)):
                warnings.append(
                    f"{status} at {counted(len(steps), 'step')} from step {steps[0]}, where {effect}"
                )
        if lost := self.judgement.rows(Verdict.UNSOLVED):
            warnings.append(
                f"no feasible point was found at {counted(len(lost), 'step')} from step {lost[0]}"
            )
        checks = self.tally.answer_rows() + self.tally.timing_rows() if len(self) else []
        return self.setting + checks + self.findings + verdict_rows(self.failures, warnings, self.caveat)

    def csv(self) -> str:
        """The trace: the step, the states, the applied inputs, the status and the cycles come first."""
        problem, answers = self.problem, self.answers
        first = [*problem.control.states, *problem.control.inputs] if problem.control else [*self.series]
        first = [name for name in first if name in self.series]
        rest = [name for name in self.series if name not in first]
        timing = {
            "cycles": np.full(len(self), ""),
            **{name: answers.timing[name] for name in self.tally.info.timing},
        }
        exact = DOUBLE if is_reference(self.tally.info) else SINGLE

        def text(form: str, column: Floats) -> list[str]:
            return [form % value for value in column.tolist()]

        errors = ["" if error == "nan" else error for error in text("%.3g", self.judgement.error)]
        own = [*self.series, *problem.variables]
        columns = {
            ours("step", own): range(len(self)),
            **{name: text(DOUBLE, self.series[name]) for name in first},
            ours("status", own): status_names(answers.status),
            **{ours(name, own): column.tolist() for name, column in timing.items()},
            **{name: text(DOUBLE, self.series[name]) for name in rest},
            **{ours(name + MEASURED, own): text(exact, self.measured(name)) for name in self.noisy},
            ours("cost", own): text(exact, answers.cost),
            **{name: text(exact, self[name]) for name in problem.variables},
            ours("error", own): errors,
            ours("verdict", own): [Verdict(v).name.lower() for v in self.judgement.verdict.tolist()],
        }
        return csv_text([list(columns), *zip(*columns.values(), strict=True)])

    def __repr__(self) -> str:
        return aligned(self.rows())
