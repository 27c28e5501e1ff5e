"""Globally optimal MPC for microcontrollers: generate, flash and check in the loop.

The names in `__all__` are the Python API. They are imported on first use, so `kktgen --help` is quick.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from kktgen.api import generate, replay, simulate, solve, solve_batch, verify
    from kktgen.check.sweep import Verification
    from kktgen.codegen.library import Library
    from kktgen.errors import CheckError, InputError, KktgenError, LimitError, ToolError
    from kktgen.hil.run import Run
    from kktgen.problem import (
        Problem,
        load_problem,
        mpc_problem,
        next_of,
        parse_problem,
        prev_of,
        problem_text,
        soft,
        static_problem,
    )
    from kktgen.results import Solution, Solutions, Status
    from kktgen.targets import Target, open_target

_HOMES = {
    "kktgen.api": "generate replay simulate solve solve_batch verify",
    "kktgen.codegen.library": "Library",
    "kktgen.errors": "CheckError InputError KktgenError LimitError ToolError",
    "kktgen.hil.run": "Run",
    "kktgen.check.sweep": "Verification",
    "kktgen.problem": "Problem load_problem parse_problem problem_text "
    "mpc_problem static_problem next_of prev_of soft",
    "kktgen.results": "Solution Solutions Status",
    "kktgen.targets": "Target open_target",
}

__all__ = [
    "CheckError",
    "InputError",
    "KktgenError",
    "Library",
    "LimitError",
    "Problem",
    "Run",
    "Solution",
    "Solutions",
    "Status",
    "Target",
    "ToolError",
    "Verification",
    "generate",
    "load_problem",
    "mpc_problem",
    "next_of",
    "open_target",
    "parse_problem",
    "prev_of",
    "problem_text",
    "replay",
    "simulate",
    "soft",
    "solve",
    "solve_batch",
    "static_problem",
    "verify",
]

if not TYPE_CHECKING:  # A type checker that saw `__getattr__` would accept any misspelt name.

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(importlib.import_module(module), name)
        raise AttributeError(f"module 'kktgen' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
