"""Conjugate gradients for many right-hand sides at once, and the log-determinant estimate that comes with them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from vcjax.linalg import lapack
from vcjax.linalg.tools import Array

MAX_STEPS = 3_000
_RECORDED = 96  # steps kept for the quadrature, which has long converged by then

# Vectors are lists of arrays whose last axis is the columns.
Linear = Callable[[list[Array]], list[Array]]


class Run(NamedTuple):
    solution: list[Array]  # NaN in a column that did not converge
    lengths: Array  # (steps, columns) α of each step, and zero after the last
    ratios: Array  # β


def _dot(a: list[Array], b: list[Array]) -> Array:
    return sum(jnp.sum((x * y).reshape(-1, x.shape[-1]), axis=0) for x, y in zip(a, b, strict=True))


def _plus(a: list[Array], scale: Array, b: list[Array]) -> list[Array]:
    return [x + scale * y for x, y in zip(a, b, strict=True)]


def conjugate_gradients(apply: Linear, precondition: Linear, b: list[Array], tolerance: Array) -> Run:
    """Solve until each column's residual is below `tolerance` times its *solution*.

    The matrix here is the prior's precision plus the data's. What is wanted of the solution is what is left of b
    once the data's part is taken out, which can be far smaller than b.
    """

    def unfinished(x: list[Array], r: list[Array]) -> Array:
        return _dot(r, r) > tolerance**2 * _dot(x, x)

    def step(state: Any) -> Any:
        x, r, direction, before, going, count, lengths, ratios = state
        z = precondition(r)
        energy = _dot(r, z)
        ratio = jnp.where(going & (count > 0), energy / before, 0)
        direction = _plus(z, ratio, direction)
        image = apply(direction)
        length = jnp.where(going, energy / _dot(direction, image), 0)
        x, r = _plus(x, length, direction), _plus(r, -length, image)
        lengths, ratios = lengths.at[count].set(length, mode="drop"), ratios.at[count].set(ratio, mode="drop")
        return x, r, direction, energy, going & unfinished(x, r), count + 1, lengths, ratios

    zeros, record = [jnp.zeros_like(part) for part in b], jnp.zeros((_RECORDED, b[0].shape[-1]), b[0].dtype)
    first = zeros, b, zeros, record[0], unfinished(zeros, b), 0, record, record
    x, r, _, _, going, _, lengths, ratios = lax.while_loop(lambda s: jnp.any(s[4]) & (s[5] < MAX_STEPS), step, first)
    failed = going | ~jnp.isfinite(_dot(r, r))
    return Run([jnp.where(failed, jnp.nan, part) for part in x], lengths, ratios)


def log_quadrature(run: Run) -> Array:
    """bᵀ log(A) b / bᵀb for each column, with A and b as preconditioned, from the Lanczos matrix of the run."""

    def one(lengths: Array, ratios: Array) -> Array:
        taken = lengths > 0
        inverse = jnp.where(taken, 1 / lengths, 0)
        diagonal = jnp.where(taken, inverse + ratios * jnp.roll(inverse, 1), 1)
        beside = jnp.sqrt(ratios[1:]) * inverse[:-1]
        values, vectors = lapack.eigh(jnp.diag(diagonal) + jnp.diag(beside, 1) + jnp.diag(beside, -1))
        return vectors[0] ** 2 @ jnp.log(values)

    return jax.vmap(one, 1)(run.lengths, run.ratios)


def by_columns(solve: Callable[[Any, Array], Array]) -> Callable[[Any, Array], Array]:
    """Under `vmap`, treat a batch of right-hand sides as more columns, and a batch of systems one at a time."""
    function = custom_vmap(solve)

    @function.def_vmap
    def rule(size: int, batched: Sequence[Any], system: Any, b: Array) -> tuple[Array, bool]:
        def one(i: Array) -> Array:
            return function(*jax.tree.map(lambda flag, x: x[i] if flag else x, list(batched), [system, b]))

        if any(jax.tree.leaves(batched[0])):
            return lax.map(one, jnp.arange(size)), True
        columns = jnp.moveaxis(b, 0, 1)
        return jnp.moveaxis(function(system, columns.reshape(len(columns), -1)).reshape(columns.shape), 1, 0), True

    return function
