"""Solve with sparse LU factors for many right sides at once.

SuperLU takes one right side after another. Here the rows that do not wait for each other form a
level, and one sparse product eliminates a whole level for all right sides.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import solve_triangular

from eciopf.cases.network import Ints
from eciopf.models.power_flow.equations import Factors

Singles: TypeAlias = NDArray[np.float32]

# Most levels have only a few rows, so neighbours are joined into blocks of up to this many.
_ROWS_IN_A_BLOCK = 200


class _Block(NamedTuple):
    """Some rows of a triangular factor: the ``inverse`` of their square, and the ``rest``."""

    rows: slice
    inverse: sparse.csr_array
    rest: sparse.csr_array


class LevelSolver:
    """``solve`` takes an array with a column for each right side.

    It works in single precision, which is enough for a step: the mismatches are in double.
    """

    def __init__(self, factors: Factors) -> None:
        lu = factors.lu
        level = _levels(sparse.csr_array(abs(lu.L) + abs(lu.U.T)))
        order = np.argsort(level, kind="stable")
        lower, upper = (sparse.csr_array(factor)[order][:, order] for factor in (lu.L, lu.U))
        self._rows = np.argsort(lu.perm_r[factors.rows])[order]
        self._unknowns = np.argsort(order)[lu.perm_c[factors.columns]]
        starts = [0]
        for start, end in pairwise(np.append(0, np.cumsum(np.bincount(level))).tolist()):
            if end - starts[-1] > _ROWS_IN_A_BLOCK and start > starts[-1]:
                starts.append(start)
        blocks = [slice(*ends) for ends in pairwise([*starts, len(order)])]
        self._blocks = [_block(lower, rows) for rows in blocks]
        self._blocks += [_block(upper, rows) for rows in reversed(blocks)]

    def solve(self, sides: NDArray[np.floating]) -> Singles:
        x = sides.astype(np.float32, copy=False).take(self._rows, axis=0)
        for rows, inverse, rest in self._blocks:
            x[rows] = inverse @ (x[rows] - rest @ x)
        return x.take(self._unknowns, axis=0)


def _block(factor: sparse.csr_array, rows: slice) -> _Block:
    square, rest = factor[rows, rows], factor[rows].copy()
    rest.data[(rest.indices >= rows.start) & (rest.indices < rows.stop)] = 0.0
    rest.eliminate_zeros()
    rest = rest.astype(np.float32)
    if square.nnz == square.shape[0]:
        return _Block(
            rows, sparse.diags_array(1 / square.diagonal(), format="csr", dtype=np.float32), rest
        )
    is_lower, identity = not sparse.triu(square, 1).nnz, np.eye(square.shape[0])
    inverse = solve_triangular(square.toarray(), identity, lower=is_lower)
    return _Block(rows, sparse.csr_array(inverse, dtype=np.float32), rest)


def _levels(lower: sparse.csr_array) -> Ints:
    """For each row, the longest chain of earlier rows that it depends on."""
    starts, columns, level = lower.indptr.tolist(), lower.indices.tolist(), [-1] * lower.shape[0]
    for row, (start, end) in enumerate(pairwise(starts)):
        level[row] = 1 + max(map(level.__getitem__, columns[start:end]))
    return np.array(level)
