"""The Python API: solve, generate, verify, simulate and replay. `kktgen` re-exports it.

In every function `on` is a target's name, as on the command line, or an open `Target`, which is
left open. `port` and `toolchain` go with a name.
"""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from kktgen.check.allowance import Allowance
from kktgen.check.batches import joined, solve_in_batches
from kktgen.check.handover import checked_library
from kktgen.check.judging.judge import Judge
from kktgen.check.self_test import with_self_test
from kktgen.check.sweep import DEFAULT_POINTS, DEFAULT_SECONDS, UNCERTAIN_SHARE, Verification, sweep
from kktgen.check.values import as_points, real, whole
from kktgen.codegen.library import Library
from kktgen.errors import InputError
from kktgen.hil.loop import run_loop
from kktgen.hil.replay import read_trace, replay_trace
from kktgen.hil.run import Run
from kktgen.hil.scenario import load_scenario
from kktgen.output import check_writable, write_tree
from kktgen.problem import Problem
from kktgen.problem.reading.source import Source
from kktgen.results import Solution, Solutions
from kktgen.targets import Target, open_target

FilePath: TypeAlias = str | os.PathLike[str]

_LARGEST = 2**53


def _check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, as load_problem(path) returns, not a {type(problem).__name__}")


def _check_limits(function: str, max_cycles: int | None, max_uncertain: float) -> None:
    at = Source(function).at
    if max_cycles is not None:
        whole(max_cycles, at("max_cycles"), 1, _LARGEST)
    if not 0 <= real(max_uncertain, at("max_uncertain")) <= 1:
        raise at("max_uncertain").error(f"expected a share from 0 to 1, not {max_uncertain:g}")


def _identity(problem: Problem, sizes_only: bool) -> object:
    if sizes_only:
        return len(problem.parameters), len(problem.variables)
    return dataclasses.replace(problem, work_limit=None, method="auto").fingerprint


@contextmanager
def _opened(
    problem: Problem, on: str | Target, port: str | None, toolchain: str | None, *, judged: bool = True
) -> Iterator[Target]:
    """Another problem's target is refused, unless its sizes fit and its answers will be `judged`."""
    if isinstance(on, str):
        with open_target(problem, on, port=port, toolchain=toolchain) as target:
            yield target
    elif not isinstance(on, Target):
        raise InputError(f"on: expected a target's name or an open Target, not {on!r}")
    elif port or toolchain:
        raise InputError(f"{on.info.name} is open already, so it takes no port and no toolchain")
    elif (own := on.opened_for or problem) is not problem and _identity(own, judged) != _identity(
        problem, judged
    ):
        raise InputError(
            f"{on.info.name} was opened for another problem, or for this one before a change: open it again"
        )
    else:
        yield on


def _finished(run: Run) -> Run:
    """Raise what ended a run early, with the steps before it as the error's `run`."""
    if run.interruption is not None:
        vars(run.interruption)["run"] = run
        raise run.interruption
    return run


def solve(
    problem: Problem,
    point: Mapping[Any, float] | ArrayLike = (),
    *,
    on: str | Target = "host",
    port: str | None = None,
    toolchain: str | None = None,
) -> Solution:
    """Solve at one point: a value for each parameter, by name or in order."""
    _check_problem(problem)
    points = as_points(point, problem.parameter_names, "point", one=True)
    with _opened(problem, on, port, toolchain, judged=False) as target:
        return target.solve(points[0].tolist())


def solve_batch(
    problem: Problem,
    points: Mapping[Any, ArrayLike] | ArrayLike,
    *,
    on: str | Target = "host",
    port: str | None = None,
    toolchain: str | None = None,
) -> Solutions:
    """Solve at many points: an array with a row per point, or a column or a number for each name."""
    _check_problem(problem)
    rows = as_points(points, problem.parameter_names, "points")
    with _opened(problem, on, port, toolchain, judged=False) as target:
        parts = [answers for _, answers in solve_in_batches(target, [rows])]
        return joined(parts) if parts else target.solve_batch(rows)


