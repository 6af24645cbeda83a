"""The Monte-Carlo error that a stochastic engine's probes leave in a result.

The engine weights its probes by `jitter`, which is zero. The derivatives of a result in it are the infinitesimal
jackknife over probes. They pass through no solve, so they cost next to nothing.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from vcjax.linalg.tools import Array


def with_noise(function: Callable[[Any], tuple[Array, Any]], engine: Any) -> tuple[Array, Any, Array]:
    """`function(engine)`, which is a vector and anything else, and the vector's Monte-Carlo covariance or None."""
    if not engine.stochastic:
        return *function(engine), None

    def jittered(jitter: Array) -> tuple[Array, tuple[Array, Any]]:
        out = function(replace(engine, jitter=jitter))
        return out[0], out

    slopes, (value, rest) = jax.jacfwd(jittered, has_aux=True)(jnp.asarray(engine.jitter))
    return value, rest, slopes @ slopes.T
