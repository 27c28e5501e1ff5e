"""A test of a controller, from a file that can be committed or from the same keys in Python."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from kktgen.check.values import named, real, vectors, whole
from kktgen.hil.expectations import Expectation, read_expectations
from kktgen.hil.plants import PlantRecipe
from kktgen.hil.signals import Context, Signal, by_entry, read_signal
from kktgen.problem import Problem
from kktgen.problem.mpc.read import state_hint
from kktgen.problem.reading.arrays import Grid, Names, grid
from kktgen.problem.reading.document import fields, is_problem
from kktgen.problem.reading.source import Place, Source, shown
from kktgen.problem.reading.text import parse_toml, read_text

DEFAULT_STEPS = 200
MAX_STEPS = 2_000_000
"""A run keeps its whole trace in memory."""

SHOWN_ENTRIES = 12
"""Of a longer list, a report gives only the first."""

_TABLES = ("start", "parameters", "noise", "disturbance")
_SETTINGS = ("steps", "seed", "delay", "sample_time", "max_cycles", "max_uncertain")
KEYS = (*_SETTINGS, *_TABLES, "plant", "expect")


@dataclass(frozen=True)
class Scenario:
    """Everything about a run but its target."""

    steps: int
    context: Context
    plant: PlantRecipe | None
    """None for a static problem, whose parameters just follow their signals."""
    start: dict[str, float]
    """Every state of the plant."""
    lasting: dict[str, float]
    """The other parameters that were given with the start."""
    held_inputs: dict[str, float]
    """What was applied before the run began."""
    parameters: dict[str, Signal]
    noise: dict[str, float]
    disturbance: dict[str, Signal]
    delay: int
    seed: int
    max_cycles: int | None
    max_uncertain: float
    expectations: tuple[Expectation, ...]
    given: list[tuple[str, str]]
    """Its file, and each key that was set with its value, for people."""
    previewed: Mapping[str, tuple[str, ...]]
    """The parameters that hold a signal at this step and at those ahead."""
    earlier: dict[str, tuple[str, tuple[float, ...]]]
    """Each parameter that holds an earlier move: its input, and its values until the run's own reach it."""

    @property
    def derived(self) -> tuple[str, ...]:
        """What a run records beside its states, inputs and parameters."""
        return (*self.previewed, *(self.plant.outputs if self.plant else ()))

    def parameters_at(self, step: int, moves: Sequence[Mapping[str, float]]) -> dict[str, float]:
        """All but the states. `moves` are those that were decided so far."""
        values = {name: signal(step) for name, signal in self.parameters.items()}
        for name, ahead in self.previewed.items():
            values |= {
                own: self.parameters[name](step + k) if k else values[name] for k, own in enumerate(ahead)
            }
        for name, (u, first) in self.earlier.items():
            values[name] = first[step] if step < len(first) else moves[-len(first)][u]
        return values


class _Layers:
    """A scenario's keys, with later sources laid over earlier ones, name by name."""

    def __init__(self, sources: list[Source], arrays: Mapping[str, Grid]) -> None:
        self._arrays = arrays
        self._layers = [(fields(source.table, source.at(), KEYS), source) for source in sources]
        self.first = sources[0].at()

    def get(self, key: str, default: Any = None) -> tuple[Any, Place]:
        found = [(table[key], source.at(key)) for table, source in self._layers if key in table]
        return found[-1] if found else (default, self.first / key)

    def table(self, key: str, known: list[str], kind: str) -> dict[str, tuple[Any, Place]]:
        entries: dict[str, tuple[Any, Place]] = {}
        for table, source in self._layers:
            for name, value in named(table.get(key, {}), source.at(key)).items():
                if name in KEYS and name not in known:
                    message = f"this line is inside [{key}]; move it above the first [table] of the file"
                    raise source.at(key, name).error(message)
                place = source.at(key, name)
                own = named(by_entry(name, value, place, self._arrays), place, known, kind)
                entries |= {entry: (part, place) for entry, part in own.items()}
        return entries

    def given(self, problem: Problem) -> list[tuple[str, str]]:
        """Every key in force but the expectations, which the summary lists."""
        rows = {"file": self.first.source.origin} if self.first.source.text else {}
        for table, _ in self._layers:
            if "plant" in table:  # A later plant replaces an earlier one whole.
                rows = {key: text for key, text in rows.items() if key.partition(".")[0] != "plant"}
            rows |= {k: v for key in table if key != "expect" for k, v in _flattened(key, table[key])}
        for name, value in problem.constants.items():
            if (key := f"plant.constants.{name}") in rows:
                rows[key] += f" (the controller assumes {float(value):.12g})"
        for key in rows:
            rows[key] += " (standard deviation)" * key.startswith("noise.")
        return list(rows.items())


