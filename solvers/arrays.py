"""Array types, and index arithmetic for fixed sparsity patterns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
_T = TypeVar("_T")
_Number = TypeVar("_Number", bound=np.number)


def largest(values: Floats) -> float:
    """The infinity norm; 0 for an empty vector."""
    return float(np.abs(values).max(initial=0.0))


def join(parts: Sequence[Any], dtype: Any = np.int64) -> Any:
    return np.concatenate([np.empty(0, dtype), *parts])


def pick(items: Sequence[_T], positions: Ints) -> list[_T]:
    return [items[position] for position in positions.tolist()]


def groups(labels: Ints) -> list[Ints]:
    """The positions of each distinct label."""
    order = np.argsort(labels, kind="stable")
    ranked = labels[order]
    return np.split(order, 1 + np.flatnonzero(ranked[1:] != ranked[:-1])) if len(order) else []


def distinct(keys: Ints) -> Ints:
    """In order. The array is sorted in place, which is faster than ``np.unique``."""
    keys.sort()
    return keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]]


def distinct_with_places(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct keys in order, and the place of each key among them. The array is used up."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        return np.unique(keys, return_inverse=True)
    # With its position in its low bits, a plain sort does the work of the far slower argsort.
    keys <<= bits
    keys |= np.arange(len(keys))
    keys.sort()
    order = keys & ((1 << bits) - 1)
    keys >>= bits
    is_first = np.append(True, keys[1:] != keys[:-1])[: len(keys)]
    found = keys[is_first]
    keys[order] = np.cumsum(is_first, dtype=np.int32) - 1
    return found, keys


def sum_into(places: Ints, values: Floats, size: int) -> Floats:
    """Add each value at its place in a vector of zeros."""
    sums = np.zeros(size)
    np.add.at(sums, places, values)
    return sums


def spans(starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """The members of the ranges ``start .. start + count``, each with its range's number."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (starts - np.cumsum(counts) + counts)[owner]


class Pattern:
    """The distinct positions among some matrix entries, in row-major order."""

    def __init__(self, rows: Ints, cols: Ints, shape: tuple[int, int]) -> None:
        self._gather(rows.astype(np.int64) * max(shape[1], 1) + cols, shape)

    @classmethod
    def of_keys(cls, keys: Ints, shape: tuple[int, int]) -> Pattern:
        """From each entry's row · width + column. The array is used up, which saves memory."""
        pattern = cls.__new__(cls)
        pattern._gather(keys, shape)
        return pattern

    @classmethod
    def of_rows(cls, counts: Ints, cols: Ints, width: int) -> Pattern:
        """From the number of entries in each row, and their columns, which are in order."""
        pattern = cls.__new__(cls)
        pattern._place, pattern.shape, pattern.size = None, (len(counts), width), len(cols)
        pattern.cols, pattern.indptr = cols, np.append(0, np.cumsum(counts))
        return pattern

    def _gather(self, keys: Ints, shape: tuple[int, int]) -> None:
        self._place: Ints | None = None
        if (keys[1:] <= keys[:-1]).any():
            keys, self._place = distinct_with_places(keys)
        width = max(shape[1], 1)
        rows = keys // width
        self.shape, self.size, self.cols = shape, len(keys), keys - rows * width
        self.indptr = np.append(0, np.cumsum(np.bincount(rows, minlength=shape[0])))

    @property
    def rows(self) -> Ints:
        return self.spread(np.arange(self.shape[0]))

    def spread(self, by_row: NDArray[_Number]) -> NDArray[_Number]:
        """For each position, the value of its row."""
        return np.repeat(by_row, np.diff(self.indptr))

    def collect(self, values: Floats) -> Floats:
        """The matrix's data, from one value for each of the entries given at the start."""
        return values if self._place is None else sum_into(self._place, values, self.size)

    def entries(self, dtype: type = bool) -> sparse.csr_array:
        """A matrix of ones on this pattern."""
        ones: NDArray[np.generic] = np.ones(self.size, dtype)
        return sparse.csr_array((ones, self.cols, self.indptr), shape=self.shape)

    def matrix(self) -> sparse.csr_array:
        """A matrix of zeros on this pattern, whose ``data`` is to be filled in place."""
        return sparse.csr_array((np.zeros(self.size), self.cols, self.indptr), shape=self.shape)
