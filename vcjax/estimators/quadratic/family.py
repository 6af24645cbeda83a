"""The minimum-norm estimators as one traced kernel.

With a prior s for θ, and b and K for β, put z = y − Xb, R = V(s) + XKXᵀ and M = R⁻¹ − P. Each estimate is

    yᵀPDPy   (invariant)        zᵀ(R⁻¹DR⁻¹ − MDM)z   (U and PU)        zᵀR⁻¹DR⁻¹z   (unconstrained)

for a direction D, which either makes it unbiased or comes from a natural estimator.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from vcjax.covariance.arrays import Arrays, Covariances
from vcjax.engines.base import Engine
from vcjax.estimators.quadratic import natural
from vcjax.estimators.quadratic.fixed_point import fixed_point
from vcjax.estimators.quadratic.moments import (
    at_origin,
    combine,
    coordinates_of,
    directions_along,
    in_coordinates,
    moments,
    regular_inverse,
    unit_prior,
)
from vcjax.estimators.quadratic.truncation import truncated
from vcjax.likelihood.noise import with_errors
from vcjax.likelihood.scalars import prepare, residual_direction
from vcjax.linalg import dense, lapack
from vcjax.linalg.types import Array, Count, Theta, ThetaMatrix
from vcjax.model import Patterned
from vcjax.runtime.compilation import jitted
from vcjax.status import Status


class Variant(NamedTuple):
    kind: str  # "UI", "U", "I", "PU" or "none"
    structured: bool  # whether the structured natural estimator is used; with "UI" that is Mondal's form
    origin: bool  # whether the prior is 0
    iterate: bool

    @property
    def invariant(self) -> bool:
        return self.kind in ("UI", "I")

    @property
    def unbiased(self) -> bool:
        return self.kind in ("UI", "U")


class Problem(NamedTuple):
    arrays: Arrays
    engine: Engine
    patterned: Patterned | None
    beta_mean: Float[Array, " p"] | None  # None: the GLS estimate at the prior
    beta_covariance: Float[Array, "p p"] | None
    counts: Float[Array, " terms"] | None = None


class Solution(NamedTuple):
    theta: Theta
    status: Count
    iterations: Count
    prior: Theta  # of the last step
    scale: Theta  # about the standard errors, were the prior right
    inverse: ThetaMatrix  # of the matrix of the equations
    base: Covariances  # V at the prior
    directions: Covariances  # the D of each component
    mc_error: Theta | None = None  # of theta, where the engine estimates the traces


def default_prior(problem: Problem, origin: bool) -> Theta:
    """Prior 0 or 1 as a θ. Where the model has no residual, the θ that is nearest to an identity matrix."""
    arrays = problem.arrays
    if arrays.residual is not None:
        ones = jnp.asarray(unit_prior(arrays))
        return ones.at[: len(ones) - arrays.residual.structure.count].multiply(not origin)
    if problem.patterned is None and not origin:
        return unit_prior(arrays)
    patterns = jnp.stack([t.kernel for t in arrays.terms]) if problem.patterned is None else problem.patterned.patterns
    return jnp.trace(natural.duals(patterns)[0], axis1=1, axis2=2)


@partial(jax.jit, static_argnames="variant")  # so that an iteration and its last step are traced once
def _step(prior: Theta, problem: Problem, variant: Variant) -> Solution:
    arrays, engine, k = problem.arrays, problem.engine, len(prior)
    coordinates = coordinates_of(arrays)
    forward, base = coordinates.forward, arrays.covariances(prior)
    directions = directions_along(arrays, forward.T)
    if variant.structured and problem.patterned is not None:
        arrays, engine = natural.with_patterned(arrays, problem.patterned, prior)
        coordinates, base = coordinates_of(arrays), arrays.covariances(jnp.pad(prior, (0, k)))
        directions = directions_along(arrays, jnp.eye(2 * k))
    elif variant.structured:
        assert problem.counts is not None
        extra = natural.structured(arrays, prior, problem.counts)
        directions = jax.tree.map(lambda *stacks: jnp.concatenate(stacks), directions, extra)
    if variant.origin and not (variant.structured and arrays.residual is None):
        arrays, engine, base = at_origin(arrays, engine)
        directions = directions._replace(residual=directions.residual or (jnp.zeros(k),))

    undo = lapack.backward(jax.lax.stop_gradient(arrays.basis).T, jnp.eye(len(arrays.basis)))

    def remaining(S: Float[Array, "p p"]) -> Float[Array, "p p"]:
        """The L of M = V⁻¹XLXᵀV⁻¹."""
        if problem.beta_covariance is None:
            return jnp.zeros_like(S)
        return dense.invert(S + S @ undo @ problem.beta_covariance @ undo.T @ S)[0]

    prepared = prepare(coordinates.apply(arrays), engine)
    at, along = (in_coordinates(coordinates, cov) for cov in (base, directions))
    general = not (variant.unbiased or variant.structured)
    absorb = None if problem.beta_covariance is None else lambda S, S_inv: S_inv - remaining(S)
    found = moments(prepared, at, along, k, variant.invariant and not general, absorb)
    S, gls = found.gram[:-1, :-1], found.inverse @ found.gram[:-1, -1]
    c, d = residual_direction(gls)[:, 0], jnp.zeros(len(S) + 1)
    if problem.beta_mean is not None:
        d = jnp.append(remaining(S) @ S @ (gls + prepared.removed - undo @ problem.beta_mean), 0)
    forms = found.forms @ c @ (c + 2 * d) + (found.forms @ d @ d if variant.kind == "none" else 0)
    traces = found.absorbed - (0 if variant.kind == "none" else found.through_fixed(remaining(S)))

    inverse, singular = regular_inverse(traces[:k], found.scale)
    weights: Array
    if variant.structured:  # Mondal's form takes from it an unbiased estimate of its bias
        correction = (forward - traces[k:]) @ inverse if variant.unbiased else jnp.zeros((k, k))
        weights = jnp.concatenate([correction, jnp.eye(k)], axis=1)
    else:
        weights = forward @ (regular_inverse(found.plain, found.scale)[0] if general else inverse)
    theta = jnp.where(singular, jnp.nan, weights @ forms)
    status = jnp.select([singular, jnp.all(jnp.isfinite(theta))], [Status.NOT_IDENTIFIABLE, 0], Status.NOT_FINITE)
    inverse = forward @ inverse @ forward.T
    scale = jnp.abs(theta) + jnp.sqrt(jnp.diag(inverse))
    return Solution(
        theta, status.astype(jnp.int32), jnp.int32(1), prior, scale, inverse, base, combine(weights, directions)
    )


def _last_step(prior: Theta, problem: Problem, variant: Variant) -> Solution:
    out, errors = with_errors(lambda engine: _step(prior, problem._replace(engine=engine), variant), problem.engine)
    return out._replace(mc_error=errors)


@jitted("variant")
def solve(problem: Problem, prior: Theta | None, max_iter: Count, variant: Variant) -> Solution:
    prior = default_prior(problem, variant.origin) if prior is None else prior
    if variant.structured and problem.patterned is None:
        problem = problem._replace(counts=natural.effect_counts(problem.arrays))
    if not variant.iterate:
        return _last_step(prior, problem, variant)
    variant = variant._replace(origin=False, iterate=False)

    def update(prior: Theta, problem: Problem) -> tuple[Theta, Theta]:
        out = _step(prior, problem, variant)
        return truncated(problem.arrays.structures, out.theta), out.scale

    last, status, steps = fixed_point(update, prior, problem, max_iter - 1)
    out = _last_step(jnp.where(status == Status.NOT_FINITE, prior, last), problem, variant)
    return out._replace(status=jnp.where(out.status == 0, status, out.status), iterations=steps + 1)
