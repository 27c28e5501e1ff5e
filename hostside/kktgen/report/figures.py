"""The charts of a run: what the plant did, and how well and how fast the solver answered."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kktgen.check.judging.judge import Verdict
from kktgen.report.chart import ANYWHERE, BLUE, GREEN, GREY, INK, ORANGE, RED, Chart, Limit, Line, Window
from kktgen.report.record import Record
from kktgen.results import Floats, Status

FAR = 30
"""A limit this many spans from a signal would flatten it, so it is named and not drawn."""

RUNAWAY = 3
"""A state this many widths from the middle of its range has run away, and is followed no further."""

SMALLEST_ERROR = 1e-10
"""Smaller errors, exact answers among them, are drawn at this."""


def _clock(run: Record, count: int | None = None) -> tuple[Floats, str]:
    steps = np.arange(len(run) if count is None else count, dtype=np.float64)
    return (steps, "step") if run.sample_time is None else (steps * run.sample_time, "time (s)")


def _around_range(run: Record, name: str, widths: float) -> Window:
    """So many widths each way from the middle of a state's range, or from its first value."""
    declared = run.problem.parameters[run.problem.parameter_names.index(name)]
    centres = [float(declared.low + declared.high) / 2, *run[name][:1].tolist()]
    reach = widths * float(declared.high - declared.low)
    if declared.low <= centres[-1] <= declared.high:
        centres = centres[:1]
    return min(centres) - reach, max(centres) + reach


def _window(run: Record, name: str) -> Window:
    """What is worth showing of a signal. A plant that runs away would flatten all that came before."""
    states = run.problem.control.states if run.problem.control else ()
    windows = {x: _around_range(run, x, RUNAWAY) for x in states}
    if name in windows:
        return windows[name]
    inside = [(low <= run[x]) & (run[x] <= high) for x, (low, high) in windows.items()]
    if np.all(inside):
        return ANYWHERE
    before = run[name][np.logical_and.accumulate(np.all(inside, axis=0))]
    reach = RUNAWAY * float(np.abs(before).max(initial=0.0))
    return (-reach, reach) if reach else ANYWHERE


def _limits(run: Record, name: str) -> tuple[list[float], list[float]]:
    """The limits of a state or an input that are near enough to draw, and the others."""
    ends = run.problem.control.limits.get(name, ()) if run.problem.control else ()
    limits = [float(end) for end in ends if end is not None]
    values = np.clip(run[name][np.isfinite(run[name])], *_window(run, name))
    span = float(np.ptp(values)) if len(values) else 0.0
    far = [limit for limit in limits if span and np.abs(values - limit).min() > FAR * span]
    return [limit for limit in limits if limit not in far], far


def _reference_of(run: Record, state: str) -> str | None:
    spellings = [form.format(state).casefold() for form in ("{}ref", "{}_ref", "ref_{}")]
    return next((name for name in run.series if name.casefold() in spellings), None)


def _marks(run: Record, rows: np.ndarray, values: Floats, label: str, colour: str) -> Line:
    return Line(_clock(run)[0][rows], values[rows], label, colour, "marks")


