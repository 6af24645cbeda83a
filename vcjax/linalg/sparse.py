"""Sparse elimination on a fixed `Schedule`: the factor, solves, and a log-determinant with derivatives.

The matrix N is given as two vectors over the schedule's entries (i, j): `forward` holds N[i, j] and `backward`
holds N[j, i]. They are equal in value, and N is positive definite, but their tangents may differ.

Slots have a last axis for the two triangles of N. It has length one where N is symmetric, which covers the value
and the gradient. Only second derivatives run the same code with length two, as an LU factorisation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from vcjax.linalg import dense, lapack
from vcjax.linalg.schedule import Schedule
from vcjax.linalg.tools import Array, add_at, sum_at, take, take_or_zero


class Factor(NamedTuple):
    schedule: Schedule
    slots: Array  # after every round
    core: Array  # the Cholesky factor of the core


def _mirror(values: Array) -> Array:
    return values[..., ::-1]


def _run_rounds(schedule: Schedule, values: Array) -> Array:
    slots = sum_at(schedule.n_slots, schedule.slots, values)
    # Equations of the core get a pivot of one, so that sweeps over all pivots can ignore them.
    slots = add_at(slots, schedule.core, jnp.ones((len(schedule.core), values.shape[1]), values.dtype))

    def chunk(slots: Array, index: Array) -> tuple[Array, None]:
        left, right, pivot = take(slots, index[:3])
        return add_at(slots, index[3], -left * _mirror(right) / pivot), None

    return lax.scan(chunk, slots, schedule.pairs)[0] if schedule.pairs.size else slots


def _half_core(schedule: Schedule, values: Array, slots: Array) -> Array:
    """H, such that the core after every round is H[..., 0] + H[..., -1]ᵀ."""
    n = len(schedule.core)
    half = sum_at(n * n, schedule.slots - schedule.n_slots, values)
    if schedule.core_pairs.size:
        left, right = schedule.core_pairs
        entries = slots[schedule.size :]
        ratios = entries / take(slots, jnp.append(schedule.entry_column.ravel(), 0))
        row = jnp.append(schedule.core_row, 0)
        half = add_at(half, take(row, left) * n + take(row, right), -take(entries, left) * _mirror(take(ratios, right)))
    padding = (schedule.core >= schedule.size)[:, None, None]
    half = half.reshape(n, n, -1)
    half = jnp.where(jnp.eye(n, dtype=bool)[:, :, None], (half + padding) / 2, half)
    if schedule.panel.size:
        panel = take(slots, schedule.panel)
        ratios = panel / take(slots, schedule.panel_pivots)[:, None]
        half -= jnp.einsum("pis,pjs->ijs", panel, _mirror(ratios)) / 2
    return half


def _whole(half: Array) -> Array:
    return half[..., 0] + half[..., -1].T


def factorise(schedule: Schedule, forward: Array) -> Factor:
    """Factor the value of N."""
    values = lax.stop_gradient(forward)[:, None]
    slots = _run_rounds(schedule, values)
    if not len(schedule.core):
        return Factor(schedule, slots, jnp.zeros((0, 0), values.dtype))
    return Factor(schedule, slots, lapack.cholesky(_whole(_half_core(schedule, values, slots))))


def solve(factor: Factor, b: Array) -> Array:
    """N⁻¹b at the factored value, for b of shape (equations, columns)."""
    schedule = factor.schedule
    pivots = factor.slots[: schedule.size]
    rows, columns = schedule.entry_row, schedule.entry_column

    def chunk(x: Array, step: tuple[Array, Array, Array]) -> tuple[Array, None]:
        source, target, ratio = step
        return add_at(x, target, -ratio * take(x, source)), None

    if rows.size:
        ratios = factor.slots[schedule.size : -1].reshape(*rows.shape, 1) / take(pivots, columns)
        b = lax.scan(chunk, b, (columns, rows, ratios))[0]
    x = b / pivots
    if len(schedule.core):
        x = x.at[schedule.core].set(lapack.cho_solve(factor.core, take_or_zero(x, schedule.core)), mode="drop")
    return lax.scan(chunk, x, (rows, columns, ratios), reverse=True)[0] if rows.size else x


def _reverse(factor: Factor, values: Array, slots: Array) -> Array:
    """∂ log|N| / ∂ values, by running the elimination backwards. These are the entries of N⁻¹ on N's own pattern.

    Reverse-mode autodiff would give the same numbers, but would sweep the whole factor for every chunk.
    """
    schedule, sides = factor.schedule, values.shape[1]
    weights = jnp.pad(1 / (sides * slots[: schedule.size]), ((0, schedule.n_slots - schedule.size), (0, 0)))
    out = 0
    if len(schedule.core):
        half, pull_back = jax.vjp(lambda *args: _half_core(schedule, *args), values, slots)
        inverse = dense.inverse(_whole(half), factor.core)
        out, through_core = pull_back(2 * inverse[..., None] if sides == 1 else jnp.stack([inverse.T, inverse], -1))
        weights += through_core

    def chunk(weights: Array, index: Array) -> tuple[Array, None]:
        left, right, pivot = take(slots, index[:3])
        scale = take(weights, index[3]) / pivot
        to_left = -scale * _mirror(right)
        return add_at(weights, index[:3], jnp.stack([to_left, -_mirror(scale * left), -to_left * left / pivot])), None

    if schedule.pairs.size:
        weights = lax.scan(chunk, weights, schedule.pairs, reverse=True)[0]
    return out + take_or_zero(weights, schedule.slots)


@jax.custom_jvp
def _gradient(forward: Array, backward: Array, factor: Factor) -> tuple[Array, Array]:
    half = _reverse(factor, forward[:, None], factor.slots)[:, 0] / 2
    return half, half


@_gradient.defjvp
def _gradient_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    factor = primals[2]

    def oriented(pair: Array) -> Array:
        return jnp.where(factor.schedule.flipped[:, None], _mirror(pair), pair)

    def unsymmetric(forward: Array, backward: Array) -> tuple[Array, Array]:
        values = oriented(jnp.stack([forward, backward], axis=1))
        both = oriented(_reverse(factor, values, _run_rounds(factor.schedule, values)))
        return both[:, 0], both[:, 1]

    return jax.jvp(unsymmetric, tuple(primals[:2]), tuple(tangents[:2]))


@jax.custom_jvp
def logdet(forward: Array, backward: Array, factor: Factor) -> Array:
    """log|N|, with derivatives of any order in N."""
    return jnp.sum(jnp.log(factor.slots[: factor.schedule.size])) + 2 * jnp.sum(jnp.log(jnp.diag(factor.core)))


@logdet.defjvp
def _logdet_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    to_forward, to_backward = _gradient(*primals)
    return logdet(*primals), jnp.sum(to_forward * tangents[0] + to_backward * tangents[1])
