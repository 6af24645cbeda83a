"""How much effort XLA's CPU compiler spends on a program.

A small fit spends a hundred times longer compiling than running. The options are passed for each program, so no global
setting changes. They are not a stable interface: one that this XLA refuses is left out, which costs only speed.
"""

import functools
from collections.abc import Mapping

import jax

Options = Mapping[str, bool | int | str]

# The older code generator, which XLA has up to JAX 0.10, compiles in half the time or less.
_QUICK_GENERATOR: Options = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 2}

QUICK: Options = {**_QUICK_GENERATOR, "xla_backend_optimization_level": 0}
# The library that XLA calls is fast at matrix products, but several times slower than XLA's own code at long thin sums.
FULL: Options = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# Each long sum stays one loop, not three or four. The code is as quick, but scatters take up to twice as long.
LEAN: Options = {
    **FULL,
    **_QUICK_GENERATOR,
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}


def accepted(options: Options) -> dict[str, bool | int | str]:
    """Those of the options that this XLA takes."""
    return dict(_accepted(tuple(options.items())))


def _probe() -> None:
    """The smallest program."""


@functools.cache
def _accepted(options: tuple[tuple[str, bool | int | str], ...]) -> Options:
    # XLA names the option that it refuses before it starts to compile, so only the last try costs anything.
    kept = dict(options)
    while kept:
        try:
            jax.jit(_probe).lower().compile(kept)
            break
        except Exception as error:
            others = {name: value for name, value in kept.items() if name not in str(error)}
            kept = others if len(others) < len(kept) else {}
    return kept
