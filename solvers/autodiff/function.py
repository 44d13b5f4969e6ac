"""Values, Jacobian and weighted Hessian of a vector of expressions, on fixed patterns."""

from __future__ import annotations

from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from eciopf.solvers.arrays import (
    Floats,
    Ints,
    Mask,
    Pattern,
    distinct_with_places,
    join,
    spans,
    sum_into,
)
from eciopf.solvers.autodiff.kernel import GRADIENT, HESSIAN, VALUE, Kernel
from eciopf.solvers.autodiff.terms import Terms

_Number = TypeVar("_Number", bound=np.number)


class VectorFunction(Protocol):
    """Columns are input numbers. ``hessian_pattern`` is the lower triangle."""

    jacobian_pattern: Pattern
    hessian_pattern: Pattern

    def values(self, inputs: Floats) -> Floats:
        """Move to ``inputs``; the derivatives then refer to this point."""

    def jacobian(self) -> Floats: ...

    def hessian(self, row_weights: Floats) -> Floats: ...

    def differentiate_only(self, rows: Mask) -> None:
        """From now on the derivatives of the other rows may be incomplete."""


class _Scatter:
    """A constant sparse map from a vector of sources to the data of a pattern."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape, self._width = shape, max(shape[1], 1)
        self._positions: list[Ints] = []
        self._sources: list[NDArray[np.int32]] = []
        self._weights: list[Floats] = []

    def add(self, rows: Ints, cols: Ints, sources: Ints, weights: Floats, keep: Mask) -> None:
        keep = keep & (weights != 0)
        kept = slice(None) if keep.all() else keep
        self._positions.append((rows * self._width + cols)[kept])
        self._sources.append(sources[kept].astype(np.int32))
        self._weights.append(weights[kept])

    def add_symmetric(
        self, a: Ints, b: Ints, sources: Ints, weights: Floats, free: Mask, mirrored: bool
    ) -> None:
        """``mirrored`` entries stand for (a, b) and (b, a), which meet on the diagonal."""
        if mirrored:
            weights = np.where(a == b, 2 * weights, weights)
        self.add(np.maximum(a, b), np.minimum(a, b), sources, weights, free[a] & free[b])

    def finish(self, source_count: int) -> tuple[Pattern, sparse.coo_array]:
        """This is the peak of a compilation's memory, so each list is emptied once it is used."""
        keys, places = distinct_with_places(_drained(self._positions, np.int64))
        entries = places.astype(np.int32), _drained(self._sources, np.int32)
        del places
        weights = _drained(self._weights, np.float64)
        matrix = sparse.coo_array((weights, entries), shape=(len(keys), source_count))
        return Pattern.of_keys(keys, self._shape), matrix


def _drained(parts: list[NDArray[_Number]], dtype: type[_Number]) -> NDArray[_Number]:
    joined = join(parts, dtype)
    parts.clear()
    return joined


def _of_sources(scatter: sparse.coo_array, is_kept: Mask) -> sparse.coo_array:
    """The map for a shorter vector of sources."""
    entries = np.flatnonzero(is_kept.take(scatter.col))
    places = np.cumsum(is_kept, dtype=np.int32) - 1
    where = scatter.row.take(entries), places.take(scatter.col.take(entries))
    shape = scatter.shape[0], int(places[-1]) + 1
    return sparse.coo_array((scatter.data.take(entries), where), shape=shape)


class _Differentiated(NamedTuple):
    """Nonlinear terms with their rows, and the maps from their derivatives to the matrices."""

    kernels: list[Kernel]
    rows: list[Ints]
    to_jacobian: sparse.coo_array
    to_hessian: sparse.coo_array


