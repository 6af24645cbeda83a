"""A smooth bijection between unconstrained vectors and the inside of the parameter space, for optimisers and samplers.

Each structure maps its own part of θ. A map gives θ and log|∂θ/∂u| from u; its inverse gives u from θ.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from vcjax.covariance.arrays import Arrays, spans
from vcjax.covariance.structures import CompoundSymmetry, Structure, Unstructured
from vcjax.likelihood.scalars import standardise
from vcjax.linalg.tools import Array
from vcjax.model import Model
from vcjax.optimise.space import Pins
from vcjax.optimise.start import find_coordinates, make_space
from vcjax.pure import cone
from vcjax.pure.checks import check_model, checked_theta
from vcjax.pure.roots import cholesky
from vcjax.runtime.compilation import jitted


def _limits(structure: Structure) -> tuple[np.ndarray, ...]:
    """Which components have a lower and an upper bound, and those bounds with finite stand-ins for the rest."""
    lower, upper = np.array(structure.bounds(), float)
    below, above = np.isfinite(lower), np.isfinite(upper)
    return below, above, np.where(below, lower, 0), np.where(above, upper, 1)


def _to_box(structure: Structure, u: Array) -> tuple[Array, Array]:
    """The exponential from one bound, and the logistic function between two."""
    below, above, lower, upper = _limits(structure)
    one, both = below ^ above, below & above
    width, away = np.where(both, upper - lower, 1), jnp.exp(jnp.where(one, u, 0))
    theta = jnp.select([both, below, above], [lower + width * jax.nn.sigmoid(u), lower + away, upper - away], u)
    logs = jnp.where(both, np.log(width) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u), jnp.where(one, u, 0))
    return theta, jnp.sum(logs)


def _from_box(structure: Structure, theta: Array) -> Array:
    below, above, lower, upper = _limits(structure)
    up, down = jnp.log(jnp.where(below, theta - lower, 1)), jnp.log(jnp.where(above, upper - theta, 1))
    return jnp.select([below, above], [up - down, down], theta)


def _to_unstructured(structure: Unstructured, u: Array) -> tuple[Array, Array]:
    """Log-variances, and a triangle with a unit diagonal whose rows, once normalised, factor the correlations."""
    k, (i, j) = structure.size, structure.cells()
    rows = jnp.eye(k).at[j[k:], i[k:]].set(u[k:])
    log_lengths = jnp.log(jnp.sum(rows**2, axis=1))
    lower = rows * jnp.exp((u[:k] - log_lengths) / 2)[:, None]
    return (lower @ lower.T)[i, j], (k + 1) / 2 * jnp.sum(u[:k] - log_lengths)


def _from_unstructured(structure: Unstructured, theta: Array) -> Array:
    k, (i, j) = structure.size, structure.cells()
    lower = cholesky(structure.matrix(theta))
    return jnp.concatenate([jnp.log(theta[:k]), (lower / jnp.diag(lower)[:, None])[j[k:], i[k:]]])


def _to_symmetric(structure: Structure, u: Array) -> tuple[Array, Array]:
    """The logarithms of the two eigenvalues."""
    k, (whole, contrast) = structure.size, jnp.exp(u)
    return jnp.stack([whole + (k - 1) * contrast, whole - contrast]) / k, jnp.sum(u) - np.log(k)


def _from_symmetric(structure: Structure, theta: Array) -> Array:
    return jnp.log(jnp.stack([theta[0] + (structure.size - 1) * theta[1], theta[0] - theta[1]]))


def _maps(structure: Structure) -> tuple[Callable[..., tuple[Array, Array]], Callable[..., Array]]:
    if structure.bounds() is not None:
        return _to_box, _from_box
    if type(structure) is Unstructured:
        return _to_unstructured, _from_unstructured
    if type(structure) is CompoundSymmetry:
        return _to_symmetric, _from_symmetric
    return cone.constrain, cone.unconstrain


@jitted("structures")
def _constrain(u: Array, structures: tuple[Structure, ...]) -> tuple[Array, Array]:
    parts = [_maps(structure)[0](structure, u[span]) for structure, span in spans(structures)]
    return jnp.concatenate([theta for theta, _ in parts]), sum(logdet for _, logdet in parts)


@jitted("structures")
def _unconstrain(theta: Array, structures: tuple[Structure, ...]) -> Array:
    return jnp.concatenate([_maps(structure)[1](structure, theta[span]) for structure, span in spans(structures)])


@jitted()
def _default_start(arrays: Arrays) -> Array:
    count = sum(structure.count for structure in arrays.structures)
    pins = Pins(jnp.zeros(count, bool), jnp.zeros(count))
    coordinates = find_coordinates(arrays, pins)
    arrays = coordinates.apply(lax.stop_gradient(arrays))
    return coordinates.forward @ make_space(arrays, standardise(arrays).W[:, -1], pins, False).interior


def constrain(u: Any, model: Model) -> jax.Array:
    """The θ, strictly inside the parameter space, that any real vector of the same length stands for.

    The coefficients of `Model.from_covariances` have no bounds unless `nonnegative`, and are passed through.
    """
    return _constrain(checked_theta(u, model), structures=model.arrays.structures)[0]


def unconstrain(theta: Any, model: Model) -> jax.Array:
    """The inverse of `constrain`. It is not finite on the boundary of the parameter space, or outside it."""
    return _unconstrain(checked_theta(theta, model), structures=model.arrays.structures)


def log_jacobian(u: Any, model: Model) -> jax.Array:
    """log|∂θ/∂u| for θ = `constrain(u, model)`. Add it to a log-density in θ to get one in u."""
    return _constrain(checked_theta(u, model), structures=model.arrays.structures)[1]


def default_start(model: Model) -> jax.Array:
    """A θ strictly inside the parameter space, which shares the least-squares residual variance among the terms."""
    check_model(model)
    return _default_start(model.arrays)
