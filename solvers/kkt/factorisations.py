"""Sparse symmetric indefinite factorisations behind one interface."""

from __future__ import annotations

import contextlib
import threading
import weakref
from dataclasses import dataclass
from typing import Protocol

import feral
import numpy as np
import qdldl
from scipy import sparse

from eciopf.solvers.arrays import Floats, Ints, Pattern
from eciopf.solvers.constants import SUPERNODAL_WORK, WORK_BY_ROW

# Entries of PARDISO's ``iparm``, from 0: METIS, no refinement, pivots perturbed only below 1e-30,
# and Bunch-Kaufman pivoting.
_PARDISO_SETTINGS = {1: 2, 7: 0, 9: 30, 20: 1}
_PERTURBED_PIVOTS, _NEGATIVE_PIVOTS = 13, 22


class LinearSolver(Protocol):
    """Made once for the pattern of a lower triangle with a full diagonal; orders it once."""

    def factor(self, values: Floats) -> int | None:
        """The number of negative eigenvalues, or None if the matrix is singular."""

    def solve(self, right_side: Floats) -> Floats: ...


class StaticLDL:
    """A fixed order of pivots: fast, but it can be wrong without saying so. Check the residual.

    QDLDL makes the first factors. If they show much fill, and the extra ``large`` is installed,
    PARDISO makes the later ones.
    """

    def __init__(self, lower: Pattern) -> None:
        self._lower = lower
        # The lower triangle by rows is the upper triangle by columns.
        self._upper = sparse.csc_matrix(
            (np.ones(lower.size), lower.cols, lower.indptr), lower.shape
        )
        self._solver: qdldl.Solver | SupernodalLDL | None = None
        self._has_much_fill = False

    def factor(self, values: Floats) -> int | None:
        if self._has_much_fill:
            self._has_much_fill = False
            with contextlib.suppress(ImportError):
                self._solver = SupernodalLDL(self._lower)
        if isinstance(self._solver, SupernodalLDL):
            return self._solver.factor(values)
        self._upper.data = values
        if self._solver is None:
            try:
                first = qdldl.Solver(self._upper, upper=True)
            except (RuntimeError, ValueError):  # a pivot of zero
                return None
            self._solver = first
            factor, pivots, _ = first.factors()
            work = float(np.square(np.diff(factor.indptr), dtype=float).sum())
            self._has_much_fill = work > max(SUPERNODAL_WORK, WORK_BY_ROW * len(pivots))
        else:
            self._solver.update(self._upper, upper=True)
            pivots = self._solver.factors()[1]
        if not (np.isfinite(pivots).all() and pivots.all()):
            return None
        return int(np.count_nonzero(pivots < 0))

    def solve(self, right_side: Floats) -> Floats:
        assert self._solver is not None
        return self._solver.solve(right_side)


class SupernodalLDL:
    """MKL's PARDISO: dense blocks in an order of nested dissection, with pivoting inside them."""

    def __init__(self, lower: Pattern) -> None:
        import pymklpardiso

        self._library = pymklpardiso
        self._order, indptr, rows = _by_columns(lower)
        self._upper = sparse.csr_matrix((np.ones(lower.size), rows, indptr), lower.shape)
        self._solver: pymklpardiso.PardisoSolver | None = None

    def factor(self, values: Floats) -> int | None:
        self._upper.data = values[self._order]
        try:
            if self._solver is None:
                kind = self._library.MTYPE_REAL_SYM_INDEF
                self._solver = self._library.PardisoSolver(self._upper, kind, _PARDISO_SETTINGS)
            else:
                self._solver.refactor(self._upper.data)
        except RuntimeError:
            self._solver = None
            return None
        if self._solver.get_iparm_value(_PERTURBED_PIVOTS):
            return None
        return int(self._solver.get_iparm_value(_NEGATIVE_PIVOTS))

    def solve(self, right_side: Floats) -> Floats:
        assert self._solver is not None
        return self._solver.solve(right_side)


def _by_columns(lower: Pattern) -> tuple[Ints, Ints, Ints]:
    """The order of the entries by columns, the start of each column, and the entries' rows."""
    order = np.argsort(lower.cols, kind="stable")
    indptr = np.searchsorted(lower.cols[order], np.arange(lower.shape[0] + 1))
    return order, indptr, lower.rows[order]


@dataclass
class _Feral:
    matrix: feral.CscMatrix
    solver: feral.Solver
    factored: Floats | None = None


class _ThreadsOwn(threading.local):
    """FERAL's objects panic if a thread other than their maker uses or even frees them.

    So the thread holds them, and not the ``PivotingLDL`` that they serve.
    """

    def __init__(self) -> None:
        self.objects: dict[weakref.ref[PivotingLDL], _Feral] = {}


_THREAD = _ThreadsOwn()


def _release(user: weakref.ref[PivotingLDL]) -> None:
    _THREAD.objects.pop(user, None)


class PivotingLDL:
    """FERAL: Bunch-Kaufman pivoting, several times slower, with a reliable inertia."""

    def __init__(self, lower: Pattern) -> None:
        self._order, self._indptr, self._rows = _by_columns(lower)
        self._size = lower.shape[0]
        self._values = np.zeros(lower.size)
        self._key = weakref.ref(self)
        weakref.finalize(self, _release, self._key)

    def _feral(self) -> _Feral:
        objects = _THREAD.objects
        if self._key not in objects:
            for user in list(objects):
                if user() is None:  # it was freed in another thread
                    _release(user)
            matrix = feral.CscMatrix(self._size, self._indptr, self._rows, self._values)
            objects[self._key] = _Feral(matrix, feral.Solver(parallel=False))
        return objects[self._key]

    def factor(self, values: Floats) -> int | None:
        self._values = values[self._order]
        return self._factor()

    def _factor(self) -> int | None:
        own = self._feral()
        own.matrix.set_values(self._values)
        own.factored = self._values
        try:
            status, inertia = own.solver.factor(own.matrix)
        except feral.FeralError:
            return None
        if status != feral.FactorStatus.SUCCESS or inertia.n_zero:
            return None
        return int(inertia.n_neg)

    def solve(self, right_side: Floats) -> Floats:
        if self._feral().factored is not self._values:  # another thread made the last factors
            self._factor()
        return self._feral().solver.solve(right_side)
