"""The closed loop: a plant on this computer, the solver on any target, each step judged."""

from __future__ import annotations

import contextlib
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kktgen.check.batches import is_reference, single
from kktgen.check.judging.judge import Judge, Judgement
from kktgen.check.tally import Rows, Tally, counted, late_with_waits, unchecked_budget
from kktgen.errors import KktgenError
from kktgen.hil.plants import UndefinedError, Values
from kktgen.hil.run import Run
from kktgen.hil.scenario import Scenario
from kktgen.problem import Problem
from kktgen.progress import progress
from kktgen.report.record import BRIEF_STEPS
from kktgen.results import ANSWERED, Floats, Solution, Solutions
from kktgen.targets.base import Target, TargetInfo

RUNAWAY_WIDTHS = 10
"""A plant that ends this many widths of a range beyond it has run away, however suddenly."""

RISING_STEPS = 3
"""So has one that ends outside, after moving away for so many steps. A kick is followed by a return."""


@dataclass
class _History:
    rows: list[Values] = field(default_factory=list)
    """The true states, the applied inputs and the other parameters of each step."""
    state: Values = field(default_factory=dict)
    ending: str | None = None
    """Why the plant could not go on."""


def _drive(
    problem: Problem, scenario: Scenario, decide: Callable[[Floats], Sequence[float]], history: _History
) -> None:
    """Run the plant under `decide`, which maps the measured parameters to the variables."""
    plant = scenario.plant.make() if scenario.plant else None
    names, inputs = problem.parameter_names, list(scenario.held_inputs)
    rng = np.random.default_rng(scenario.seed)
    spread = np.array([scenario.noise.get(name, 0.0) for name in names])
    decided: deque[Values] = deque(maxlen=len(scenario.earlier))
    pending = deque([scenario.held_inputs] * (scenario.delay + 1))
    history.state = scenario.start
    for step in range(scenario.steps):
        parameters = scenario.parameters_at(step, decided)
        truth = history.state | parameters
        variables = decide(
            np.array([truth[name] for name in names]) + spread * rng.standard_normal(len(names))
        )
        pending.append(dict(zip(inputs, variables, strict=False)))
        decided.append(pending[-1])
        pending.popleft()
        outputs = (
            scenario.plant.observe(history.state, pending[0], parameters, step) if scenario.plant else {}
        )
        history.rows.append(history.state | pending[0] | parameters | outputs)
        if plant is None:
            continue
        push = {name: signal(step) for name, signal in scenario.disturbance.items()}
        acting = {u: value + push.get(u, 0.0) for u, value in pending[0].items()}
        try:
            following = plant.step(history.state, acting, parameters, step)
        except UndefinedError as error:
            history.ending = str(error)
            return
        following = {x: value + push.get(x, 0.0) for x, value in following.items()}
        if not all(map(math.isfinite, following.values())):
            history.ending = f"the plant diverged: its state is not finite after step {step}"
            return
        history.state = following


def _check_ending(run: Run, scenario: Scenario, history: _History) -> None:
    """A plant that ends out of the served range is a miss if it shows no return, and else a warning."""
    problem = run.problem
    states = [p for p in problem.parameters if problem.control and p.name in problem.control.states]
    if not states or not history.rows:
        return
    course = np.array([[row[p.name] for p in states] for row in (*history.rows, history.state)])
    low, high = np.array([p.served for p in states], dtype=np.float64).T
    with np.errstate(all="ignore"):
        beyond = np.where(high > low, np.maximum(low - course, course - high) / (high - low), -1.0)
    farthest = beyond.max(axis=1)
    outside = int(np.logical_and.accumulate(farthest[::-1] > 0).sum())
    if not outside:
        return
    left, state = len(course) - outside, states[int(beyond[-1].argmax())]
    limits = f"[{float(state.low):g}, {float(state.high):g}]"
    end = f"{state.name} ends at {history.state[state.name]:.3g}, beyond {limits}"
    kicked = outside < RISING_STEPS and any(
        push(left - 1) != (push(left - 2) if left > 1 else 0)
        for push in scenario.disturbance.values()
        if left
    )
    rising = not kicked and (np.diff(farthest[-RISING_STEPS - 1 :]) > 0).all()
    if rising or outside > BRIEF_STEPS or farthest[-1] > RUNAWAY_WIDTHS:
        run.misses.append(f"the plant ran away: it has been out of range since step {left}, and {end}")
    else:
        run.warnings.append(f"{end}: more steps would show whether it returns")


def _series(rows: Sequence[Values], names: Sequence[str]) -> dict[str, Floats]:
    return {name: np.array([row[name] for row in rows], dtype=np.float64) for name in names}


def uncontrolled_response(problem: Problem, scenario: Scenario) -> dict[str, Floats]:
    """The states of the scenario's plant with the inputs left at the fallback, as far as they can be had."""
    if scenario.plant is None or not scenario.plant.repeatable:
        return {}
    history, fallback = _History(), [float(value) for value in problem.fallback]
    with contextlib.suppress(KktgenError):
        _drive(problem, scenario, lambda _: fallback, history)
    return _series(history.rows, scenario.plant.states)


