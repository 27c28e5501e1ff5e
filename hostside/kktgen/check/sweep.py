"""Sweeping the parameter range on a target against the reference."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from kktgen.check import sampling
from kktgen.check.allowance import Allowance
from kktgen.check.batches import joined, single, solve_in_batches
from kktgen.check.csvtext import csv_text, ours, status_names
from kktgen.check.judging.judge import Judge, Judgement, Verdict
from kktgen.check.switches import seek_switches
from kktgen.check.tally import Rows, Tally, aligned, counted, html_table, unchecked_budget, verdict_rows
from kktgen.errors import InputError
from kktgen.halton import low_discrepancy
from kktgen.progress import progress
from kktgen.reference import special_points
from kktgen.results import Floats, Solutions, Status
from kktgen.targets.base import Target

DEFAULT_POINTS, DEFAULT_SECONDS = 10_000, 40.0
"""Unless the user names a count, a sweep has so many points, or what the reference solves in this time."""

UNCERTAIN_SHARE = 0.02
"""More `uncertain` answers than this share fail a sweep, unless the user allows them."""

SHARES = {"corners": 0.1, "zeros": 0.1, "denominators": 0.1, "refused": 0.01, "switches": 0.2}
"""The most that each kind of point takes of a sweep. The low-discrepancy sample takes the rest."""

SAMPLE_TIME = 0.5
"""The share of a limited time that the sample takes. Each other kind has the share of its points."""

FEW_PARAMETERS = 4
"""With more, most of the served range is margin, so most of the sample is kept to the declared one."""

KINDS = {
    "corners": "corners, edges and faces",
    "zeros": "zeros and symmetric points",
    "denominators": "vanishing denominators",
    "refused": "out of range or not finite",
    "switches": "active-set switches",
    "sample": "low-discrepancy sample",
}

ROUND_POINTS = 50_000
"""A large sweep goes in rounds of this size, which bounds its memory."""

KEPT_FAILURES = 10_000
SHOWN_WINNERS = 8


@dataclass(frozen=True)
class Failure:
    """A point whose answer was wrong, uncertain or late."""

    point: tuple[float, ...]
    kind: str
    status: str
    reason: str


@dataclass(repr=False)
class Verification:
    """The outcome of a sweep."""

    tally: Tally
    kinds: dict[str, Counter[Verdict]] = field(default_factory=dict)
    """The verdicts for each kind of point."""
    wrong_points: list[Failure] = field(default_factory=list)
    other_points: list[Failure] = field(default_factory=list)
    """Those with a late or an uncertain answer."""
    subvarieties: int | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return not self.tally.failures

    @property
    def points(self) -> int:
        return self.tally.total

    @property
    def wrong(self) -> int:
        return self.tally.verdicts[Verdict.WRONG]

    @property
    def uncertain(self) -> int:
        return self.tally.verdicts[Verdict.UNCERTAIN]

    @property
    def worst_error(self) -> float:
        return self.tally.worst_error

    @property
    def worst_cycles(self) -> int | None:
        return self.tally.worst("cycles")

    def add(self, kind: str, judgement: Judgement) -> None:
        self.tally.add(judgement)
        self.kinds.setdefault(kind, Counter()).update({v: judgement.count(v) for v in Verdict})
        names, budget = status_names(judgement.answers.status), self.tally.max_cycles

        def failure(row: int, reason: str) -> Failure:
            return Failure(tuple(judgement.points[row].tolist()), kind, names[row], reason)

        for row in judgement.rows(Verdict.WRONG)[: KEPT_FAILURES - len(self.wrong_points)]:
            self.wrong_points.append(failure(row, self.tally.judge.explain(judgement, row)))
        reasons = dict.fromkeys(judgement.rows(Verdict.UNCERTAIN), "uncertain")
        if budget is not None:
            cycles = judgement.answers.timing["cycles"]
            reasons |= {row: f"{cycles[row]} cycles" for row in np.flatnonzero(cycles > budget).tolist()}
        room = KEPT_FAILURES - len(self.other_points)
        self.other_points += [failure(row, reasons[row]) for row in sorted(reasons)[:room]]

    def failures_csv(self) -> str:
        """The wrong points, then the late and uncertain ones, as a CSV that `kktgen solve` reads."""
        names = self.tally.judge.problem.parameter_names
        rows = [(*f.point, f.kind, f.status, f.reason) for f in self.wrong_points + self.other_points]
        return csv_text([[*names, *(ours(name, names) for name in ("sought_as", "status", "reason"))], *rows])

    def rows(self, winners: int | None = SHOWN_WINNERS) -> Rows:
        tally = self.tally
        rows = [
            ("sweep", f"{tally.judge.problem.name} on {tally.info.name}, {counted(tally.total, 'point')}")
        ]
        width = len(f"{tally.total:,}")
        for kind, words in KINDS.items():
            if verdicts := self.kinds.get(kind):
                misses = [
                    f"{verdicts[v]:,} {v.name.lower()}"
                    for v in (Verdict.WRONG, Verdict.UNCERTAIN)
                    if verdicts[v]
                ]
                rows.append(
                    ("", f"{verdicts.total():>{width},} {words}{': ' if misses else ''}{', '.join(misses)}")
                )
        rows += tally.answer_rows() + tally.timing_rows()
        if tally.judge.choice.engine == "algebraic":
            rows += self._winner_rows(winners)
        answered = tally.statuses[Status.OPTIMAL] + tally.statuses[Status.LOCAL]
        caveat = "" if answered else "no answer was `optimal`"
        if answered and (unsolved := tally.verdicts[Verdict.UNSOLVED]):
            caveat = (
                f"the status is `uncertain` at {counted(unsolved, 'point')} with no known feasible answer"
            )
        return rows + verdict_rows(tally.failures, [*tally.info.notes, *self.warnings], caveat)

    def _winner_rows(self, winners: int | None) -> Rows:
        tally, rows = self.tally, []
        width = len(f"{tally.total:,}")
        among = (
            ""
            if (self.subvarieties or 0) < len(tally.winners) or not self.subvarieties
            else f" of {self.subvarieties}"
        )
        rows.append(("sub-varieties", f"{len(tally.winners)}{among} won, with these active sets:"))
        ranked = tally.winners.most_common(winners)
        rows += [("", f"{count:>{width},} {', '.join(active) or '(none)'}") for active, count in ranked]
        if len(ranked) < len(tally.winners):
            rest = tally.winners.total() - sum(count for _, count in ranked)
            rows.append(("", f"{rest:>{width},} in {counted(len(tally.winners) - len(ranked), 'other')}"))
        return rows

    def __repr__(self) -> str:
        return aligned(self.rows())

    def _repr_html_(self) -> str:
        return html_table(self.rows())


def _solved(judge: Judge, points: Floats, allowance: Allowance) -> tuple[Floats, Solutions]:
    """The first of the points that the allowance pays for, with the reference's answers."""
    parts, done, size = [], 0, len(points) if allowance.is_open_ended else 1
    while done < len(points) and not (done and allowance.left <= 0):
        before = allowance.left
        parts.append(judge.expected(points[done : done + size]))
        done += len(parts[-1])
        if done < len(points):
            size = int(np.clip(size * allowance.left / 2 / max(before - allowance.left, 1e-9), 1, 8 * size))
    return points[:done], joined(parts)


