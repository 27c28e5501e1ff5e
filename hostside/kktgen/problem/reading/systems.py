"""A linear model from python-control or SciPy, as lines of a problem. Neither library is imported."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from kktgen.problem.reading.source import Place


def is_system(value: object) -> bool:
    """A `StateSpace` of either library, or a transfer function, which `LinearModel` refuses."""
    return hasattr(value, "dt") and any(hasattr(value, name) for name in ("A", "num", "zeros", "updfcn"))


class LinearModel:
    """x' or next(x) = A*x + B*u, and y = C*x + D*u."""

    def __init__(self, system: Any, place: Place) -> None:
        if not all(hasattr(system, name) for name in "ABCD"):
            cure = "convert it with control.ss(system) or system.to_ss()"
            if not is_system(system):
                cure = "make one with scipy.signal.StateSpace(A, B, C, D), and dt=... if it is discrete"
            raise place.error(f"expected a StateSpace; {cure}")
        self._a, self._b, self._c, self._d = (np.atleast_2d(np.asarray(getattr(system, m))) for m in "ABCD")
        if any(
            m.dtype.kind not in "fiu" or not np.isfinite(m).all()
            for m in (self._a, self._b, self._c, self._d)
        ):
            raise place.error("its matrices must hold finite real numbers")
        self._place, self.input_count = place, self._b.shape[1]
        self.discrete = bool(system.dt)
        self.sample_time = float(system.dt) if self.discrete and system.dt is not True else None

    def _lines(self, matrices: Sequence[Any], names: Sequence[str]) -> list[str]:
        terms = [
            [f"{c!r}*{name}" for c, name in zip(row, names, strict=True) if c]
            for row in np.hstack(matrices).tolist()
        ]
        return [" + ".join(row).replace("+ -", "- ") or "0" for row in terms]

    def model(self, states: Sequence[str], inputs: Sequence[str]) -> dict[str, str]:
        if self._b.shape != (len(states), len(inputs)):
            raise self._place.error(
                f"its B is {self._b.shape[0]} by {self._b.shape[1]}, but the states and inputs "
                f"that are named make it {len(states)} by {len(inputs)}"
                + f'; give each state a range, as in {{"x": [(-1, 1)] * {len(self._a)}}}'
                * (len(states) != len(self._a))
            )
        return dict(zip(states, self._lines([self._a, self._b], [*states, *inputs]), strict=True))

    def outputs(self, states: Sequence[str], inputs: Sequence[str]) -> list[str]:
        return self._lines([self._c, self._d], [*states, *inputs])
