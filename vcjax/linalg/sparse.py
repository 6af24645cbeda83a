"""Sparse Cholesky factorisation on a fixed `Schedule`: the factor, solves, and a log-determinant with derivatives.

The factor is N = LDLᵀ, by outer-product (right-looking) elimination: removing the pivot p subtracts NᵢₚNₚⱼ/Nₚₚ from
Nᵢⱼ. The equations that are left after the last round, the *core*, get one dense Cholesky factor. `schedule` defines
the *slots* that hold the factor, and the *panel*. The gradient of log|N| is N⁻¹ on N's own pattern. That is the sparse
inverse of Takahashi, Fagan and Chen (1973), found here by running the elimination backwards, as in Smith (1995).

N is given as two vectors over the schedule's entries (i, j): `forward` holds N[i, j] and `backward` holds N[j, i].
They are equal in value, and N is positive definite, but their tangents may differ.

Slots have a last axis, `sides`, for the two triangles of N. It has length one where N is symmetric, which covers the
value and the gradient. Only second derivatives run the same code with length two, as an LU factorisation.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from vcjax.linalg import dense, lapack
from vcjax.linalg.rules import Tangents, attach
from vcjax.linalg.schedule import RUN, Schedule
from vcjax.linalg.tools import add_at, long_sum, sum_at, take, take_or_zero
from vcjax.linalg.types import Array, Columns, Scalar, Square

Entries = Float[Array, " given"]  # N at the entries that the schedule was made for
_Values = Float[Array, "given sides"]
_Slots = Float[Array, "slots sides"]


class Factor(NamedTuple):
    schedule: Schedule
    slots: _Slots  # after every round: D, and then the entries of LD below the diagonal
    core: Square  # the Cholesky factor of the core


def _mirror(values: Float[Array, "... sides"]) -> Float[Array, "... sides"]:
    """The same entries of Nᵀ."""
    return values[..., ::-1]


def _run_rounds(schedule: Schedule, values: _Values) -> _Slots:
    """Eliminate every pivot outside the core. What that subtracts from the core is left to `_core`."""
    slots = sum_at(schedule.n_slots, schedule.slots, values)
    # Equations of the core get a pivot of one, so that passes over all pivots can ignore them.
    slots = add_at(slots, schedule.core, jnp.ones((len(schedule.core), values.shape[1]), values.dtype))

    def chunk(slots: _Slots, index: Int[Array, "4 width"]) -> tuple[jax.Array, None]:
        left, right, pivot = take(slots, index[:3])
        return add_at(slots, index[3], -left * _mirror(right) / pivot), None

    return lax.scan(chunk, slots, schedule.pairs)[0] if schedule.pairs.size else slots


def _core_pairs(
    schedule: Schedule, index: Int[Array, "2 width"]
) -> tuple[Int[Array, " width"], Int[Array, "width run"], Int[Array, "width run"]]:
    """The two entries and the place in the core of each pair in a chunk. Runs are padded with the zero entry."""
    left = index[0][:, None]
    right = index[1][:, None] + jnp.arange(RUN, dtype=index.dtype)
    right = jnp.where(right <= left, right, len(schedule.core_row) - 1)  # only the lower triangle is updated
    target = take(schedule.core_row, left) * len(schedule.core) + take(schedule.core_row, right)
    return index[0], right, target


def _core_inputs(schedule: Schedule, slots: _Slots) -> tuple[Float[Array, "... sides"], ...]:
    """The entries and the panel, each followed by its multipliers: the same divided by their pivots."""
    entries, panel = slots[schedule.size :], take(slots, schedule.panel)
    multipliers = entries / take(slots, jnp.append(schedule.entry_column.ravel(), 0))
    return entries, _mirror(multipliers), panel, _mirror(panel / take(slots, schedule.panel_pivots)[:, None])


def _core(schedule: Schedule, values: _Values, slots: _Slots) -> Square:
    """The core after every round: the Schur complement of all the pivots outside it."""
    n = len(schedule.core)
    entries, multipliers, panel, panel_multipliers = _core_inputs(schedule, slots)

    def chunk(half: Float[Array, "cells sides"], index: Int[Array, "2 width"]) -> tuple[jax.Array, None]:
        left, right, target = _core_pairs(schedule, index)
        return add_at(half, target, -take(entries, left)[:, None] * take(multipliers, right)), None

    # The lower triangle, and on the second side the upper one, transposed.
    half = sum_at(n * n, schedule.slots - schedule.n_slots, values)
    if schedule.core_pairs.size:
        half = lax.scan(chunk, half, schedule.core_pairs)[0]
    half = half.reshape(n, n, -1)
    whole = half[..., 0] + half[..., -1].T
    # That counted the diagonal twice. An equation that is only padding gets a one there.
    whole = jnp.where(jnp.eye(n, dtype=bool), whole / 2 + (schedule.core >= schedule.size), whole)
    return whole - panel[..., 0].T @ panel_multipliers[..., 0] if schedule.panel.size else whole


def _reverse_core(schedule: Schedule, slots: _Slots, inverse: Square) -> tuple[_Values, _Slots]:
    """∂ log|core| with respect to the given values and to the slots, from the core's inverse: `_core` in reverse."""
    n, sides = len(inverse), slots.shape[1]
    (entries, multipliers, panel, panel_multipliers), pull_back = jax.vjp(partial(_core_inputs, schedule), slots)
    both = inverse[..., None] if sides == 1 else jnp.stack([inverse.T, inverse], -1)
    both = both.reshape(n * n, sides)

    def adjoint(target: Int[Array, "..."], on_diagonal: Bool[Array, "..."]) -> Float[Array, "... sides"]:
        """A cell off the diagonal stands for two of the core's entries, which its sides share."""
        return take_or_zero(both, target) * jnp.where(on_diagonal, 1 / sides, 2 / sides)[..., None]

    def chunk(adjoints: tuple[Array, Array], index: Int[Array, "2 width"]) -> tuple[tuple[jax.Array, jax.Array], None]:
        left, right, target = _core_pairs(schedule, index)
        scale = -adjoint(target, left[:, None] == right)
        of_entries = add_at(adjoints[0], left, jnp.sum(scale * take(multipliers, right), axis=1))
        of_multipliers = add_at(adjoints[1], right, scale * take(entries, left)[:, None])
        return (of_entries, of_multipliers), None

    adjoints = jnp.zeros_like(entries), jnp.zeros_like(multipliers)
    if schedule.core_pairs.size:
        adjoints = lax.scan(chunk, adjoints, schedule.core_pairs)[0]
    products = panel_multipliers[..., 0] @ inverse, panel[..., 0] @ (inverse if sides == 1 else inverse.T)
    of_panel = tuple(jnp.pad(-x[..., None], ((0, 0), (0, 0), (0, sides - 1))) for x in products)
    places = schedule.slots - schedule.n_slots
    return adjoint(places, places % (n + 1) == 0), pull_back((*adjoints, *of_panel))[0]


