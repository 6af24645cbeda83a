"""Functions of the components, with standard errors by the delta method."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from vcjax.covariance.arrays import spans
from vcjax.covariance.structures import Autoregressive, CompoundSymmetry, Diagonal, Structure, Toeplitz, Unstructured
from vcjax.errors import ModelError, OptionError
from vcjax.inference import expression, intervals
from vcjax.inference.fitted import Fitted
from vcjax.linalg.types import Scalar, Theta
from vcjax.optimise.space import position
from vcjax.report import uncertainty

Quantity = Callable[[Mapping[str, Any]], Any]
_UNTRACEABLE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


class _Components(dict):
    def __missing__(self, name: str) -> Any:
        return position(name, list(self), "The function")  # raises


def _as_function(parsed: expression.Expression) -> Quantity:
    return lambda values: parsed.evaluate(values, jnp)


def _quantities(given: Any, names: Sequence[str]) -> dict[str, Quantity]:
    """Each quantity by its label. An expression may use the labels before it."""
    if isinstance(given, Mapping):
        items = list(given.items())
    else:
        items = [(None, item) for item in (given if isinstance(given, list | tuple) else [given])]
    out: dict[str, Quantity] = {}
    for label, item in items:
        if isinstance(item, str):
            parsed = expression.parse(item, [*names, *(known for known in out if known.isidentifier())])
            label = label or parsed.label
            item = _as_function(parsed)
            if label in names and parsed.steps != (("name", label),):
                raise OptionError(f"The label {label!r} is the name of a component. Choose another.")
        elif callable(item):
            own = getattr(item, "__name__", "<")
            label = label or (f"derived {len(out) + 1}" if own.startswith("<") else own)
        else:
            raise OptionError(f"derive takes expressions and functions, not {type(item).__name__}.")
        if str(label) in out:
            raise OptionError(f"Two derived quantities are called {label!r}.")
        out[str(label)] = item
    if not out:
        raise OptionError("Give at least one expression or function.")
    return out


def _evaluate(quantity: str, quantities: dict[str, Quantity], names: Sequence[str], theta: Theta) -> Scalar:
    values = _Components(zip(names, theta, strict=True))
    for label, function in quantities.items():
        value = function(values)
        if not isinstance(value, jax.Array | np.ndarray | np.number | int | float) or np.ndim(value):
            raise OptionError(f"The function for {label!r} must return one number.")
        if label == quantity:
            break
        values.setdefault(label, value)
    return jnp.asarray(value, float)


def _delta(fit: Fitted, gradient: np.ndarray) -> tuple[float, bool]:
    """The standard error, and whether the quantity involves the boundary. A variance of zero counts as known."""
    result = fit.result
    touched = result.boundary & (gradient != 0)
    if result.covariance is None or np.any(touched & (result.theta != 0)):
        return np.nan, bool(touched.any())
    used = (gradient != 0) & ~result.boundary & ~fit.pinned
    with np.errstate(invalid="ignore"):
        variance = gradient[used] @ result.covariance[np.ix_(used, used)] @ gradient[used]
    return np.sqrt(variance) if 0 < variance < np.inf else np.nan, bool(touched.any())


def _posterior(fit: Fitted) -> np.ndarray:
    draws = fit.result.details.get("draws")
    if not isinstance(draws, Mapping) or not all(name in draws for name in fit.names):
        raise ModelError(f"A posterior interval needs a fit by 'bayes', and this one is by {fit.method!r}.")
    return np.stack([np.ravel(draws[name]) for name in fit.names], axis=1)


def _row(fit: Fitted, function: Callable[[Theta], Scalar], sample: Any, interval: str, level: float) -> tuple:
    """The estimate, its standard error and limits, and the boundary flag. `sample` holds any draws of θ."""
    with jax.enable_x64():
        # Not under jit: each new function would be compiled afresh, while its few operations are compiled once.
        estimate, gradient = jax.device_get(jax.value_and_grad(function)(fit.theta))
        values = None if sample is None else np.asarray(jax.vmap(function)(sample))
    if fit.flat is not None and np.any(abs(gradient @ fit.flat) > 1e-6 * (abs(gradient) @ abs(fit.flat))):
        return np.nan, np.nan, np.nan, np.nan, False  # it rests on what the data do not determine
    se, boundary = _delta(fit, gradient)
    if values is None:
        lower, upper = intervals.wald(estimate, np.nan if boundary else se, level)
    else:
        values = values[np.isfinite(values)]
        lower, upper = np.ravel(intervals.percentile(values[:, None], level))
        heavy_tailed = interval == "posterior" and np.isnan(se)  # a component's posterior has no variance
        se = values.std(ddof=1) if len(values) > 1 and not heavy_tailed else np.nan
        if interval == "posterior" and len(values):
            estimate = np.median(values)
    return float(estimate), float(se), float(lower), float(upper), boundary


def derive(fit: Fitted, given: Any, interval: str | None, level: float, draws: int, seed: int) -> pd.DataFrame:
    if interval is None:
        interval = "posterior" if fit.method == "bayes" else "wald"
    if interval not in ("wald", "bootstrap", "posterior"):
        raise OptionError(f"Unknown interval {interval!r}. Choose from: wald, bootstrap, posterior.")
    intervals.check_level(level)
    quantities = _quantities(given, fit.names)
    sample = None
    if interval == "posterior":
        sample = _posterior(fit)
    elif interval == "bootstrap":
        sample = uncertainty.bootstrap(fit, draws, seed).to_numpy()
    rows = []
    for label in quantities:
        try:
            rows.append(_row(fit, partial(_evaluate, label, quantities, fit.names), sample, interval, level))
        except _UNTRACEABLE:
            raise OptionError(
                f"The function for {label!r} cannot be differentiated. Write it with jax.numpy, not with numpy or "
                "math, and with jax.numpy.where for a choice."
            ) from None
    index = pd.Index(list(quantities), name="name")
    return pd.DataFrame(rows, index=index, columns=["estimate", "se", "lower", "upper", "boundary"])


def _ratio(above: str, below: list[str], rest: float = 0.0) -> Quantity:
    return lambda values: values[above] / sum((values[name] for name in below), rest)


def heritabilities(fit: Fitted, term: str | None) -> dict[str, Quantity]:
    """A term's share of the variance of a record, for each trait. With a family, that is on the latent scale."""
    design = fit.design
    traits = design.responses if len(design.responses) > 1 else ("Intercept",)
    owners = (*design.terms, design.residual)
    variances: list[dict[str, str]] = []  # by trait
    for owner, (structure, span) in zip(owners, spans(fit.structures), strict=True):
        columns = traits if owner is None else owner.columns
        if not set(columns) <= set(traits) or not isinstance(structure, Unstructured | Diagonal):
            raise ModelError(
                "With slopes, maternal effects or a residual structure, heritability has more than one definition. "
                "Write the one that you mean with derive, as in 'h2 = animal / (animal + Residual)', or for a "
                "trial use kind='cullis'."
            )
        variances.append(dict(zip(columns, fit.names[span], strict=False)))
    if term is None:
        wanted = [i for i, own in enumerate(design.terms) if own.relationship is not None]
    else:
        wanted = [i for i, own in enumerate(design.terms) if own.name == term]
    if not wanted:
        problem = "No term has a pedigree or a kernel" if term is None else f"There is no random term {term!r}"
        raise OptionError(f"{problem}. Name the genetic term: {', '.join(t.name for t in design.terms) or 'none'}.")
    latent = 0.0
    if fit.family is not None:
        from vcjax.report import families

        latent = families.latent_variance(fit)
    return {
        f"h2({name})": _ratio(name, [own[trait] for own in variances if trait in own], latent)
        for i in wanted
        for trait, name in variances[i].items()
    }


def _correlation(covariance: str, first: str, second: str) -> Quantity:
    return lambda values: values[covariance] / jnp.sqrt(values[first] * values[second])


def _of_classic(structure: Structure, names: Sequence[str]) -> dict[str, Quantity]:
    if isinstance(structure, Unstructured):
        cells = zip(names, *structure.cells(), strict=True)
        return {f"cor({name})": _correlation(name, names[i], names[j]) for name, i, j in cells if i != j}
    if isinstance(structure, CompoundSymmetry | Toeplitz):
        return {f"cor({name})": _ratio(name, [names[0]]) for name in names[1:]}
    return {names[1]: itemgetter(names[1])} if isinstance(structure, Autoregressive) else {}


def correlations(fit: Fitted) -> dict[str, Quantity]:
    from vcjax.report import covariances

    out: dict[str, Quantity] = {}
    for i, (structure, span) in enumerate(spans(fit.structures)):
        out |= _of_classic(structure, fit.names[span]) | covariances.correlations(fit, i, _of_classic)
    if not out:
        raise ModelError("This model has no covariances, and so no correlations.")
    return out