def _spread(points: Floats, count: int) -> Floats:
    return points[np.linspace(0, len(points) - 1, min(count, len(points))).astype(int)]


def _sample(judge: Judge, count: int, seed: int, skip: int) -> Floats:
    low, high = sampling.bounds(judge.problem, served=True)
    points = low_discrepancy(low, high, count, seed=seed, skip=skip)
    if len(low) > FEW_PARAMETERS:
        inner = low_discrepancy(*sampling.bounds(judge.problem), count, seed=seed, skip=skip)
        points = np.where(np.random.default_rng(skip).random((count, 1)) < 0.75, inner, points)
    return single(points)


def _round(
    judge: Judge, count: int, seed: int, done: int, allowance: Allowance
) -> Iterator[tuple[str, Floats, Solutions]]:
    """Up to `count` points by kind, with the reference's answers. `done` points came before them."""
    problem, rng = judge.problem, np.random.default_rng([seed, done])
    limit = {kind: int(share * count) for kind, share in SHARES.items()}
    limit["denominators"] *= judge.choice.engine == "algebraic"
    known: list[tuple[Floats, Solutions]] = []
    left = count
    for kind, make in {
        "corners": lambda n: sampling.corners(problem, 0 if done else n, rng),
        "zeros": lambda n: sampling.zeros(problem, n, rng),
        "denominators": lambda n: special_points(problem, n, seed + done)[:n],
        "refused": lambda n: _spread(sampling.refused(problem, ROUND_POINTS, rng), n),
    }.items():
        if limit[kind] and len(points := single(make(limit[kind]))):
            points, expected = _solved(judge, points, allowance.part(max(SHARES[kind], 0.03)))
            if kind != "refused":
                known.append((points, expected))
            left -= len(points)
            yield kind, points, expected

    planned = left - limit["switches"]
    known.append(_solved(judge, _sample(judge, planned, seed, done), allowance.part(SAMPLE_TIME)))
    left -= planned
    yield "sample", *known[-1]

    ends, answers = np.concatenate([p for p, _ in known]), joined([a for _, a in known])
    most = left * len(known[-1][0]) // planned
    if found := seek_switches(judge.reference, ends, answers, most, seed + done, allowance):
        left -= len(found[0])
        yield "switches", *found
    if left and len(known[-1][0]) == planned and allowance.left > 0:
        yield "sample", *_solved(judge, _sample(judge, left, seed, done + planned), allowance)


