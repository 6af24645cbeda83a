"""The one loop that all algorithms share: step control, and the verdict.

`advance` takes the likelihood at the trial point and names the next one, so each turn costs exactly one evaluation.
The same function runs under `lax.while_loop` and, where progress is to be shown, from Python.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from vcjax.linalg import lapack
from vcjax.linalg.tools import Array, seldom
from vcjax.optimise.algorithms import Algorithm, Point
from vcjax.optimise.space import Space, kinds_of
from vcjax.optimise.subproblem import Step, best_step, is_inside, positive, scaled, units
from vcjax.status import Status

RUNNING = -1
_DEAR = 1e10  # `hessian_flops` from which an evaluation takes a tenth of a second


class Settings(NamedTuple):
    max_iter: Array
    n_obs: Array
    tolerance: Array  # of the decrement


class State(NamedTuple):
    point: Point  # the last one accepted
    step: Step  # the minimum of the quadratic model there
    target: Array  # where the algorithm wants to go
    length: Array  # the share of the way there that the trial point lies at
    correction: Array  # secant correction of the metric
    memory: Any  # the algorithm's own
    iteration: Array  # steps taken; −1 before the first evaluation
    rejections: Array  # in a row
    status: Array

    @property
    def accepted(self) -> Array:
        """Whether the last trial point became `point`."""
        return self.rejections == 0

    @property
    def trial(self) -> Array:
        return jnp.where(
            self.length == 1, self.target, self.point.theta + self.length * (self.target - self.point.theta)
        )


def settle(max_iter: Array, n_obs: Array, flops: float) -> Settings:
    """A small fit goes on to seven digits; one whose steps are dear stops within 0.01 standard errors."""
    return Settings(max_iter, n_obs, jnp.clip(1e-20 * n_obs**3, 1e-4 if flops >= _DEAR else 0, 1e-4))


def begin(theta: Array, fallback: Array, stochastic: bool) -> State:
    """The state before the first evaluation, as yet without an algorithm's memory.

    `fallback` is tried if there is no likelihood at `theta`.
    """
    vector, matrix, number = jnp.zeros_like(theta), jnp.zeros((len(theta),) * 2), jnp.full((), jnp.inf, theta.dtype)
    point = Point(fallback, number, vector, vector, matrix, matrix, matrix if stochastic else None)
    step = Step(theta, number, jnp.array(False), jnp.array(False))
    counts = jnp.int32(-1), jnp.int32(0), jnp.int32(RUNNING)
    return State(point, step, theta, jnp.ones_like(number), matrix, None, *counts)


def with_memory(state: State, algorithm: Algorithm) -> State:
    return state._replace(memory=algorithm.init(state.target))


def _flatness(space: Space, theta: Array, reference: Array) -> Array:
    """How many times the variances of `reference` exceed a guarded residual matrix, in its smallest direction."""
    if not space.guarded or space.structures[-1].bounds() is not None:
        return jnp.ones((), theta.dtype)
    own = space.owner == len(space.structures) - 1
    now, other = (space.structures[-1].matrix(x[own]) for x in (theta, reference))
    return jnp.sum(lapack.forward(lapack.cholesky(now), jnp.diag(jnp.sqrt(jnp.diag(other)))) ** 2)


def _shrinkage(space: Space, theta: Array) -> Array:
    """How many times smaller than at the start the residual covariance has become."""
    variances = space.residual_variances & space.free & (theta > 0)
    return jnp.maximum(
        jnp.max(jnp.where(variances, space.interior / theta, 1)), _flatness(space, theta, space.interior)
    )


def _secant(metric: Array, move: Array, change: Array) -> Array:
    """The damped BFGS update that makes `metric` explain the change in the gradient."""
    predicted = metric @ move
    model, seen = move @ predicted, move @ change
    weight = jnp.where(seen < 0.1 * model, 0.9 * model / (model - seen), jnp.where(seen > 20 * model, 0, 1))
    change = weight * change + (1 - weight) * predicted
    update = jnp.outer(change, change / (move @ change)) - jnp.outer(predicted, predicted / model)
    return jnp.where(model > 0, update, 0)


def _bounded(space: Space, theta: Array, metric: Array, correction: Array) -> Array:
    """The correction, cut to within a factor of the metric. A runaway one would make any step look like the last."""
    unit = units(space, theta, metric)
    lower = lapack.cholesky(positive(scaled(metric, unit, space.free)))
    relative = jnp.where(space.free[:, None] & space.free, correction * unit * unit[:, None], 0)
    relative = lapack.forward(lower, lapack.forward(lower, relative).T)

    def clipped(matrix: Array) -> Array:
        values, vectors = lapack.eigh(matrix)
        return (vectors * jnp.clip(values, -0.9, 3)) @ vectors.T

    back = lower / unit[:, None]
    return back @ seldom(jnp.sum(relative**2) > 0.9**2, clipped, relative) @ back.T


def _own_target(space: Space, point: Point, direction: Array, step: Step) -> Array:
    """The algorithm's own step if it is usable; else the quadratic model's.

    EM and L-BFGS cannot land on the boundary, so the quadratic model also takes over once the optimum is near and
    is there, and for the last digits.
    """
    lengths = 0.5 ** jnp.arange(4)
    inside = jax.vmap(lambda length: is_inside(space, point.theta + length * direction))(lengths)
    finishing = (step.decrement < 1e-7) | (step.constrained & (step.decrement < 0.1))
    usable = jnp.any(inside) & (point.gradient @ direction < 0) & ~finishing
    return jnp.where(usable, point.theta + lengths[jnp.argmax(inside)] * direction, step.target)


def _accept(algorithm: Algorithm, space: Space, settings: Settings, state: State, point: Point, noise: Array) -> State:
    metric, first = algorithm.metric(space, point), state.iteration < 0
    correction = state.correction
    if algorithm.secant:
        # Over a step of under one standard error, the gradient's change tells the curvature better than the model.
        update = _secant(metric + correction, point.theta - state.point.theta, point.gradient - state.point.gradient)
        correction = jnp.where(state.step.decrement < 0.5, correction + update, 0)
        correction = _bounded(space, point.theta, metric, correction)
    step = best_step(space, point.theta, point.gradient, metric + correction)
    direction, memory = algorithm.direction(state.memory, space, point, first)
    target = step.target if direction is None else _own_target(space, point, direction, step)

    eps = jnp.finfo(target.dtype).eps
    gain = point.gradient @ (point.theta - step.target)
    tight = step.decrement <= settings.tolerance
    # The effects are those at this θ, so a poorly determined variance must also be right to a few digits.
    variances = kinds_of(space.structures) == "variance"
    tight &= (step.decrement <= 1e-7) | jnp.all(~variances | (jnp.abs(step.target - point.theta) <= 3e-4 * point.theta))
    tight |= point.noise is not None and step.decrement <= 1e-3  # far inside the Monte-Carlo error
    at_noise = (step.decrement <= noise) & (step.decrement > 0.25 * state.step.decrement)
    landed = ~jnp.any((step.target == 0) & (point.theta != 0)) & (gain <= 1e-6 + 10 * noise + 2 * step.decrement)
    status = jnp.select(
        [
            # Correlations near one cost digits sooner than a small variance does.
            (_shrinkage(space, point.theta) > eps**-0.75) | (_flatness(space, point.theta, point.theta) > eps**-0.6),
            step.guarded & (gain < 1e-3) & (_shrinkage(space, point.theta) > 1e3),
            (tight | at_noise) & landed & ~step.guarded,
            state.iteration + 1 >= settings.max_iter,
        ],
        [Status.DEGENERATE, Status.ZERO_RESIDUAL, Status.CONVERGED, Status.MAX_ITERATIONS],
        RUNNING,
    )
    counts = state.iteration + 1, jnp.int32(0), status.astype(jnp.int32)
    return State(point, step, target, jnp.ones_like(state.length), correction, memory, *counts)


def _reject(state: State, change: Array, slope: Array, noise: Array) -> State:
    parabola = jnp.clip(-slope / (2 * (change - slope)), 0.1, 0.5)
    # A step that ends on a singular V is sound just short of its end. So, mostly, is a stochastic engine's step to a
    # variance of zero, where the steep gradient spoils the integral that stands in for the deviance.
    trusted = jnp.isfinite(parabola) & (state.point.noise is None or ~state.step.constrained)
    shrink = jnp.where(trusted, parabola, jnp.where(state.rejections == 0, 0.9, 0.5))
    gain = state.point.gradient @ (state.point.theta - state.step.target)
    at_noise = (state.step.decrement <= noise) & (gain <= 1e-6 + 10 * noise) & ~state.step.guarded
    first = state.iteration < 0
    falls_back = first & (state.rejections == 0) & jnp.any(state.target != state.point.theta)
    status = jnp.select(
        [falls_back, first, at_noise, state.rejections >= 30],
        [RUNNING, Status.NOT_FINITE, Status.CONVERGED, Status.STALLED],
        RUNNING,
    )
    length = jnp.where(first, 0, state.length * shrink)
    return state._replace(length=length, rejections=state.rejections + 1, status=status.astype(jnp.int32))


def advance(algorithm: Algorithm, space: Space, settings: Settings, state: State, point: Point) -> State:
    """The next state, given the likelihood at `state.trial`."""
    eps = jnp.finfo(point.theta.dtype).eps
    # A residual variance far below the others costs that many digits in the cross-products.
    rounding = eps * _shrinkage(space, state.point.theta)
    noise = jnp.maximum(1e-9, jnp.minimum(1e4 * settings.n_obs * rounding**2, 1e-2))
    resolution = 1e-6 + 100 * (eps * jnp.abs(point.deviance) + rounding * settings.n_obs)
    move = point.theta - state.point.theta
    slope, change = state.point.gradient @ move, point.deviance - state.point.deviance
    # A change too small to be seen in the deviance can still be integrated from its gradient. A stochastic engine
    # gives no deviance during the iteration, and so all its changes are.
    change = jnp.where(jnp.abs(change) < resolution, (slope + point.gradient @ move) / 2, change)
    finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(point)]))
    better = finite & ((state.iteration < 0) | (change <= 1e-4 * jnp.minimum(slope, 0)))
    state = jax.lax.cond(
        better,
        lambda: _accept(algorithm, space, settings, state, point, noise),
        lambda: _reject(state, jnp.where(finite, change, jnp.nan), slope, noise),
    )
    if point.noise is None:
        return state
    return state._replace(status=jnp.where(finite, state.status, Status.SOLVE_FAILED).astype(jnp.int32))
