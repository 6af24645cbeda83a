"""The likelihood near the estimates: its curvature, and how Φ = (XᵀV⁻¹X)⁻¹ moves with θ.

Everything is in the optimiser's centred coordinates, and Φ is in the basis that makes X orthonormal.
Call it in float64.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vcjax.estimators.likelihood.estimator import read_options
from vcjax.likelihood import effects
from vcjax.likelihood.derivatives import jacobian, linearised
from vcjax.likelihood.scalars import Prepared, factorise, scalars
from vcjax.linalg.tools import Array
from vcjax.model import Model
from vcjax.optimise.driver import set_up
from vcjax.optimise.face import find_face
from vcjax.optimise.problem import Setup
from vcjax.optimise.space import Space
from vcjax.runtime.compilation import Program, jitted

_ENTRY_BY_ENTRY = 3e9  # flops
_SIGNS = {"observed": np.array([1.0, 1.0]), "expected": np.array([-1.0, 0.0])}  # of f and q in twice the information
_error_variances = Program(effects.error_variances, lean=True)


class Local(NamedTuple):
    prepared: Prepared
    setup: Setup
    theta: np.ndarray


class Derivatives(NamedTuple):
    covariance: Array  # Φ
    slopes: Array  # ∂Φ/∂θᵢ, (components, p, p)
    gradient: Array = None  # of the deviance
    hessian: Array = None  # twice the information


def locate(model: Model, theta: np.ndarray, fix: Mapping[str, float] | None = None) -> Local:
    """Set the problem up with the very program that the fit used, which is therefore compiled already."""
    _, settings = read_options(model, "auto", fix, None, None)
    prepared, setup = set_up(*jax.device_put((model.arrays, model.engine, *settings)))
    return Local(prepared, setup, np.asarray(setup.coordinates.backward) @ theta)


def slope_flops(model: Model) -> float:
    """Roughly what ∂Φ/∂θᵢ costs for one component."""
    arrays, columns = model.arrays, model.arrays.X.shape[1] + 1
    length = sum(term.size * term.structure.size for term in arrays.terms)
    if arrays.residual is None or not arrays.residual.is_scalar or model.engine_name != "elimination":
        length += len(arrays.y)
    kernels = sum(term.size**2 for term in arrays.terms if term.kernel is not None and model.engine_name != "spectral")
    return columns * (length * (4.0 * columns + 500) + 4.0 * kernels + 4.0 * columns**2)


def _expansion(
    theta: Array, prepared: Prepared, restricted: bool, linear: bool
) -> Callable[[Array], tuple[Array, Array]]:
    """δ → ([f, q], Φ) at θ + δ, all from one factor. With `linear`, V is linearised in θ."""
    arrays = prepared.arrays
    factor = factorise(prepared, arrays.covariances(theta), restricted)
    blocks = linearised(arrays, theta) if linear else lambda delta: arrays.covariances(theta + delta)

    def parts(delta: Array) -> tuple[Array, Array]:
        out = scalars(prepared, blocks(delta), restricted, factor)
        shift = prepared.engine.shift(factor) * np.eye(len(out.covariance))
        return jnp.stack([out.f, out.q]), out.covariance - shift

    return parts


@jitted("restricted", "linear", lean=True)
def _along(theta: Array, prepared: Prepared, u: Array, v: Array, restricted: bool, linear: bool) -> Any:
    """The expansion's value, its derivative along u, and its second derivative along u and v."""
    parts = _expansion(theta, prepared, restricted, linear)
    first, second = jax.jvp(lambda delta: jax.jvp(parts, (delta,), (u,)), (np.zeros(len(u)),), (v,))
    return *first, second[1]


