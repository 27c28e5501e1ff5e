"""A generated solver, as text."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from kktgen.native import FLOAT_FLAGS

__all__ = ["FLOAT_FLAGS", "Library"]


@dataclass(frozen=True)
class Library:
    """The files of a generated C library, and what a caller must know to use it."""

    prefix: str
    """`src/<prefix>.h` declares `<prefix>_solve` and defines `<PREFIX>_N_PARAMS` and `<PREFIX>_N_VARS`."""
    fingerprint: str
    """That of the problem."""
    parameters: tuple[str, ...]
    variables: tuple[str, ...]
    files: Mapping[str, str]
    """Text by relative POSIX path."""
    level_proved: bool = True
    """The optimal cost has a proved ceiling. Without one, a point far beyond the samples is `uncertain`."""
    method: str = "algebraic"
    tolerance: float = 1e-4
    """An optimal answer is within this share of the optimizer's size."""
    warm: bool = False
    """`<prefix>_solve_warm` uses its memory. Otherwise it is an inline call of `<prefix>_solve`."""

    @property
    def sources(self) -> dict[str, str]:
        """Every `.c` and `.h` file that the solver needs, by bare file name."""
        return {path[4:]: text for path, text in self.files.items() if path.startswith("src/")}
