"""`jax.jit`, with compiler effort that suits the size of the data.

A small fit spends a hundred times longer compiling than running. The options are passed for each program, so no
global setting changes, and inside a user's own `jit` the user's settings apply.
"""

import functools
import inspect
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from vcjax.linalg.tools import Array, pytree, static
from vcjax.runtime import options as effort
from vcjax.runtime import trace_cache

T = TypeVar("T")
_ARRAYS = (np.ndarray, jax.Array, jax.ShapeDtypeStruct)
_SMALL = 200_000  # array elements in all arguments, up to which compiling costs more than running


def _is_outermost() -> bool:
    """Whether no transformation is under way. Only then can a program have options of its own."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():  # which steps outside every transformation
        return now == get_opaque_trace_state()


def is_small(args: Any) -> bool:
    """Whether a program on these arguments takes longer to compile than to run many times."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(args) if isinstance(leaf, _ARRAYS)) <= _SMALL


def shapes_of(arrays: T) -> T:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type), arrays)


class Program(Generic[T]):
    """Like `jax.jit(function, static_argnames=static_names)`.

    On large arguments, a `lean` program has the older code generator. One that `runs_long` is never taken as small.
    """

    def __init__(
        self, function: Callable[..., T], *static_names: str, lean: bool = False, runs_long: bool = False
    ) -> None:
        self._function, self._static_names, self._runs_long = function, static_names, runs_long
        self._usual, self._lean = jax.jit(function, static_argnames=static_names), lean

    def _with(self, options: effort.Options) -> Any:
        return jax.jit(self._function, static_argnames=self._static_names, compiler_options=effort.accepted(options))

    @functools.cached_property
    def _quick(self) -> Any:
        return self._with(effort.QUICK)

    @functools.cached_property
    def _large(self) -> Any:
        return self._with(effort.LEAN if self._lean else effort.FULL)

    def _variant(self, args: Any) -> Any:
        if not _is_outermost() or jax.default_backend() != "cpu":
            return self._usual
        return self._large if self._runs_long or not is_small(args) else self._quick

    def __call__(self, *args: Any, **options: Any) -> T:
        variant = self._variant((args, options))
        if (
            trace_cache.folder
            and variant is not self._usual
            and variant is self._quick
            and trace_cache.can_name(self._function)
        ):
            given = inspect.signature(self._function).bind(*args, **options).arguments
            statics = {name: given.pop(name) for name in self._static_names if name in given}
            return trace_cache.call(self._function, given, statics, effort.accepted(effort.QUICK))
        return variant(*args, **options)

    def compile_ahead(self, pool: Executor, *args: Any, **options: Any) -> T:
        """Trace now, and let the pool compile. The arguments may be shapes, and the result is."""
        lowered, wide = self._variant((args, options)).lower(*args, **options), jax.enable_x64.value

        def compile_() -> None:  # a failure shows again when the program is called
            with jax.enable_x64(wide):
                lowered.compile()

        pool.submit(compile_)
        return shapes_of(lowered.out_info)


def jitted(*static_names: str, lean: bool = False) -> Callable[[Callable[..., T]], Program[T]]:
    """`Program` as a decorator."""
    return lambda function: Program(function, *static_names, lean=lean)


@pytree
class _Shared:
    tree: Any = static()
    sources: tuple[int, ...] = static()  # for each leaf, its place among the inputs and then the fresh arrays
    fresh: list[Array]

    def restore(self, args: Any) -> Any:
        known = jax.tree.leaves(args) + self.fresh
        return self.tree.unflatten([known[i] for i in self.sources])


class SharingProgram(Generic[T]):
    """A `Program` that sets a problem up. An array which is returned as it came, or returned twice, is not copied.

    Static arguments are passed by keyword, and the others by position.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        def inner(args: tuple[Any, ...], options: tuple[tuple[str, Any], ...]) -> _Shared:
            known = jax.tree.leaves(args)
            given, places = len(known), {id(leaf): i for i, leaf in enumerate(known)}
            leaves, tree = jax.tree.flatten(function(*args, **dict(options)))
            for leaf in leaves:
                if places.setdefault(id(leaf), len(known)) == len(known):
                    known.append(leaf)
            return _Shared(tree, tuple(places[id(leaf)] for leaf in leaves), known[given:])

        for attribute in ("__module__", "__name__", "__qualname__"):  # but not the signature
            setattr(inner, attribute, getattr(function, attribute))
        self._program = Program(inner, "options", lean=True)

    def __call__(self, *args: Any, **options: Any) -> T:
        return self._program(args, options=tuple(options.items())).restore(args)

    def compile_ahead(self, pool: Executor, *args: Any, **options: Any) -> T:
        return self._program.compile_ahead(pool, args, options=tuple(options.items())).restore(args)
