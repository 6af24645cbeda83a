"""Block tridiagonal matrices: the factor, solves, and a log-determinant with derivatives.

Vectors have the shape (blocks, rows of a block, columns).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from vcjax.linalg import dense, implicit
from vcjax.linalg.tools import Array


class Matrix(NamedTuple):
    """`scale` · K + diag(`ridge`), for a symmetric K."""

    diagonal: Array  # K's blocks
    below: Array  # each block's link to the one before it, and zero for the first
    scale: Array
    ridge: Array  # (blocks, rows of a block)

    def times(self, x: Array) -> Array:
        neighbours = self.below @ jnp.roll(x, 1, axis=0) + jnp.roll(self.below.mT @ x, -1, axis=0)
        return self.scale * (self.diagonal @ x + neighbours) + self.ridge[..., None] * x


class Factor(NamedTuple):
    """LSLᵀ, where L has the identity on its diagonal and `ratios` below it."""

    inverses: Array  # of the blocks of S
    logdets: Array
    ratios: Array


def _eliminate(matrix: Matrix, known: tuple[Array, Array] | None) -> Factor:
    """`known` are the values of the factor's inverses and log-determinants, if only their derivatives are wanted."""

    def block(before: Array, here: tuple[Any, ...]) -> tuple[Array, Factor]:
        diagonal, below, ridge, known = here
        ratio = matrix.scale * (below @ before)
        pivot = matrix.scale * (diagonal - ratio @ below.T) + jnp.diag(ridge)
        inverse, logdet = dense.invert(pivot) if known is None else dense.invert_known(pivot, known)
        return inverse, Factor(inverse, logdet, ratio)

    return lax.scan(block, jnp.zeros(matrix.below.shape[1:]), (matrix.diagonal, matrix.below, matrix.ridge, known))[1]


def factorise(matrix: Matrix) -> Factor:
    return _eliminate(matrix, None)


def logdet(matrix: Matrix, factor: Factor) -> Array:
    return jnp.sum(_eliminate(matrix, (factor.inverses, factor.logdets)).logdets)


def solve(factor: Factor, b: Array) -> Array:
    def down(before: Array, here: tuple[Array, Array]) -> tuple[Array, Array]:
        x = here[0] - here[1] @ before
        return x, x

    def up(pull: Array, here: tuple[Array, Array]) -> tuple[Array, Array]:
        x = here[0] - pull
        return here[1].T @ x, x

    scaled = factor.inverses @ lax.scan(down, jnp.zeros_like(b[0]), (b, factor.ratios))[1]
    return lax.scan(up, jnp.zeros_like(b[0]), (scaled, factor.ratios), reverse=True)[1]


OPERATOR = implicit.Operator(Matrix.times, solve)
