"""A problem's library: from the cache, or else from the engine that its method names."""

from __future__ import annotations

import dataclasses
import importlib
import logging
import time

from kktgen.codegen.keys import key_of
from kktgen.codegen.library import Library
from kktgen.codegen.method import Choice, choose, choose_again
from kktgen.errors import LimitError
from kktgen.offline import cache
from kktgen.offline.limits import ReachError, TimeBudgetError
from kktgen.problem import Problem
from kktgen.problem.derived import with_computed_terms

_LONG_SECONDS = 30
"""A user is told of a longer wait before it starts."""


def cached_library(problem: Problem, time_budget: float | None) -> Library:
    deadline = None if time_budget is None else time.monotonic() + time_budget
    choice = choose(problem, deadline)
    try:
        return _library(problem, choice, deadline)
    except LimitError as error:
        if choice.engine != "algebraic" or isinstance(error, TimeBudgetError):
            raise
        choice = choose_again(problem, error if isinstance(error, ReachError) else ReachError(str(error)))
    logging.getLogger("kktgen").warning("%s: the Newton method is used, as %s", problem.name, choice.reason)
    return _library(problem, choice, deadline)


def _library(problem: Problem, choice: Choice, deadline: float | None) -> Library:
    key = key_of(f"library {choice}", problem)
    if (entry := cache.load(key)) is not None:
        return Library(**cache.frozen(entry))
    library: Library
    if choice.engine == "algebraic":
        from kktgen.codegen.algebraic.plan import make_plan
        from kktgen.codegen.algebraic.render import render

        if choice.seconds > _LONG_SECONDS:
            note = "%s: the algebraic method will take about %d s on this problem"
            logging.getLogger("kktgen").warning(note, problem.name, choice.seconds)
        library = render(make_plan(with_computed_terms(problem), deadline))
    else:
        engine = importlib.import_module(f"kktgen.codegen.{choice.engine}")
        try:
            library = engine.generate(problem, choice, deadline)
        except TimeBudgetError as error:
            raise TimeBudgetError(f"{problem.name}: {error}. Allow more time") from None
    cache.store(key, dataclasses.asdict(library))
    return library
