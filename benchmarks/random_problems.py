"""Hold kktgen against an independent global solver, on seeded random problems or on problem files.

    python benchmarks/random_problems.py --count 500 --on host
    python benchmarks/random_problems.py --on host hostside/tests/data/own/*.toml

It needs the `test` extra. A file's answers are read from the CSV beside it, which is made if it is missing.
Each random problem that is wrong, uncertain or refused is saved in that form. Every problem gets a line as
it ends, with its engine and its CPU time, the oracle's included.
"""

from __future__ import annotations

import argparse
import hashlib
import os
import sys
import traceback
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import platformdirs

from kktgen.errors import InputError

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "hostside" / "tests"))

from support import agreement, oracle, problem_generator

Case = tuple[str, str, list[oracle.Answer]]


def _answers(
    program: oracle.OracleProblem, points: list[tuple[float, ...]], path: Path
) -> list[oracle.Answer]:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        oracle.write_answers(draft, program, [program.solve(point) for point in points])
        draft.replace(path)
    return oracle.read_answers(path, program)


def _random_cases(first: int, count: int, points_each: int) -> Iterator[Case]:
    cache = Path(os.environ.get("KKTGEN_CACHE_DIR") or platformdirs.user_cache_dir("kktgen")) / "oracle"
    method = Path(oracle.__file__).read_text()
    for seed in range(first, first + count):
        text = problem_generator.problem_text(seed)
        program = oracle.OracleProblem(text)
        points = problem_generator.sample_points(program.ranges, seed, points_each)
        key = hashlib.blake2b(repr((method, text, points)).encode(), digest_size=12).hexdigest()
        yield f"random_{seed}", text, _answers(program, points, cache / f"{key}.csv")


def _file_cases(paths: list[Path]) -> Iterator[Case]:
    for path in paths:
        program = oracle.OracleProblem(text := path.read_text())
        points = problem_generator.sample_points(program.ranges, 0)
        yield path.stem, text, _answers(program, points, path.with_suffix(".csv"))


def _check(case: Case, on: str, time_budget: float, totals: Counter[str]) -> tuple[str, str]:
    """Count one problem's outcome. Returns its engine, and what is amiss with it."""
    _, text, expected = case
    totals["problems"] += 1
    try:
        result = agreement.compare(text, expected, on, time_budget)
    except InputError as error:
        totals["refused"] += 1
        return "refused", str(error)
    except Exception:
        totals["crashed"] += 1
        return "crashed", traceback.format_exc(limit=-3)
    counts = {"wrong": len(result.faults), "uncertain": result.uncertain, "unjudged": result.unjudged}
    totals.update(counts, points=result.points)
    summary = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    return result.engine, summary and "\n  ".join([f"{summary} of {result.points}", *result.faults[:2]])


def _cpu_seconds() -> float:
    return sum(os.times()[:4])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path, help="problem files, in place of random problems")
    parser.add_argument("--count", type=int, default=500, help="how many random problems (500)")
    parser.add_argument("--points", type=int, default=12, help="for each random problem (12)")
    parser.add_argument("--seed", type=int, default=0, help="the first problem's seed (0)")
    parser.add_argument("--on", default="host", help="the target (host)")
    parser.add_argument("--time-budget", type=float, default=60, help="offline seconds per problem (60)")
    parser.add_argument("--save", type=Path, default=Path("out/random_problems"), help="(%(default)s)")
    args = parser.parse_args()

    totals: Counter[str] = Counter()
    start = last = _cpu_seconds()
    for case in _file_cases(args.files) if args.files else _random_cases(args.seed, args.count, args.points):
        name, text, expected = case
        engine, complaint = _check(case, args.on, args.time_budget, totals)
        before, last = last, _cpu_seconds()
        print(
            f"{name} ({engine}, {last - before:.1f} s): {complaint or f'{len(expected)} right'}", flush=True
        )
        if complaint and not args.files:
            args.save.mkdir(parents=True, exist_ok=True)
            (args.save / f"{name}.toml").write_text(text)
            oracle.write_answers(args.save / f"{name}.csv", oracle.OracleProblem(text), expected)
    print(
        f"{totals['problems']} problems on {args.on} in {last - start:.0f} s of CPU: "
        f"{totals['refused']} refused, {totals['crashed']} crashed. Of {totals['points']} points, "
        f"{totals['wrong']} wrong, {totals['uncertain']} uncertain "
        f"({totals['uncertain'] / max(totals['points'], 1):.2%}), "
        f"{totals['unjudged']} unjudged (feasible within the tolerance, and better than the oracle's)."
    )
    return int(bool(totals["wrong"] or totals["crashed"]))


if __name__ == "__main__":
    sys.exit(main())
