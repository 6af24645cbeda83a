"""Argument checks shared by the pure functions. They look at shapes and names only, so they run at trace time."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp

from vcjax.errors import ModelError, OptionError, VcjaxWarning
from vcjax.linalg.types import Theta
from vcjax.model import Model


@functools.cache
def _warn_of_float32() -> None:
    warnings.warn(
        "JAX is computing in float32, so results may have only three or four correct digits. Call "
        "jax.config.update('jax_enable_x64', True) at start-up, or work inside `with jax.enable_x64():`.",
        VcjaxWarning,
        stacklevel=4,
    )


def check_model(model: Any, takes_family: bool = False) -> None:
    """Only a function that says so takes a model with a family."""
    if not isinstance(model, Model):
        raise OptionError(f"Expected a vcjax.Model, and got {type(model).__name__}. Build one with Model.from_formula.")
    if model.family is not None and not takes_family:
        raise ModelError(
            f"This function needs normal errors, and the model has the {model.family.name} family. For that there are "
            "loglik, log_density, estimate, fixed_effects and simulate, and jax.hessian of the first two."
        )
    if not jax.config.read("jax_enable_x64"):
        _warn_of_float32()


def checked_theta(theta: Any, model: Model, takes_family: bool = False) -> Theta:
    check_model(model, takes_family)
    theta = jnp.asarray(theta, float)
    if theta.shape != (len(model.names),):
        raise OptionError(
            f"theta has the shape {theta.shape}, and should have one value for each of: {', '.join(model.names)}. "
            "Use jax.vmap for a batch."
        )
    return theta


def is_restricted(method: str) -> bool:
    if method not in ("reml", "ml"):
        raise OptionError(f"The likelihood's method is 'reml' or 'ml', not {method!r}.")
    return method == "reml"
