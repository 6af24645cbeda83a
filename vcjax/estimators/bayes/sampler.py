"""Metropolis–Hastings on a few coordinates, with no gradients.

Most proposals are independent draws from a multivariate t fitted to the posterior, first at its mode and then to the
warm-up draws. The rest are random walks, along one coordinate or all, whose steps run from short to very long. On the
log scale these cross in one move the flat stretch near a zero variance, where a Gibbs sampler sticks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, UInt32

from vcjax.estimators import settings
from vcjax.estimators.bayes.targets import Target
from vcjax.linalg import lapack
from vcjax.linalg.types import Array, Count, Flag, Scalar, Square, Vector

ROUND = 50  # draws that each chain keeps between two adaptations
_TAILS = 5  # degrees of freedom of the t
_ADAPTATION = 0.35  # the weight of the latest round
_LONGEST = 1.5  # Newton step


class Chains(NamedTuple):
    z: Float[Array, "chains m"]
    density: Float[Array, " chains"]
    centre: Vector
    covariance: Square


def _stencil(size: int) -> np.ndarray:
    unit, (i, j) = np.eye(size), np.triu_indices(size, 1)
    return np.concatenate([np.zeros((1, size)), unit, -unit, unit[i] + unit[j], -unit[i] - unit[j]])


def find_mode(target: Target, start: Vector) -> tuple[Vector, Square]:
    """The mode and the inverse curvature there, by Newton's method on differences. They serve only as a guide."""
    size, (i, j) = len(start), np.triu_indices(len(start), 1)
    h = 0.01 if start.dtype == jnp.float64 else 0.1

    def iteration(state: tuple[Any, ...]) -> tuple[Any, ...]:
        z, best, step, covariance, _, count = state
        values = lax.map(target.log_density, z + step + h * _stencil(size))
        here, up, down, plus, minus = jnp.split(values, np.cumsum([1, size, size, len(i)]))
        bend = up + down - 2 * here
        cross = jnp.zeros((size, size)).at[i, j].set((plus + minus - 2 * here - bend[i] - bend[j]) / 2)
        curvature, vectors = lapack.eigh(-(jnp.diag(bend) + cross + cross.T) / h**2)
        inverse = (vectors / jnp.maximum(jnp.abs(curvature), 0.1)) @ vectors.T
        gradient = (up - down) / (2 * h)
        new = inverse @ gradient
        better = (here[0] >= best) & jnp.all(jnp.isfinite(values))
        done = jnp.where(better, gradient @ new < 1e-3, jnp.max(jnp.abs(step)) < 1e-4)
        new /= jnp.maximum(1, jnp.max(jnp.abs(new)) / _LONGEST)
        pairs = (z + step, z), (here[0], best), (new, step / 3), (inverse, covariance)
        return *(jnp.where(better, a, b) for a, b in pairs), done, count + 1

    first = start, jnp.asarray(-jnp.inf, start.dtype), jnp.zeros_like(start), jnp.eye(size), jnp.array(False), 0
    z, best, _, covariance, *_ = lax.while_loop(lambda state: ~state[4] & (state[5] < 60), iteration, first)
    return jnp.where(jnp.isfinite(best), z, jnp.nan), covariance


def begin(target: Target, start: Vector, chains: int) -> Chains:
    """A density of −∞ makes each chain take its first proposal, and those are spread more widely than the target."""
    centre, covariance = find_mode(target, start)
    return Chains(jnp.tile(centre, (chains, 1)), jnp.full(chains, -jnp.inf, start.dtype), centre, 1.5 * covariance)


def advance(
    target: Target, state: Chains, key: UInt32[Array, " 2"], number: Count, adapt: Flag | bool, thin: int
) -> tuple[Chains, Float[Array, "chains draws m"]]:
    """Round `number`: the new state, and the draws of z, (chains, ROUND, coordinates)."""
    chains, size = state.z.shape
    lower = lapack.cholesky(state.covariance)
    whiten = lapack.forward(lower, jnp.eye(size))
    normal = jax.random.normal(settings.nth_key(key, number), (chains, ROUND * thin, size + _TAILS + 4), lower.dtype)
    noise, tails = normal[..., :size], normal[..., size:-4]
    kind, which, length, chance = jnp.moveaxis(jax.scipy.special.ndtr(normal[..., -4:, None]), -2, 0)
    fresh = state.centre + noise @ lower.T * lax.rsqrt(jnp.mean(tails**2, axis=-1, keepdims=True))
    spread = jnp.sqrt(jnp.diag(state.covariance))
    single = noise * (jnp.floor(which * size) == jnp.arange(size)) * spread * (6 / spread) ** (length**2)
    joint = noise @ lower.T * (0.6 + 2.4 * length) / np.sqrt(size)
    moves = jnp.where(kind < 0.75, fresh, jnp.where(kind < 0.875, single, joint))

    def proposal_density(z: Vector) -> Scalar:
        return -(_TAILS + size) / 2 * jnp.log1p(jnp.sum((whiten @ (z - state.centre)) ** 2) / _TAILS)

    def step(now: tuple[Vector, Scalar], random: tuple[Vector, Flag, Scalar]) -> tuple[tuple[Vector, Scalar], Vector]:
        (z, density), (move, independent, threshold) = now, random
        trial = jnp.where(independent, move, z + move)
        value = target.log_density(trial)
        gain = value - density + jnp.where(independent, proposal_density(z) - proposal_density(trial), 0)
        accept = jnp.isfinite(value) & (gain > threshold)
        z = jnp.where(accept, trial, z)
        return (z, jnp.where(accept, value, density)), z

    randoms = moves, kind[..., 0] < 0.75, jnp.log(chance[..., 0])
    (z, density), path = lax.map(lambda chain: lax.scan(step, *chain), ((state.z, state.density), randoms))
    flat, weight = path.reshape(-1, size), jnp.where(adapt, _ADAPTATION, 0)
    centre = state.centre + weight * (jnp.mean(flat, axis=0) - state.centre)
    covariance = state.covariance + weight * ((flat - centre).T @ (flat - centre) / len(flat) - state.covariance)
    return Chains(z, density, centre, covariance), path[:, thin - 1 :: thin]
