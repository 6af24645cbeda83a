"""Differentiable square roots of covariance matrices."""

import jax.numpy as jnp
from jax import lax

from vcjax.linalg import lapack
from vcjax.linalg.rules import Tangents, attach
from vcjax.linalg.tools import Array

_MOST_JITTER = 1e-3  # of the diagonal; enough for a singular kernel that was stored with a few digits


def _cholesky_rule(lower: Array, a: Array, _: None, tangents: Tangents) -> Array:
    """dL = L Φ(L⁻¹ dA L⁻ᵀ), where Φ keeps the lower triangle and halves the diagonal."""
    held = lax.stop_gradient(lower)

    def solve(b: Array) -> Array:
        return lax.custom_linear_solve(
            lambda x: lower @ x, b, lambda _, b: lapack.forward(held, b), lambda _, b: lapack.backward(held, b)
        )

    return lower @ (solve(solve(tangents.plain).T) * (jnp.tri(len(a)) - jnp.eye(len(a)) / 2))


def cholesky(a: Array) -> Array:
    """The lower factor of a positive definite matrix, with derivatives of any order."""
    return attach(_cholesky_rule, lapack.cholesky(a), a)


def deviation(variance: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def root(a: Array) -> Array:
    """L with LLᵀ = a, for a positive semi-definite matrix; NaN for an indefinite one.

    A singular matrix gets the least jitter that lets it factor. A row of zeros stays exactly zero.
    """
    if len(a) == 1:
        return deviation(a)
    identity, deviations = jnp.eye(len(a)), deviation(jnp.diag(a))
    unit = jnp.where(deviations == 0, 1, deviations)
    correlation = a / unit / unit[:, None] + identity * jnp.all(a == 0, axis=0)
    value = lax.stop_gradient(correlation)
    lower = lax.while_loop(
        lambda state: ~jnp.all(jnp.diag(state[0]) > 0) & (state[1] <= _MOST_JITTER),
        lambda state: (lapack.cholesky(value + state[1] * identity), 30 * state[1]),
        (jnp.full_like(value, jnp.nan), jnp.full((), 4 * jnp.finfo(value.dtype).eps, value.dtype)),
    )[0]
    return deviations[:, None] * attach(_cholesky_rule, lower, correlation)
