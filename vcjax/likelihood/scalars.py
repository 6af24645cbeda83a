"""The two scalars that everything else is derived from.

f = log|V| + log|XᵀV⁻¹X|   (ML: log|V| alone)        q = yᵀPy        −2 log L = f + q + constant
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from vcjax.covariance.arrays import Arrays, Covariances
from vcjax.engines.base import Engine
from vcjax.linalg import dense, lapack
from vcjax.linalg.tools import Array, product


class Prepared(NamedTuple):
    """A model with all the work done that does not depend on θ."""

    arrays: Arrays
    engine: Engine
    data: Any
    removed: Array  # the least-squares coefficients taken out of y, in the basis
    n_obs: Array


class Standardised(NamedTuple):
    W: Array  # [X·basis, y − Xb], for the least-squares b
    removed: Array  # b, in the basis
    lower: Array  # the Cholesky factor of its normal equations


class Scalars(NamedTuple):
    f: Array
    q: Array
    coefficients: Array  # of the GLS fit to what is left of y, in the basis
    covariance: Array  # (XᵀV⁻¹X)⁻¹, in the basis


def standardise(arrays: Arrays) -> Standardised:
    """Centre and scale [X y], whose raw cross-products would cancel.

    The likelihood is the same for any basis and any b, so neither is differentiated.
    """
    X = product(arrays.X, lax.stop_gradient(arrays.basis))
    weighted = lax.stop_gradient(X * arrays.weights[:, None])
    lower = lapack.cholesky(weighted.T @ X)
    removed = lapack.cho_solve(lower, lax.stop_gradient(arrays.y) @ weighted)
    rest = arrays.y - arrays.X @ lax.stop_gradient(arrays.basis @ removed)
    return Standardised(jnp.concatenate([X, rest[:, None]], axis=1), removed, lower)


def prepare(arrays: Arrays, engine: Engine, standard: Standardised | None = None) -> Prepared:
    standard = standardise(arrays) if standard is None else standard
    return Prepared(arrays, engine, engine.prepare(arrays, standard.W), standard.removed, arrays.n_obs)


def factorise(prepared: Prepared, cov: Covariances, restricted: bool) -> Any:
    return prepared.engine.factor(*lax.stop_gradient((prepared.data, cov)), restricted)


def residual_direction(coefficients: Array) -> Array:
    """c, as a column, such that Wc is the residual from these coefficients."""
    return jnp.append(-coefficients, 1)[:, None]


def scalars(prepared: Prepared, cov: Covariances, restricted: bool, factor: Any = None) -> Scalars:
    """f and q at these covariance blocks. `factor`, if given, must have been made at the same values."""
    arrays, engine, data = prepared[:3]
    factor = factorise(prepared, cov, restricted) if factor is None else factor
    p = arrays.X.shape[1]
    gram = engine.gram(data, cov, factor)
    lower = lapack.cholesky(gram[:p, :p])
    covariance = dense.inverse(gram[:p, :p], lower)
    guess = lapack.cho_solve(lower, lax.stop_gradient(gram[:p, p]))
    # Exact for any guess; with this one, the explicit inverse multiplies only rounding errors.
    c = residual_direction(guess)[:, 0]
    slope = gram @ c
    q = c @ slope - (c @ gram[:, :p]) @ covariance @ slope[:p]
    f = engine.logdet(data, cov, factor)
    if restricted:
        f += dense.logdet(gram[:p, :p], lower) - 2 * jnp.sum(
            jnp.log(jnp.abs(jnp.diag(lax.stop_gradient(arrays.basis))))
        )
    return Scalars(f, q, guess + covariance @ slope[:p], covariance)


def constant(prepared: Prepared, restricted: bool) -> Array:
    return (prepared.n_obs - restricted * prepared.arrays.X.shape[1]) * jnp.log(2 * jnp.pi)


def deviance(theta: Array, prepared: Prepared, restricted: bool) -> Array:
    """−2 log L."""
    out = scalars(prepared, prepared.arrays.covariances(theta), restricted)
    return out.f + out.q + constant(prepared, restricted)
