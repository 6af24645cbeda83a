"""Maximum likelihood for one model, in stages that can run as one traced program or be called one by one."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from vcjax.covariance.arrays import Arrays
from vcjax.engines.base import Engine
from vcjax.likelihood.derivatives import Evaluation, evaluate, information, jacobian
from vcjax.likelihood.noise import with_errors
from vcjax.likelihood.scalars import Prepared, Standardised, deviance, prepare, standardise
from vcjax.linalg import dense, lapack
from vcjax.linalg.roots import implicit_root
from vcjax.linalg.rules import Tangents, attach
from vcjax.linalg.tools import Array
from vcjax.optimise import loop
from vcjax.optimise.algorithms import Algorithm, Point
from vcjax.optimise.face import Face, find_face, is_determined, on_boundary
from vcjax.optimise.space import Pins, Space
from vcjax.optimise.start import Coordinates, best_start, find_coordinates, make_space
from vcjax.runtime.compilation import jitted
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
    mc_error: Array  # of theta; zero on an exact engine


def set_up(arrays: Arrays, engine: Engine, pins: Pins, start: Array | None, max_iter: Array) -> tuple[Prepared, Setup]:
    coordinates = find_coordinates(arrays, pins)
    arrays = coordinates.apply(arrays)
    standard = standardise(arrays)
    prepared = prepare(arrays, engine, standard)
    guarded = arrays.residual is not None and not engine.allows_zero_residual
    space = make_space(arrays, standard.W[:, -1], pins, guarded)
    theta = (
        best_start(prepared, space)
        if start is None
        else jnp.where(pins.mask, pins.values, coordinates.backward @ start)
    )
    state = loop.begin(theta, space.interior if start is None else theta, engine.stochastic)
    exact = _is_rounding(arrays, standard) & ~jnp.any(pins.mask & space.residual_variances)
    state = state._replace(status=jnp.where(exact, Status.DEGENERATE, state.status).astype(jnp.int32))
    return prepared, Setup(
        coordinates, space, loop.settle(max_iter, prepared.n_obs, engine.hessian_flops(arrays)), state
    )


def _is_rounding(arrays: Arrays, standard: Standardised) -> Array:
    """Whether the fixed effects alone leave nothing of y but rounding error."""
    totals = (arrays.weights * standard.W[:, -1]) @ standard.W
    left = totals[-1] - totals[:-1] @ lapack.cho_solve(standard.lower, totals[:-1])
    sizes = arrays.y**2 + jnp.sum((arrays.X * (arrays.basis @ standard.removed)) ** 2, axis=1)
    return left <= (8 * jnp.finfo(left.dtype).eps) ** 2 * jnp.sum(arrays.weights * sizes)


def measure(theta: Array, prepared: Prepared, restricted: bool, algorithm: Algorithm) -> tuple[Point, Evaluation]:
    out = evaluate(theta, prepared, restricted)
    own = algorithm.matrix(theta, prepared, restricted, out)
    value = jnp.zeros_like(out.deviance) if prepared.engine.stochastic else out.deviance
    return Point(theta, value, out.f_gradient, out.q_gradient, out.average, own, out.noise), out


def stochastic_deviance(theta: Array, prepared: Prepared, restricted: bool) -> tuple[Array, Array]:
    """The deviance on a stochastic engine, which the iteration does without, and its Monte-Carlo error."""

    def at(engine: Engine) -> tuple[Array]:
        return (deviance(theta, prepared._replace(engine=engine), restricted)[None],)

    (value,), errors = with_errors(at, prepared.engine)
    return value[0], errors[0]


def conclude(setup: Setup, state: loop.State) -> Outcome:
    point, forward = state.point, setup.coordinates.forward
    # The step that was too short to need checking still gains digits.
    last = state.status == Status.CONVERGED
    move = jnp.where(last, state.step.target - point.theta, 0)
    point = point._replace(
        theta=jnp.where(last, state.step.target, point.theta), deviance=point.deviance + point.gradient @ move / 2
    )
    face = find_face(setup.space, point.theta, point.average)
    flat = (state.status == Status.CONVERGED) & ~is_determined(face, point.gradient, point.average)
    status = jnp.where(flat, Status.NOT_IDENTIFIABLE, state.status).astype(jnp.int32)
    theta = jnp.where((status == Status.NOT_FINITE) | (status == Status.SOLVE_FAILED), jnp.nan, forward @ point.theta)
    measured = state.iteration >= 0
    theta = jnp.where(~measured & (status == Status.DEGENERATE), jnp.where(setup.space.free, 0, theta), theta)
    inner = face.covariance(point.gradient, point.average)
    covariance, mc_error = forward @ inner @ forward.T, jnp.zeros_like(theta)
    if point.noise is not None:
        mc_error = jnp.sqrt(jnp.diag(forward @ inner @ point.noise @ inner @ forward.T)) / 2
    boundary = on_boundary(setup.space, theta, face.nullity)
    value = jnp.where(measured, point.deviance, jnp.nan)
    return Outcome(theta, status, value, jnp.maximum(state.iteration, 0), boundary, covariance, face, mc_error)


@jitted("restricted", "kind")
def covariance_at(prepared: Prepared, setup: Setup, face: Face, gradient: Array, restricted: bool, kind: str) -> Array:
    """Cov(θ̂) within the face, from any kind of information, in the model's own coordinates."""
    forward = setup.coordinates.forward
    return forward @ face.covariance(gradient, 2 * information(face.theta, prepared, restricted, kind)) @ forward.T


