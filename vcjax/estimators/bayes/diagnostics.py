"""Rank-normalised split R-hat and effective sample sizes, as in Vehtari et al. (2021)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from vcjax.linalg.types import Array, Flag, Scalar
from vcjax.runtime.compilation import jitted

MOST_RHAT = 1.01
LEAST_ESS = 400


class Diagnostics(NamedTuple):
    rhat: Scalar
    ess: Scalar  # of the bulk
    ess_mean: Scalar  # of the draws as they are, for the Monte-Carlo error of their mean

    @property
    def mixed(self) -> Flag:
        return (self.rhat <= MOST_RHAT) & (self.ess >= LEAST_ESS)


def _normal_scores(x: Float[Array, "chains draws"]) -> Float[Array, "chains draws"]:
    ordered = jnp.sort(x.ravel())
    rank = (jnp.searchsorted(ordered, x, "left") + jnp.searchsorted(ordered, x, "right") + 1).astype(x.dtype) / 2
    return jax.scipy.special.ndtri((rank - 3 / 8) / (x.size + 1 / 4))


def _rhat_and_ess(x: Float[Array, "chains draws"]) -> tuple[Scalar, Scalar]:
    n, means = x.shape[1], jnp.mean(x, axis=1)
    power = jnp.abs(jnp.fft.rfft(x - means[:, None], 2 * n)) ** 2
    covariances = jnp.fft.irfft(jnp.mean(power, axis=0), 2 * n)[:n] / n
    within, overall = covariances[0] * n / (n - 1), covariances[0] + jnp.var(means, ddof=1)
    correlations = (1 - (within - covariances) / overall).at[0].set(1)
    # Geyer's rule: sums of adjacent pairs, for as long as they stay positive, and made to decrease.
    pairs = jnp.maximum(lax.cummin(jnp.sum(correlations[: n // 2 * 2].reshape(-1, 2), axis=1)), 0)
    return jnp.sqrt(overall / within), x.size / jnp.maximum(2 * jnp.sum(pairs) - 1, 1 / jnp.log10(x.size))


@jitted()
def diagnose(draws: Float[Array, "chains draws"]) -> Diagnostics:
    """For the draws of one component, (chains, draws)."""
    half = draws.shape[1] // 2
    x = jnp.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, folded = lax.map(_normal_scores, jnp.stack([x, jnp.abs(x - jnp.median(x))]))
    rhat, ess = lax.map(_rhat_and_ess, jnp.stack([bulk, folded, x]))
    return Diagnostics(jnp.maximum(rhat[0], rhat[1]), ess[0], ess[2])
