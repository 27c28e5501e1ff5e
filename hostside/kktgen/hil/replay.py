"""Sending a recorded trace to any target. No plant runs, so every target gets the same parameters."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kktgen.check.batches import is_reference, single
from kktgen.check.csvtext import ours
from kktgen.check.judging.judge import Judge
from kktgen.check.tally import Tally, counted, late_with_waits, unchecked_budget
from kktgen.errors import InputError, KktgenError
from kktgen.hil.loop import cycle_budget, next_answer, stacked, tallied
from kktgen.hil.run import Run
from kktgen.hil.scenario import MAX_STEPS
from kktgen.problem import Problem
from kktgen.progress import progress
from kktgen.report.record import MEASURED
from kktgen.results import Floats, Solution
from kktgen.tables import read_columns, read_header
from kktgen.targets.base import Target


@dataclass(frozen=True)
class Trace:
    """The columns of a recording that a problem can use."""

    origin: str
    parameters: dict[str, Floats]
    measured: dict[str, Floats]
    """What the solver was given, for each parameter where that was not the truth."""
    variables: dict[str, Floats]
    """The recorded answers, as far as the file has them."""
    sample_time: float | None = None


def _trace_of(problem: Problem, run: Run) -> Trace:
    names = problem.parameter_names
    if missing := [name for name in names if name not in run.series]:
        raise InputError(f"trace: the run of {run.problem.name} has no {', '.join(missing)}")
    if not len(run):
        raise InputError("trace: the run has no steps to replay")
    return Trace(
        f"a run on {run.tally.info.name}",
        {name: run[name] for name in names},
        {name: run.measured(name) for name in names if name in run.noisy},
        {name: run[name] for name in problem.variables if name in run.problem.variables},
        run.sample_time,
    )


def read_trace(problem: Problem, source: str | os.PathLike[str] | Run) -> Trace:
    """From a run, its CSV, or any CSV with a column for each parameter."""
    if not (names := problem.parameter_names):
        raise InputError(f"{problem.name} has no parameters, so there is nothing to replay")
    if isinstance(source, Run):
        return _trace_of(problem, source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"trace: expected a Run or the path of a CSV file, not a {type(source).__name__}")
    path = Path(source)
    own = (*names, *problem.variables, *(problem.control.inputs if problem.control else ()))
    sensed = {name: ours(name + MEASURED, own) for name in names}
    optional = [*sensed.values(), *problem.variables]
    present = read_header(path, names, optional=optional)
    wanted = [*names, *(name for name in optional if name in present)]
    chunks, steps = [], 0
    for chunk in read_columns(path, wanted):
        chunks.append(chunk)
        if (steps := steps + len(chunk)) > MAX_STEPS:
            raise InputError(
                f"{path}: a replay takes at most {MAX_STEPS:,} rows; `kktgen solve` takes any number"
            )
    if not steps:
        raise InputError(f"{path}: there are no rows to replay")
    columns = dict(zip(wanted, np.concatenate(chunks).T, strict=True))
    return Trace(
        str(path),
        {name: columns[name] for name in names},
        {name: columns[column] for name, column in sensed.items() if column in columns},
        {name: columns[name] for name in problem.variables if name in columns},
    )


def _against_recording(run: Run, trace: Trace) -> str:
    recorded = np.column_stack(list(trace.variables.values()))[: len(run)]
    answered = np.column_stack([run[name] for name in trace.variables])
    if not is_reference(run.tally.info):  # Nine digits identify a float32, but are not its exact value.
        recorded = single(recorded)
    if not (differs := (recorded != answered).any(axis=1)).any():
        return "the same answers at every step, bit for bit"
    gaps = np.abs(recorded - answered).max(axis=1)
    steps = counted(int(differs.sum()), "step")
    text = f"other answers at {steps}, by up to {gaps.max():.2g} at step {gaps.argmax()}"
    if run.tally.judge.choice.method == "algebraic" or is_reference(run.tally.info):
        return text
    return f"{text}; the same bits need the same start: warm from the first step, or cold"


def replay_trace(
    judge: Judge,
    target: Target,
    trace: Trace,
    max_cycles: int | None = None,
    max_uncertain: float = 0.0,
    warm: bool = True,
) -> Run:
    """Judge the target's answer at each recorded step. If the target fails, the run so far says so."""
    problem, info, control = judge.problem, target.info, judge.problem.control
    points = np.column_stack(list((trace.parameters | trace.measured).values()))
    points = points if is_reference(info) else single(points)
    answers: list[Solution] = []
    interruption: BaseException | None = None
    with progress(f"replaying on {info.name}", len(points)) as advance:
        try:
            for point in points.tolist():
                answers.append(next_answer(target, point, len(answers), warm))
                advance(1)
        except (KktgenError, KeyboardInterrupt) as error:
            interruption = error

    steps = len(answers)
    judgement = judge.judge(points[:steps], stacked(answers, problem, info))
    period = trace.sample_time or (float(control.sample_time) if control and control.sample_time else None)
    tally = Tally(judge, info, cycle_budget(info, max_cycles, period), max_uncertain, "step")
    series = {name: column[:steps] for name, column in trace.parameters.items()}
    series |= dict(zip(control.inputs if control else (), judgement.answers.variables.T, strict=False))
    setting = [("replay", f"{problem.name} on {info.name}, {counted(steps, 'step')} of {trace.origin}")]
    run = Run(tally, judgement, series, setting, period, tuple(trace.measured))
    run.interruption = tallied(judgement, tally, target, interruption)
    run.warnings += unchecked_budget(info, max_cycles) + late_with_waits(tally)
    if trace.variables and steps:
        run.findings.append(("recording", _against_recording(run, trace)))
    return run