def _score_on_face(restricted: bool, move: Array, arrays: Arrays, constants: tuple[Engine, Face]) -> Array:
    """The equations that the estimate solves: no score along the face, and no move off it."""
    engine, face = constants
    score = jax.grad(lambda move: deviance(face.chart(move), prepare(arrays, engine), restricted))(move)
    return score + move - face.tangent @ move


def _inverse_slope(restricted: bool, move: Array, arrays: Arrays, constants: tuple[Engine, Face]) -> Array:
    """The inverse of their Jacobian. A score from probes is no gradient, so this must not be made symmetric."""
    score = partial(_score_on_face, restricted, arrays=arrays, constants=constants)
    return dense.general_inverse(jacobian(score, move, constants[0].hessian_flops(arrays))[1].T)


def _deviance_rule(
    restricted: bool, value: Array, at: tuple[Array, Arrays], engine: Engine, tangents: Tangents
) -> Array:
    return tangents.through(lambda at: deviance(at[0], prepare(at[1], engine), restricted))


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
    prepared, setup = set_up(*lax.stop_gradient((arrays, engine, pins, start)), max_iter)

    def turn(state: loop.State) -> loop.State:
        point = measure(state.trial, prepared, restricted, algorithm)[0]
        return loop.advance(algorithm, setup.space, setup.settings, state, point)

    out = conclude(
        setup,
        lax.while_loop(lambda state: state.status == loop.RUNNING, turn, loop.with_memory(setup.state, algorithm)),
    )
    if engine.stochastic:
        out = out._replace(deviance=stochastic_deviance(out.face.theta, prepared, restricted)[0])
    working = setup.coordinates.apply(arrays)
    move = implicit_root(
        partial(_score_on_face, restricted),
        jnp.zeros_like(out.theta),
        working,
        (engine, out.face),
        found=out.status == Status.CONVERGED,
        inverse_jacobian=partial(_inverse_slope, restricted),
    )
    moved = out.face.chart(move)
    change = setup.coordinates.forward @ (moved - lax.stop_gradient(moved))
    return out._replace(
        theta=out.theta + change,
        deviance=attach(partial(_deviance_rule, restricted), out.deviance, (moved, working), engine),
    )