def next_answer(target: Target, point: Sequence[float], step: int, warm: bool) -> Solution:
    """A run starts with no history, whatever the target solved before it."""
    return target.solve_warm(point, fresh=step == 0) if warm else target.solve(point)


def stacked(answers: Sequence[Solution], problem: Problem, info: TargetInfo) -> Solutions:
    timed = answers[0].timing if answers else info.timing
    return Solutions(
        np.array([answer.status for answer in answers], dtype=np.int64),
        np.array([answer.cost for answer in answers], dtype=np.float64),
        np.array([answer.variables for answer in answers]).reshape(len(answers), len(problem.variables)),
        {name: np.array([answer.timing[name] for answer in answers], dtype=np.int64) for name in timed},
    )


def cycle_budget(info: TargetInfo, given: int | None, sample_time: float | None) -> int | None:
    """The user's budget, or else one sample period. None where the target has no cycles."""
    if "cycles" not in info.timing:
        return None
    if given is None and sample_time and info.clock_hz:
        return round(sample_time * info.clock_hz)
    return given


def tallied(
    judgement: Judgement, tally: Tally, target: Target, interruption: BaseException | None
) -> BaseException | None:
    """Add a run's verdicts and the stack's mark to `tally`. Returns what interrupted the run, if anything."""
    tally.add(judgement)
    if interruption is None:
        try:
            tally.stack_bytes = target.stack_bytes()
        except KktgenError as error:
            return error
    return interruption


def _setting(problem: Problem, scenario: Scenario, info: TargetInfo, steps: int) -> Rows:
    start = ",".join(f"{name}={value:g}" for name, value in (scenario.start | scenario.lasting).items())
    rows = [
        ("run", f"{problem.name} on {info.name}, {counted(steps, 'step')}{' from ' * bool(start)}{start}")
    ]
    if scenario.plant:
        parts = [scenario.plant.description]
        parts += [f"noise on {', '.join(scenario.noise)} (seed {scenario.seed})"] * bool(scenario.noise)
        parts += [f"a disturbance on {', '.join(scenario.disturbance)}"] * bool(scenario.disturbance)
        parts += [f"a delay of {counted(scenario.delay, 'step')}"] * bool(scenario.delay)
        rows.append(("plant", "; ".join(parts)))
    return rows + [("profile", text) for text in scenario.context.profiles]


def _check_expectations(run: Run, scenario: Scenario, history: _History) -> None:
    context, variables, rows = scenario.context, run.problem.variables, history.rows
    named = [
        {**context.clock(step), **context.constants, **dict(zip(variables, answer, strict=True)), **row}
        for step, (row, answer) in enumerate(zip(rows, run.answers.variables.tolist(), strict=True))
    ]
    for expectation in scenario.expectations:
        if miss := expectation.miss(named, run.answers.status.tolist()):
            run.misses.append(miss)
        elif history.ending is None or expectation.last is not None:
            run.findings.append(("as expected", str(expectation)))


def run_loop(judge: Judge, target: Target, scenario: Scenario, warm: bool = True) -> Run:
    """Run a scenario. If the target or the plant fails, or on Ctrl-C, the run so far says so."""
    problem, info, history = judge.problem, target.info, _History()
    points: list[Floats] = []
    answers: list[Solution] = []
    interruption: BaseException | None = None
    with progress(f"closed loop on {info.name}", scenario.steps) as advance:

        def decide(point: Floats) -> Sequence[float]:
            points.append(point if is_reference(info) else single(point[None])[0])
            answers.append(next_answer(target, points[-1].tolist(), len(answers), warm))
            advance(1)
            return answers[-1].variables

        try:
            _drive(problem, scenario, decide, history)
        except (KktgenError, KeyboardInterrupt) as error:
            interruption = error

    steps = len(history.rows)
    received = np.array(points[:steps]).reshape(steps, len(problem.parameters))
    judgement = judge.judge(received, stacked(answers[:steps], problem, info))
    budget = cycle_budget(info, scenario.max_cycles, scenario.context.sample_time)
    tally = Tally(judge, info, budget, scenario.max_uncertain, "step")
    names = dict.fromkeys(
        [*scenario.start, *scenario.held_inputs, *problem.parameter_names, *scenario.derived]
    )
    run = Run(
        tally,
        judgement,
        _series(history.rows, list(names)),
        _setting(problem, scenario, info, steps),
        scenario.context.sample_time,
        tuple(scenario.noise),
        history.state,
        uncontrolled=lambda: uncontrolled_response(problem, replace(scenario, steps=steps)),
        scenario=scenario.given,
        interruption=tallied(judgement, tally, target, interruption),
    )
    if history.state:
        run.findings.append(("final state", ",".join(f"{x}={v:.6g}" for x, v in history.state.items())))
    run.warnings += scenario.context.warnings + unchecked_budget(info, scenario.max_cycles)
    run.warnings += late_with_waits(tally)
    if history.ending:
        run.misses.append(history.ending)
    else:
        _check_ending(run, scenario, history)
    run.refusals_expected = any(
        e.statuses and set(e.statuses).isdisjoint(ANSWERED) for e in scenario.expectations
    )
    if scenario.expectations and interruption is None:
        _check_expectations(run, scenario, history)
    return run