def time_charts(run: Record, free: Mapping[str, Floats] | None = None) -> list[Chart]:
    """States, inputs and changing parameters against time. `free` is the response without control."""
    control, (times, clock) = run.problem.control, _clock(run)
    inputs = control.inputs if control else run.problem.variables
    states = control.states if control else ()
    references = {state: _reference_of(run, state) for state in states}
    shown = {*states, *inputs, *references.values()}
    if control:
        shown.update(control.remembered, *control.previewed.values())
    others = [
        name for name, column in run.series.items() if name not in shown and (column != column[:1]).any()
    ]
    charts = []
    for name in (*states, *inputs, *others):
        near, far = _limits(run, name)
        is_state = name in states or name in run.final_state
        kind = "State" if is_state else "Parameter" if name in others else "Input" if control else "Variable"
        beyond = f" (limit {' and '.join(f'{limit:g}' for limit in far)} out of view)" if far else ""
        low, high = _window(run, name)
        window = ANYWHERE, (low, high)
        beyond += " (runs off the chart)" * bool(((run[name] < low) | (run[name] > high)).any())
        chart = Chart(f"{kind} {name}{beyond}", clock, limits=[Limit(limit) for limit in near])
        if name in run.noisy:
            chart.lines.append(Line(times, run.measured(name), "measured", "#a9c9e4", "dots", window=window))
        if free and name in free:
            course = _clock(run, len(free[name]))[0], free[name]
            reach = ANYWHERE, _around_range(run, name, 1) if name in states else (low, high)
            chart.lines.append(Line(*course, "no control", GREY, framed=name in states, window=reach))
        if reference := references.get(name):
            chart.lines.append(Line(times, run[reference], reference, GREEN, "steps"))
        chart.lines.append(
            Line(times, run[name], name, BLUE, "solid" if is_state else "steps", window=window)
        )
        if name in inputs:
            label = "no minimum" if run.tally.statuses[Status.LOCAL] else "not optimal"
            marks = _marks(run, ~run.answers.answered, run[name], label, ORANGE)
            chart.lines.append(replace(marks, window=window))
        charts.append(chart)
    return charts


def phase_portrait(run: Record, free: Mapping[str, Floats]) -> list[Chart]:
    """The first two states against each other, if there are two."""
    if not run.problem.control or len(run.problem.control.states) < 2:
        return []
    a, b = run.problem.control.states[:2]
    chart = Chart("Phase portrait", a, b, height=400)
    chart.limits = [Limit(limit, upright=name == a) for name in (a, b) for limit in _limits(run, name)[0]]
    if free:
        reach = _around_range(run, a, 1), _around_range(run, b, 1)
        chart.lines.append(Line(free[a], free[b], "no control", GREY, window=reach))
    chart.lines.append(Line(run[a], run[b], "with control", window=(_window(run, a), _window(run, b))))
    chart.lines.append(Line(run[a][:1], run[b][:1], "start", INK, "marks"))
    return [chart]


def _proof_chart(run: Record) -> Chart:
    status, dearer = run.answers.status, run.judgement.verdict == Verdict.DEARER
    proved = (status == Status.OPTIMAL).astype(np.float64)
    lines = [
        replace(_marks(run, status == Status.OPTIMAL, proved, "optimal", GREEN), style="dots"),
        replace(_marks(run, (status == Status.LOCAL) & ~dearer, proved, "local", BLUE), style="dots"),
        _marks(run, dearer, proved, "local, and a cheaper one is known", ORANGE),
    ]
    return Chart("Steps that are proved global (1), and not (0)", _clock(run)[1], "", lines)


def check_charts(run: Record) -> list[Chart]:
    """The error against the reference, the steps that are proved, and the cycles against the budget."""
    (times, clock), error = _clock(run), np.maximum(run.judgement.error, SMALLEST_ERROR)
    wrong = run.judgement.verdict == Verdict.WRONG
    lines = [
        Line(times, error, "share of the optimizer's size", BLUE, "dots"),
        _marks(run, wrong, np.where(np.isfinite(error), error, 1.0), "wrong", RED),
    ]
    charts = [
        Chart(
            "Error against the reference",
            clock,
            "",
            lines,
            [Limit(run.tally.judge.choice.tolerance, "tolerance")],
            log=True,
        )
    ]
    if run.tally.judge.choice.engine == "newton":
        charts.append(_proof_chart(run))
    name = next((name for name in ("cycles", "instructions") if name in run.answers.timing), None)
    if name is None:
        return charts
    counts, budget = run.answers.timing[name].astype(np.float64), run.tally.max_cycles
    kind = run.tally.info.cycles_kind if name == "cycles" else "counted"
    chart = Chart(
        f"{name.capitalize()} of each solve ({kind})", clock, "", [Line(times, counts, name, BLUE, "dots")]
    )
    chart.log = budget is not None and budget > 10 * counts.max(initial=0)
    if budget is not None:
        chart.limits.append(Limit(budget, f"budget of {budget:,}"))
        chart.lines.append(_marks(run, counts > budget, counts, "late", RED))
    return [*charts, chart]
