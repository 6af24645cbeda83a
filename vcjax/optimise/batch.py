"""ML and REML for a chunk of responses on one design, as one program on one device or on several."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from vcjax.covariance.arrays import Arrays
from vcjax.engines.base import Engine
from vcjax.likelihood.effects import effects_from
from vcjax.linalg.tools import Array
from vcjax.optimise import loop, problem
from vcjax.optimise.algorithms import Algorithm
from vcjax.optimise.space import Pins
from vcjax.runtime.compilation import Program

AXIS = "responses"


class Method(NamedTuple):
    restricted: bool
    algorithm: Algorithm
    information: str


class Found(NamedTuple):
    theta: Array
    status: Array
    loglik: Array
    iterations: Array
    boundary: Array
    variances: Array  # of theta
    beta: Array
    beta_variances: Array
    first: Array  # the average information at the start, free of units, with the identity for what is pinned


def _fit(arrays: Arrays, engine: Engine, settings: tuple[Pins, Array | None, Array], method: Method) -> Found:
    restricted, algorithm, information = method
    prepared, setup = problem.set_up(arrays, engine, *settings)

    def turn(carry: tuple[loop.State, Array, Array]) -> tuple[loop.State, Array, Array]:
        state, first, fixed = carry
        point, evaluation = problem.measure(state.trial, prepared, restricted, algorithm)
        effects = effects_from(state.trial, prepared, evaluation.factor, evaluation.scalars)
        after = loop.advance(algorithm, setup.space, setup.settings, state, point)
        fixed = jnp.where(after.accepted, jnp.stack([effects.beta, jnp.diag(effects.beta_covariance)]), fixed)
        return after, jnp.where(state.iteration < 0, point.average, first), fixed

    begin = (
        loop.with_memory(setup.state, algorithm),
        setup.state.point.average,
        jnp.full((2, arrays.X.shape[1]), jnp.nan, float),
    )
    # A loop is traced anew until it is known which parts of its state differ between responses. Let them all.
    begin = jax.tree.map(lambda leaf: jnp.where(arrays.y[0] == 0, leaf, leaf), begin)
    state, first, fixed = lax.while_loop(lambda carry: carry[0].status == loop.RUNNING, turn, begin)
    out, scale = problem.conclude(setup, state), setup.space.scale * setup.space.free
    covariance = out.covariance
    if information != "average":
        covariance = problem.covariance_at(prepared, setup, out.face, state.point.gradient, restricted, information)
    first = first * scale * scale[:, None] + jnp.diag(~setup.space.free)
    summary = out.theta, out.status, -out.deviance / 2, out.iterations, out.boundary
    return Found(*summary, jnp.diag(covariance), fixed[0], fixed[1], first)


def sharded(function: Any, mesh: Mesh | None) -> Any:
    """`function(shared, chunk)`, with each device of the mesh taking its own part of the chunk."""
    if mesh is None:
        return function
    split = PartitionSpec(AXIS)
    return jax.shard_map(function, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)


def fit_chunk(shared: tuple[Arrays, Engine, Any], ys: Array, method: Method, masked: bool, mesh: Mesh | None) -> Found:
    """Fit each row of `ys`. If `masked`, NaN marks a missing value; else the design's products are formed once."""

    def one(shared: tuple[Arrays, Engine, Any], y: Array) -> Found:
        arrays, engine, settings = shared
        if masked:
            arrays, y = replace(arrays, weights=arrays.weights * ~jnp.isnan(y)), jnp.where(jnp.isnan(y), 0, y)
        return _fit(arrays.with_response(y), engine, settings, method)

    return sharded(jax.vmap(one, (None, 0)), mesh)(shared, ys)


@functools.cache
def compiled(long_run: bool) -> Callable[..., Found]:
    """`fit_chunk`. A chunk looks small, but over a long run it repays optimised code."""
    return Program(fit_chunk, "method", "masked", "mesh", lean=True, runs_long=long_run)
