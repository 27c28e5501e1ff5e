"""What a controller is tested against: its own model, other equations, or the user's class."""

from __future__ import annotations

import math
import os
import runpy
import sys
import traceback
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from kktgen.check.values import named
from kktgen.errors import InputError
from kktgen.hil.integrate import ChatterError, integrate
from kktgen.hil.signals import Context, Signal, by_entry, read_signal
from kktgen.problem import Problem
from kktgen.problem.mpc.memory import Earlier
from kktgen.problem.mpc.read import state_hint
from kktgen.problem.reading.document import describe, fields
from kktgen.problem.reading.floats import FloatFunction, compile_floats, undefined_term
from kktgen.problem.reading.source import Place, shown, suggest
from kktgen.problem.reading.syntax import Formula
from kktgen.problem.reading.values import spread
from kktgen.results import Floats

Values = dict[str, float]

SMALL_SHARE = 1e-3
"""A state near zero is integrated as accurately as one of this share of its range."""


class UndefinedError(Exception):
    """A plant's equations have no value at the state that it has reached."""


class Plant(Protocol):
    """One sample of a plant. It may keep state of its own between calls."""

    def step(self, state: Values, inputs: Values, parameters: Values, step: int) -> Mapping[str, float]:
        """Return each state one sample on, with `inputs` held meanwhile."""
        ...


class _Terms:
    """The problem's constants, with some changed, and its outputs. Those defined by others follow them."""

    def __init__(self, problem: Problem, changed: Mapping[str, Signal]) -> None:
        control = problem.control
        assert control is not None
        assert control.equations is not None
        written, self._changed = control.equations, changed
        self.constants = {*written.constants, *changed}
        self._kept = _compiled(
            {k: v for k, v in written.constants.items() if k not in changed}, self.constants
        )
        self._shifted = {Earlier(*move).word: name for name, move in control.remembered.items()}
        self._shifted |= {f"next({name})": ahead[1] for name, ahead in control.previewed.items()}
        self.others = {*problem.parameter_names[len(control.states) :], *control.previewed, *control.inputs}
        self.names = {*self.constants, *self.others, *self._shifted, *control.states, *written.outputs}
        self._outputs = _compiled(written.outputs, {*self.names, "k"})

    def held(self, step: int, inputs: Values, parameters: Values) -> Values:
        """All that stays as it is over a sample. A plant is always at the first step of the horizon."""
        values = {"k": 0.0} | {name: signal(step) for name, signal in self._changed.items()}
        for name, compute in self._kept.items():
            values[name] = compute(values)
        return values | parameters | {word: parameters[name] for word, name in self._shifted.items()} | inputs

    def add_outputs(self, values: Values) -> Values:
        for name, compute in self._outputs.items():
            values[name] = compute(values)
        return values


def _compiled(formulas: Mapping[str, Formula], names: Collection[str]) -> dict[str, FloatFunction]:
    return {name: compile_floats(parsed, parsed.root, names) for name, parsed in formulas.items()}


class EquationPlant:
    """Equations as written, before any polynomial fit; a continuous model is integrated accurately."""

    def __init__(self, problem: Problem, keys: Mapping[str, Any], place: Place, context: Context) -> None:
        control = problem.control
        assert control is not None
        assert control.equations is not None
        equations, arrays = control.equations, control.equations.names.arrays
        if "next" in keys and "derivatives" in keys:
            raise place.error("give the plant as [plant.next] or as [plant.derivatives], not both")
        own = "derivatives" if control.derivatives else "next"
        form = next((key for key in ("next", "derivatives") if key in keys), own)
        self.continuous = form == "derivatives"
        if self.continuous and context.sample_time is None:
            raise (place / form).error(
                "a continuous plant needs a sample_time, in the scenario or the problem"
            )

        # Equations of the model's own kind replace only the states that they name.
        constants, lines = (named(keys.get(key, {}), place / key) for key in ("constants", form))
        declared = {*equations.names.declared, *constants, *lines}
        given = spread(lines, place / form, replace(equations.names, declared=declared))
        written = {**(equations.model if form == own else {}), **given}
        if missing := [x for x in control.states if x not in written]:
            hints = (state_hint(x, missing) for x in given if x not in control.states)
            hint = next((hint for hint in hints if not hint.startswith("; known")), "")
            raise (place / form).error(f"the state {shown(missing[0])} has no line here{hint}")
        self.states = (*control.states, *(x for x in written if x not in control.states))

        signals: dict[str, Signal] = {}
        for key, value in constants.items():
            at = place / "constants" / key
            signals |= {
                k: read_signal(v, k, at, context) for k, v in by_entry(key, value, at, arrays).items()
            }
        self.terms = terms = _Terms(problem, signals)
        used = {name for parsed in given.values() for name in parsed.names}
        for name in signals:
            is_other = name in terms.others or name in self.states or name in equations.outputs
            if is_other or not (name in problem.constants or name in used):
                hint = suggest(name, dict.fromkeys(known.partition("(")[0] for known in problem.constants))
                raise (place / "constants" / name).error(f"the plant has no constant of this name{hint}")
        for name in self.states[len(control.states) :]:
            if name in terms.names:
                raise (place / form / name).error("this is an input, a parameter or a constant, and no state")

        names = {*context.clock(0), *terms.names, *self.states}
        compiled = _compiled(given, names) | _compiled(
            {x: written[x] for x in written.keys() - given}, {*names, "k"}
        )
        self._sides = [compiled[x] for x in self.states]
        self._formulas = {**equations.outputs, **written}
        self._context, self.place = context, place / form
        ranges = {p.name: float(p.high - p.low) for p in problem.parameters}
        self._sizes = SMALL_SHARE * np.array([ranges.get(x, min(ranges.values())) for x in self.states])
        self.description = "the controller's model" if not given else "the scenario's equations"
        self.description += ", integrated in continuous time" if self.continuous else ""
        self.description += f", with another {', '.join(constants)}" if constants else ""

    def step(self, state: Values, inputs: Values, parameters: Values, step: int) -> Values:
        held = self.terms.held(step, inputs, parameters)
        failed_at: Values = {}

        def sides(share: float, at: Floats) -> Floats:
            values = {**self._context.clock(step + share), "step": step, **held}
            values.update(zip(self.states, at.tolist(), strict=True))
            self.terms.add_outputs(values)
            results = [side(values) for side in self._sides]
            if math.isnan(sum(results)) and np.isfinite(at).all():
                failed_at.update(values)
            return np.array(results)

        now, period = np.array([state[x] for x in self.states]), self._context.sample_time
        if period is None or not self.continuous:
            following = sides(0, now)
        else:
            try:
                following = integrate(lambda share, at: period * sides(share, at), now, self._sizes)
            except ChatterError:
                raise self.place.error(
                    f"step {step} cannot be integrated accurately: the plant chatters on a discontinuity, "
                    "or oscillates far faster than it is sampled. Leave out such modes, or write "
                    "tanh(x/0.01) for sign(x)"
                ) from None
        for x in self._formulas if failed_at and not np.isfinite(following).all() else ():
            if cause := undefined_term(self._formulas[x], failed_at):
                raise UndefinedError(f"the plant's equation for {x} fails in step {step}: {cause}")
        return dict(zip(self.states, following.tolist(), strict=True))


