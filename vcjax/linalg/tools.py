"""Helpers shared by the numerical code: pytree dataclasses, shape buckets, indexing and partial derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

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


def perturbed(tangents: Any) -> bool:
    """Whether a `custom_jvp` rule with symbolic zeros is asked for a derivative in these arguments."""
    return any(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def partial_jvp(function: Callable[[Any], T], primals: Any, tangents: Any) -> T:
    """The tangent of `function`, with no work spent on the leaves whose tangent is a symbolic zero."""
    leaves, tree = jax.tree.flatten(primals)
    live = {i: leaf for i, leaf in enumerate(jax.tree.leaves(tangents)) if perturbed(leaf)}

    def of_live(values: dict[int, Array]) -> T:
        return function(tree.unflatten([values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_live, ({i: leaves[i] for i in live},), (live,))[1]


def product(a: Array, b: Array) -> Array:
    """`a @ b` over leading axes. A very short inner axis is summed in place, where a library call would crawl."""
    if a.shape[-1] == 1:
        return a * b
    if a.shape[-1] == 2:
        return a[..., :1] * b[..., :1, :] + a[..., 1:] * b[..., 1:, :]
    return jnp.matmul(a, b)


@pytree
class _Shared:
    tree: Any = static()
    sources: tuple[int, ...] = static()  # for each leaf, its place among the inputs and then the fresh arrays
    fresh: list[Array]


def jit_sharing(function: Callable[..., T], static_argnames: tuple[str, ...]) -> Callable[..., T]:
    """`jax.jit`, except that an array which is returned as it came, or returned twice, is not copied.

    Static arguments are passed by keyword, and the others by position.
    """

    def inner(*args: Any, **options: Any) -> _Shared:
        known = jax.tree.leaves(args)
        given, places = len(known), {id(leaf): i for i, leaf in enumerate(known)}
        leaves, tree = jax.tree.flatten(function(*args, **options))
        for leaf in leaves:
            if places.setdefault(id(leaf), len(known)) == len(known):
                known.append(leaf)
        return _Shared(tree, tuple(places[id(leaf)] for leaf in leaves), known[given:])

    inner.__name__ = function.__name__
    compiled = jax.jit(inner, static_argnames=static_argnames)

    def outer(*args: Any, **options: Any) -> T:
        out = compiled(*args, **options)
        known = jax.tree.leaves(args) + out.fresh
        return out.tree.unflatten([known[i] for i in out.sources])

    return outer
