"""Block-diagonal matrices of tiny blocks, given as (blocks, k, k). They need no plan, and no gather or scatter."""

from typing import NamedTuple

import jax

from vcjax.linalg import dense, lapack
from vcjax.linalg.tools import long_sum
from vcjax.linalg.types import Columns, LevelBlocks, Scalar

LARGEST = 2  # k up to which `product` is plain arithmetic


class Factor(NamedTuple):
    lower: LevelBlocks


def factorise(blocks: LevelBlocks) -> Factor:
    """The Cholesky factor of each block."""
    return Factor(jax.vmap(lapack.cholesky)(blocks))


def solve(factor: Factor, b: Columns) -> Columns:
    """N⁻¹b, where b has k rows for each block."""
    by_block = b.reshape(*factor.lower.shape[:2], b.shape[1])
    return jax.vmap(lapack.cho_solve)(factor.lower, by_block).reshape(b.shape)


def logdet(blocks: LevelBlocks, factor: Factor) -> Scalar:
    """log|N|, with derivatives of any order, whose tangents need not be symmetric."""
    return long_sum(jax.vmap(dense.logdet)(blocks, factor.lower))
