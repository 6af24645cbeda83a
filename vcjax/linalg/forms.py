"""Quadratic forms zᵀCz for many sparse rows z, where C is too large to hold. It all runs on the host."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from vcjax.linalg.schedule import ranges

_AT_ONCE = 200_000  # numbers in a working array

Entries = Callable[[np.ndarray, np.ndarray], np.ndarray]  # C[i, j], for i ≥ j


def slices(rows: int, width: int) -> Iterator[slice]:
    """The rows in slices that are small enough to hold as a dense matrix of this width."""
    step = max(1, _AT_ONCE // max(width, 1))
    return (slice(start, start + step) for start in range(0, rows, step))


def _pairs(Z: sparse.csr_array) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """A slice at a time: the row of each pair of entries, and the places of the later and the earlier one in Z."""
    counts = np.diff(Z.indptr)
    for rows in slices(len(counts), int(counts.max(initial=0)) ** 2 // 2):
        row = np.repeat(np.arange(*rows.indices(len(counts))), counts[rows])
        entry = Z.indptr[rows.start] + np.arange(len(row))
        partners = entry - Z.indptr[row] + 1
        yield np.repeat(row, partners), np.repeat(entry, partners), ranges(Z.indptr[row], partners)


def needed_entries(Z: sparse.csr_array) -> np.ndarray:
    """The entries C[i, j] that `sparse_forms` will ask for, as the sorted keys i × size + j."""
    Z.sum_duplicates()
    present = sparse.csr_array((np.ones(Z.nnz, bool), Z.indices, Z.indptr), Z.shape)
    meet = sparse.tril(present.T @ present, format="coo")
    return np.sort(meet.row.astype(np.int64) * Z.shape[1] + meet.col)


def sparse_forms(Z: sparse.csr_array, entries: Entries) -> np.ndarray:
    """The diagonal of ZCZᵀ, for a symmetric C."""
    Z.sum_duplicates()  # which also sorts each row's columns
    out = np.zeros(Z.shape[0])
    for row, later, earlier in _pairs(Z):
        products = Z.data[later] * Z.data[earlier] * np.where(later == earlier, 1, 2)
        np.add.at(out, row, products * entries(Z.indices[later].astype(np.int64), Z.indices[earlier]))
    return out
