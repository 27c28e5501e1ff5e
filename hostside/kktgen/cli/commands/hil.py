"""`kktgen hil`: a closed loop or a replay, each step checked against the reference."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from kktgen.cli import options
from kktgen.cli.termination import sigterm_as_interrupt
from kktgen.errors import InputError, KktgenError

if TYPE_CHECKING:
    from kktgen.hil.run import Run


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    options.add_target(parser, default=f"sim:{options.DEFAULT_BOARD}")
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--scenario", type=Path, metavar="FILE.toml", help="the plant, its signals and checks"
    )
    source.add_argument(
        "--replay", type=Path, metavar="FILE.csv", help="send a recorded trace, with no plant"
    )
    parser.add_argument(
        "--from",
        dest="start",
        type=options.assignments,
        metavar="NAME=VALUE,...",
        help="the first state, and a value for each other parameter",
    )
    parser.add_argument("--steps", type=options.whole_number(1), metavar="N", help="how many (default: 200)")
    parser.add_argument("--seed", type=options.whole_number(0), help="picks other sensor noise")
    options.add_cycle_budget(parser, default="one sample period")
    parser.add_argument(
        "--uncertain",
        type=options.share,
        metavar="SHARE",
        help="the share that may be uncertain (default: 0)",
    )
    parser.add_argument("--cold", action="store_true", help="solve each step afresh, with no warm start")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="save the trace")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write a self-contained HTML report")


def _check_outputs(args: argparse.Namespace) -> None:
    """A long run must not end in a file that cannot be written, or in the loss of its own input."""
    from kktgen.output import check_writable

    taken = {path.resolve() for path in (args.problem, args.scenario, args.replay) if path}
    for path in filter(None, (args.csv, args.report)):
        if path.resolve() in taken:
            raise InputError(f"{path} is named twice in this command; give each output a file of its own")
        taken.add(path.resolve())
        check_writable(path)


def _run(args: argparse.Namespace) -> Run:
    from kktgen import api
    from kktgen.problem import load_problem

    problem = load_problem(args.problem)
    _check_outputs(args)
    common = {**options.target(args), "max_cycles": options.cycle_budget(args), "warm": not args.cold}
    if not args.replay:
        settings = {"start": args.start, "steps": args.steps, "seed": args.seed}
        return api.simulate(problem, args.scenario, max_uncertain=args.uncertain, **settings, **common)
    if any(value is not None for value in (args.start, args.steps, args.seed)):
        raise InputError("a replay takes every step from its file: leave out --from, --steps and --seed")
    return api.replay(problem, args.replay, max_uncertain=args.uncertain or 0.0, **common)


def _hand_over(result: Run, args: argparse.Namespace) -> None:
    try:
        for path, write in ((args.csv, result.write_csv), (args.report, result.write_report)):
            if path:
                write(path)
                print(f"kktgen: wrote {path}", file=sys.stderr)
    finally:  # A report's maps can take a while. A full disk or Ctrl-C there must not cost the verdict.
        print(result)


@sigterm_as_interrupt()
def run(args: argparse.Namespace) -> int:
    try:
        result = _run(args)
    except (KktgenError, KeyboardInterrupt) as error:
        if so_far := getattr(error, "run", None):  # With no step to show, earlier files stay as they are.
            _hand_over(so_far, args)
        raise
    _hand_over(result, args)
    return 0 if result.passed else 1
