"""Relationships from genotypes, read in chunks of markers."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vcjax.errors import DataError, OptionError
from vcjax.genetics.kernel import as_numbers, checked_labels, is_unlabelled, mirror_lower
from vcjax.genetics.types import GenotypeRelationship
from vcjax.runtime import memory

_SCALINGS = {"vanraden": "vanraden", "standardised": "standardised", "centred": "centred"}
_SCALINGS |= {"standardized": "standardised", "centered": "centred"}
_CHUNK = 2**23  # genotypes held at a time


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
    markers = _Markers(genotypes, ids, scaling, min_maf, max_missing)
    n = len(markers.index)
    memory.require(8.0 * n * n + 24 * _CHUNK, f"A relationship matrix of {n:,} individuals", "Use vcjax.Genotypes.")
    total = _cross_product(n, (_centred(calls, mean, scale) for calls, mean, scale in markers))
    total /= markers.divisor
    return pd.DataFrame(total, index=markers.index, columns=markers.index, copy=False)


class Genotypes:
    """A genomic relationship held as its genotypes, at two bits a call. The arguments are `genomic_relationship`'s.

    The iterative engine multiplies by the genotypes, and never forms the matrix. Calls must be whole numbers.

    >>> len(Genotypes([[0, 2], [2, 0]], ["a", "b"]))
    2
    """

    def __init__(
        self,
        genotypes: Any,
        ids: Any = None,
        *,
        scaling: str = "vanraden",
        min_maf: float = 0.0,
        max_missing: float = 1.0,
    ) -> None:
        markers = _Markers(genotypes, ids, scaling, min_maf, max_missing)
        n, total = markers.source.shape
        memory.require(
            0.75 * n * total, f"The genotypes of {n:,} individuals at {total:,} markers", "Use fewer markers."
        )
        packed, means, scales, kept = np.empty((total, -(-n // 4)), np.uint8), [], [], 0
        for calls, mean, scale in markers:
            packed[kept : (kept := kept + len(mean))] = _pack(calls)
            means.append(mean)
            scales.append(scale)
        scale = np.concatenate(scales) / np.sqrt(markers.divisor)
        self._relationship = GenotypeRelationship(
            markers.index, packed[:kept], np.concatenate(means), scale, markers.divisor
        )

    def __len__(self) -> int:
        return len(self._relationship.labels)

    def __repr__(self) -> str:
        return f"<Genotypes of {len(self):,} individuals at {len(self._relationship.mean):,} markers>"


def _pack(calls: np.ndarray) -> np.ndarray:
    """See `GenotypeRelationship`."""
    codes = np.full((calls.shape[1], -(-len(calls) // 4) * 4), 3, np.uint8)
    if calls.dtype.kind == "f":
        calls = np.where(np.isnan(calls), 3, calls)
    codes[:, : len(calls)] = calls.T
    if calls.dtype.kind == "f" and not np.array_equal(codes[:, : len(calls)], calls.T):
        raise DataError("Genotypes holds whole allele counts. For dosages, use vcjax.genomic_relationship.")
    planes = codes.reshape(len(codes), 4, codes.shape[1] // 4)
    return planes[:, 0] | planes[:, 1] << 2 | planes[:, 2] << 4 | planes[:, 3] << 6


def dense_matrix(packed: np.ndarray, mean: np.ndarray, scale: np.ndarray, n: int) -> np.ndarray:
    """The relationship matrix of packed genotypes."""

    def chunks() -> Iterator[np.ndarray]:
        for start in range(0, len(packed), step := max(1, _CHUNK // n)):
            part = slice(start, start + step)
            codes = np.concatenate([packed[part] >> shift & 3 for shift in (0, 2, 4, 6)], axis=1)[:, :n].T
            yield _centred(np.where(codes == 3, np.nan, codes), mean[part], scale[part])

    return _cross_product(n, chunks())


def _centred(calls: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.nan_to_num((calls - mean) * scale, copy=False)


def _cross_product(n: int, chunks: Iterable[np.ndarray]) -> np.ndarray:
    from scipy.linalg.blas import dsyrk

    total = np.zeros((n, n), order="F")
    for z in chunks:
        total = dsyrk(1.0, z, beta=1.0, c=total, overwrite_c=True)
    return mirror_lower(total.T)


class _Markers:
    """Yields the usable markers in chunks: their calls, means and scales. After that, `divisor` is complete."""

    def __init__(self, genotypes: Any, ids: Any, scaling: str, min_maf: float, max_missing: float) -> None:
        if scaling not in _SCALINGS:
            raise OptionError(f"scaling must be 'vanraden', 'standardised' or 'centred', not {scaling!r}.")
        if not (0 <= min_maf <= 0.5 and 0 <= max_missing <= 1):
            raise OptionError(
                f"min_maf must lie in [0, 0.5] and max_missing in [0, 1], not {min_maf} and {max_missing}."
            )
        self.scaling, self.min_maf, self.max_missing, self.divisor = _SCALINGS[scaling], min_maf, max_missing, 0.0
        self.source, own_ids = _genotype_source(genotypes)
        self.index = checked_labels(own_ids if ids is None else ids, self.source.shape[0], "the genotypes")

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        n, markers = self.source.shape
        for start in range(0, markers, step := max(1, _CHUNK // n)):
            calls = _as_calls(self.source[:, start : start + step])
            low, high = np.fmin.reduce(calls, axis=0), np.fmax.reduce(calls, axis=0)
            if (low < 0).any() or (high > 2).any():
                row, column = np.argwhere((calls < 0) | (calls > 2))[0]
                raise DataError(
                    f"Genotypes must be allele counts from 0 to 2, but {str(self.index[row])!r} has "
                    f"{calls[row, column]:g} at marker {start + column + 1}. Write missing calls as NaN, and add 1 "
                    "to a −1/0/1 coding."
                )
            absent = np.isnan(calls).sum(axis=0) if calls.dtype.kind == "f" else np.zeros(calls.shape[1])
            mean = np.nansum(calls, axis=0) / np.maximum(n - absent, 1)
            kept = (high > low) & (np.minimum(mean, 2 - mean) / 2 >= self.min_maf) & (absent / n <= self.max_missing)
            variance = (mean * (1 - mean / 2))[kept]
            self.divisor += variance.sum() if self.scaling == "vanraden" else len(variance)
            if len(variance):
                scale = variance**-0.5 if self.scaling == "standardised" else np.ones(len(variance))
                yield calls if kept.all() else calls[:, kept], mean[kept], scale
        if not self.divisor:
            raise DataError(
                "No marker varies between the individuals and passes the filters, so there is no relationship."
            )


def _as_calls(chunk: Any) -> np.ndarray:
    """Integers as they are, and anything else as float64 with NaN for a missing call."""
    if isinstance(chunk, np.ma.MaskedArray):
        return np.ma.filled(chunk.astype(np.float64), np.nan)
    chunk = chunk.toarray() if sparse.issparse(chunk) else chunk
    return chunk if isinstance(chunk, np.ndarray) and chunk.dtype.kind in "iu" else as_numbers(chunk, "The genotypes")


def _genotype_source(genotypes: Any) -> tuple[Any, Any]:
    """Something with a shape that can be sliced by columns, and the ids that came with it."""
    if isinstance(genotypes, str) or hasattr(genotypes, "__fspath__"):
        from vcjax.files.plink import Bed

        genotypes = Bed(genotypes)
        return genotypes, genotypes.ids
    if isinstance(genotypes, pd.DataFrame):
        return _Columns(genotypes), None if is_unlabelled(genotypes.index) else genotypes.index
    if sparse.issparse(genotypes):
        genotypes = sparse.csc_array(genotypes)
    elif not hasattr(genotypes, "shape"):
        genotypes = as_numbers(genotypes, "The genotypes")
    if len(genotypes.shape) != 2:
        raise DataError("The genotypes must be a matrix with a row per individual and a column per marker.")
    return genotypes, None


class _Columns:
    """A DataFrame that is sliced like an array."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table, self.shape = table, table.shape

    def __getitem__(self, key: tuple[slice, slice]) -> pd.DataFrame:
        return self.table.iloc[key]
