"""Sparse elimination on a fixed `Schedule`: the factor, solves, and a log-determinant with derivatives.

The matrix N is given as two vectors over the schedule's entries (i, j): `forward` holds N[i, j] and `backward`
holds N[j, i]. They are equal in value, and N is positive definite, but their tangents may differ.

Slots have a last axis for the two triangles of N. It has length one where N is symmetric, which covers the value
and the gradient. Only second derivatives run the same code with length two, as an LU factorisation.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from vcjax.linalg import dense, lapack
from vcjax.linalg.rules import Tangents, attach
from vcjax.linalg.schedule import RUN, Schedule
from vcjax.linalg.tools import Array, add_at, long_sum, sum_at, take, take_or_zero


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


def _core_pairs(schedule: Schedule, index: Array) -> tuple[Array, Array, Array]:
    """The two entries and the place in the core of each pair in a chunk. Runs are padded with the zero entry."""
    left, right = index[0][:, None], index[1][:, None] + jnp.arange(RUN, dtype=index.dtype)
    right = jnp.where(right <= left, right, len(schedule.core_row) - 1)
    return index[0], right, take(schedule.core_row, left) * len(schedule.core) + take(schedule.core_row, right)


def _core_inputs(schedule: Schedule, slots: Array) -> tuple[Array, Array, Array, Array]:
    """The entries and the panel, each also divided by its pivots."""
    entries, panel = slots[schedule.size :], take(slots, schedule.panel)
    ratios = entries / take(slots, jnp.append(schedule.entry_column.ravel(), 0))
    return entries, _mirror(ratios), panel, _mirror(panel / take(slots, schedule.panel_pivots)[:, None])


def _core(schedule: Schedule, values: Array, slots: Array) -> Array:
    """The core after every round. Its slots hold the lower triangle, and on the last axis the upper, transposed."""
    n = len(schedule.core)
    entries, ratios, panel, panel_ratios = _core_inputs(schedule, slots)

    def chunk(half: Array, index: Array) -> tuple[Array, None]:
        left, right, target = _core_pairs(schedule, index)
        return add_at(half, target, -take(entries, left)[:, None] * take(ratios, right)), None

    half = sum_at(n * n, schedule.slots - schedule.n_slots, values)
    if schedule.core_pairs.size:
        half = lax.scan(chunk, half, schedule.core_pairs)[0]
    half = half.reshape(n, n, -1)
    whole = half[..., 0] + half[..., -1].T
    whole = jnp.where(jnp.eye(n, dtype=bool), whole / 2 + (schedule.core >= schedule.size), whole)
    return whole - panel[..., 0].T @ panel_ratios[..., 0] if schedule.panel.size else whole


def _reverse_core(schedule: Schedule, slots: Array, inverse: Array) -> tuple[Array, Array]:
    """∂ log|core| with respect to the given values and to the slots."""
    n, sides = len(inverse), slots.shape[1]
    (entries, ratios, panel, panel_ratios), pull_back = jax.vjp(partial(_core_inputs, schedule), slots)
    both = (inverse[..., None] if sides == 1 else jnp.stack([inverse.T, inverse], -1)).reshape(n * n, sides)

    def weight(target: Array, on_diagonal: Array) -> Array:
        return take_or_zero(both, target) * jnp.where(on_diagonal, 1 / sides, 2 / sides)[..., None]

    def chunk(weights: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        left, right, target = _core_pairs(schedule, index)
        scale = -weight(target, left[:, None] == right)
        to_left = add_at(weights[0], left, jnp.sum(scale * take(ratios, right), axis=1))
        return (to_left, add_at(weights[1], right, scale * take(entries, left)[:, None])), None

    weights = jnp.zeros_like(entries), jnp.zeros_like(ratios)
    if schedule.core_pairs.size:
        weights = lax.scan(chunk, weights, schedule.core_pairs)[0]
    products = panel_ratios[..., 0] @ inverse, panel[..., 0] @ (inverse if sides == 1 else inverse.T)
    to_panel = tuple(jnp.pad(-x[..., None], ((0, 0), (0, 0), (0, sides - 1))) for x in products)
    places = schedule.slots - schedule.n_slots
    return weight(places, places % (n + 1) == 0), pull_back((*weights, *to_panel))[0]


def factorise(schedule: Schedule, forward: Array) -> Factor:
    """Factor the value of N."""
    values = lax.stop_gradient(forward)[:, None]
    slots = _run_rounds(schedule, values)
    if not len(schedule.core):
        return Factor(schedule, slots, jnp.zeros((0, 0), values.dtype))
    return Factor(schedule, slots, lapack.cholesky(_core(schedule, values, slots).T))


def _sweep(factor: Factor, x: Array, backward: bool) -> Array:
    """L⁻¹x or L⁻ᵀx, where N = LDLᵀ and the core is a single block of D."""
    schedule = factor.schedule
    rows, columns = schedule.entry_row, schedule.entry_column
    if not rows.size:
        return x

    def chunk(x: Array, step: tuple[Array, Array, Array]) -> tuple[Array, None]:
        source, target, ratio = step
        return add_at(x, target, -ratio * take(x, source)), None

    ratios = factor.slots[schedule.size : -1].reshape(*rows.shape, 1) / take(factor.slots, columns)
    return lax.scan(chunk, x, (rows, columns, ratios) if backward else (columns, rows, ratios), reverse=backward)[0]


def _on_core(factor: Factor, x: Array, operation: Callable[[Array, Array], Array]) -> Array:
    core = factor.schedule.core
    return x.at[core].set(operation(factor.core, take_or_zero(x, core)), mode="drop") if len(core) else x


@jax.jit
def solve(factor: Factor, b: Array) -> Array:
    """N⁻¹b at the factored value, for b of shape (equations, columns)."""
    x = _sweep(factor, b, False) / factor.slots[: factor.schedule.size]
    return _sweep(factor, _on_core(factor, x, lapack.cho_solve), True)


def draw(factor: Factor, noise: Array) -> Array:
    """Columns with the covariance N⁻¹, from standard normal ones."""
    x = noise * lax.rsqrt(factor.slots[: factor.schedule.size])
    return _sweep(factor, _on_core(factor, x, lapack.backward), True)


def _reverse(factor: Factor, values: Array, slots: Array) -> Array:
    """∂ log|N| / ∂ values, by running the elimination backwards. These are the entries of N⁻¹ on N's own pattern.

    Reverse-mode autodiff would give the same numbers, but would sweep the whole factor for every chunk.
    """
    schedule, sides = factor.schedule, values.shape[1]
    weights = jnp.pad(1 / (sides * slots[: schedule.size]), ((0, schedule.n_slots - schedule.size), (0, 0)))
    out = 0
    if len(schedule.core):
        out, through_core = _reverse_core(schedule, slots, dense.inverse(_core(schedule, values, slots), factor.core))
        weights += through_core

    def chunk(weights: Array, index: Array) -> tuple[Array, None]:
        left, right, pivot = take(slots, index[:3])
        scale = take(weights, index[3]) / pivot
        to_left = -scale * _mirror(right)
        return add_at(weights, index[:3], jnp.stack([to_left, -_mirror(scale * left), -to_left * left / pivot])), None

    if schedule.pairs.size:
        weights = lax.scan(chunk, weights, schedule.pairs, reverse=True)[0]
    return out + take_or_zero(weights, schedule.slots)


def _gradient_rule(out: Any, entries: tuple[Array, Array], factor: Factor, tangents: Tangents) -> tuple[Array, Array]:
    def oriented(pair: Array) -> Array:
        return jnp.where(factor.schedule.flipped[:, None], _mirror(pair), pair)

    def unsymmetric(entries: tuple[Array, Array]) -> tuple[Array, Array]:
        values = oriented(jnp.stack(entries, axis=1))
        both = oriented(_reverse(factor, values, _run_rounds(factor.schedule, values)))
        return both[:, 0], both[:, 1]

    return tangents.through(unsymmetric)


def _logdet_rule(out: Array, entries: tuple[Array, Array], factor: Factor, tangents: Tangents) -> Array:
    half = _reverse(factor, lax.stop_gradient(entries[0])[:, None], factor.slots)[:, 0] / 2
    gradient = attach(_gradient_rule, (half, half), entries, factor)
    return jnp.sum(gradient[0] * tangents.plain[0] + gradient[1] * tangents.plain[1])


def logdet(forward: Array, backward: Array, factor: Factor) -> Array:
    """log|N|, with derivatives of any order in N."""
    value = long_sum(jnp.log(factor.slots[: factor.schedule.size, 0])) + 2 * jnp.sum(jnp.log(jnp.diag(factor.core)))
    return attach(_logdet_rule, value, (forward, backward), factor)
