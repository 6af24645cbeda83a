"""Likelihood-ratio tests between nested fits."""

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from vcjax.design.types import Design
from vcjax.errors import ModelError, OptionError, VcjaxWarning
from vcjax.inference import nesting
from vcjax.inference.checks import require_likelihood

if TYPE_CHECKING:
    from vcjax.api.fit import Fit


class LikelihoodRatioTest(NamedTuple):
    statistic: float  # twice the gain in the log-likelihood
    df: int  # the number of parameters gained
    p_value: float
    distribution: str  # the one that gave `p_value`
    conservative: bool  # whether `p_value` is only an upper bound, as it is when several variances are tested
    p_value_chi2: float  # from χ²(df), which ignores the boundary


def _check_rows(a: Design, b: Design) -> None:
    if len(a.y) != len(b.y):
        raise ModelError(
            f"The fits are on different rows: {len(a.y):,} and {len(b.y):,} observations. "
            "Drop the rows with a missing value in either model, and fit both again."
        )
    ys = [design.y if design.offset is None else design.y + design.offset for design in (a, b)]
    rounding = 1e-14 * max(np.abs(values).max() for values in (a.y, b.y, *ys))
    moved = a.table_index.equals(b.table_index) and not np.array_equal(a.source_rows, b.source_rows)
    if moved or np.abs(ys[0] - ys[1]).max() > rounding:
        raise ModelError("The fits are on different rows, or different responses, so their likelihoods do not compare.")
    weights = [np.ones(len(a.y)) if design.weights is None else design.weights for design in (a, b)]
    if not np.allclose(weights[0] / weights[0].mean(), weights[1] / weights[1].mean(), rtol=1e-9, atol=0):
        raise ModelError("The fits have different weights, so neither is a special case of the other.")


def _coding(design: Design) -> float:
    """The part of a REML log-likelihood that depends only on how the fixed effects are coded."""
    return -float(np.sum(np.log(np.abs(np.diag(design.triangle)))))


def _tail(df: int, statistic: float) -> float:
    return 1.0 if statistic == 0 else float(special.chdtrc(df, statistic)) if df else 0.0


def likelihood_ratio_test(first: "Fit", second: "Fit") -> LikelihoodRatioTest:
    """Test the smaller of two nested ML or REML fits, given in either order, against the larger.

    A variance that the smaller model lacks is zero under the null hypothesis, which is on the boundary. The reference
    distribution is then an equal mixture of χ²(df − 1) and χ²(df), and otherwise χ²(df).
    """
    for fit in (first, second):
        if not hasattr(fit, "design"):
            raise OptionError(f"likelihood_ratio_test takes two fits from vcjax.fit, not {type(fit).__name__}.")
        require_likelihood(fit, "A likelihood-ratio test")
    if first.method != second.method:
        raise ModelError("One fit is by ML and the other by REML, and their likelihoods do not compare.")
    _check_rows(first.design, second.design)
    small, large = sorted((first, second), key=lambda fit: fit.n_parameters)
    assert small.loglik is not None and large.loglik is not None
    gain, fixed_nested = large.loglik - small.loglik, nesting.mean_within(small.design, large.design)
    if first.method == "reml":
        if not fixed_nested or small.design.X.shape != large.design.X.shape:
            raise ModelError(
                "REML likelihoods compare only between fits with the same fixed effects. Fit both with method='ml', "
                "or test the fixed effects with fit.anova() or fit.contrast()."
            )
        gain -= _coding(large.design) - _coding(small.design)
    df = large.n_parameters - small.n_parameters
    if not df:
        raise ModelError("The fits have the same number of parameters, so they are not nested. Compare their AIC.")
    if not fixed_nested:
        raise ModelError("The fits are not nested: the smaller has fixed effects or an offset that the larger lacks.")
    zeros, confirmed = nesting.variances_dropped(small, large)
    if gain < -0.01:
        raise ModelError(
            f"The larger model's log-likelihood is lower, by {-gain:.4g}. Either the fits are not nested, or the "
            "larger one is at a local optimum and needs another start."
        )
    if not confirmed:
        warnings.warn(
            "The terms do not show that one covariance is a special case of the other. The test holds only if it is.",
            VcjaxWarning,
            stacklevel=2,
        )
    statistic = 2 * gain if gain > 1e-9 + 1e-13 * abs(large.loglik) else 0.0
    plain = _tail(df, statistic)
    if not (zeros and confirmed):
        return LikelihoodRatioTest(statistic, df, plain, f"chi2({df})", not confirmed, plain)
    mixture = f"0.5 chi2({df - 1}) + 0.5 chi2({df})"
    return LikelihoodRatioTest(statistic, df, (_tail(df - 1, statistic) + plain) / 2, mixture, zeros > 1, plain)