def _user_error(place: Place, doing: str, error: BaseException) -> InputError:
    frames = traceback.extract_tb(error.__traceback__)[1:]
    where = f" at {frames[-1].filename}:{frames[-1].lineno}" if frames else ""
    return place.error(f"{doing} raised {type(error).__name__}{where}: {error}")


def _load_class(text: str, place: Place, context: Context) -> Any:
    file, _, name = text.rpartition(":")
    if not file or not name.isidentifier():
        raise place.error(f'expected a file and a class, as in "plant.py:Motor", but found {shown(text)}')
    if not (path := context.file(file, place)).is_file():
        raise place.error(f"there is no file {path}")
    sys.path.insert(0, beside := os.fspath(path.resolve().parent))
    try:
        defined = runpy.run_path(os.fspath(path), run_name=path.stem)
    except (Exception, SystemExit) as error:
        raise _user_error(place, f"running {path}", error) from error
    finally:
        sys.path.remove(beside)
    if name not in defined:
        classes = [key for key, value in defined.items() if isinstance(value, type)]
        raise place.error(f"{path} defines no {shown(name)}{suggest(name, classes)}")
    return defined[name]


class PythonPlant:
    """The user's object, whose mistakes become messages that name their place."""

    def __init__(self, source: Any, states: tuple[str, ...], place: Place) -> None:
        try:
            self._plant = source() if isinstance(source, type) else source
        except Exception as error:
            raise _user_error(place, f"{source.__name__}()", error) from error
        if not callable(getattr(self._plant, "step", None)):
            raise place.error("a plant needs a method step(self, state, inputs, parameters, step)")
        self._states, self._place = states, place

    def step(self, state: Values, inputs: Values, parameters: Values, step: int) -> Values:
        try:
            following = self._plant.step(dict(state), dict(inputs), dict(parameters), step)
        except Exception as error:
            raise _user_error(self._place, f"step {step}", error) from error
        try:
            return {x: float(following[x]) for x in self._states}
        except (TypeError, ValueError, LookupError):
            wanted = f"a dict with a number for each of {', '.join(self._states)}"
            raise self._place.error(f"step() must return {wanted}, not {shown(following)}") from None


class PlantRecipe:
    """Makes a scenario's plant afresh for each run."""

    def __init__(self, problem: Problem, table: Any, place: Place, context: Context) -> None:
        assert problem.control is not None
        if not isinstance(table, Mapping):
            if isinstance(table, list | tuple | int | float):
                raise place.error(f"expected a table or a Python class, but found {describe(table)}")
            table = {"python": table}
        keys = fields(table, place, ("constants", "derivatives", "next", "python"))
        self.make: Callable[[], Plant]
        equations = problem.control.equations
        self.outputs = tuple(y for y in equations.outputs if "(" not in y) if equations else ()
        if "python" not in keys:
            plant = EquationPlant(problem, keys, place, context)
            self.make, self.states, self.description = lambda: plant, plant.states, plant.description
            self.repeatable, self.place, self._terms = True, plant.place, plant.terms
            return
        source, place = keys.pop("python"), place / "python"
        if keys:
            raise place.error(
                f"a Python plant has its own equations and constants: leave out {', '.join(keys)}"
            )
        if isinstance(source, str):
            source = _load_class(source, place, context)
        self.states, self.place, self._terms = problem.control.states, place, _Terms(problem, {})
        self.make = lambda: PythonPlant(source, self.states, place)
        self.repeatable = isinstance(source, type)
        self.description = f"the Python class {(source if self.repeatable else type(source)).__name__}"

    def observe(self, state: Values, inputs: Values, parameters: Values, step: int) -> Values:
        """The problem's outputs at a true state."""
        if not self.outputs:
            return {}
        values = self._terms.add_outputs(self._terms.held(step, inputs, parameters) | state)
        return {y: values[y] for y in self.outputs}
