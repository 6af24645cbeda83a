"""The step: minimise the quadratic model gᵀx + ½xᵀHx inside the parameter space.

The space is convex and the model is positive definite, so the answer is unique. It is zero exactly where the
optimality conditions hold, which makes its length the test of convergence, with no root or logarithm of a variance
to create false stationary points. Here x is in units that give H a diagonal of one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from vcjax.linalg import dense, lapack
from vcjax.linalg.tools import Array, seldom
from vcjax.optimise.space import Space, bounds_of

GUARD = 0.9  # the most of a guarded residual covariance that one step may remove


class Step(NamedTuple):
    target: Array  # θ after the step
    decrement: Array  # xᵀHx: the squared length of the step in standard errors, and about twice its gain in deviance
    constrained: Array
    guarded: Array  # the step was cut short to keep the residual covariance positive definite


def units(space: Space, theta: Array, metric: Array) -> Array:
    """Roughly each component's standard error, were the others known."""
    eps = jnp.finfo(theta.dtype).eps
    return lax.rsqrt(jnp.abs(jnp.diag(metric)) + eps / jnp.maximum(space.scale, jnp.abs(theta)) ** 2)


def scaled(metric: Array, unit: Array, free: Array) -> Array:
    return jnp.where(free[:, None] & free, metric * unit * unit[:, None], jnp.eye(len(unit)))


def positive(matrix: Array) -> Array:
    """The matrix with its eigenvalues made safely positive."""
    floor = jnp.finfo(matrix.dtype).eps ** 0.7

    def repair(matrix: Array) -> Array:
        values, vectors = lapack.eigh(matrix)
        return (vectors * jnp.maximum(jnp.abs(values), floor)) @ vectors.T

    return seldom(~jnp.all(jnp.isfinite(lapack.cholesky(matrix - floor * np.eye(len(matrix))))), repair, matrix)


def _solve(matrix: Array, b: Array) -> Array:
    return lapack.cho_solve(lapack.cholesky(matrix), b)


