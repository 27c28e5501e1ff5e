"""kktgen beside its peers, with the same compiler, flags, emulated core and points."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.cases import LONG, Case, load_case, score
from benchmarks.emulation import LIMIT, LONG_LIMIT, Measurement, measure
from benchmarks.loops import loop_case
from benchmarks.markdown import table
from kktgen import codegen
from kktgen.results import Ints

USUAL = ("kktgen", "tuned", "fitted", "gauss-newton", "daqp", "osqp")
SOLVERS = (*USUAL, "defaults")


@dataclass(frozen=True)
class Entry:
    case: Case
    solver: str
    start: str
    result: Measurement
    note: str = ""

    def counts(self, name: str = "instructions") -> Ints:
        return self.result.answers.timing[name][self.case.feasible]

    @property
    def family(self) -> str:
        """The solver without its setting."""
        return self.solver.split()[0]

    @property
    def misses(self) -> int:
        marks = score(self.case, self.result.answers)
        return marks.missed + marks.failed

    def spread(self, name: str = "instructions") -> str:
        """The cycles of a stopped solve are not known, but they are no fewer than its instructions."""
        limit = self.result.limit
        return "/".join(
            f"over {limit // 10**6}M"
            if pick(self.counts()) >= limit
            else f"{round(pick(self.counts(name))):,}"
            for pick in (np.median, np.max)
        )


def _entries(name: str, solvers: Sequence[str]) -> Iterator[Entry]:
    case = load_case(name)
    warm, limit = (loop_case(case), LONG_LIMIT) if name in LONG else (case, LIMIT)
    if "kktgen" in solvers:
        library = codegen.generate(case.problem)
        yield Entry(case, "kktgen", "cold", measure(library, case.points))
        if warm is not case:
            yield Entry(warm, "kktgen", "warm", measure(library, warm.points, warm.fresh))
    if set(solvers) != {"kktgen"}:
        from benchmarks.peers.runs import peers

        for peer in peers(case, warm, solvers):
            for start, each, inputs in (("cold", case, [peer.cold]), ("warm", warm, [peer.warm, peer.fresh])):
                result = measure(peer.library, *inputs, limit=limit, keep=True)
                yield Entry(each, peer.label, start, result, peer.note)


def _row(entry: Entry) -> list[object]:
    result, marks = entry.result, score(entry.case, entry.result.answers)
    errors = f"{np.median(marks.errors):.0e} / {marks.errors.max():.0e}" if len(marks.errors) else "-"
    return [
        f"{entry.solver}, {entry.start}",
        *(entry.spread(), entry.spread("cycles")),
        *(result.flash, result.ram, result.stack),
        errors.replace("e-0", "e-").replace("0e+00", "0"),
        *(marks.missed, marks.failed, len(entry.counts())),
    ]


def _details(entries: Sequence[Entry]) -> str:
    header = ["Instructions", "Cycles", "Flash", "RAM", "Stack", "Error", "Missed", "Failed", "Points"]
    notes = dict.fromkeys(f"\n\n{entry.solver}: {entry.note}." for entry in entries if entry.note)
    return table(["Solver", *header], map(_row, entries)) + "".join(notes)


def _summary(entries: Sequence[Entry]) -> Iterator[list[object]]:
    """A row for each solver. For each start, it has the setting whose worst case is the lowest."""
    for family in dict.fromkeys(entry.family for entry in entries):
        own = [entry for entry in entries if entry.family == family]
        cold, warm = (
            min(
                (entry for entry in own if entry.start == start), key=lambda e: e.counts().max(), default=None
            )
            for start in ("cold", "warm")
        )
        assert cold is not None
        yield [
            cold.case.problem.name if family == entries[0].family else "",
            family,
            cold.spread(),
            warm.spread() if warm else "",
            f"{cold.misses}, {warm.misses}" if warm else cold.misses,
            cold.result.flash,
            cold.result.ram + cold.result.stack,
        ]


_FIGURES: dict[str, Callable[[Entry], int]] = {
    "median": lambda entry: round(float(np.median(entry.counts()))),
    "worst": lambda entry: int(entry.counts().max()),
    "flash": lambda entry: entry.result.flash,
    "RAM": lambda entry: entry.result.stack + entry.result.ram,
}


def _peer_wins(entries: Sequence[Entry]) -> Iterator[str]:
    """Each figure in which some setting of a peer beats kktgen."""
    ours = {entry.start: entry for entry in entries if entry.solver == "kktgen"}
    contests = [("", name) for name in ("flash", "RAM")]
    contests += [(start, name) for start in ("cold", "warm") for name in ("median", "worst")]
    for start, name in contests:
        figure, own = _FIGURES[name], ours.get(start, ours["cold"])
        best = min((e for e in entries if e.solver != "kktgen" and start in ("", e.start)), key=figure)
        if figure(best) < figure(own):
            yield f"{start} {name} ({best.family}, {figure(best):,})".strip()


def compare(problems: Sequence[str], solvers: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each table and its name, as it is ready."""
    summary, wins = [], []
    for name in problems:
        if entries := list(_entries(name, solvers)):
            yield name, _details(entries)
            summary += _summary(entries)
            if entries[0].solver == "kktgen" != entries[-1].solver and (
                won := ", ".join(_peer_wins(entries))
            ):
                wins.append(f"- `{name}`: {won}.")
    yield "summary", table(["Problem", "Solver", "Cold", "Warm", "Misses", "Flash", "RAM"], summary, 2)
    if wins:
        yield "wins", "\n".join(wins)