def generate(
    problem: Problem, folder: FilePath | None = None, *, time_budget: float | None = None
) -> Library:
    """Generate the C library, and write it to `folder` if one is given.

    Raises CheckError, and writes nothing, if the solver does not hold in a quick sweep against the
    reference. `time_budget` is the most seconds that generating and that sweep may take.
    """
    _check_problem(problem)
    if time_budget is not None and real(time_budget, place := Source("time_budget").at()) <= 0:
        raise place.error("it must be above zero")
    if folder is not None:
        check_writable(folder, folder=True)
    library = with_self_test(problem, checked_library(problem, time_budget=time_budget))
    if folder is not None:
        write_tree(folder, library.files)
    return library


def verify(
    problem: Problem,
    points: int | None = None,
    *,
    on: str | Target = "host",
    port: str | None = None,
    toolchain: str | None = None,
    seed: int = 0,
    max_cycles: int | None = None,
    max_uncertain: float = UNCERTAIN_SHARE,
) -> Verification:
    """Sweep the parameter range on a target against the reference. Look at the result's `passed`.

    With no count of `points` there are 10,000, or fewer where the reference would take over a minute.
    """
    from kktgen.offline import analyze

    _check_problem(problem)
    at = Source("verify").at
    count = DEFAULT_POINTS if points is None else whole(points, at("points"), 1, _LARGEST)
    seed = whole(seed, at("seed"), 0, _LARGEST)
    _check_limits("verify", max_cycles, max_uncertain)
    with _opened(problem, on, port, toolchain) as target:
        judge = Judge(problem, patient=points is not None)
        allowance = Allowance(judge, DEFAULT_SECONDS) if points is None else None
        result = sweep(
            judge,
            target,
            count,
            seed=seed,
            max_cycles=max_cycles,
            max_uncertain=max_uncertain,
            allowance=allowance,
        )
    if judge.choice.engine == "algebraic":
        result.subvarieties = len(analyze(problem).subvarieties)
    return result


def simulate(
    problem: Problem,
    scenario: FilePath | None = None,
    *,
    on: str | Target = "host",
    port: str | None = None,
    toolchain: str | None = None,
    start: Mapping[Any, float] | ArrayLike | None = None,
    steps: int | None = None,
    plant: Any = None,
    parameters: Mapping[Any, Any] | None = None,
    noise: Mapping[Any, float] | None = None,
    disturbance: Mapping[Any, Any] | None = None,
    delay: int | None = None,
    seed: int | None = None,
    sample_time: float | None = None,
    max_cycles: int | None = None,
    max_uncertain: float | None = None,
    expect: Sequence[Any] | None = None,
    warm: bool = True,
) -> Run:
    """Run a closed loop, and check each step against the reference. Look at the result's `passed`.

    The keywords from `start` to `expect` are the keys of a scenario file, and override those of `scenario`.
    Each solve starts from the one before, where the solver has a warm start and `warm` is true.
    If the target or the plant fails, the error that is raised has the steps so far as its `run`.
    """
    _check_problem(problem)
    if start is not None and not isinstance(start, Mapping):
        names = problem.control.states if problem.control else problem.parameter_names
        start = dict(zip(names, as_points(start, names, "start", one=True)[0].tolist(), strict=True))
    loaded = load_scenario(
        problem,
        scenario,
        start=start,
        steps=steps,
        plant=plant,
        parameters=parameters,
        noise=noise,
        disturbance=disturbance,
        delay=delay,
        seed=seed,
        sample_time=sample_time,
        max_cycles=max_cycles,
        max_uncertain=max_uncertain,
        expect=expect,
    )
    with _opened(problem, on, port, toolchain) as target:
        return _finished(run_loop(Judge(problem), target, loaded, warm))


def replay(
    problem: Problem,
    trace: FilePath | Run,
    *,
    on: str | Target = "host",
    port: str | None = None,
    toolchain: str | None = None,
    max_cycles: int | None = None,
    max_uncertain: float = 0.0,
    warm: bool = True,
) -> Run:
    """Send the parameters of a run or of a CSV to a target, and check each answer against the reference.

    The rows are solved in order, each from the one before if `warm`, so a closed loop's answers come again.
    """
    _check_problem(problem)
    _check_limits("replay", max_cycles, max_uncertain)
    recorded = read_trace(problem, trace)
    with _opened(problem, on, port, toolchain) as target:
        return _finished(replay_trace(Judge(problem), target, recorded, max_cycles, max_uncertain, warm))
