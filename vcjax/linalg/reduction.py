"""Orthogonal reductions of a symmetric matrix, UᵀKU, made once on the host."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import linalg

from vcjax.linalg.tools import Array, pytree

_BAND = 128


@pytree
class Eigen:
    """To a diagonal."""

    values: Array
    vectors: Array

    def rotate(self, x: Array) -> Array:
        """Uᵀx, as (n, 1, columns)."""
        return jnp.tensordot(self.vectors, x, (0, 0))[:, None, :]


@pytree
class Band:
    """To block tridiagonal form. It is all matrix products, and so several times cheaper than the eigenvectors."""

    diagonal: Array  # (blocks, b, b)
    below: Array  # (blocks, b, b) each block's link to the one before it
    reflectors: Array  # (blocks − 1, b, n) Householder vectors Y, with U = Π (I − YᵀTY)
    triangles: Array  # (blocks − 1, b, b) T

    def rotate(self, x: Array) -> Array:
        """Uᵀx, as (blocks, b, columns), with zeros in the rows that fill the last block."""

        def reflect(x: Array, panel: tuple[Array, Array]) -> tuple[Array, None]:
            return x - jnp.tensordot(panel[0], panel[1].T @ (panel[0] @ x), (0, 0)), None

        x = lax.scan(reflect, x, (self.reflectors, self.triangles))[0]
        blocks, b, _ = self.diagonal.shape
        return jnp.pad(x, ((0, blocks * b - len(x)), (0, 0))).reshape(blocks, b, -1)


def to_diagonal(matrix: np.ndarray) -> Eigen:
    """Overwrites `matrix`."""
    return Eigen(*linalg.eigh(matrix.T, overwrite_a=True, check_finite=False, driver="evd"))


def to_band(matrix: np.ndarray, b: int = _BAND) -> Band:
    """Overwrites `matrix`."""
    n, blocks = len(matrix), -(-len(matrix) // b)
    diagonal, below, triangles = np.zeros((3, blocks, b, b))
    reflectors = np.zeros((blocks - 1, b, n))
    rest, spare = matrix.T, np.empty(n * n)  # only the lower triangle of `rest` is kept up to date
    for i in range(blocks):
        corner = np.tril(rest[:b, :b])
        diagonal[i, : len(corner), : len(corner)] = corner + np.tril(corner, -1).T
        if (m := len(rest) - b) <= 0:
            break
        k = min(m, b)
        panel, T, _ = linalg.lapack.dgeqrt(k, rest[b:, :b])
        below[i + 1, :k] = np.triu(panel[:k])
        Y = np.asfortranarray(np.tril(panel[:, :k], -1) + np.eye(m, k))
        reflectors[i, :k, n - m :], triangles[i, :k, :k] = Y.T, T
        # BLAS wants a contiguous matrix, so the trailing part moves back and forth between two buffers.
        trailing = spare[: m * m].reshape(m, m).T
        trailing[:] = rest[b:, b:]
        rest, spare = trailing, rest.ravel("F")
        AY = linalg.blas.dsymm(1.0, rest, linalg.blas.dgemm(1.0, Y, T), lower=1)
        AY = linalg.blas.dgemm(
            -0.5, Y, linalg.blas.dgemm(1.0, T, linalg.blas.dgemm(1.0, Y, AY, trans_a=1), trans_a=1), 1.0, AY
        )
        rest = linalg.blas.dsyr2k(-1.0, Y, AY, beta=1.0, c=rest, lower=1, overwrite_c=1)
    return Band(diagonal, below, reflectors, triangles[:-1])