def _in_box(H: Array, g: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """An active-set method. Returns x, and −1, 0 or 1 for a variable held low, not held, or held high."""

    def body(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, side, _, count = state
        free = side == 0
        move = _solve(jnp.where(free[:, None] & free, H, jnp.eye(len(g))), jnp.where(free, -(g + H @ x), 0))
        room = jnp.where(move < 0, (low - x) / move, jnp.where(move > 0, (high - x) / move, jnp.inf))
        blocked = (room == jnp.min(room)) & (room < 1)
        x = x + jnp.clip(jnp.min(room), 0, 1) * move
        pull = side * (g + H @ x)  # positive where the model falls on leaving the bound
        released = (pull == jnp.max(pull)) & (pull > 0) & ~jnp.any(blocked)
        side = jnp.where(blocked, jnp.sign(move), jnp.where(released, 0, side))
        return x, side, jnp.any(blocked | released), count + 1

    side = jnp.where((low == 0) & (g > 0), -1.0, jnp.where((high == 0) & (g < 0), 1.0, 0.0))
    first = jnp.zeros_like(g), side.astype(g.dtype), jnp.array(True), jnp.array(0)
    return lax.while_loop(lambda state: state[2] & (state[3] < 10 + 4 * len(g)), body, first)[:2]


class _Iterate(NamedTuple):
    x: Array
    dual: Array
    length: Array  # of the last step, as a share of Newton's
    going: Array
    count: Array


def _in_cone(H: Array, g: Array, base: Array, slopes: Array, inside: Array, least: Array, needed: Array) -> Array:
    """A primal-dual interior-point method for `base` + Σ xᵢ `slopes`[i] ⪰ 0, from `inside` to a gap of `least`."""
    k, identity = len(base), jnp.eye(len(base))

    def body(state: _Iterate) -> _Iterate:
        lower = lapack.cholesky(base + jnp.tensordot(state.x, slopes, 1))
        root = lapack.forward(lower, identity)
        A, Y = root @ slopes @ root.T, lower.T @ state.dual @ lower  # the slack is now the identity
        gap = jnp.maximum(jnp.clip((1 - state.length) ** 2, 0.02, 0.8) * jnp.trace(Y) / k, least)
        system = H + jnp.einsum("iab,jab->ij", A @ Y, A)
        dx = _solve((system + system.T) / 2, gap * jnp.trace(A, axis1=1, axis2=2) - g - H @ state.x)
        dS = jnp.tensordot(dx, A, 1)
        dY = gap * identity - Y - (Y @ dS + dS @ Y) / 2
        dual_root = lapack.forward(lapack.cholesky(Y), identity)
        steepest = -jnp.minimum(lapack.eigh(dS)[0][0], lapack.eigh(dual_root @ dY @ dual_root.T)[0][0])
        length = 1 / jnp.maximum(1, steepest / 0.95)
        sound = jnp.isfinite(steepest)
        centred = (gap <= least) & (length == 1) & (jnp.max(jnp.abs(dY)) < 0.01 * gap)
        x, dual = jnp.where(sound, state.x + length * dx, state.x), root.T @ (Y + length * dY) @ root
        return _Iterate(x, (dual + dual.T) / 2, length, sound & ~centred, state.count + 1)

    gap = (inside @ H @ inside + jnp.abs(g @ inside) + g @ g) / k + least
    dual = gap * dense.invert(base + jnp.tensordot(inside, slopes, 1))[0]
    first = _Iterate(inside, dual, jnp.array(0.6, g.dtype), needed, jnp.array(0))
    return lax.while_loop(lambda state: state.going & (state.count < 100), body, first).x


def best_step(space: Space, theta: Array, gradient: Array, metric: Array) -> Step:
    unit = units(space, theta, metric)
    H, g = positive(scaled(metric, unit, space.free)), jnp.where(space.free, gradient * unit, 0)
    lower, upper = bounds_of(space.structures)
    guarded = space.residual_variances & space.guarded
    if space.is_box:
        lower = jnp.where(guarded, (1 - GUARD) * theta, lower)
        x, side = _in_box(H, g, (lower - theta) / unit, (upper - theta) / unit)
        target = jnp.where(side < 0, lower, jnp.where(side > 0, upper, jnp.clip(theta + unit * x, lower, upper)))
        return Step(jnp.where(space.free, target, theta), x @ H @ x, jnp.any(side != 0), jnp.any(guarded & (side < 0)))

    eps, cone = jnp.finfo(theta.dtype).eps, space.cone()
    rows = (cone.owner == len(space.structures) - 1) & space.guarded
    base, slopes = cone.at(theta) * np.where(rows, GUARD, 1), cone.slopes * unit[:, None, None]
    newton = _solve(H, -g)
    constrained = ~jnp.all(jnp.isfinite(lapack.cholesky(base + jnp.tensordot(newton, slopes, 1))))
    inward = jnp.where(space.free, (space.interior - theta) / unit, 0)
    inside = inward * jnp.minimum(0.5, (1 + jnp.linalg.norm(g)) / jnp.linalg.norm(inward))
    least = eps**0.75 * (1 + jnp.abs(g) @ jnp.abs(theta / unit))
    x = jnp.where(constrained, _in_cone(H, g, base, slopes, inside, least, constrained), newton)
    target = theta + unit * x
    # The interior-point method stops a hair inside the boundary.
    near = jnp.where(constrained & ~((space.owner == len(space.structures) - 1) & space.guarded), 1e3 * least, 0)
    for limit in (np.where(np.isfinite(lower), lower, 0), upper):
        target = jnp.where(jnp.abs(target - limit) < near * unit, limit, target)
    # The guard is active if removing a little less would leave the residual block outside the space.
    looser = cone.at(target) - (1 - 0.99 * GUARD) * cone.at(theta)
    cut = ~jnp.all(jnp.isfinite(lapack.cholesky(jnp.where(rows[:, None] & rows, looser, np.eye(len(rows))))))
    return Step(jnp.where(space.free, target, theta), x @ H @ x, constrained, cut)


def is_inside(space: Space, theta: Array) -> Array:
    """Whether θ is strictly inside the parameter space."""
    cone = space.cone()
    return jnp.all(jnp.isfinite(1 / jnp.diag(lapack.cholesky(cone.at(theta)))))