def factorise(schedule: Schedule, forward: Entries) -> Factor:
    """Factor the value of N."""
    values = lax.stop_gradient(forward)[:, None]
    slots = _run_rounds(schedule, values)
    if not len(schedule.core):
        return Factor(schedule, slots, jnp.zeros((0, 0), values.dtype))
    core = _core(schedule, values, slots)
    return Factor(schedule, slots, lapack.cholesky(core.T))  # transposed is how LAPACK stores it


def _substitute(factor: Factor, x: Columns, backward: bool) -> Columns:
    """L⁻¹x by forward substitution, or L⁻ᵀx by backward, where the core is a single block of D."""
    schedule = factor.schedule
    rows, columns = schedule.entry_row, schedule.entry_column
    if not rows.size:
        return x

    def chunk(x: Columns, step: tuple[Array, Array, Array]) -> tuple[Columns, None]:
        source, target, multiplier = step
        return add_at(x, target, -multiplier * take(x, source)), None

    multipliers = factor.slots[schedule.size : -1].reshape(*rows.shape, 1) / take(factor.slots, columns)
    source, target = (rows, columns) if backward else (columns, rows)
    return lax.scan(chunk, x, (source, target, multipliers), reverse=backward)[0]


def _on_core(factor: Factor, x: Columns, operation: Callable[[Square, Columns], Columns]) -> Columns:
    """x with `operation(the core's factor, ·)` applied to the core's rows."""
    core = factor.schedule.core
    if not len(core):
        return x
    return jnp.asarray(x).at[core].set(operation(factor.core, take_or_zero(x, core)), mode="drop")


