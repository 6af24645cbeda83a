"""Relationships given as matrices: a dense kernel, a sparse inverse, or one built from genotypes."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vcjax import memory
from vcjax.design import labels as ids_
from vcjax.design.types import DenseRelationship, SparseRelationship
from vcjax.errors import DataError, OptionError, VcjaxWarning

_TILE = 256
_ASYMMETRY = 1e-5  # of the largest entry: what six printed digits can cause
# Negative eigenvalues, over the mean diagonal. Averaging each pair over the markers that both have gives about
# −r / (1 − r) when a share r of calls is missing.
_SLIGHT, _CLEAR = 0.05, 0.2
_SCALINGS = {"vanraden": "vanraden", "standardised": "standardised", "centred": "centred"}
_SCALINGS |= {"standardized": "standardised", "centered": "centred"}
_CHUNK = 2**23  # genotypes held at a time


class Kernel:
    """A symmetric positive semi-definite covariance between the levels of a grouping column.

    `labels` names the rows and columns in order. A DataFrame needs none: its columns are aligned to its rows by
    label. A symmetric float64 matrix is not copied, so leave it unchanged while the kernel is in use.

    >>> len(Kernel([[1.0, 0.5], [0.5, 1.0]], ["a", "b"]))
    2
    """

    def __init__(self, matrix: Any, labels: Any = None) -> None:
        if sparse.issparse(matrix):
            size = 16.0 * matrix.shape[0] ** 2
            memory.require(size, "The kernel as a dense matrix", "Give its inverse as a SparseInverse.")
            matrix = matrix.toarray()
        values = _square(matrix)
        if labels is None and isinstance(matrix, pd.DataFrame):
            index, values = _aligned(matrix, values)
        else:
            index = _labels(labels, len(values), "the kernel")
        if values.flags.f_contiguous:
            values = values.T  # as pandas holds it; the transpose is the same matrix, in row order
        values = _symmetric(values, index)
        _check_definite(values, index)
        self._relationship = DenseRelationship(index, values)

    def __len__(self) -> int:
        return len(self._relationship.labels)

    def __repr__(self) -> str:
        return f"<Kernel of {len(self):,} levels>"


class SparseInverse:
    """The inverse of a positive definite relationship, as a SciPy sparse matrix with one triangle or both.

    >>> len(SparseInverse(sparse.csr_array([[2.0, 0.0], [-1.0, 2.0]]), ["a", "b"]))
    2
    """

    def __init__(self, matrix: Any, labels: Any) -> None:
        if not sparse.issparse(matrix):
            matrix = _square(matrix)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0] or matrix.dtype.kind == "c":
            raise DataError(f"A sparse inverse must be a square matrix of real numbers; its shape is {matrix.shape}.")
        index = _labels(labels, matrix.shape[0], "the sparse inverse")
        inverse = _both_triangles(sparse.csr_array(matrix, dtype=np.float64, copy=True), index)
        self._relationship = SparseRelationship(index, inverse, -_sparse_logdet(inverse, index))

    def __len__(self) -> int:
        return len(self._relationship.labels)

    def __repr__(self) -> str:
        return f"<SparseInverse of {len(self):,} levels>"


def genomic_relationship(
    genotypes: Any, ids: Any = None, *, scaling: str = "vanraden", min_maf: float = 0.0, max_missing: float = 1.0
) -> pd.DataFrame:
    """The relationship matrix of individuals (rows) from their allele counts, 0 to 2, at markers (columns).

    `genotypes` is an array, a DataFrame indexed by id, or the path of a PLINK .bed file. It is read in chunks of
    markers. A missing call (NaN, or masked) gets the marker's mean 2p. With z = count − 2p, `scaling` is one of

    - "vanraden": Σ zz' / Σ 2p(1 − p);
    - "standardised": the mean over markers of zz' / 2p(1 − p), as in GCTA;
    - "centred": the mean over markers of zz', as in `gemma -gk 1`.

    A marker is left out if its calls do not vary, if its minor allele's frequency is below `min_maf`, or if more
    than the share `max_missing` of its calls are missing. GEMMA's defaults for these are 0.01 and 0.05.

    >>> genomic_relationship([[0, 2], [2, 0]], ["a", "b"]).loc["a"].tolist()
    [2.0, -2.0]
    """
    from scipy.linalg.blas import dsyrk

    if scaling not in _SCALINGS:
        raise OptionError(f"scaling must be 'vanraden', 'standardised' or 'centred', not {scaling!r}.")
    if not (0 <= min_maf <= 0.5 and 0 <= max_missing <= 1):
        raise OptionError(f"min_maf must lie in [0, 0.5] and max_missing in [0, 1], not {min_maf} and {max_missing}.")
    scaling = _SCALINGS[scaling]
    source, own_ids = _genotype_source(genotypes)
    n, markers = source.shape
    index = _labels(own_ids if ids is None else ids, n, "the genotypes")
    memory.require(8.0 * n * n + 24 * _CHUNK, f"A relationship matrix of {n:,} individuals", "Use fewer individuals.")
    total, divisor, step = np.zeros((n, n), order="F"), 0.0, max(1, _CHUNK // n)
    for start in range(0, markers, step):
        z, variance = _centred(source[:, start : start + step], start, index, min_maf, max_missing)
        if scaling == "standardised":
            z /= np.sqrt(variance)
        divisor += variance.sum() if scaling == "vanraden" else len(variance)
        if len(variance):
            total = dsyrk(1.0, z, beta=1.0, c=total, overwrite_c=True)
    if not divisor:
        raise DataError("No marker varies between the individuals and passes the filters, so there is no relationship.")
    total /= divisor
    return pd.DataFrame(mirror_lower(total.T), index=index, columns=index, copy=False)


def mirror_lower(matrix: np.ndarray) -> np.ndarray:
    """Copy the lower triangle over the upper one, in place."""
    for rows, columns in _tiles(len(matrix)):
        tile = matrix[rows, columns]
        matrix[columns, rows] = np.tril(tile) + np.tril(tile, -1).T if rows == columns else tile.T
    return matrix


def _genotype_source(genotypes: Any) -> tuple[Any, Any]:
    """Something with a shape that can be sliced by columns, and the ids that came with it."""
    if isinstance(genotypes, str) or hasattr(genotypes, "__fspath__"):
        from vcjax.files.plink import Bed

        genotypes = Bed(genotypes)
        return genotypes, genotypes.ids
    if isinstance(genotypes, pd.DataFrame):
        return _Columns(genotypes), None if _is_unlabelled(genotypes.index) else genotypes.index
    if sparse.issparse(genotypes):
        genotypes = sparse.csc_array(genotypes)
    elif not hasattr(genotypes, "shape"):
        genotypes = _numbers(genotypes, "The genotypes")
    if len(genotypes.shape) != 2:
        raise DataError("The genotypes must be a matrix with a row per individual and a column per marker.")
    return genotypes, None


class _Columns:
    """A DataFrame that is sliced like an array."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table, self.shape = table, table.shape

    def __getitem__(self, key: tuple[slice, slice]) -> pd.DataFrame:
        return self.table.iloc[key]


