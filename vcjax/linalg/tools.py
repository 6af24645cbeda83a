"""Helpers shared by the numerical code: pytree dataclasses, shape buckets and indexing."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

# A JAX array, or a NumPy array that has not been sent to a device yet.
Array = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """A dataclass field that is part of the compiled program and not an argument to it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can flatten."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def bucket(size: int, least: int = 16) -> int:
    """Round a size up, so that similar data share a compiled program.

    Small arrays cost nothing and go to a power of two; large ones waste at most an eighth.
    """
    if size <= least:
        return least if size else 0
    step = 1 << max((size - 1).bit_length() - (0 if size <= 4096 else 2 if size <= 65536 else 4), 0)
    return -(-size // step) * step


def pad(array: Array, length: int, value: float = 0) -> Array:
    """Lengthen the first axis, on the host unless the array is traced."""
    if len(array) == length:
        return array
    if is_traced(array):
        return jnp.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1), constant_values=value)
    out = np.empty((length, *array.shape[1:]), array.dtype)
    out[: len(array)] = array
    out[len(array) :] = value
    return out


def take(array: Array, index: Array) -> Array:
    """`array[index]` for indices known to be in range."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_or_zero(array: Array, index: Array) -> Array:
    """`array[index]`, with zero for an index out of range."""
    return jnp.asarray(array).at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def add_at(array: Array, index: Array, values: Array) -> Array:
    """Add `values` at `index`; an index out of range is skipped."""
    return array.at[index].add(values, mode="drop", wrap_negative_indices=False)


def sum_at(size: int, index: Array, values: Array) -> Array:
    """Totals of `values` for each index below `size`."""
    return add_at(jnp.zeros((size, *values.shape[index.ndim :]), values.dtype), index, values)


def product(a: Array, b: Array) -> Array:
    """`a @ b` over leading axes. A very short inner axis is summed in place, where a library call would crawl."""
    if a.shape[-1] == 1:
        return a * b
    if a.shape[-1] == 2 or (a.shape[-1] in (3, 4) and a.size > 100_000 and b.shape[-1] <= 4):
        return functools.reduce(jnp.add, (a[..., i : i + 1] * b[..., i : i + 1, :] for i in range(a.shape[-1])))
    return jnp.matmul(a, b)


def combined(columns: Array, b: Array | None) -> Array:
    """`columns @ b`, where None stands for the identity."""
    return columns if b is None else product(columns, b)


def between(a: Array | None, matrix: Array, b: Array | None) -> Array:
    """`a.T @ matrix @ b`, where None stands for the identity."""
    return combined(combined(matrix, b).T, a).T


def seldom(needed: Array, change: Callable[[Array], Array], value: Array) -> Array:
    """`change(value)` if it is `needed`, else `value`. Unlike with `lax.cond`, a batch that never needs it skips it."""
    return jax.lax.while_loop(lambda state: state[0], lambda state: (False, change(state[1])), (needed, value))[1]


def long_sum(values: Array) -> Array:
    """The sum of a vector in two stages, so that the rounding errors of millions of equal terms do not add up."""
    if len(values) <= 1 << 14:
        return jnp.sum(values)
    runs = jnp.pad(values, (0, -len(values) % 1024)).reshape(-1, 1024)
    return jnp.sum(jax.lax.optimization_barrier(jnp.sum(runs, axis=1)))
