"""Sampling covariances of quadratic estimates under normality, Cov(yᵀAy, yᵀBy) = 2 tr(AVBV), on the host.

The trace is a sum of (VAz)ᵀ(BVz) over the columns z of the identity, which is exact, or the mean over random signs.
Only products with A, B and V are needed.
"""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from vcjax.covariance.arrays import Arrays, Covariances, Term
from vcjax.covariance.roots import MarkerRoot
from vcjax.engines.base import Engine
from vcjax.estimators import settings
from vcjax.linalg.types import Array, RowColumns, Scalar
from vcjax.model import Model
from vcjax.runtime.compilation import jitted

Operator = Callable[[np.ndarray], np.ndarray]

EXACT_ROWS = 2_000
PROBED_ROWS = 30_000  # above this, probes would cost more than the estimate, and must be asked for
_PROBES = 256
_CHUNK = 64
_DENSE_SOLVE = 600


@jitted()
def _solve(arrays: Arrays, engine: Engine, cov: Covariances, columns: RowColumns) -> RowColumns:
    def half(W: RowColumns) -> Scalar:
        data = engine.prepare(arrays, W)
        return jnp.trace(engine.gram(data, cov, engine.factor(jax.lax.stop_gradient(data), cov, False))) / 2

    return jax.grad(half)(columns)


@jitted()
def _through_markers(root: MarkerRoot, x: Float[Array, "levels columns"]) -> Float[Array, "levels columns"]:
    return root.times(root.transposed(x))


def _relate(term: Term) -> Operator:
    """x → Ax."""
    if isinstance(term.kernel, MarkerRoot):
        return lambda x: np.asarray(_through_markers(term.kernel, x))
    if (q := term.precision) is None:
        return (lambda x: x) if term.kernel is None else np.asarray(term.kernel).dot
    lower = sparse.csc_array((q.value, (q.row, q.column)), shape=(term.size,) * 2)
    factor = cache(lambda: splu((lower + sparse.tril(lower, -1).T).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0))
    return lambda x: factor().solve(x)


class Rows:
    """Products with a model's covariance matrices, over the rows that are present."""

    def __init__(self, model: Model) -> None:
        self.model, self.arrays = model, jax.tree.map(np.asarray, model.arrays)
        self.kept = np.flatnonzero(self.arrays.weights > 0)
        self.n, self.root = len(self.kept), np.sqrt(self.arrays.weights[self.kept])[:, None]
        self._terms = []
        for term in self.arrays.terms:
            values, k = term.values[self.kept], term.structure.size
            columns = (term.index[self.kept, :, None] * k + np.arange(k)).ravel()
            Z = sparse.csr_array(
                (values.ravel(), columns, np.arange(self.n + 1) * values[0].size), (self.n, term.size * k)
            )
            self._terms.append((Z, _relate(term)))

    def padded(self, x: np.ndarray) -> np.ndarray:
        out = np.zeros((len(self.arrays.y), x.shape[1]))
        out[self.kept] = x
        return out

    def times(self, cov: Covariances, x: np.ndarray) -> np.ndarray:
        """V x."""
        residual, white = self.arrays.residual, x / self.root
        if residual is None:
            out = np.zeros_like(x)
        elif not residual.blocks:
            out = np.broadcast_to(cov.residual[0], self.arrays.y.shape)[self.kept, None] * white / self.root
        else:
            whole = np.r_[self.padded(white), np.zeros((1, x.shape[1]))]
            out = np.zeros_like(whole)
            for block, matrices in zip(residual.blocks, cov.residual, strict=True):
                rows = np.where((block >= 0) & (block < len(whole)), block, len(whole) - 1)
                out[rows] = matrices @ whole[rows]
            out = out[self.kept] / self.root
        for (Z, relate), G in zip(self._terms, cov.terms, strict=True):
            if G.any():
                totals = (Z.T @ x).reshape(-1, len(G), x.shape[1])
                totals = G * totals if len(G) == 1 else G @ totals
                out += Z @ relate(totals.reshape(len(totals), -1)).reshape(-1, x.shape[1])
        return out

    def solver(self, cov: Covariances) -> Operator:
        """x → V⁻¹x."""
        residual = self.arrays.residual
        if residual is None and cov.residual:  # prior 0 lends the model independent residuals
            return lambda x: x * self.root**2
        if residual is not None and not residual.blocks and not any(G.any() for G in cov.terms):
            diagonal = self.times(cov, np.ones((self.n, 1)))
            return lambda x: x / diagonal
        if self.n <= _DENSE_SOLVE or self.model.engine.affords_dense:
            factor = linalg.cho_factor(self.times(cov, np.eye(self.n)), overwrite_a=True)
            return lambda x: linalg.cho_solve(factor, x, check_finite=False)
        model = jax.device_put((self.model.arrays, self.model.engine, cov))

        def solve(x: np.ndarray) -> np.ndarray:
            wide = self.padded(np.pad(x, ((0, 0), (0, -x.shape[1] % _CHUNK))))
            parts = [_solve(*model, wide[:, i : i + _CHUNK]) for i in range(0, wide.shape[1], _CHUNK)]
            return np.concatenate(parts, axis=1)[self.kept, : x.shape[1]] if parts else x

        return solve


def probe_count(rows: int, probes: int | None) -> int:
    """How many columns to use. As many as there are rows is exact, and zero leaves the covariance out."""
    if probes is not None:
        return min(settings.limit(probes, "se_probes", 0), rows)
    return rows if rows <= EXACT_ROWS else _PROBES if rows <= PROBED_ROWS else 0


def covariance(forms: Operator, V: Operator, rows: int, count: int, seed: int) -> np.ndarray:
    """2 tr(AᵢVAⱼV), where `forms(x)` stacks the Aᵢx."""
    rng, total = np.random.default_rng(seed), 0.0
    for start in range(0, count, _CHUNK):
        if count == rows:
            z = np.eye(rows, _CHUNK, -start)
        else:
            z = rng.choice([-1.0, 1.0], (rows, _CHUNK)) * (start + np.arange(_CHUNK) < count) / np.sqrt(count)
        total += np.tensordot(np.stack([V(x) for x in forms(z)]), forms(V(z)), ((1, 2), (1, 2)))
    return np.asarray(total) + np.transpose(total)