def _centred(
    chunk: Any, start: int, index: pd.Index, min_maf: float, max_missing: float
) -> tuple[np.ndarray, np.ndarray]:
    """The usable markers of a chunk less their means, with zero for a missing call, and their 2p(1 − p)."""
    if isinstance(chunk, np.ma.MaskedArray):
        chunk = np.ma.filled(chunk.astype(np.float64), np.nan)
    z = np.array(_numbers(chunk.toarray() if sparse.issparse(chunk) else chunk, "The genotypes"), order="F")
    low, high = np.fmin.reduce(z, axis=0), np.fmax.reduce(z, axis=0)
    if (low < 0).any() or (high > 2).any():
        row, column = np.argwhere((z < 0) | (z > 2))[0]
        raise DataError(
            f"Genotypes must be allele counts from 0 to 2, but {str(index[row])!r} has {z[row, column]:g} at marker "
            f"{start + column + 1}. Write missing calls as NaN, and add 1 to a −1/0/1 coding."
        )
    missing = np.isnan(z)
    z[missing] = 0.0
    absent = missing.sum(axis=0)
    mean = z.sum(axis=0) / np.maximum(len(z) - absent, 1)
    z -= mean
    z[missing] = 0.0
    kept = (high > low) & (np.minimum(mean, 2 - mean) / 2 >= min_maf) & (absent / len(z) <= max_missing)
    return z if kept.all() else np.asfortranarray(z[:, kept]), (mean * (1 - mean / 2))[kept]


