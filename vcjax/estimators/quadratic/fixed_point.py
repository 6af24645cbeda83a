"""Fixed-point iteration, differentiated by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from vcjax.linalg.roots import implicit_root
from vcjax.linalg.types import Count, Flag, Scalar, Vector
from vcjax.status import Status

# (x, data) → the next x, and for each entry the size against which its change is judged.
Step = Callable[[Vector, Any], tuple[Vector, Vector]]


class _State(NamedTuple):
    trial: Vector
    good: Vector  # the last point at which the step was finite
    image: Vector  # where that step led
    change: Vector
    length: Scalar
    iterations: Count
    converged: Flag


def fixed_point(step: Step, start: Vector, data: Any, max_iter: Count) -> tuple[Vector, Count, Count]:
    """The x that `step` leaves in place, a status code, and the number of steps.

    The steps are shortened if they oscillate, and halved where the step is not defined.
    """
    start, constant = lax.stop_gradient((start, data))
    tolerance = jnp.finfo(start.dtype).eps ** 0.64

    def iteration(state: _State) -> _State:
        image, scale = step(state.trial, constant)
        change = (image - state.trial) / scale
        swings = change @ state.change < -0.8 * (state.change @ state.change)
        length = jnp.where(swings, state.length / 2, state.length)
        trial = jnp.where(length == 1, image, state.trial + length * (image - state.trial))
        count, done = state.iterations + 1, jnp.max(jnp.abs(change)) <= tolerance
        forward = _State(trial, state.trial, image, change, length, count, done)
        back = state._replace(trial=(state.trial + state.good) / 2, iterations=count)
        return jax.tree.map(lambda a, b: jnp.where(jnp.all(jnp.isfinite(change)), a, b), forward, back)

    def running(state: _State) -> Flag:
        return ~state.converged & (state.iterations < max_iter) & jnp.all(jnp.isfinite(state.trial))

    zero = jnp.zeros_like(start)
    first = _State(start, zero + jnp.nan, start, zero, jnp.ones((), start.dtype), jnp.int32(0), jnp.bool_(False))
    last = lax.while_loop(running, iteration, first)
    failed = ~jnp.all(jnp.isfinite(last.trial))
    status = jnp.select([last.converged, failed], [Status.CONVERGED, Status.NOT_FINITE], Status.MAX_ITERATIONS)

    def equations(x: Vector, data: Any, _: None) -> Vector:
        return x - step(x, data)[0]

    x = implicit_root(equations, jnp.where(failed, jnp.nan, last.image), data, found=last.converged)
    return x, status.astype(jnp.int32), last.iterations
