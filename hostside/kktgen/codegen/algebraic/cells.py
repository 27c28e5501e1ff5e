"""A decision tree that cuts the parameters into cells, in each of which the sampled optima are alike."""

from __future__ import annotations

import heapq
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from kktgen.codegen.algebraic.equations.frame import Frame
from kktgen.codegen.algebraic.equations.program import Formulation
from kktgen.codegen.algebraic.equations.sampling import Values
from kktgen.codegen.algebraic.routes.assessment import Preparation, sampled_inputs
from kktgen.codegen.rounding.scales import coarse
from kktgen.results import Floats, Ints

_CUTS = 32
"""A cell is cut at a multiple of this share of its width, so no sample's last bits reach the C."""
_DEEPEST = 10

Ends = Mapping[int, tuple[float, float]]


@dataclass
class Cell:
    ends: Ends
    """The range of each entry of `p` that a fork may test."""
    samples: Ints
    depth: int = 0
    fork: tuple[int, float] | None = None
    """The entry and the threshold at which it is cut."""
    halves: list[Cell] = field(default_factory=list)

    def walk(self) -> list[Cell]:
        """Itself and its parts, each before its own parts."""
        return [self, *(part for half in self.halves for part in half.walk())]

    @property
    def leaves(self) -> list[Cell]:
        return [cell for cell in self.walk() if not cell.halves]

    def middle(self, features: Floats) -> int:
        """The sample that is most like the others."""
        own = features[self.samples]
        return int(self.samples[np.argmin(np.round(((own - own.mean(axis=0)) ** 2).sum(axis=1), 9))])


def _best_fork(cell: Cell, inputs: Mapping[int, Floats], features: Floats) -> tuple[float, int, float]:
    """Minus the fall in the scatter of the features, the entry and the threshold."""
    own = features[cell.samples] - features[cell.samples].mean(axis=0)
    options = [(0.0, 0, 0.0)]
    for entry, (low, high) in cell.ends.items():
        thresholds = (low + (high - low) * np.arange(1, _CUTS) / _CUTS).astype(np.float32)
        above = (inputs[entry][cell.samples] >= thresholds[:, None]).astype(float)
        sizes = above.sum(axis=1) * (len(own) - above.sum(axis=1))
        gains = np.round(((above @ own) ** 2).sum(axis=1) * len(own) / np.maximum(sizes, 1), 6)
        best = np.flatnonzero(gains == gains.max())
        options.append((-float(gains.max()), entry, float(thresholds[best[len(best) // 2]])))
    return min(options)


def cells_of(
    program: Formulation, frame: Frame, prepared: Preparation, points: Values, features: Floats, most: int
) -> Cell:
    """Cuts the cell whose `features` gain most by it, until there are `most` cells."""
    count = len(program.parameters)
    ends = {
        i: (float(p.served[0] / frame.scales[name]), float(p.served[1] / frame.scales[name]))
        for i, (name, p) in enumerate(zip(program.parameters, program.problem.parameters, strict=True))
    }
    for k in range(0, 2 * len(prepared.factors), 2):
        ends[count + k] = coarse(prepared.stored[k].low, up=False), coarse(prepared.stored[k].high, up=True)
    named = sampled_inputs(program, frame, prepared, points)
    inputs = {entry: named[f"p[{entry}]"] for entry in ends if entry < 256}
    root = Cell({entry: ends[entry] for entry in inputs}, np.arange(len(features)))
    due = [(_best_fork(root, inputs, features), 0, root)]
    for number in range(1, most):
        if not due or not due[0][0][0]:
            break
        (_, entry, threshold), _, cell = heapq.heappop(due)
        above, (low, high) = inputs[entry][cell.samples] >= threshold, cell.ends[entry]
        cell.fork = entry, threshold
        for side, own in enumerate([(low, threshold), (threshold, high)]):
            cell.halves.append(
                half := Cell({**cell.ends, entry: own}, cell.samples[above == side], cell.depth + 1)
            )
            if half.depth < _DEEPEST:
                heapq.heappush(due, (_best_fork(half, inputs, features), 2 * number + side, half))
    return root