def sought_points(
    judge: Judge, count: int, seed: int, allowance: Allowance | None = None
) -> Iterator[tuple[str, Floats, Solutions]]:
    """The points of a sweep by kind, with the reference's answers."""
    if not judge.problem.parameters:
        yield "sample", np.empty((1, 0)), judge.reference.solve_batch(np.empty((1, 0)))
        return
    for done in range(0, count, ROUND_POINTS):
        yield from _round(judge, min(ROUND_POINTS, count - done), seed, done, allowance or Allowance(judge))


def sweep(
    judge: Judge,
    target: Target,
    count: int = DEFAULT_POINTS,
    *,
    seed: int = 0,
    max_cycles: int | None = None,
    max_uncertain: float = UNCERTAIN_SHARE,
    allowance: Allowance | None = None,
) -> Verification:
    """Judge `count` answers, or as many as the allowance pays for. The points do not depend on the target."""
    if count < 1:
        raise InputError(f"a sweep needs at least one point, not {count}")
    budget = max_cycles if "cycles" in target.info.timing else None
    result = Verification(Tally(judge, target.info, budget, max_uncertain))
    result.warnings += unchecked_budget(target.info, max_cycles) + mostly_infeasible(judge)
    with progress(f"verifying on {target.info.name}", count) as advance:
        for kind, points, expected in sought_points(judge, count, seed, allowance):
            parts = []
            for _, answers in solve_in_batches(target, [points]):
                parts.append(answers)
                advance(len(answers))
            result.add(kind, judge.judge(points, joined(parts), expected))
    result.tally.stack_bytes = target.stack_bytes()
    return result


def mostly_infeasible(judge: Judge) -> list[str]:
    """A warning, with what may cure it."""
    problem, share = judge.problem, judge.infeasible_share
    if share <= 0.5 or not problem.parameters:
        return []
    if problem.stages and problem.stages.end_rows:
        advice = (
            "The horizon may be too short to reach the terminal constraints: lengthen it, or make them soft"
        )
    else:
        advice = "Narrow the ranges to what the plant will meet, or make the limits that it may pass soft"
    return [
        f"about {share:.0%} of the range is infeasible, and there the solver returns its fallback. {advice}"
    ]
