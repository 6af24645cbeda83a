"""A covariance that never enters V is reported as missing, and the rest is fitted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import Oracle, dummies, same, unstructured

import vcjax


@pytest.fixture(scope="module")
def arms():
    rng = np.random.default_rng(0)
    subject = np.arange(120) // 5
    arm = subject % 2
    y = (1 + 2 * arm) * rng.normal(size=24)[subject] + rng.normal(size=120)
    return pd.DataFrame({"id": subject, "arm": arm, "t": np.arange(120) % 5, "y": y})


@pytest.mark.parametrize("engine", ["auto", "elimination"])
def test_a_slope_that_is_constant_within_subjects(arms, engine):
    """It is the model with a variance for each arm."""
    fit = vcjax.fit("y ~ t + arm + (arm | id)", arms, engine=engine)
    twin = vcjax.fit("y ~ t + arm + diag(0 + factor(arm) | id)", arms)
    assert fit.converged and fit.boundary == []
    assert (fit.loglik, fit.aic) == pytest.approx((twin.loglik, twin.aic), abs=1e-8)
    assert_allclose(fit.fixed, twin.fixed, rtol=1e-5)
    assert_allclose(fit.fitted, twin.fitted, atol=1e-6)
    shown, missing = fit.components[["estimate", "se"]], ["id[arm]", "id[Intercept,arm]"]
    assert shown.loc[missing].isna().all(axis=None)
    assert_allclose(shown.drop(missing), twin.components[["estimate", "se"]].iloc[[0, 2]], rtol=1e-5)
    assert "do not determine id[arm] and id[Intercept,arm]" in " ".join(fit.summary().split())


def test_inference_on_what_is_determined(arms, tmp_path):
    vcjax.fit("y ~ t + arm + (arm | id)", arms).save(tmp_path / "arms.vcjax")
    fit, twin = vcjax.load(tmp_path / "arms.vcjax"), vcjax.fit("y ~ t + arm + diag(0 + factor(arm) | id)", arms)
    assert_allclose(fit.fixed, twin.fixed, rtol=1e-5)
    limits = fit.intervals()
    assert limits.iloc[1:3].isna().all(axis=None)
    assert_allclose(limits.iloc[[0, 3]], twin.intervals().iloc[[0, 2]], rtol=1e-4)
    derived = fit.derive(["id[Intercept] + 2 * id[Intercept,arm] + id[arm]", "id[arm]"])
    assert_allclose(derived.iloc[0, :2].astype(float), twin.components.iloc[1, :2].astype(float), rtol=1e-5)
    assert derived.iloc[1, :4].isna().all()


@pytest.mark.parametrize("correlation", [0.3, 0.95])
def test_visits_that_never_occur_together(correlation):
    """At the higher correlation, a covariance of zero between the first visit and the last would be impossible."""
    rng = np.random.default_rng(1)
    y = rng.multivariate_normal(np.zeros(3), correlation + (1 - correlation) * np.eye(3), 60)
    d = pd.DataFrame({"id": np.arange(180) // 3, "visit": np.tile(list("abc"), 60), "y": y.ravel()})
    d = d[d.visit != np.where(d.id % 2, "a", "c")]
    fit, visits = vcjax.fit("y ~ visit", d, residual="us(visit | id)", df="kenward-roger"), dummies(d.visit)
    want = Oracle(d.y, visits, lambda t: same(d.id) * (visits @ unstructured(t, 3) @ visits.T), fit.theta)
    assert fit.converged and fit.boundary == [] and fit.df_method == "kenward-roger"
    assert_allclose(want.score, 0, atol=1e-4)
    assert fit.components.estimate.isna().tolist() == [name == "Residual[a,c]" for name in fit.names]
    # The completion is the one in which the two visits are independent given the third.
    assert np.linalg.inv(unstructured(fit.theta, 3))[0, 2] == pytest.approx(0, abs=1e-5)
    many = vcjax.fit_many("~ visit", d, ["y"], residual="us(visit | id)").iloc[0]
    assert many["loglik"] == pytest.approx(fit.loglik) and np.isnan(many["Residual[a,c]"])


def test_a_variance_that_the_fixed_effects_absorb_is_still_an_error(arms):
    with pytest.raises(vcjax.IdentifiabilityError, match=r"id\[Intercept\]"):
        vcjax.fit("y ~ factor(id) + (t | id)", arms)
