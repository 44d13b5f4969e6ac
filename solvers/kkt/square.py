"""Solve a sparse square system with the symmetric factorisation that PCIPA has loaded anyway.

Importing SciPy's sparse LU brings all of its dense linear algebra, which takes a tenth of a run.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import qdldl
from scipy import sparse

from eciopf.solvers.arrays import Floats, largest

# Each correction gains if the scaled matrix's smallest singular value is well above this shift.
_SHIFT, _MOST_CORRECTIONS, _ACCURACY = 1e-7, 8, 1e-10


def solve_square(matrix: sparse.csc_array, sides: Floats) -> Floats:
    """The solution for each column of ``sides``; NaN if the matrix is singular or not finite."""
    if np.isfinite(matrix.data).all():
        with suppress(RuntimeError, ValueError):  # a pivot of zero
            if (solution := _by_embedding(matrix, sides)) is not None:
                return solution
        from scipy.sparse.linalg import splu

        with suppress(RuntimeError):
            return splu(matrix).solve(sides)
    return np.full_like(sides, np.nan)


def _by_embedding(matrix: sparse.csc_array, sides: Floats) -> Floats | None:
    """[εI, A; Aᵀ, −εI] has an LDLᵀ in any order. None if A is too near to singular for it."""
    n, counts = matrix.shape[0], np.diff(matrix.indptr)
    diagonal = np.abs(matrix.diagonal())
    scales, ends = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)), matrix.indptr[1:]
    scaled = matrix.data * scales[matrix.indices] * np.repeat(scales, counts)
    upper = (
        np.append(np.full(n, _SHIFT), np.insert(scaled, ends, -_SHIFT)),
        np.append(np.arange(n), np.insert(matrix.indices, ends, n + np.arange(n))),
        np.append(np.arange(n + 1), n + np.cumsum(counts + 1)),
    )
    factors, solution = qdldl.Solver(sparse.csc_matrix(upper), upper=True), np.zeros_like(sides)
    for x, side in zip(solution.T, sides.T, strict=True):
        for _ in range(_MOST_CORRECTIONS):
            step = scales * factors.solve(np.append(scales * (side - matrix @ x), np.zeros(n)))[n:]
            x += step
            if largest(step) <= _ACCURACY * largest(x):
                break
        else:
            return None
    return solution
