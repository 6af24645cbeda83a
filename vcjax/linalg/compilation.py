"""`jax.jit`, with compiler effort that suits the size of the data.

A small fit spends a hundred times longer compiling than running. The options are passed for each program, so no
global setting changes, and inside a user's own `jit` the user's settings apply.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from vcjax.linalg.tools import Array, is_traced, pytree, static

T = TypeVar("T")
_SMALL = 200_000  # array elements in all arguments, up to which compiling costs more than running
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
# The library that XLA calls is fast at matrix products, but several times slower than XLA's own code at long thin sums.
_LARGE = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


@functools.cache
def _knows_options() -> bool:
    """The options belong to XLA's CPU compiler, and a later release may drop them."""
    try:
        jax.jit(lambda: (), compiler_options=_QUICK | _LARGE).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def jit(function: Callable[..., T], *static_names: str) -> Callable[..., T]:
    """Like `jax.jit(function, static_argnames=static_names)`."""
    usual, quick, large = (
        jax.jit(function, static_argnames=static_names, compiler_options=options) for options in (None, _QUICK, _LARGE)
    )

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> T:
        leaves = jax.tree.leaves((args, options))
        # Only an outermost program can have options. Inside `jit`, even moving a constant gives a traced value.
        if is_traced(leaves, jax.device_put(0)) or not _knows_options():
            return usual(*args, **options)
        return (quick if sum(getattr(leaf, "size", 0) for leaf in leaves) <= _SMALL else large)(*args, **options)

    return call


def jitted(*static_names: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jit` as a decorator."""
    return lambda function: jit(function, *static_names)


@pytree
class _Shared:
    tree: Any = static()
    sources: tuple[int, ...] = static()  # for each leaf, its place among the inputs and then the fresh arrays
    fresh: list[Array]


def jit_sharing(function: Callable[..., T], *static_names: str) -> Callable[..., T]:
    """`jit`, except that an array which is returned as it came, or returned twice, is not copied.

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
    compiled = jit(inner, *static_names)

    def outer(*args: Any, **options: Any) -> T:
        out = compiled(*args, **options)
        known = jax.tree.leaves(args) + out.fresh
        return out.tree.unflatten([known[i] for i in out.sources])

    return outer
