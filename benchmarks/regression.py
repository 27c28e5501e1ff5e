"""kktgen's instruction counts, bounds and sizes against the committed baseline."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.cases import LONG, load_case, score
from benchmarks.emulation import BOARD, TOOLCHAIN, compiler, measure
from benchmarks.loops import loop_case
from benchmarks.markdown import table
from kktgen import Status, codegen
from kktgen.deploy import find_board
from kktgen.deploy.bound import derive_bound

BASELINE = Path(__file__).with_name("baseline.json")
MARGIN = 0.02
"""Counts are exact, so this is only room for a harmless change to the generator."""
OTHER_COMPILER_MARGIN = 0.15
_NO_MARGIN = ("missed_or_failed", "unproved", "warm_unproved")
"""Every compiler gives the same answers."""

Figures = dict[str, dict[str, int]]


def figures(name: str) -> dict[str, int]:
    case = load_case(name)
    library = codegen.generate(case.problem)
    result = measure(library, case.points)
    bound = derive_bound(library, find_board(BOARD), toolchain=TOOLCHAIN)
    counts, marks = result.answers.timing["instructions"], score(case, result.answers)
    found = {
        "median_instructions": round(float(np.median(counts))),
        "max_instructions": int(counts.max()),
        "bound_instructions": bound.instructions,
        "flash_bytes": result.flash,
        "ram_bytes": result.ram + bound.stack_bytes,
        "missed_or_failed": marks.missed + marks.failed,
        "unproved": int((result.answers.status == Status.LOCAL).sum()),
    }
    if name in LONG:
        loops = loop_case(case)
        answers = measure(library, loops.points, loops.fresh).answers
        warm, marks = answers[loops.feasible], score(loops, answers)
        found["missed_or_failed"] += marks.missed + marks.failed
        found["warm_median_instructions"] = round(float(np.median(warm.timing["instructions"])))
        found["warm_unproved"] = int((warm.status != Status.OPTIMAL).sum())
    return found


def regressions(now: Figures, baseline: Figures, margin: float) -> list[str]:
    found = [f"{name} has no baseline" for name in now if name not in baseline]
    for name in sorted(now.keys() & baseline.keys()):
        for key, value in now[name].items():
            if (before := baseline[name].get(key)) is None:
                found.append(f"{name}: {key} has no baseline")
            elif value > before * (1 if key in _NO_MARGIN else 1 + margin):
                found.append(f"{name}: {key} rose from {before:,} to {value:,}")
    return found


def _cell(value: int | None, before: int | None) -> str:
    if value is None:
        return "-"
    return f"{value:,}" if before in (None, value) else f"{value:,} ({before:,})"


def check(problems: Sequence[str], update: bool, path: Path = BASELINE) -> int:
    """Print the figures, and return the exit status."""
    stored = json.loads(path.read_text()) if path.exists() else {"compiler": None, "problems": {}}
    baseline, same_compiler = stored["problems"], stored["compiler"] == compiler()
    now = {name: figures(name) for name in problems}
    keys = dict.fromkeys(key for row in now.values() for key in row)
    rows = [
        [key, *(_cell(now[name].get(key), baseline.get(name, {}).get(key)) for name in now)] for key in keys
    ]
    print(table(["Now (baseline, if other)", *now], rows))
    if update:
        kept = baseline if same_compiler else {}
        content = {"compiler": compiler(), "problems": dict(sorted((kept | now).items()))}
        path.write_text(json.dumps(content, indent=2) + "\n")
        return 0
    margin = MARGIN if same_compiler else OTHER_COMPILER_MARGIN
    found = regressions(now, baseline, margin)
    print(f"\nBuilt with {compiler()}; the baseline with {stored['compiler']}; the margin is {margin:.0%}.")
    advice = "If that is meant, run `python -m benchmarks check --update`."
    print("\n".join([*found, advice]) if found else "No regression.")
    return int(bool(found))
