"""Solve with sparse LU factors for many right sides at once.

SuperLU takes one right side after another. Here the rows that do not wait for each other form a
level, and one sparse product eliminates a whole level for all right sides.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import sparse

from eciopf.cases.network import Floats, Ints
from eciopf.models.power_flow.equations import Factors

# The last levels have a row or two each, so up to this many rows are inverted as a dense block.
_DENSE_ROWS = 200


class LevelSolver:
    """``solve`` takes an array with a column for each right side."""

    def __init__(self, factors: Factors) -> None:
        lu = factors.lu
        level = _levels(sparse.csr_array(abs(lu.L) + abs(lu.U.T)))
        order = np.argsort(level, kind="stable")
        lower, upper = (sparse.csr_array(factor)[order][:, order] for factor in (lu.L, lu.U))
        self._rows = factors.order[np.argsort(lu.perm_r)[order]]
        self._unknowns = np.argsort(order)[lu.perm_c]

        starts = np.searchsorted(level[order], np.arange(level.max() + 2))
        starts = starts[: np.searchsorted(starts, len(order) - _DENSE_ROWS) + 1]
        levels = [slice(*ends) for ends in pairwise(starts.tolist())]
        self._last = last = slice(int(starts[-1]), len(order))
        self._inverse = np.linalg.inv((lower[last, last] @ upper[last, last]).toarray())
        below = sparse.csr_array(sparse.tril(lower, -1))[:, : last.start]
        self._forward = [(rows, below[rows]) for rows in [*levels[1:], last]]
        identity = sparse.eye_array(len(order))
        solved = sparse.diags_array(1 / upper.diagonal()) @ (identity - sparse.triu(upper, 1))
        self._backward = [(rows, sparse.csr_array(solved)[rows]) for rows in reversed(levels)]

    def solve(self, sides: Floats) -> Floats:
        x, last = sides.take(self._rows, axis=0), self._last
        for rows, block in self._forward:
            x[rows] -= block @ x[: last.start]
        x[last] = self._inverse @ x[last]
        for rows, block in self._backward:
            x[rows] = block @ x
        return x.take(self._unknowns, axis=0)


def _levels(lower: sparse.csr_array) -> Ints:
    """For each row, the longest chain of earlier rows that it depends on."""
    starts, columns, level = lower.indptr.tolist(), lower.indices.tolist(), [-1] * lower.shape[0]
    for row, (start, end) in enumerate(pairwise(starts)):
        level[row] = 1 + max(map(level.__getitem__, columns[start:end]))
    return np.array(level)
