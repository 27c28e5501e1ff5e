"""`kktgen analyze`: the offline algorithm, and what it found."""

from __future__ import annotations

import argparse
import json
from collections import Counter

from kktgen.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    parser.add_argument("--json", action="store_true", help="print every sub-variety, as JSON")
    parser.add_argument(
        "--time-budget",
        type=options.seconds,
        metavar="SECONDS",
        help="stop after this long; finished work is kept",
    )


def _kind(solutions: int, unsolved: bool) -> str:
    if not solutions:
        return "positive-dimensional"
    if unsolved:
        return (
            f"with {solutions} solution{'s' * (solutions > 1)} (too large to expand; solved point by point)"
        )
    return "in closed form" if solutions == 1 else f"with {solutions} solutions (companion matrices)"


def run(args: argparse.Namespace) -> int:
    from kktgen.offline import analyze
    from kktgen.problem import load_problem

    problem = load_problem(args.problem)
    analysis = analyze(problem, time_budget=args.time_budget)
    parameter_only = [problem.constraints[i].name for i in analysis.forecast.parameter_only]
    if args.json:
        report = {
            "name": problem.name,
            "parameters": problem.parameter_names,
            "variables": problem.variables,
            "constraints": [constraint.name for constraint in problem.constraints],
            "parameter_only": parameter_only,
            "subvarieties": [
                {"active": s.active, "solutions": s.solutions, "dimension": s.dimension}
                for s in analysis.subvarieties
            ],
        }
        print(json.dumps(report, indent=2))
        return 0

    print(problem.name)
    print(f"  parameters     {', '.join(problem.parameter_names) or 'none'}")
    print(f"  variables      {', '.join(problem.variables)}")
    note = f" ({len(parameter_only)} on the parameters alone)" if parameter_only else ""
    print(f"  constraints    {len(problem.constraints)}{note}")
    print(f"  sub-varieties  {len(analysis.subvarieties)}")
    counts = Counter((s.solved is None, s.solutions or 0) for s in analysis.subvarieties)
    for (unsolved, solutions), count in sorted(counts.items()):
        print(f"  {count:>6} {_kind(solutions, unsolved)}")
    return 0
