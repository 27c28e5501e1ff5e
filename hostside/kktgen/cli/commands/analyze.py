"""`kktgen analyze`: the method that a problem gets, and what the offline algorithm found."""

from __future__ import annotations

import argparse
import json
import time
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
    from kktgen.codegen.method import choose
    from kktgen.offline import SubVariety, analyze
    from kktgen.problem import load_problem

    problem = load_problem(args.problem)
    deadline = None if args.time_budget is None else time.monotonic() + args.time_budget
    choice = choose(problem, deadline)
    subvarieties: tuple[SubVariety, ...] = ()
    loose: list[str] = []
    parameter_only = [c.name for c in problem.constraints if c.expr.symbols.isdisjoint(problem.variables)]
    if choice.engine == "algebraic":
        analysis = analyze(problem, time_budget=deadline and deadline - time.monotonic())
        subvarieties = analysis.subvarieties
        parameter_only = [problem.constraints[i].name for i in analysis.forecast.parameter_only]
        loose = [problem.constraints[i].name for i in analysis.forecast.loose]
    if args.json:
        report = {
            "name": problem.name,
            "method": choice.method,
            "reason": choice.reason,
            "tolerance": choice.tolerance,
            "parameters": problem.parameter_names,
            "variables": problem.variables,
            "constraints": [constraint.name for constraint in problem.constraints],
            "parameter_only": parameter_only,
            "never_binding": loose,
            "subvarieties": [
                {"active": s.active, "solutions": s.solutions, "dimension": s.dimension} for s in subvarieties
            ],
        }
        print(json.dumps(report, indent=2))
        return 0

    print(problem.name)
    print(f"  parameters     {', '.join(problem.parameter_names) or 'none'}")
    print(f"  variables      {', '.join(problem.variables)}")
    kinds = ((parameter_only, "on the parameters alone"), (loose, "that never bind"))
    note = ", ".join(f"{len(names)} {kind}" for names, kind in kinds if names)
    print(f"  constraints    {len(problem.constraints)}{note and f' ({note})'}")
    print(f"  method         {choice.method}, because {choice.reason}")
    print(f"  tolerance      {choice.tolerance:g} of the optimizer's size")
    if choice.engine == "algebraic":
        print(f"  sub-varieties  {len(subvarieties)}")
    counts = Counter((s.solved is None, s.solutions or 0) for s in subvarieties)
    for (unsolved, solutions), count in sorted(counts.items()):
        print(f"  {count:>6} {_kind(solutions, unsolved)}")
    return 0
