"""Block-diagonal matrices of tiny blocks, given as (blocks, k, k). They need no plan, and no gather or scatter."""

from typing import NamedTuple

import jax

from vcjax.linalg import dense, lapack
from vcjax.linalg.tools import Array, long_sum

LARGEST = 2  # k up to which `product` is plain arithmetic


class Factor(NamedTuple):
    lower: Array


def factorise(blocks: Array) -> Factor:
    return Factor(jax.vmap(lapack.cholesky)(blocks))


def solve(factor: Factor, b: Array) -> Array:
    """For b of shape (equations, columns)."""
    return jax.vmap(lapack.cho_solve)(factor.lower, b.reshape(*factor.lower.shape[:2], b.shape[1])).reshape(b.shape)


def logdet(blocks: Array, factor: Factor) -> Array:
    """With derivatives of any order, whose tangents need not be symmetric."""
    return long_sum(jax.vmap(dense.logdet)(blocks, factor.lower))
