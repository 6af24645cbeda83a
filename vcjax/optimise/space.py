"""The parameter space: bounds, matrices that must stay positive semi-definite, and pinned components."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from vcjax.covariance.arrays import spans
from vcjax.covariance.structures import Structure, Unstructured
from vcjax.errors import OptionError
from vcjax.linalg.tools import Array, pytree, static


class Pins(NamedTuple):
    mask: Array
    values: Array


class Cone(NamedTuple):
    """The space as one matrix inequality: `constant` + Σ θᵢ `slopes`[i] is positive semi-definite."""

    constant: Array
    slopes: Array
    owner: np.ndarray  # for each row, the structure that it belongs to
    is_bound: np.ndarray  # whether the row only restates a bound

    def at(self, theta: Array) -> Array:
        return self.constant + jnp.tensordot(theta, self.slopes, 1)


def kinds_of(structures: Sequence[Structure]) -> np.ndarray:
    return np.array([kind for structure in structures for kind in structure.kinds()])


def bounds_of(structures: Sequence[Structure]) -> tuple[Array, Array]:
    """Infinite for the structures that a matrix inequality describes instead."""
    limits = [
        structure.bounds() or ([-np.inf] * structure.count, [np.inf] * structure.count) for structure in structures
    ]
    return np.concatenate([lower for lower, _ in limits]), np.concatenate([upper for _, upper in limits])


def position(name: str, names: Sequence[str], option: str) -> int:
    if name in names:
        return names.index(name)
    near = get_close_matches(str(name), names, 1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise OptionError(
        f"{option} names {name!r}, which is not a component.{hint} The components are: {', '.join(names)}."
    )


def pin(structures: tuple[Structure, ...], names: Sequence[str], fix: Mapping[str, float] | None) -> Pins:
    """Check `fix`. A variance pinned at zero also pins its covariances."""
    mask, values = np.zeros(len(names), bool), np.zeros(len(names))
    if fix is None:
        return Pins(mask, values)
    if not isinstance(fix, Mapping):
        raise OptionError("fix must map component names to values, as in fix={'Residual': 1.0}.")
    lower, upper = bounds_of(structures)
    variance = kinds_of(structures) == "variance"
    for name, value in fix.items():
        i = position(name, names, "fix")
        try:
            mask[i], values[i] = True, float(value)
        except (TypeError, ValueError):
            raise OptionError(f"fix gives {name} the value {value!r}, which is not a number.") from None
        least = 0 if variance[i] else lower[i]
        if not (np.isfinite(values[i]) and least <= values[i] <= upper[i]):
            raise OptionError(f"fix gives {name} the value {value}, outside its range from {least:g} to {upper[i]:g}.")
    for structure, span in spans(structures):
        zero = (mask & variance & (values == 0))[span]
        if isinstance(structure, Unstructured):
            implied = np.logical_or(*(zero[side] for side in structure.cells()))
        else:
            implied = (kinds_of([structure]) == "covariance") & zero[variance[span]].all() & zero.any()
        if np.any(wrong := implied & (values[span] != 0)):
            raise OptionError(f"{names[span][wrong.argmax()]} must be zero, because fix sets its variance to zero.")
        mask[span] |= implied
    return Pins(mask, values)


@pytree
class Space:
    structures: tuple[Structure, ...] = static()
    has_residual: bool = static()
    guarded: bool = static()  # the engine needs the residual covariance to stay positive definite
    pins: Pins
    interior: Array  # a point strictly inside
    scale: Array  # a typical size of each component

    @property
    def free(self) -> Array:
        return ~self.pins.mask

    @property
    def owner(self) -> np.ndarray:
        """The structure of each component."""
        return np.repeat(np.arange(len(self.structures)), [structure.count for structure in self.structures])

    @property
    def residual_variances(self) -> np.ndarray:
        last = self.owner == len(self.structures) - 1
        return last & (kinds_of(self.structures) == "variance") & self.has_residual

    @property
    def is_box(self) -> bool:
        return all(structure.bounds() is not None for structure in self.structures)

    def cone(self) -> Cone:
        lower, upper = bounds_of(self.structures)
        low, high = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
        blocks = [(i, s, span) for i, (s, span) in enumerate(spans(self.structures)) if s.bounds() is None]

        def matrix(theta: Array) -> Array:
            limits = jnp.diag(jnp.concatenate([theta[low] - lower[low], upper[high] - theta[high]]))
            return block_diag(*(structure.matrix(theta[span]) for _, structure, span in blocks), limits)

        rows = np.array([i for i, structure, _ in blocks for _ in range(structure.size)], int)
        owner = np.concatenate([rows, self.owner[low], self.owner[high]])
        is_bound = np.arange(len(owner)) >= len(rows)
        constant = matrix(jnp.where(self.free, 0, self.pins.values))
        slopes = jnp.moveaxis(jax.jacfwd(matrix)(self.scale), -1, 0) * self.free[:, None, None]
        # A row that pins have settled may be singular, and then nothing would be strictly inside. It is set aside.
        moves = jnp.any(slopes != 0, axis=(0, 1))
        block_moves = jnp.any(moves & (owner[:, None] == owner), axis=1)
        live = moves | (block_moves & ~is_bound & (jnp.diag(constant) != 0))
        return Cone(jnp.where(live[:, None] & live, constant, jnp.eye(len(live))), slopes, owner, is_bound)
