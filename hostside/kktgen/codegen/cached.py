"""Generated libraries on disk, named after the problem and the generator's own sources."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import time
from pathlib import Path

from kktgen.codegen.library import Library
from kktgen.offline import cache
from kktgen.paths import FIRMWARE
from kktgen.problem import Problem


@functools.cache
def _generator_digest() -> bytes:
    package = Path(__file__).parents[1]
    digest = hashlib.blake2b()
    for folder in (package / "codegen", package / "offline", FIRMWARE / "solver"):
        for path in sorted(path for path in folder.rglob("*") if path.suffix in (".py", ".j2", ".h")):
            digest.update(path.read_bytes())
    return digest.digest()


def cached_library(problem: Problem, time_budget: float | None) -> Library:
    deadline = None if time_budget is None else time.monotonic() + time_budget
    control = problem.control and (problem.control.inputs, problem.control.sample_time)
    names = [constraint.name for constraint in problem.constraints]
    content = repr((problem.name, problem.fingerprint, names, problem.notes, control))
    key = hashlib.blake2b(_generator_digest() + content.encode(), digest_size=16).hexdigest()
    if (entry := cache.load(key)) is not None:
        entry.update({name: tuple(entry[name]) for name in ("parameters", "variables")})
        return Library(**entry)

    from kktgen.codegen.algebraic.plan import make_plan
    from kktgen.codegen.algebraic.render import render

    library = render(make_plan(problem, deadline))
    cache.store(key, dataclasses.asdict(library))
    return library
