"""The log-likelihood, its information matrices, and the estimates."""

from typing import Any

import jax

from vcjax.covariance.arrays import Arrays
from vcjax.engines.base import Engine
from vcjax.errors import OptionError
from vcjax.estimators.base import Estimate, find
from vcjax.likelihood import derivatives
from vcjax.likelihood.scalars import deviance, prepare
from vcjax.linalg.tools import Array
from vcjax.model import Model
from vcjax.pure.checks import check_model, checked_theta, is_restricted
from vcjax.runtime.compilation import jitted


@jitted("restricted")
def _loglik(theta: Array, arrays: Arrays, engine: Engine, restricted: bool) -> Array:
    return -deviance(theta, prepare(arrays, engine), restricted) / 2


@jitted("restricted", "kind")
def _information(theta: Array, arrays: Arrays, engine: Engine, restricted: bool, kind: str) -> Array:
    return derivatives.information(theta, prepare(arrays, engine), restricted, kind)


def loglik(theta: Any, model: Model, method: str = "reml") -> jax.Array:
    """The REML or ML log-likelihood at θ, with β profiled out and lme4's constant:

        −2 log L = log|V| + log|XᵀV⁻¹X| + yᵀPy + (n − p) log 2π        (ML: without the second term, and n for n − p)

    It is NaN where V is not positive definite, and may be NaN anywhere outside the parameter space.
    """
    return _loglik(checked_theta(theta, model), model.arrays, model.engine, restricted=is_restricted(method))


def information(theta: Any, model: Model, method: str = "reml", kind: str = "expected") -> jax.Array:
    """An information matrix for θ. With Vᵢ = ∂V/∂θᵢ, `kind` is one of:

    "expected"    ½ tr(P Vᵢ P Vⱼ), with V⁻¹ for P under ML
    "average"     ½ yᵀP Vᵢ P Vⱼ P y
    "observed"    −∂² log L / ∂θᵢ∂θⱼ
    """
    if kind not in derivatives.KINDS:
        raise OptionError(f"Unknown kind of information {kind!r}. Choose from: {', '.join(derivatives.KINDS)}.")
    return _information(checked_theta(theta, model), model.arrays, model.engine, is_restricted(method), kind)


def estimate(model: Model, method: str = "reml", algorithm: str = "auto", **options: Any) -> Estimate:
    """Estimate θ. A numerical failure does not raise: check that `status` is `Status.CONVERGED`, which is zero.

    ML and REML take `fix`, `start` and `max_iter`. Their `theta` differentiates by the implicit function theorem.
    """
    check_model(model)
    options = {name: value for name, value in options.items() if value is not None}
    options |= {} if algorithm == "auto" else {"algorithm": algorithm}
    return find(method, "estimate", options)(model, method, **options)