@jax.jit
def solve(factor: Factor, b: Columns) -> Columns:
    """N⁻¹b = L⁻ᵀD⁻¹L⁻¹b, at the factored value."""
    x = _substitute(factor, b, backward=False) / factor.slots[: factor.schedule.size]
    return _substitute(factor, _on_core(factor, x, lapack.cho_solve), backward=True)


def draw(factor: Factor, noise: Columns) -> Columns:
    """Columns with the covariance N⁻¹, from standard normal ones z, as L⁻ᵀD^(−½)z."""
    x = noise * lax.rsqrt(factor.slots[: factor.schedule.size])
    return _substitute(factor, _on_core(factor, x, lapack.backward), backward=True)


def _sparse_inverse(factor: Factor, values: _Values, slots: _Slots) -> _Values:
    """∂ log|N| / ∂ values, by running the elimination backwards. These are the entries of N⁻¹ on N's own pattern.

    Reverse-mode autodiff would give the same numbers, but would pass over the whole factor for every chunk. An
    *adjoint* is the derivative of log|N| in a slot.
    """
    schedule, sides = factor.schedule, values.shape[1]
    of_pivots = 1 / (sides * slots[: schedule.size])  # as log|N| = Σ log(pivot) + log|core|
    adjoints = jnp.pad(of_pivots, ((0, schedule.n_slots - schedule.size), (0, 0)))
    in_core: _Values | int = 0
    if len(schedule.core):
        core_inverse = dense.inverse(_core(schedule, values, slots), factor.core)
        in_core, through_core = _reverse_core(schedule, slots, core_inverse)
        adjoints += through_core

    def chunk(adjoints: _Slots, index: Int[Array, "4 width"]) -> tuple[jax.Array, None]:
        """The adjoints of `target −= left · right / pivot`."""
        left, right, pivot = take(slots, index[:3])
        scale = take(adjoints, index[3]) / pivot
        of_left = -scale * _mirror(right)
        of_right = -_mirror(scale * left)
        of_pivot = -of_left * left / pivot
        return add_at(adjoints, index[:3], jnp.stack([of_left, of_right, of_pivot])), None

    if schedule.pairs.size:
        adjoints = lax.scan(chunk, adjoints, schedule.pairs, reverse=True)[0]
    return in_core + take_or_zero(adjoints, schedule.slots)


def _gradient_rule(out: Any, entries: tuple[Entries, Entries], factor: Factor, tangents: Tangents) -> Any:
    """The change in the sparse inverse, by autodiff through the elimination with the two triangles kept apart."""

    def oriented(pair: _Values) -> _Values:
        """Between (forward, backward) and (below, above) the diagonal, in the order of elimination."""
        return jnp.where(factor.schedule.flipped[:, None], _mirror(pair), pair)

    def unsymmetric(entries: tuple[Entries, Entries]) -> tuple[Entries, Entries]:
        values = oriented(jnp.stack(entries, axis=1))
        both = oriented(_sparse_inverse(factor, values, _run_rounds(factor.schedule, values)))
        return both[:, 0], both[:, 1]

    return tangents.through(unsymmetric)


def _logdet_rule(out: Scalar, entries: tuple[Entries, Entries], factor: Factor, tangents: Tangents) -> Scalar:
    """tr(N⁻¹ dN). N⁻¹ is symmetric in value, so the two triangles get half each of the one-sided result."""
    half = _sparse_inverse(factor, lax.stop_gradient(entries[0])[:, None], factor.slots)[:, 0] / 2
    gradient = attach(_gradient_rule, (half, half), entries, factor)
    return jnp.sum(gradient[0] * tangents.plain[0] + gradient[1] * tangents.plain[1])


def logdet(forward: Entries, backward: Entries, factor: Factor) -> Scalar:
    """log|N|, with derivatives of any order in N."""
    of_pivots = long_sum(jnp.log(factor.slots[: factor.schedule.size, 0]))
    of_core = 2 * jnp.sum(jnp.log(jnp.diag(factor.core)))
    return attach(_logdet_rule, of_pivots + of_core, (forward, backward), factor)
