"""Bounds on what rounding does in the sweeps, and on where a feasible point can lie.

A sum of n products is off by at most n + 3 roundings of the sum of their sizes, with that of the table.
Each such error then spreads through the later nodes, and all are taken with their worst signs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kktgen.codegen.quadratic.network import Network
from kktgen.results import Floats

_PASSES = 3
"""Over the rows, to find the bounds that they imply."""


@dataclass(frozen=True)
class Gains:
    """Errors, in roundings."""

    looked_up: Floats
    """Of each row from the table of responses, for given nodes of at most 1."""
    swept: Floats
    """Of each row in a sweep onward, for given nodes and |w| of at most 1."""
    onward: float
    """Of any row in a sweep onward, for given nodes of zero."""
    backward: float
    """Of the gradient in w, for multipliers whose sizes add up to 1."""
    price: float
    """Of the gradient in w, for given nodes of at most 1."""
    conflict: float
    """Of the sum of such multipliers times their rows, at any feasible point."""


def gains_of(network: Network, reach: Floats) -> Gains:
    """`reach` bounds each node at a feasible point."""
    weights, spread, rows = abs(network.weights), np.abs(network.transfer), network.row_nodes
    lengths = np.linalg.norm(network.transfer[:, network.free], axis=1)
    sizes = lengths + spread[:, : network.given].sum(axis=1)
    terms = np.diff(weights.indptr) + 3
    users = np.bincount(weights.indices, minlength=len(lengths)) + 4

    def onward(sizes: Floats) -> Floats:
        return np.asarray(spread[rows] @ (terms * (weights @ sizes)))

    def backward(sizes: Floats) -> Floats:
        return np.asarray(spread @ (weights @ (users * sizes)) + users * sizes)

    return Gains(
        (network.given + 3) * np.abs(network.response).sum(axis=1),
        onward(sizes) + 4 * sizes[rows],
        float(onward(lengths).max()),
        float(backward(lengths)[rows].max()),
        float(backward(lengths)[network.priced].sum()),
        float(backward(reach)[rows].max()),
    )


def _ends(slopes: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The least and the most of each product, with no NaN from a slope of zero."""
    with np.errstate(invalid="ignore"):
        ends = np.where(slopes == 0, 0.0, [slopes * low, slopes * high])
    return ends.min(axis=0), ends.max(axis=0)


def _others(values: Floats, infinity: float) -> Floats:
    """For each entry, the sum of the others."""
    endless = np.isinf(values)
    finite = np.where(endless, 0.0, values)
    before, after = np.cumsum([0, *finite[:-1]]), np.cumsum([0, *finite[:0:-1]])[::-1]
    return np.where(endless.sum() > endless, infinity, before + after)


def variable_reach(network: Network) -> Floats:
    """If any point is feasible for given nodes of at most 1, then one is within these magnitudes.

    Every interval here holds zero, so for larger given nodes the reach grows in proportion.
    """
    count, rows = network.variables, network.open_loop[network.row_nodes]
    slopes, offsets = rows[count:, network.free], np.abs(rows[count:, : network.given]).sum(axis=1)
    floors, ceilings = np.minimum(network.limits[0], 0), np.maximum(network.limits[1], 0)
    low, high = floors[:count], ceilings[:count]
    floors, ceilings = floors[count:] - offsets, ceilings[count:] + offsets
    for _ in range(_PASSES):
        for slope, floor, ceiling in zip(slopes, floors, ceilings, strict=True):
            least, most = _ends(slope, low, high)
            room = floor - _others(most, np.inf), ceiling - _others(least, -np.inf)
            with np.errstate(divide="ignore", invalid="ignore"):
                ends = np.sort(np.where(slope == 0, [[-np.inf], [np.inf]], np.array(room) / slope), axis=0)
            low, high = np.maximum(low, ends[0]), np.minimum(high, ends[1])
    reach = np.maximum(-low, high)

    # A slack, which breaks no limit by growing, can be taken just so large that it meets all of its rows.
    for j in np.flatnonzero(np.isinf(reach)):
        mine = slopes[:, j] != 0
        for sign, end in ((1, network.limits[1][j]), (-1, network.limits[0][j])):
            rising = sign * slopes[mine, j] > 0
            if np.isinf(end) and np.isinf(np.where(rising, ceilings[mine], floors[mine])).all():
                others = np.where(np.arange(count) == j, 0.0, reach)
                need = _ends(np.abs(slopes[mine]), others, others)[1].sum(axis=1)
                limit = np.where(rising, network.limits[0][count:][mine], network.limits[1][count:][mine])
                need += np.abs(limit) + offsets[mine]
                own = [abs(each[j]) for each in network.limits if np.isfinite(each[j])]
                reach[j] = max([0.0, *own, *(need / np.abs(slopes[mine, j]))])
    return reach


def node_reach(network: Network, variables: Floats) -> Floats:
    """The same for every node, given that of the variables."""
    reach = np.abs(network.open_loop) @ np.concatenate([np.ones(network.given), variables])
    reach[network.row_nodes] = np.minimum(reach[network.row_nodes], np.abs(network.limits).max(axis=0))
    for node in network.row_nodes[: network.variables]:
        (free, own), *feedback = network.links[node]
        reach[free] = (reach[node] + sum(abs(float(weight)) * reach[j] for j, weight in feedback)) / float(
            own
        )
    reach[network.priced] = 0
    return np.asarray(reach)
