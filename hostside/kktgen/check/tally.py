"""What the verdicts of a sweep or a run add up to, and whether that is a pass."""

from __future__ import annotations

import html
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kktgen.check.judging.judge import Judge, Judgement, Verdict
from kktgen.results import Status
from kktgen.targets.base import WITH_WAITS, TargetInfo

EXAMPLES = 3
"""How many wrong answers are spelled out."""

SHOWN_VALUES = 6
"""Of a step's parameters. Its trace has them all; a sweep has none, and so names a point in full."""

EXCUSED_SHARE, EXCUSED_FEW = 0.1, 3
"""More excused answers than both of these fail a check. A sweep puts about 5% of its points on boundaries."""

Rows = list[tuple[str, str]]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(part: float) -> str:
    return f"{100 * part:.3g}%" if part < 9.99 else f"{part:,.0%}"


def aligned(rows: Sequence[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in rows) + 2
    return "\n".join(f"{label:<{width}}{text}".rstrip() for label, text in rows)


def html_table(rows: Sequence[tuple[str, str]]) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    lines = (f"<tr>{cell('th', html.escape(a))}{cell('td', html.escape(b))}</tr>" for a, b in rows)
    return f"<table>{''.join(lines)}</table>"


def unchecked_budget(info: TargetInfo, max_cycles: int | None) -> list[str]:
    """A warning, as a budget that cannot be checked must not pass in silence."""
    if max_cycles is None or "cycles" in info.timing:
        return []
    return [f"{info.name} reports no cycles, so max_cycles was not checked"]


@dataclass
class Tally:
    """Running totals over judged answers. Its size does not grow with their number."""

    judge: Judge = field(repr=False)
    info: TargetInfo
    max_cycles: int | None = None
    max_uncertain: float = 0.0
    """The share of answers that may be `uncertain`."""
    unit: str = "point"
    """`point` or `step`."""
    total: int = 0
    verdicts: Counter[Verdict] = field(default_factory=Counter)
    statuses: Counter[Status] = field(default_factory=Counter)
    winners: Counter[tuple[str, ...]] = field(default_factory=Counter)
    """How often each sub-variety, named by its active set, held the reference's optimum."""
    timing: dict[str, Counter[int]] = field(default_factory=dict)
    worst_error: float = 0.0
    worst_error_at: str = ""
    slowest_at: str = ""
    examples: list[str] = field(default_factory=list)
    stack_bytes: int | None = None

    def add(self, judgement: Judgement) -> None:
        if not len(judgement.points):
            return
        got, want = judgement.answers, judgement.expected
        self.verdicts.update({verdict: judgement.count(verdict) for verdict in Verdict})
        self.statuses.update({status: int((got.status == status).sum()) for status in Status})
        solved = np.flatnonzero(want.status == Status.OPTIMAL).tolist()
        self.winners.update(
            active for row in solved if want.active and (active := want.active[row]) is not None
        )
        if judgement.worst_error > self.worst_error:
            self.worst_error = judgement.worst_error
            self.worst_error_at = self._place(judgement, int(np.nanargmax(judgement.error)))
        for name, column in got.timing.items():
            if name == self._pace and column.max() > (self.worst(name) or 0):
                self.slowest_at = self._place(judgement, int(column.argmax()))
            self.timing.setdefault(name, Counter()).update(column.tolist())
        for row in judgement.rows(Verdict.WRONG)[: EXAMPLES - len(self.examples)]:
            self.examples.append(f"at {self._place(judgement, row)}: {self.judge.explain(judgement, row)}")
        self.total += len(judgement.points)

    def worst(self, name: str) -> int | None:
        """The most `cycles` or `instructions` of a solve, where the target reports them."""
        return max(self.timing.get(name, ()), default=None)

    def median(self, name: str) -> int:
        values, counts = np.array(sorted(self.timing[name].items())).T
        return int(values[np.searchsorted(counts.cumsum(), counts.sum() / 2)])

    @property
    def overruns(self) -> int:
        if self.max_cycles is None:
            return 0
        return sum(
            count for cycles, count in self.timing.get("cycles", {}).items() if cycles > self.max_cycles
        )

    @property
    def unchecked(self) -> str:
        """Why too few answers were checked in full, if so."""
        near, unjudged = self.verdicts[Verdict.BOUNDARY], self.verdicts[Verdict.UNJUDGED]
        if near + unjudged <= max(EXCUSED_SHARE * self.total, EXCUSED_FEW) and 2 * unjudged <= self.total:
            return ""
        causes = [f"{near:,} differ from the reference within rounding of a boundary"] * bool(near)
        causes += [f"the reference is uncertain at {unjudged:,}"] * bool(unjudged)
        return (
            f"{percent((near + unjudged) / self.total)} of the answers were excused, "
            f"where {percent(EXCUSED_SHARE)} may be: {' and '.join(causes)}"
        )

    @property
    def failures(self) -> list[str]:
        """Why this is not a pass."""
        wrong, uncertain = self.verdicts[Verdict.WRONG], self.verdicts[Verdict.UNCERTAIN]
        found = [counted(wrong, "wrong answer"), *self.examples] if wrong else []
        if uncertain > self.max_uncertain * self.total:
            found.append(
                f"{counted(uncertain, 'uncertain answer')} ({percent(uncertain / self.total)}), "
                f"where {percent(self.max_uncertain)} may be"
            )
        if self.overruns:
            found.append(f"{counted(self.overruns, self.unit)} over the budget of {self.max_cycles:,} cycles")
        if self.unchecked:
            found.append(self.unchecked)
        return found

    def answer_rows(self) -> Rows:
        statuses = ", ".join(
            f"{count:,} {status}" for status, count in sorted(self.statuses.items()) if count
        )
        verdicts = self.verdicts
        checked = [f"{verdicts[Verdict.WRONG]:,} wrong", f"{verdicts[Verdict.UNCERTAIN]:,} uncertain"]
        if verdicts[Verdict.UNCERTAIN]:
            checked[-1] += f" ({percent(verdicts[Verdict.UNCERTAIN] / self.total)})"
        for verdict, words in (
            (Verdict.TIE, "tied"),
            (Verdict.BOUNDARY, "within rounding of a boundary"),
            (Verdict.DEARER, "local with a cheaper minimum elsewhere"),
            (Verdict.UNBEATEN, "unbeaten by a partial search"),
            (Verdict.UNSOLVED, "where neither the solver nor the reference found a feasible point"),
            (Verdict.UNJUDGED, "unchecked, as the reference is uncertain"),
        ):
            if verdicts[verdict]:
                checked.append(f"{verdicts[verdict]:,} {words}")
        place = f", at {self.worst_error_at}" if self.worst_error_at else ""
        limit = self.judge.choice.tolerance
        answered = self.statuses[Status.OPTIMAL] + self.statuses[Status.LOCAL]
        if self.statuses[Status.LOCAL]:
            statuses += f"; {self.statuses[Status.OPTIMAL] / answered:.0%} of the minima are proved global"
        return [
            ("statuses", statuses),
            ("answers", ", ".join(checked)),
            (
                "worst error",
                f"{self.worst_error:.2g} of the optimizer's size (limit {limit:g}){place}",
            ),
        ]

    def timing_rows(self) -> Rows:
        rows = []
        for name in sorted(self.timing, key=lambda name: name not in ("cycles", WITH_WAITS)):
            if name == WITH_WAITS and self.timing[name] == self.timing["cycles"]:  # it runs from RAM
                continue
            worst = self.worst(name) or 0
            kinds = {"cycles": self.info.cycles_kind, WITH_WAITS: "estimated, with the flash's wait states"}
            text = f"{self.median(name):,} median, {worst:,} worst ({kinds.get(name, 'counted')})"
            if name in ("cycles", WITH_WAITS) and self.info.clock_hz:
                text += f": {1e6 * worst / self.info.clock_hz:,.1f} us at {self.info.clock_hz / 1e6:g} MHz"
            rows.append(("with waits" if name == WITH_WAITS else name, text))
        if self.slowest_at:
            rows.append(("slowest at", self.slowest_at))
        if self.max_cycles is not None and (worst_cycles := self.worst("cycles")) is not None:
            used = percent(worst_cycles / self.max_cycles)
            rows.append(
                ("budget", f"{self.max_cycles:,} cycles, of which the worst {self.unit} takes {used}")
            )
        if self.stack_bytes is not None:
            rows.append(("stack", f"{self.stack_bytes:,} bytes at the high-water mark"))
        return rows

    @property
    def _pace(self) -> str:
        return "cycles" if "cycles" in self.info.timing else "instructions"

    def _place(self, judgement: Judgement, row: int) -> str:
        names = self.judge.problem.parameter_names
        values = [f"{name}={value:.9g}" for name, value in zip(names, judgement.points[row], strict=True)]
        if self.unit != "step":
            return ",".join(values) or "the only point"
        if len(values) > SHOWN_VALUES:
            values[SHOWN_VALUES:] = ["..."]
        return f"step {self.total + row} ({','.join(values)})"


def late_with_waits(tally: Tally) -> list[str]:
    """A warning where the budget holds only if the flash never makes the processor wait."""
    worst, budget = tally.worst(WITH_WAITS), tally.max_cycles
    if worst is None or budget is None or tally.overruns or worst <= budget:
        return []
    return [f"with the flash's wait states the worst solve takes {worst:,} cycles, which is over the budget"]


def verdict_rows(failures: Sequence[str], warnings: Sequence[str] = (), caveat: str = "") -> Rows:
    """The last rows of a summary. A `caveat` qualifies a pass."""
    rows = [("warning", warning) for warning in warnings]
    if not failures:
        return [*rows, ("result", f"PASS against the reference, but {caveat}" if caveat else "PASS")]
    return [*rows, ("result", f"FAIL: {failures[0]}"), *(("", failure) for failure in failures[1:])]