class TermFunction:
    """Linear and quadratic terms as constant sparse data, and one kernel for each other shape."""

    def __init__(self, terms: Terms, free: Mask) -> None:
        count, width = terms.row_count, len(free)
        self._constant = terms.constant
        self._quadratic = terms.quadratic
        rows, weights, cols = terms.linear
        self._linear = sparse.csr_array((weights, (rows, cols)), shape=(count, width), dtype=float)
        self._kernels = [Kernel(t.shape, t.inputs, t.data) for _, _, t in terms.nonlinear]
        self._rows = [group.rows for group in terms.nonlinear]
        self._term_rows = join([terms.quadratic[0], *self._rows])
        self._term_weights = join([terms.quadratic[1], *(g.weights for g in terms.nonlinear)])
        self._inputs = np.zeros(width)

        # Jacobian sources: 1, the inputs, the kernels' gradients.
        # Hessian sources: the row weights, the kernels' second derivatives times those weights.
        jacobian, hessian = _Scatter((count, width)), _Scatter((width, width))
        jacobian.add(rows, cols, np.zeros_like(rows), weights, free[cols])
        rows, weights, a, b = terms.quadratic
        jacobian.add(rows, a, 1 + b, weights, free[a])
        jacobian.add(rows, b, 1 + a, weights, free[b])
        hessian.add_symmetric(a, b, rows, weights, free, mirrored=True)
        first, second = 1 + width, count
        for (rows, weights, table), kernel in zip(terms.nonlinear, self._kernels, strict=True):
            instances = np.arange(len(rows))
            for slot in kernel.program.gradient_slots:
                cols = table.inputs[slot]
                jacobian.add(rows, cols, first + instances, weights, free[cols])
                first += len(rows)
            for slot, other in kernel.program.hessian_slots:
                a, b = table.inputs[slot], table.inputs[other]
                hessian.add_symmetric(a, b, second + instances, weights, free, slot != other)
                second += len(rows)
        self.jacobian_pattern, to_jacobian = jacobian.finish(first)
        self.hessian_pattern, to_hessian = hessian.finish(second)
        self._all = _Differentiated(self._kernels, self._rows, to_jacobian, to_hessian)
        self._chosen, self._unloaded = self._all, list[Kernel]()

    def differentiate_only(self, rows: Mask) -> None:
        self._chosen, self._unloaded = self._all, []
        wanted = [rows[own] for own in self._rows]
        if all(is_wanted.all() for is_wanted in wanted):
            return
        kernels, kernel_rows = [], []
        first, second = [np.ones(1 + len(self._inputs), bool)], [np.ones(len(rows), bool)]
        for kernel, own, is_wanted in zip(self._kernels, self._rows, wanted, strict=True):
            first += [is_wanted] * len(kernel.program.gradient_slots)
            second += [is_wanted] * len(kernel.program.hessian_slots)
            if is_wanted.any():
                instances = np.flatnonzero(is_wanted)
                kernels.append(kernel if is_wanted.all() else kernel.of_instances(instances))
                kernel_rows.append(own[instances])
        to_jacobian = _of_sources(self._all.to_jacobian, np.concatenate(first))
        to_hessian = _of_sources(self._all.to_hessian, np.concatenate(second))
        self._chosen = _Differentiated(kernels, kernel_rows, to_jacobian, to_hessian)
        self._unloaded = kernels

    def _loaded(self) -> _Differentiated:
        for kernel in set(self._unloaded) - set(self._kernels):
            kernel.load(self._inputs)
        self._unloaded = []
        return self._chosen

    def values(self, inputs: Floats) -> Floats:
        self._inputs, self._unloaded = inputs, self._chosen.kernels
        _, _, a, b = self._quadratic
        parts = [inputs[a] * inputs[b]]
        for kernel in self._kernels:
            kernel.load(inputs)
            parts.append(kernel.evaluate(VALUE)[0])
        terms = self._term_weights * np.concatenate(parts)
        nonlinear = sum_into(self._term_rows, terms, len(self._constant))
        return self._constant + self._linear @ inputs + nonlinear

    def jacobian(self) -> Floats:
        kernels, _, to_jacobian, _ = self._loaded()
        gradients = [kernel.evaluate(GRADIENT).ravel() for kernel in kernels]
        return np.atleast_1d(to_jacobian @ np.concatenate([[1.0], self._inputs, *gradients]))

    def hessian(self, row_weights: Floats) -> Floats:
        kernels, kernel_rows, _, to_hessian = self._loaded()
        sources, start = np.empty(to_hessian.shape[1]), len(row_weights)
        sources[:start] = row_weights
        for kernel, rows in zip(kernels, kernel_rows, strict=True):
            weights, size = row_weights[rows], len(kernel.program.hessian_slots) * len(rows)
            out = sources[start : start + size].reshape(-1, len(rows))
            np.multiply(kernel.evaluate(HESSIAN) if weights.any() else 0.0, weights, out=out)
            start += size
        return np.atleast_1d(to_hessian @ sources)


class Composition:
    """A function of inputs some of which, ``inner_inputs``, are the rows of another function.

    With T the Jacobian of all inputs by the true variables, the chain rule gives J·T and
    Tᵀ·H·T plus the inner Hessian; the index maps for both are made once.
    """

    def __init__(self, outer: VectorFunction, inner: VectorFunction, inner_inputs: Ints) -> None:
        self._outer, self._inner, self._inner_inputs = outer, inner, inner_inputs
        first, second = outer.jacobian_pattern, outer.hessian_pattern
        width = first.shape[1]
        self._plain = plain = np.setdiff1d(np.arange(width), inner_inputs)
        self._chain = chain = Pattern(
            join([plain, inner_inputs[inner.jacobian_pattern.rows]]),
            join([plain, inner.jacobian_pattern.cols]),
            (width, width),
        )
        lengths = np.diff(chain.indptr)

        def expand(inputs: Ints) -> tuple[Ints, Ints]:
            return spans(chain.indptr[inputs], lengths[inputs])

        self._first = entry, link = expand(first.cols)
        self.jacobian_pattern = Pattern(first.rows[entry], chain.cols[link], first.shape)

        entry, left = expand(second.rows)
        owner, right = expand(second.cols[entry])
        entry, left = entry[owner], left[owner]
        a, b = chain.cols[left], chain.cols[right]
        mirrored = (second.rows != second.cols)[entry]
        keep = mirrored | (a >= b)
        self._second = entry[keep], left[keep], right[keep]
        self._multiplicity = np.where(mirrored & (a == b), 2.0, 1.0)[keep]
        self.hessian_pattern = Pattern(
            join([np.maximum(a, b)[keep], inner.hessian_pattern.rows]),
            join([np.minimum(a, b)[keep], inner.hessian_pattern.cols]),
            second.shape,
        )

    def values(self, inputs: Floats) -> Floats:
        inputs[self._inner_inputs] = self._inner.values(inputs)
        return self._outer.values(inputs)

    def differentiate_only(self, rows: Mask) -> None:
        self._outer.differentiate_only(rows)

    def _links(self) -> Floats:
        return self._chain.collect(join([np.ones(len(self._plain)), self._inner.jacobian()]))

    def jacobian(self) -> Floats:
        entry, link = self._first
        return self.jacobian_pattern.collect(self._outer.jacobian()[entry] * self._links()[link])

    def hessian(self, row_weights: Floats) -> Floats:
        first, links = self._outer.jacobian_pattern, self._links()
        weighted = self._outer.jacobian() * first.spread(row_weights)
        inner_weights = sum_into(first.cols, weighted, first.shape[1])[self._inner_inputs]
        entry, left, right = self._second
        outer = self._outer.hessian(row_weights)[entry] * links[left] * links[right]
        parts = [outer * self._multiplicity, self._inner.hessian(inner_weights)]
        return self.hessian_pattern.collect(join(parts))
