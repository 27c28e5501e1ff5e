"""The whole job on the Duffing oscillator, by each method, from its problem file to checked closed loops."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from kktgen.check.handover import checked_library
from kktgen.check.judging.judge import Judge
from kktgen.check.sweep import sweep
from kktgen.check.tally import Rows, Tally, counted, percent, verdict_rows
from kktgen.hil.loop import cycle_budget, run_loop
from kktgen.hil.run import Run
from kktgen.hil.scenario import load_scenario
from kktgen.offline import analyze
from kktgen.paths import EXAMPLES
from kktgen.problem import load_problem
from kktgen.results import Status
from kktgen.targets import open_target
from kktgen.targets.opening import parse_target


@dataclass(frozen=True)
class Act:
    """One example, and what is asked of it."""

    example: str
    folder: str
    """Where its files go, within the demo's."""
    starts: tuple[tuple[float, float], ...]
    steps: int
    """By the last of them the plant must have settled."""
    statuses: tuple[str, ...]
    sweep_points: int
    budget_cycles: int
    """In cycles, so that a board with a slower clock is held to the same work."""


ACTS = (
    # The paper's start, which activates no constraint, and three that ride the limits. The budget is
    # 100 microseconds on the default board, where the paper's loop runs at 20 Hz.
    Act("duffing", "", ((2.5, 1), (5, -5), (-4, 3), (4, 0)), 200, ("optimal",), 1_000, 18_000),
    # The budget is the sample period on the default board.
    Act("duffing20", "duffing20/", ((2.5, 1), (4, 0)), 120, ("optimal", "local"), 100, 9_000_000),
)


@dataclass(frozen=True)
class Demo:
    rows: Rows
    passed: bool
    files: dict[str, str]
    """The problem, the library, and the trace and report of the first run."""


def _ending(run: Run) -> str:
    start, end = (
        ", ".join(f"{x:.6g}" for x in state) for state in (run.judgement.points[0], run.final_state.values())
    )
    return f"({start}) to ({end}) in {counted(len(run), 'step')}, lowest x2 {run['x2'].min():.6g}"


def _method(judge: Judge, statuses: Counter[Status]) -> tuple[str, str]:
    if judge.choice.engine != "algebraic":
        minima = statuses[Status.OPTIMAL] + statuses[Status.LOCAL]
        proved = percent(statuses[Status.OPTIMAL] / max(minima, 1))
        return "method", f"Newton steps, with {proved} of {minima:,} minima proved global on the target"
    sizes = Counter(subvariety.solutions for subvariety in analyze(judge.problem).subvarieties)
    kinds = [
        f"{n} {'closed form' if size == 1 else f'with {size} solutions'}" for size, n in sorted(sizes.items())
    ]
    return "sub-varieties", f"{sizes.total()}: {', '.join(kinds)}"


def _perform(act: Act, on: str, port: str | None, toolchain: str | None) -> Demo:
    path = EXAMPLES / f"{act.example}.toml"
    problem = load_problem(path)
    library = checked_library(problem)
    judge, runs = Judge(problem), []
    settled = {"that": "hypot(x1, x2) <= 0.01", "from": act.steps - 1}
    keys = {"steps": act.steps, "expect": ({"status": act.statuses}, "-5.001 <= x2 <= 5.001", settled)}
    with open_target(problem, on, port=port, library=library, toolchain=toolchain) as target:
        info = target.info
        budget = cycle_budget(info, act.budget_cycles, None)
        for x1, x2 in act.starts:
            scenario = load_scenario(problem, start={"x1": x1, "x2": x2}, max_cycles=budget, **keys)
            runs.append(run_loop(judge, target, scenario))
            if runs[-1].interruption:
                raise runs[-1].interruption
        swept = sweep(judge, target, act.sweep_points, max_cycles=budget)

    whole = Tally(judge, info, budget, unit="solve", stack_bytes=swept.tally.stack_bytes)
    tallies = [swept.tally, *(run.tally for run in runs)]
    for name in swept.tally.timing:
        whole.timing[name] = sum((tally.timing[name] for tally in tallies), Counter())
    moves = counted(len(problem.variables), "move")
    rows = [
        ("problem", f"{problem.name} on {info.name}, {moves} ahead"),
        _method(judge, sum((tally.statuses for tally in tallies), Counter())),
    ]
    if info.flash_bytes is not None and info.ram_bytes is not None:
        ram = f"{info.ram_bytes:,} bytes of RAM without the stack"
        rows.append(("firmware", f"{info.flash_bytes:,} bytes of flash, {ram}"))
    rows += [("closed loops" * (run is runs[0]), _ending(run)) for run in runs]
    rows.append(
        ("sweep", f"{counted(swept.points, 'point')}: {swept.wrong:,} wrong, {swept.uncertain:,} uncertain")
    )
    worst = max(tally.worst_error for tally in tallies)
    rows.append(("worst error", f"{worst:.2g} of the optimizer's size (limit {judge.choice.tolerance:g})"))
    failures = [failure for run in runs for failure in run.failures] + swept.tally.failures
    files = {
        path.name: path.read_text(encoding="utf-8"),
        "trace.csv": runs[0].csv(),
        "report.html": runs[0].html(),
        **{f"library/{name}": text for name, text in library.files.items()},
    }
    return Demo(
        rows + whole.timing_rows() + verdict_rows(failures, info.notes),
        not failures,
        {act.folder + name: text for name, text in files.items()},
    )


def run_demo(on: str, port: str | None = None, toolchain: str | None = None) -> Iterator[Demo]:
    """Each act as it ends. A board on a port holds the firmware of one problem, so it gets only the first."""
    for act in ACTS[:1] if parse_target(on)[0] == "serial" else ACTS:
        yield _perform(act, on, port, toolchain)
