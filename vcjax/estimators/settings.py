"""Checks of the options that several estimators and reports share."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from vcjax.errors import OptionError
from vcjax.linalg.tools import Array, is_traced


def whole(value: Any, name: str, least: int, most: float = 2**31 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise OptionError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    if int(value) > most:
        raise OptionError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def proportion(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise OptionError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def choice(value: Any, name: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")
    return value


def key_data(seed: Any) -> Array:
    """The two words of a random key, from a whole number, which may be traced, or from a JAX key."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(seed)
    if is_traced(seed) or isinstance(seed, jax.Array):
        return seed if seed.shape == (2,) else jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**64:
        raise OptionError(f"seed must be a whole number, zero or more, not {seed!r}.")
    return np.array(divmod(int(seed), 2**32), np.uint32)


def nth_key(data: Array, n: Array) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(data, impl="threefry2x32"), n)