@jitted("restricted", "kind", "flops", lean=True)
def _by_columns(theta: Array, prepared: Prepared, restricted: bool, kind: str | None, flops: float) -> Derivatives:
    parts = _expansion(theta, prepared, restricted, kind == "expected")

    def scalar(delta: Array) -> tuple[Array, Array]:
        values, covariance = parts(delta)
        return values @ _SIGNS[kind or "observed"], covariance

    function: Any = jax.grad(scalar, has_aux=True) if kind else lambda delta: (None, parts(delta)[1])
    (gradient, covariance), (hessian, slopes) = jacobian(function, jnp.zeros_like(theta), flops)
    return Derivatives(covariance, slopes, gradient, hessian)


def _directional(local: Local, u: np.ndarray, v: np.ndarray, restricted: bool, linear: bool) -> Any:
    linear = linear or all(structure.linear for structure in local.prepared.arrays.structures)  # one program for both
    return jax.device_get(_along(local.theta, local.prepared, u, v, restricted=restricted, linear=linear))


def _by_entries(local: Local, restricted: bool, kind: str) -> Derivatives:
    count, axes = len(local.theta), np.eye(len(local.theta))
    slopes, gradient, hessian = [], np.zeros(count), np.zeros((count, count))
    for i in range(count):
        for j in range(i + 1):
            value, slope, second = _directional(local, axes[i], axes[j], restricted, kind == "expected")
            hessian[i, j] = hessian[j, i] = second[0] @ _SIGNS[kind]
        gradient[i] = slope[0] @ _SIGNS[kind]
        slopes.append(slope[1])
    return Derivatives(value[1], np.stack(slopes), gradient, hessian)


def derivatives(local: Local, restricted: bool, kind: str | None, flops: float) -> Derivatives:
    """Φ and its slopes, with the "observed" or the "expected" information or with none. `flops` is for one component.

    A small model's time goes in tracing, which forward mode halves at the price of a run for each entry of the Hessian.
    """
    count = len(local.theta)
    if kind and count * (count + 1) / 2 * flops <= _ENTRY_BY_ENTRY:
        found = _by_entries(local, restricted, kind)
    else:
        rounded = 2.0 ** np.ceil(np.log2(flops + 1))  # it is static, so similar models should agree on it
        found = jax.device_get(
            _by_columns(local.theta, local.prepared, restricted=restricted, kind=kind, flops=rounded)
        )
    return found._replace(gradient=np.zeros(count)) if kind == "expected" else found  # the score's expectation


def bend(local: Local, directions: np.ndarray) -> np.ndarray:
    """The sum of Φ's second derivatives along these directions, under REML, with V linearised in θ."""
    total = np.zeros((local.prepared.arrays.X.shape[1],) * 2)
    for direction in directions:
        total += _directional(local, direction, direction, True, True)[2][1]
    return total


@jitted()
def _face_covariance(space: Space, theta: Array, gradient: Array, hessian: Array) -> Array:
    return find_face(space, theta, hessian).covariance(gradient, hessian)


def theta_covariance(local: Local, found: Derivatives, on_boundary: bool) -> np.ndarray:
    """Cov(θ̂) within the face; NaN if the information is not positive definite there."""
    hessian = (found.hessian + found.hessian.T) / 2
    if on_boundary:
        return np.asarray(_face_covariance(local.setup.space, local.theta, found.gradient, hessian))
    free = np.ix_(*[~np.asarray(local.setup.space.pins.mask)] * 2)  # the face is everything, and needs no program
    out = np.zeros_like(hessian)
    try:
        root = np.linalg.inv(np.linalg.cholesky(hessian[free]))
    except np.linalg.LinAlgError:
        return out + np.nan
    out[free] = 2 * root.T @ root
    return out


def error_variances(local: Local) -> list[np.ndarray]:
    """The prediction error variance of each effect of each term, as (levels with any padding, k)."""
    out = []
    for blocks, basis in zip(_error_variances(local.theta, local.prepared), local.setup.coordinates.bases, strict=True):
        B = np.eye(blocks.shape[1]) if basis is None else np.asarray(basis)
        out.append(np.maximum(np.sum((B @ np.asarray(blocks)) * B, axis=2), 0))
    return out
