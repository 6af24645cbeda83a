"""Maximum likelihood for one model, in stages that can run as one traced program or be called one by one."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from vcjax.covariance.arrays import Arrays
from vcjax.engines.base import Engine
from vcjax.likelihood.derivatives import Evaluation, evaluate, information
from vcjax.likelihood.scalars import Prepared, deviance, prepare, standardise
from vcjax.linalg import dense
from vcjax.linalg.tools import Array, partial_jvp
from vcjax.optimise import loop
from vcjax.optimise.algorithms import Algorithm, Point
from vcjax.optimise.face import Face, find_face, is_determined, on_boundary
from vcjax.optimise.space import Pins, Space
from vcjax.optimise.start import Coordinates, find_coordinates, make_space
from vcjax.status import Status


class Setup(NamedTuple):
    coordinates: Coordinates
    space: Space  # in the working coordinates, as are all points of the iteration
    settings: loop.Settings
    state: loop.State


class Outcome(NamedTuple):
    theta: Array  # in the model's own coordinates
    status: Array
    deviance: Array
    iterations: Array
    boundary: Array
    covariance: Array  # of theta, from the average information
    face: Face


def set_up(
    arrays: Arrays, engine: Engine, pins: Pins, start: Array | None, max_iter: Array, algorithm: Algorithm
) -> tuple[Prepared, Setup]:
    coordinates = find_coordinates(arrays, pins)
    arrays = coordinates.apply(arrays)
    W, removed = standardise(arrays)
    guarded = arrays.residual is not None and not engine.allows_zero_residual
    space = make_space(arrays, W[:, -1], pins, guarded)
    theta = space.interior if start is None else jnp.where(pins.mask, pins.values, coordinates.backward @ start)
    state = loop.begin(algorithm, theta, type(algorithm).matrix is not Algorithm.matrix)
    # The fixed effects alone may leave nothing but rounding error.
    sizes = jnp.abs(arrays.y) + jnp.abs(arrays.X) @ jnp.abs(arrays.basis @ removed)
    exact = _is_rounding(W, arrays.weights, sizes) & ~jnp.any(pins.mask & space.residual_variances)
    state = state._replace(status=jnp.where(exact, Status.DEGENERATE, state.status).astype(jnp.int32))
    setup = Setup(coordinates, space, loop.Settings(max_iter, arrays.n_obs), state)
    return Prepared(arrays, engine, engine.prepare(arrays, W), removed), setup


def _is_rounding(W: Array, weights: Array, sizes: Array) -> Array:
    """Whether the last column of W, beyond what the others explain, is no more than the rounding of `sizes`."""
    gram, p = W.T @ (W * weights[:, None]), W.shape[1] - 1
    left = gram[p, p] - gram[p, :p] @ dense.invert(gram[:p, :p])[0] @ gram[:p, p]
    return left <= (4 * jnp.finfo(W.dtype).eps) ** 2 * (weights @ sizes**2)


def measure(theta: Array, prepared: Prepared, restricted: bool, algorithm: Algorithm) -> tuple[Point, Evaluation]:
    out = evaluate(theta, prepared, restricted)
    own = algorithm.matrix(theta, prepared, restricted, out)
    return Point(theta, out.deviance, out.f_gradient, out.q_gradient, out.average, own), out


def conclude(setup: Setup, state: loop.State) -> Outcome:
    point, forward = state.point, setup.coordinates.forward
    face = find_face(setup.space, point.theta, point.average)
    flat = (state.status == Status.CONVERGED) & ~is_determined(face, point.gradient, point.average)
    status = jnp.where(flat, Status.NOT_IDENTIFIABLE, state.status).astype(jnp.int32)
    theta = jnp.where(status == Status.NOT_FINITE, jnp.nan, forward @ point.theta)
    measured = state.iteration >= 0
    theta = jnp.where(~measured & (status == Status.DEGENERATE), jnp.where(setup.space.free, 0, theta), theta)
    covariance = forward @ face.covariance(point.gradient, point.average) @ forward.T
    boundary = on_boundary(setup.space, theta, face.nullity)
    value = jnp.where(measured, point.deviance, jnp.nan)
    return Outcome(theta, status, value, jnp.maximum(state.iteration, 0), boundary, covariance, face)


@partial(jax.jit, static_argnames=("restricted", "kind"))
def covariance_at(prepared: Prepared, setup: Setup, face: Face, gradient: Array, restricted: bool, kind: str) -> Array:
    """Cov(θ̂) within the face, from any kind of information, in the model's own coordinates."""
    forward = setup.coordinates.forward
    return forward @ face.covariance(gradient, 2 * information(face.theta, prepared, restricted, kind)) @ forward.T


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(restricted: bool, arrays: Arrays, engine: Engine, face: Face, converged: Array) -> Array:
    """The move within the face that keeps the score at zero as the data change. Its value is zero."""
    return jnp.zeros_like(face.theta)


def _root_jvp(restricted: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    arrays, engine, face, converged = primals
    move = _root(restricted, *primals)
    theta, slope = face.chart(move), jax.jacfwd(face.chart)(move)

    def score(arrays: Arrays) -> Array:
        return jax.grad(deviance)(theta, prepare(arrays, engine), restricted)

    hessian = slope.T @ (2 * information(theta, prepare(arrays, engine), restricted, "observed")) @ slope
    if face.singular is not None:
        hessian += jnp.tensordot(score(arrays), jax.jacfwd(jax.jacfwd(face.chart))(move), 1)
    inverse = dense.invert(hessian + jnp.eye(len(move)) - face.tangent)[0]
    return move, jnp.where(converged, -inverse @ slope.T, jnp.nan) @ partial_jvp(score, arrays, tangents[0])


_root.defjvp(_root_jvp, symbolic_zeros=True)


def maximise(
    arrays: Arrays,
    engine: Engine,
    pins: Pins,
    start: Array | None,
    max_iter: Array,
    restricted: bool,
    algorithm: Algorithm,
) -> Outcome:
    """The whole fit as one program. `theta` and `deviance` differentiate by the implicit function theorem."""
    prepared, setup = set_up(*lax.stop_gradient((arrays, engine, pins, start)), max_iter, algorithm)

    def turn(state: loop.State) -> loop.State:
        point = measure(state.trial, prepared, restricted, algorithm)[0]
        return loop.advance(algorithm, setup.space, setup.settings, state, point)

    out = conclude(setup, lax.while_loop(lambda state: state.status == loop.RUNNING, turn, setup.state))
    working = setup.coordinates.apply(arrays)
    moved = out.face.chart(_root(restricted, working, engine, out.face, out.status == Status.CONVERGED))
    change = setup.coordinates.forward @ (moved - lax.stop_gradient(moved))
    return out._replace(
        theta=out.theta + jnp.where(jnp.isnan(change), 0, change),
        deviance=_known_deviance(restricted, out.deviance, moved, working, engine),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known_deviance(restricted: bool, value: Array, theta: Array, arrays: Arrays, engine: Engine) -> Array:
    """The deviance at θ, already known, so that it is evaluated again only if it is differentiated."""
    return value


def _known_deviance_jvp(restricted: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    def again(args: tuple[Array, Arrays]) -> Array:
        return deviance(args[0], prepare(args[1], primals[3]), restricted)

    return _known_deviance(restricted, *primals), partial_jvp(again, tuple(primals[1:3]), tuple(tangents[1:3]))


_known_deviance.defjvp(_known_deviance_jvp, symbolic_zeros=True)
