"""The face of the parameter space that an optimum lies on: what is held there, and how the rest may move.

Standard errors, degrees of freedom and the derivatives of the estimates are all taken within it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from vcjax.covariance.arrays import spans
from vcjax.covariance.structures import Unstructured
from vcjax.linalg import dense, lapack
from vcjax.linalg.tools import Array
from vcjax.optimise.space import Space, bounds_of, kinds_of
from vcjax.optimise.subproblem import units


class _Singular(NamedTuple):
    """The matrix inequality at θ, in its own eigenvectors."""

    base: Array
    slopes: Array
    null: Array  # which eigenvalues are zero
    restore: Array  # from a violation of the rank to the move that undoes it


class Face(NamedTuple):
    theta: Array
    unit: Array
    tangent: Array  # projects a move, in units, on the face
    nullity: Array  # of each structure's matrix
    singular: _Singular | None

    def chart(self, move: Array) -> Array:
        """The θ on the face that a small move leads to, right to fourth order."""
        x = self.tangent @ move
        if self.singular is not None:
            base, slopes, null, restore = self.singular
            for _ in range(3):  # the rank is kept if the Schur complement on the null space stays zero
                change = jnp.tensordot(x, slopes, 1)
                inverse = dense.invert(jnp.where(null[:, None] | null, jnp.eye(len(null)), base + change))[0]
                across = change * ~null
                x -= jnp.tensordot(restore, change - across @ inverse @ across.T, 2)
        return self.theta + self.unit * x

    def curvature(self, gradient: Array, hessian: Array) -> Array:
        """The Hessian in the chart, with ones off the face, of a function with these derivatives in θ."""
        along = self.tangent * self.unit
        out = along @ hessian @ along.T + jnp.eye(len(along)) - self.tangent
        if self.singular is None:
            return out
        base, slopes, null, restore = self.singular  # the second derivative of `chart`, in closed form
        across = jnp.tensordot(self.tangent, slopes, 1) * jnp.where(null, 0, lax.rsqrt(jnp.abs(jnp.diag(base)) + null))
        return out + 2 * jnp.einsum("iac,jac->ij", jnp.tensordot(gradient * self.unit, restore, 1) @ across, across)

    def covariance(self, gradient: Array, hessian: Array) -> Array:
        """Cov(θ̂), from the deviance's gradient and its Hessian (or twice any information matrix)."""
        along = self.tangent * self.unit
        return 2 * along.T @ dense.invert(self.curvature(gradient, hessian))[0] @ along


def _vanished(space: Space, theta: Array) -> Array:
    """For each component, whether its structure has variances and they are all zero."""
    variances = (space.owner[:, None] == space.owner) & (kinds_of(space.structures) == "variance")
    return variances.any(axis=1) & jnp.all(~variances | (theta == 0), axis=1)


def find_face(space: Space, theta: Array, metric: Array) -> Face:
    lower, upper = bounds_of(space.structures)
    unit = units(space, theta, metric)
    moves = space.free & (theta != lower) & (theta != upper) & ~_vanished(space, theta)
    if space.is_box:
        return Face(theta, unit, jnp.diag(moves.astype(theta.dtype)), jnp.zeros(len(space.structures)), None)
    eps, cone = jnp.finfo(theta.dtype).eps, space.cone()
    rows = np.flatnonzero(~cone.is_bound)
    base, slopes = cone.at(theta)[rows][:, rows], cone.slopes[:, rows][:, :, rows] * unit[:, None, None]
    size = lax.rsqrt(jnp.diag(base) + jnp.sum(jnp.abs(jnp.diagonal(slopes, axis1=1, axis2=2)), axis=0))
    values, vectors = lapack.eigh(base * size * size[:, None])
    null = values < 10 * jnp.sqrt(eps)
    nullity = (np.arange(len(space.structures))[:, None] == cone.owner[rows]) @ (vectors**2 @ null)
    vectors = vectors * size[:, None]
    slopes = vectors.T @ slopes @ vectors * moves[:, None, None]
    normal = slopes * null * null[:, None]
    lengths = jnp.sqrt(jnp.sum(slopes**2, axis=(1, 2)))
    weights, directions = lapack.eigh(jnp.einsum("iab,jab->ij", normal, normal) + jnp.diag(~moves))
    binding = weights > eps**0.75 * jnp.max(lengths) ** 2
    tangent = (directions * ~binding) @ directions.T * moves * moves[:, None]
    restore = jnp.tensordot((directions * binding / jnp.where(binding, weights, 1)) @ directions.T, normal, 1)
    singular = _Singular(jnp.diag(values), slopes, null, restore * moves[:, None, None])
    return Face(theta, unit, tangent, jnp.round(nullity), singular)


def on_boundary(space: Space, theta: Array, nullity: Array) -> Array:
    """The components to flag: those at a bound, and the covariances of a zero variance or of a singular block."""
    lower, upper = bounds_of(space.structures)
    kinds = kinds_of(space.structures)
    zero = (theta == 0) & (kinds == "variance")
    flags = []
    for i, (structure, span) in enumerate(spans(space.structures)):
        singular = (nullity[i] > jnp.sum((zero & space.free)[span])) & (kinds[span] == "covariance")
        if isinstance(structure, Unstructured):
            singular |= jnp.logical_or(*(zero[span][side] for side in structure.cells()))
        flags.append(singular)
    at_bound = zero | (theta == lower) | (theta == upper) | _vanished(space, theta)
    return space.free & (at_bound | jnp.concatenate(flags))


def is_determined(face: Face, gradient: Array, hessian: Array) -> Array:
    """Whether the average information is regular on the face. If not, θ is on a ridge or at a saddle."""
    values = lapack.eigh(face.curvature(gradient, hessian))[0]
    return values[0] > jnp.finfo(values.dtype).eps ** 0.66
