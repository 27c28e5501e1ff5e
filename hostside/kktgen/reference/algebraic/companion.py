"""Specialising one sub-variety: joint eigenvalues of its companion matrices, then its closed forms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kktgen.offline.rings import Poly
from kktgen.offline.solved import Solved
from kktgen.results import Floats

Complexes = NDArray[np.complex128]

_TABLE_ENTRIES = 1 << 20
"""Monomials times points in one table, which bounds the memory."""


class _Polynomials:
    """Polynomials of one ring, in float64. Those of a group are divided by one common number."""

    def __init__(self, groups: Sequence[Sequence[Poly]]) -> None:
        polynomials = []
        for group in groups:
            largest = max(abs(c) for c in group[-1].coeffs())
            polynomials += [p / largest for p in group]
        index: dict[Any, int] = {}
        terms = [[(index.setdefault(m, len(index)), _rounded(c)) for m, c in p.terms()] for p in polynomials]
        self._coefficients = np.zeros((len(polynomials), len(index)))
        for row, entries in zip(self._coefficients, terms, strict=True):
            row[[i for i, _ in entries]] = [c for _, c in entries]
        exponents = np.array([[int(e) for e in m] for m in index], dtype=np.int64)
        names = polynomials[0].context().names()
        self._factors = [
            (name, column, int(column.max()))
            for name, column in zip(names, exponents.T, strict=True)
            if column.any()
        ]

    def __call__(self, values: dict[str, NDArray[Any]], count: int) -> NDArray[Any]:
        """A row for each polynomial, a column for each of the `count` points."""
        width, parts = max(_TABLE_ENTRIES // self._coefficients.shape[1], 1), []
        for start in range(0, count, width):
            table = np.ones((self._coefficients.shape[1], min(width, count - start)))
            for name, exponents, degree in self._factors:
                powers = np.vander(values[name][start : start + width], degree + 1, increasing=True)
                table = table * powers.T[exponents]
            parts.append(np.einsum("ij,jk->ik", self._coefficients, table))
        return np.concatenate(parts, axis=1)


def _rounded(number: Any) -> float:
    try:
        return float(number)
    except OverflowError:
        return np.inf


class Specialiser:
    """Estimates of all the solutions of one sub-variety. They may be anything where it degenerates."""

    def __init__(self, solved: Solved, unknowns: Sequence[str], sample: Floats) -> None:
        self._unknowns, self._free = unknowns, list(solved.matrices)
        self._count = len(solved.standard_monomials)
        self._forms = [(name, _Polynomials([ratio])) for name, *ratio in solved.closed_forms]
        if self._free:
            rows = [[*tops, bottom] for matrix in solved.matrices.values() for tops, bottom in matrix]
            self._entries = _Polynomials(rows)
            # The paper's random combination, with each unknown brought to the same size.
            sizes = np.median(np.abs(np.linalg.eigvals(self._matrices(sample))), axis=(0, 2))
            weights = np.random.default_rng(0).uniform(1, 2, len(sizes))
            self._weights = weights / np.where(sizes > 0, sizes, 1.0)

    def _matrices(self, points: Floats) -> Floats:
        values = {f"p{i}": column for i, column in enumerate(points.T)}
        rows = self._entries(values, len(points)).T.reshape(len(points), -1, self._count, self._count + 1)
        matrices = rows[..., :-1] / rows[..., -1:]
        return np.where(np.abs(matrices) < 1e150, matrices, 0.0)

    def __call__(self, points: Floats) -> Complexes:
        """A row for each solution of each point in turn, a column for each unknown."""
        values = {f"p{i}": np.repeat(column, self._count) for i, column in enumerate(points.T)}
        if self._free:
            values.update(zip(self._free, self._eigenvalues(self._matrices(points)), strict=True))
        for name, ratio in self._forms:
            top, bottom = ratio(values, len(points) * self._count)
            values[name] = top / bottom
        return np.array([values[name] for name in self._unknowns], dtype=np.complex128).T

    def _eigenvalues(self, matrices: Floats) -> NDArray[Any]:
        try:
            if len(self._free) == 1:
                return np.linalg.eigvals(matrices).reshape(1, -1)
            _, vectors = np.linalg.eig(np.einsum("k,nkij->nij", self._weights, matrices))
        except np.linalg.LinAlgError:
            return np.full((len(self._free), len(matrices) * self._count), np.nan)
        quotients = np.einsum("nij,nkij->knj", vectors.conj(), matrices @ vectors[:, None])
        return quotients.reshape(len(self._free), -1)
