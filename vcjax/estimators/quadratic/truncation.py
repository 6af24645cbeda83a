"""Brings an estimate back into the parameter space."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from vcjax.covariance.arrays import spans
from vcjax.covariance.structures import Structure
from vcjax.linalg import lapack
from vcjax.linalg.types import Theta


def _truncated(structure: Structure, theta: Theta) -> Theta:
    if (bounds := structure.bounds()) is not None:
        return jnp.clip(theta, *map(np.array, bounds))
    is_variance = np.array(structure.kinds()) == "variance"
    variances = jnp.where(is_variance, jnp.maximum(theta, 0), 0)
    diagonal = jnp.diag(structure.matrix(variances))
    alive = diagonal > 0
    cells = jnp.stack([structure.matrix(unit) != 0 for unit in jnp.eye(len(theta))])
    covariances = jnp.where(is_variance | jnp.any(cells & ~alive, axis=(1, 2)), 0, theta)
    root = lax.rsqrt(jnp.where(alive, diagonal, 1))
    correlations = structure.matrix(covariances) * root * root[:, None]
    weakest = lapack.eigh(correlations)[1][:, 0]
    excess = -weakest @ correlations @ weakest
    return variances + covariances / jnp.where(excess > 1 + 1e-12, excess, 1)


def truncated(structures: tuple[Structure, ...], theta: Theta) -> Theta:
    """θ with negative variances, and their covariances, set to zero. A matrix that is still indefinite has its
    covariances shrunk by one factor until it is not. A θ inside the parameter space is returned as it is."""
    parts = [_truncated(structure, theta[span]) for structure, span in spans(structures)]
    return jnp.where(jnp.isnan(theta), theta, jnp.concatenate(parts))