def _numbers(matrix: Any, what: str) -> np.ndarray:
    try:
        if isinstance(matrix, pd.DataFrame):
            plain = all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in set(matrix.dtypes))
            matrix = matrix.to_numpy() if plain else matrix.astype("Float64").to_numpy(np.float64, na_value=np.nan)
        if np.iscomplexobj(matrix):
            raise TypeError("they are complex")
        return np.asarray(matrix, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must hold only real numbers, with any ids as row labels: {error}.") from None


def _square(matrix: Any) -> np.ndarray:
    values = _numbers(matrix, "A relationship matrix")
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.size:
        raise DataError(
            f"A relationship matrix must be square, but its shape is {values.shape}. Ids belong in the row labels, "
            "not in a column; a pedigree goes in vcjax.Pedigree(table)."
        )
    return values


def _labels(labels: Any, n: int, what: str) -> pd.Index:
    if labels is None:
        raise DataError(f"Give the ids of the rows of {what}: they are matched to the data by label.")
    index = ids_.unique(labels, what)
    if len(index) != n or not n:
        raise DataError(f"There are {len(index):,} labels for the {n:,} rows of {what}.")
    return index


def _is_unlabelled(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1


def _aligned(table: pd.DataFrame, values: np.ndarray) -> tuple[pd.Index, np.ndarray]:
    if _is_unlabelled(table.index) and _is_unlabelled(table.columns):
        warnings.warn(
            "The kernel has pandas' default labels 0, 1, 2, …, and is matched to the data by these. If they are not "
            "the ids, set its index and columns, or pass vcjax.Kernel(matrix, labels).",
            VcjaxWarning,
            stacklevel=3,
        )
    index = ids_.unique(table.index, "the kernel's rows")
    order = ids_.match(index, table.columns, "the kernel's columns, which must have the same labels as its rows")
    return index, values if np.array_equal(order, np.arange(len(order))) else values[:, order]


def _tiles(n: int) -> list[tuple[slice, slice]]:
    """Cache-sized blocks that cover the lower triangle."""
    return [(slice(i, i + _TILE), slice(j, j + _TILE)) for i in range(0, n, _TILE) for j in range(0, i + 1, _TILE)]


def _pair(index: pd.Index, row: int, column: int) -> str:
    return f"({str(index[row])!r}, {str(index[column])!r})"


def _symmetric(values: np.ndarray, index: pd.Index) -> np.ndarray:
    """`values` itself if it is exactly symmetric, or its symmetric part if it nearly is."""
    largest = np.maximum(values.max(), -values.min())
    if not np.isfinite(largest):
        row, column = divmod(int(np.argmin(np.isfinite(values))), len(values))
        raise DataError(f"The kernel has a missing or infinite value at {_pair(index, row, column)}.")
    exact = True
    for rows, columns in _tiles(len(values)):
        gap = np.abs(values[rows, columns] - values[columns, rows].T)
        if (worst := gap.max()) > _ASYMMETRY * largest:
            i, j = np.add(divmod(int(gap.argmax()), gap.shape[1]), (rows.start, columns.start))
            raise DataError(
                f"The kernel is not symmetric: it has {values[i, j]:g} and {values[j, i]:g} for {_pair(index, i, j)}."
            )
        exact = exact and not worst
    if exact:
        return values
    mean = np.empty(values.shape)
    for rows, columns in _tiles(len(values)):
        mean[rows, columns] = tile = 0.5 * (values[rows, columns] + values[columns, rows].T)
        mean[columns, rows] = tile.T
    return mean


def _check_definite(values: np.ndarray, index: pd.Index) -> None:
    n, diagonal = len(values), values.diagonal()
    if diagonal.min() < -_ASYMMETRY * diagonal.max():
        raise DataError(
            f"The kernel is not positive semi-definite: it gives {str(index[diagonal.argmin()])!r} "
            f"the variance {diagonal.min():g}."
        )
    if diagonal.max() <= 0:
        raise DataError(
            "The kernel's diagonal is zero, so it is not a positive semi-definite covariance. Is it a distance matrix?"
        )
    memory.require(12.0 * n * n, f"A kernel of {n:,} levels", "Use fewer levels, or give a sparse inverse.")
    if _first_failure(values, _SLIGHT) is None:
        return
    if (row := _first_failure(values, _CLEAR)) is not None:
        raise DataError(
            f"The kernel is not positive semi-definite: it has an eigenvalue below −{_CLEAR} times its mean "
            f"diagonal, already in the rows up to {str(index[row])!r}. Check that it is a covariance and "
            "that its rows and columns are in the same order, or rebuild it with vcjax.genomic_relationship."
        )
    warnings.warn(
        f"The kernel has an eigenvalue between −{_CLEAR} and −{_SLIGHT} times its mean diagonal, as many missing "
        "genotypes can cause. vcjax.genomic_relationship builds one without negative eigenvalues.",
        VcjaxWarning,
        stacklevel=3,
    )


def _first_failure(values: np.ndarray, ridge: float) -> int | None:
    """The row at which the Cholesky factorisation of the scaled matrix plus a ridge breaks down, if it does."""
    from scipy.linalg.lapack import spotrf

    # The ridge is far above single precision's rounding, which halves the time and memory of the test.
    shifted = np.empty(values.shape, np.float32)
    with np.errstate(over="ignore"):
        np.multiply(values, 1 / values.diagonal().mean(), out=shifted, casting="same_kind")
    shifted.flat[:: len(values) + 1] += ridge
    factor, failed_at = spotrf(shifted.T, lower=True, overwrite_a=True, clean=False)
    return failed_at - 1 if failed_at or not np.isfinite(factor.diagonal()).all() else None


def _both_triangles(matrix: sparse.csr_array, index: pd.Index) -> sparse.csr_array:
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        entries, at = matrix.tocoo(), np.argmin(np.isfinite(matrix.data))
        where = _pair(index, entries.row[at], entries.col[at])
        raise DataError(f"The sparse inverse has a missing or infinite value at {where}.")
    lower, upper = sparse.tril(matrix, -1), sparse.triu(matrix, 1)
    if not lower.nnz or not upper.nnz:
        return sparse.csr_array(matrix + lower.T + upper.T)
    gap = abs(lower - upper.T).tocoo()
    if gap.nnz and gap.data.max() > _ASYMMETRY * np.abs(matrix.data).max():
        i, j = gap.row[gap.data.argmax()], gap.col[gap.data.argmax()]
        raise DataError(
            f"The sparse inverse is not symmetric: it has {matrix[i, j]:g} and {matrix[j, i]:g} for "
            f"{_pair(index, i, j)}. Give one triangle, or both in full."
        )
    return sparse.csr_array((matrix + matrix.T) * 0.5)


def _sparse_logdet(matrix: sparse.csr_array, index: pd.Index) -> float:
    """Log-determinant by an LU factorisation that keeps to the diagonal, whose pivots are those of LDL'."""
    from scipy.sparse.linalg import splu

    problem = "The sparse inverse is not positive definite"
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0:
        raise DataError(f"{problem}: its diagonal is {diagonal.min():g} for {str(index[diagonal.argmin()])!r}.")
    scale = sparse.diags_array(diagonal**-0.5)
    try:
        factor = splu(
            sparse.csc_array(scale @ matrix @ scale),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        raise DataError(f"{problem}: it is singular.") from None
    pivots = factor.U.diagonal()
    if not np.array_equal(factor.perm_r, factor.perm_c) or not pivots.min() > 1e-12:
        raise DataError(f"{problem}: it is singular or has a negative eigenvalue.")
    return float(np.log(pivots).sum() + np.log(diagonal).sum())
