"""The tables about fixed effects: coefficients, contrasts and F tests."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from vcjax.covariance.assemble import finite
from vcjax.errors import OptionError, TooLargeError
from vcjax.inference import expression, freedom
from vcjax.inference.checks import LIKELIHOOD_METHODS, effects_of, require_likelihood
from vcjax.inference.intervals import check_level
from vcjax.report import hypotheses

if TYPE_CHECKING:
    from vcjax.api.fit import Fit


def find_tests(fit: "Fit") -> freedom.Tests:
    effects_of(fit)
    result, df = fit.result, fit.requested_df
    if fit.method not in LIKELIHOOD_METHODS or result.covariance is None or not fit.design.fixed_names:
        return freedom.plain_tests(result, None)
    if df == "none":
        return freedom.plain_tests(result, "normal")
    if fit.engine == "iterative":
        note = "The iterative engine gives no degrees of freedom, so p-values use the normal distribution."
        return freedom.plain_tests(result, "normal", note)
    information = fit.options.get("information", "average")
    try:
        with jax.enable_x64():
            return freedom.likelihood_tests(
                fit.model, lambda: fit._local, result, fit.method == "reml", df, information
            )
    except TooLargeError:  # a saved fit, opened on a smaller machine
        note = "Degrees of freedom need more memory than there is, so p-values use the normal distribution."
        return freedom.plain_tests(result, "normal", note)


def _t_table(estimate: np.ndarray, se: np.ndarray, df: np.ndarray, labels: Any) -> pd.DataFrame:
    with np.errstate(divide="ignore", invalid="ignore"):
        t = estimate / se
    columns = {"estimate": estimate, "se": se, "df": df, "t": t, "p": freedom.t_probability(t, df)}
    return pd.DataFrame(columns, index=pd.Index(labels, name="name"))


def _shown(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Normal theory has no degrees of freedom to report."""
    return table.assign(**{column: table[column].replace(np.inf, np.nan)})


def fixed(fit: "Fit") -> pd.DataFrame:
    names, effects = fit.design.fixed_names, fit.result.effects
    if effects is None:
        blank = np.full(len(names), np.nan)
        return _t_table(blank, blank, blank, names)
    tests, variances = fit._tests, np.diag(effects.beta_covariance)
    se, df = (
        np.sqrt(np.where(variances >= 0, variances, np.nan)),
        np.full(len(names), np.inf if tests.method else np.nan),
    )
    if tests.slopes is not None:
        adjusted, df = tests.t(np.eye(len(names)))
        se = se if tests.adjusted is None else adjusted
    return _shown(_t_table(effects.beta, se, df, names), "df")


def _linear(text: str, names: tuple[str, ...]) -> tuple[str, np.ndarray, float]:
    """The label, the weights and the constant of a linear expression. A complex step reads the weights exactly."""
    parsed = expression.parse(text, names)
    used, row = parsed.names, np.zeros(len(names))
    probes = np.random.default_rng(0).normal(size=(len(used), 8))
    with np.errstate(all="ignore"):
        constant = parsed.evaluate(dict.fromkeys(used, np.float64(0)), np)
        weights = np.imag(parsed.evaluate(dict(zip(used, 1j * np.eye(len(used)), strict=True)), np))
        if used:
            values, size = (
                parsed.evaluate(dict(zip(used, probes, strict=True)), np),
                abs(constant) + np.abs(weights).sum(),
            )
            if not np.all(np.abs(values - constant - weights @ probes) <= 1e-9 * size) or not np.isfinite(size):
                raise OptionError(f"The contrast {text!r} is not linear in the coefficients.")
            row[[names.index(name) for name in used]] = weights
    return parsed.label, row, float(constant)


def _weighted(weights: Mapping[str, Any], fit: "Fit") -> np.ndarray:
    names = fit.design.fixed_names
    if unknown := [name for name in weights if name not in names]:
        why = "was dropped as aliased" if unknown[0] in fit.aliased else "is not a fixed effect"
        raise OptionError(f"The contrast names {unknown[0]!r}, which {why}. They are: {', '.join(names[:20])}.")
    return finite([weights.get(name, 0) for name in names], "The contrast", (len(names),))


def _read(fit: "Fit", given: Any) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The labels, the matrix and the estimates of some contrasts."""
    names = fit.design.fixed_names
    if isinstance(given, pd.DataFrame):
        items = [(str(label), row) for label, row in given.iterrows()]
    else:
        several = isinstance(given, list | tuple) and not all(np.isscalar(x) and not isinstance(x, str) for x in given)
        several |= getattr(given, "ndim", 1) == 2
        items = [(f"contrast {i + 1}", item) for i, item in enumerate(given if several else [given])]
    read = []
    for label, item in items:
        if isinstance(item, str):
            read.append(_linear(item, names))
        elif isinstance(item, Mapping) or (isinstance(item, pd.Series) and not isinstance(item.index, pd.RangeIndex)):
            read.append((label, _weighted(dict(item), fit), 0.0))
        else:
            read.append((label, finite(item, "The contrast", (len(names),)), 0.0))
        if not read[-1][1].any():
            raise OptionError(f"{read[-1][0]!r} gives no weight to any coefficient.")
    if not read:
        raise OptionError("Give at least one contrast.")
    labels, rows, constants = zip(*read, strict=True)
    return list(labels), np.array(rows), np.array(rows) @ effects_of(fit).beta + constants


def _f_table(fit: "Fit", tested: dict[str, tuple[np.ndarray, np.ndarray]]) -> pd.DataFrame:
    rows = []
    for matrix, estimates in tested.values():
        f, rank, df = fit._tests.f(matrix, estimates)
        rows.append((rank, df, f, freedom.f_probability(f, rank, df)))
    index = pd.Index(list(tested), name="term", dtype=object)
    return _shown(pd.DataFrame(rows, index=index, columns=["num_df", "den_df", "F", "p"]), "den_df")


def contrast(fit: "Fit", given: Any, joint: bool, level: float) -> pd.DataFrame:
    check_level(level)
    labels, matrix, estimates = _read(fit, given)
    if joint:
        require_likelihood(fit, "An F test", exact=False)
        return _f_table(fit, {"joint": (matrix, estimates)})
    se, df = fit._tests.t(matrix)
    half = freedom.t_quantile(level, df) * se
    return _shown(_t_table(estimates, se, df, labels).assign(lower=estimates - half, upper=estimates + half), "df")


def anova(fit: "Fit") -> pd.DataFrame:
    require_likelihood(fit, "A type III table", exact=False)
    beta = effects_of(fit).beta
    return _f_table(fit, {term: (L, L @ beta) for term, L in hypotheses.type3(fit.design).items()})