def _flattened(key: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _flattened(f"{key}.{name}", inner)
    elif isinstance(value, list | tuple | np.ndarray) and np.ndim(np.array(value, dtype=object)):
        head = np.array(value[:SHOWN_ENTRIES], dtype=object).tolist()
        yield key, str(head) + f" and {len(value) - len(head):,} more" * (len(value) > len(head))
    elif isinstance(value, str | Real | os.PathLike) or hasattr(value, "free_symbols"):
        yield key, str(value)
    else:
        yield key, f"{getattr(value, '__name__', type(value).__name__)}, in Python"


def _context(problem: Problem, layers: _Layers, folder: Path) -> Context:
    constants = {name: float(value) for name, value in problem.constants.items()}
    period, place = layers.get("sample_time", problem.control.sample_time if problem.control else None)
    if period is not None and (period := real(period, place, constants)) <= 0:
        raise place.error("it must be above zero")
    return Context(constants, period, folder)


def _non_negative(value: Any, place: Place, context: Context, most: float = float("inf")) -> float:
    if not 0 <= (number := real(value, place, context.constants)) <= most:
        raise place.error(
            f"expected a number from 0{f' to {most:g}' if most < 1e300 else ''}, not {number:g}"
        )
    return number


def _read(problem: Problem, layers: _Layers, folder: Path) -> Scenario:
    control, context = problem.control, _context(problem, layers, folder)
    plant = PlantRecipe(problem, *layers.get("plant", {}), context) if control else None
    for key in () if control else ("plant", "delay", "disturbance"):
        if (given := layers.get(key))[0] is not None:
            raise given[1].error("a static problem has no plant")
    states, inputs = plant.states if plant else (), control.inputs if control else ()
    previous, previewed = (control.remembered, control.previewed) if control else ({}, {})
    signal_of = {own: name for name, ahead in previewed.items() for own in ahead}
    given_names = dict.fromkeys(signal_of.get(name, name) for name in problem.parameter_names)
    free = [name for name in given_names if name not in states and name not in previous]

    # A value under `start` is the first of a state or of `u_prev`, and a lasting one of any other parameter.
    entries = layers.table("start", [*states, *previous, *free], "state or parameter")
    start = {name: real(*entry, context.constants) for name, entry in entries.items()}
    profiles = layers.table("parameters", [*states, *previous, *free], "parameter")
    for name, (_, place) in profiles.items():
        if name not in free:
            raise place.error(f"the loop sets {shown(name)} at each step; give its first value under [start]")
        if name in entries and entries[name][1].source is place.source:
            raise place.error("it is under [start] as well; give it once")
    profiles |= {name: (start[name], entries[name][1]) for name in free if name in start}
    for name in states:
        if plant and control and name not in control.states and name not in start:
            raise (plant.place / name).error(
                "the problem has no state of this name, and a new one needs a value under [start]"
                + state_hint(name, control.states)
            )
    if missing := [name for name in (*states, *free) if name not in start and name not in profiles]:
        example = ",".join(f"{name}=..." for name in missing)
        raise layers.first.error(
            f"there is no value for {', '.join(missing)}; give --from {example}, or [start] in a scenario"
        )

    observed = {*context.clock(0), *context.constants, *states, *inputs, *problem.parameter_names}
    observed |= {*previewed, *(plant.outputs if plant else ())}
    own = control.equations.names if control and control.equations else Names((), {})
    names = replace(own, declared={*observed, *problem.variables})
    held = {
        u: start.get(f"{u}_prev", float(value)) for u, value in zip(inputs, problem.fallback, strict=False)
    }
    before = {move: start.get(name, held[move[0]]) for name, move in previous.items()}
    budget, budget_place = layers.get("max_cycles")
    return Scenario(
        steps=whole(*layers.get("steps", DEFAULT_STEPS), 1, MAX_STEPS),
        context=context,
        plant=plant,
        start={x: start[x] for x in states},
        lasting={name: start[name] for name in free if name in start},
        held_inputs=held,
        parameters={name: read_signal(profiles[name][0], name, profiles[name][1], context) for name in free},
        noise={
            name: _non_negative(*entry, context)
            for name, entry in layers.table("noise", [*problem.parameter_names], "state or parameter").items()
        },
        disturbance={
            name: read_signal(value, name, place, context)
            for name, (value, place) in layers.table(
                "disturbance", [*states, *inputs], "state or input"
            ).items()
        },
        delay=whole(*layers.get("delay", 0), 0, MAX_STEPS),
        seed=whole(*layers.get("seed", 0), 0, 2**53),
        max_cycles=None if budget is None else whole(budget, budget_place, 1, 2**53),
        max_uncertain=_non_negative(*layers.get("max_uncertain", 0), context, 1),
        expectations=read_expectations(*layers.get("expect", []), names, MAX_STEPS),
        given=layers.given(problem),
        previewed=previewed,
        earlier={
            name: (u, tuple(before[u, j] for j in range(back, 0, -1))) for name, (u, back) in previous.items()
        },
    )


def _arrays(problem: Problem) -> Mapping[str, Grid]:
    if problem.control:
        return problem.control.equations.names.arrays if problem.control.equations else {}
    return {name: grid([[e] for e in entries]) for name, entries in vectors(problem.parameter_names).items()}


def load_scenario(
    problem: Problem, path: str | os.PathLike[str] | None = None, origin: str = "scenario", /, **keys: Any
) -> Scenario:
    """Read a scenario file, if there is one. `keys` that are not None override it; `origin` names them."""
    sources = [Source(origin, {key: value for key, value in keys.items() if value is not None})]
    if path is not None:
        text = read_text(path)
        sources.insert(0, Source(str(path), parse_toml(text, str(path)), text))
        if is_problem(sources[0].table):
            raise sources[0].at().error("this is a problem, where a scenario is needed")
    return _read(problem, _Layers(sources, _arrays(problem)), Path() if path is None else Path(path).parent)
