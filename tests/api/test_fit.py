"""Fits against dense algebra, and what must not change them."""

import functools

import designs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import Oracle, dummies, same, unstructured

import vcjax

SLEEP = "Reaction ~ Days + (Days | Subject)"


@functools.cache
def fitted(seed):
    design = designs.make("slopes", seed)
    return design, design.fit()


def test_the_report_agrees_with_dense_algebra():
    design, fit = fitted(0)
    d, want = design.data, design.oracle(fit.theta)
    assert fit.names == ("g[Intercept]", "g[x]", "g[Intercept,x]", "h", "Residual")
    assert_allclose(want.score, 0, atol=1e-6)
    assert fit.loglik == pytest.approx(want.loglik, abs=1e-9)
    assert (fit.aic, fit.bic) == pytest.approx((14 - 2 * want.loglik, 7 * np.log(200) - 2 * want.loglik))
    assert_allclose(fit.components.se, np.sqrt(np.diag(np.linalg.inv(want.information("average")))), rtol=1e-5)
    assert fit.components["corr"].iloc[2] == pytest.approx(fit.theta[2] / np.sqrt(fit.theta[0] * fit.theta[1]))
    assert_allclose(fit.fixed.estimate, want.beta, rtol=1e-6)
    assert_allclose(fit.fixed.se, np.sqrt(np.diag(want.beta_covariance)), rtol=1e-6)
    blups = dummies(d.g).T @ (design.X * want.Py[:, None]) @ unstructured(fit.theta[:3], 2)
    assert_allclose(fit.random_effects["g"].loc[np.arange(40).astype(str)], blups, atol=1e-6)
    assert_allclose(fit.random_effects["h"]["Intercept"], fit.theta[3] * dummies(d.h).T @ want.Py, atol=1e-6)
    assert np.diff(fit.history.loglik).min() > -1e-9


@pytest.mark.parametrize("seed", range(4))
def test_row_order_and_level_names_change_nothing(seed):
    (design, fit), rng = fitted(seed), np.random.default_rng(seed)
    data = design.data.iloc[rng.permutation(200)].assign(g=lambda d: [f"n{(7 * g) % 40}" for g in d.g])
    other = vcjax.fit(design.formula, data, weights="w")
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-9)
    assert_allclose(other.theta, fit.theta, rtol=1e-6)


def test_term_order_changes_nothing():
    design, fit = fitted(0)
    other = vcjax.fit("y ~ (1 | h) + x + (x | g)", design.data, weights="w")
    assert_allclose(other.components.estimate[list(fit.names)], fit.theta, rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("a", "b"), [(1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6), (1e6, 1e-6), (1e-6, 1e6)])
def test_units_change_nothing(seed, a, b):
    design, fit = fitted(seed)
    other = vcjax.fit(design.formula, design.data.assign(y=design.data.y * a, x=design.data.x * b), weights="w")
    scale = a * a / np.array([1, b * b, b, 1, 1])
    assert (other.status, other.boundary) == ("converged", fit.boundary)
    assert_allclose(other.theta / scale, fit.theta, rtol=1e-6)
    assert_allclose(other.components.se / scale, fit.components.se, rtol=1e-5)
    assert other.loglik == pytest.approx(fit.loglik - 198 * np.log(a) - np.log(b), abs=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_large_offsets_change_nothing(seed):
    design, fit = fitted(seed)
    other = vcjax.fit(design.formula, design.data.assign(y=design.data.y + 1e8), weights="w")
    assert_allclose(other.theta, fit.theta, rtol=1e-6)
    other = vcjax.fit(design.formula, design.data.assign(x=design.data.x + 1e5), weights="w")
    assert other.status == "converged"
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert_allclose(other.theta[[1, 3, 4]], fit.theta[[1, 3, 4]], rtol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_singular_optima_meet_the_optimality_conditions(seed):
    """With no true slope variance, most optima are singular. The gradient in G must be ⪯ 0, and orthogonal to G."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"Subject": rng.integers(18, size=150), "Days": rng.normal(size=150)})
    d["Reaction"] = rng.normal(size=150) + seed % 3 * rng.normal(size=18)[d.Subject] / 2
    fit, Z = vcjax.fit(SLEEP, d), np.c_[np.ones(150), d.Days]

    def V(t):
        return same(d.Subject) * (Z @ unstructured(t[:3], 2) @ Z.T) + t[3] * np.eye(150)

    score = Oracle(d.Reaction, Z, V, fit.theta).score
    G, slope = unstructured(fit.theta[:3], 2), unstructured(score[:3] * [1, 1, 0.5], 2)
    assert fit.status == "converged"
    assert np.linalg.eigvalsh(slope).max() < 1e-4
    assert_allclose([*(G @ slope).ravel(), score[3]], 0, atol=1e-4)
    assert ("Subject[Intercept,Days]" in fit.boundary) == (np.linalg.eigvalsh(slope).min() < -1e-3)
    assert fit.components.se[fit.boundary].isna().all()


def test_pinned_components():
    data = vcjax.sample_data("sleepstudy")
    uncorrelated = vcjax.fit(SLEEP, data, fix={"Subject[Intercept,Days]": 0})
    assert uncorrelated.loglik == pytest.approx(-871.834646790656, abs=1e-7)  # lme4, with (Days || Subject)
    assert uncorrelated.aic == pytest.approx(10 - 2 * uncorrelated.loglik)
    intercept = vcjax.fit(SLEEP, data, fix={"Subject[Days]": 0})
    assert_allclose(intercept.theta, [1378.1785, 0, 0, 960.4566], rtol=1e-6)  # lme4, with (1 | Subject)
    design = fitted(0)[0]
    for fix in ({"g[Intercept,x]": 3.0}, {"Residual": 1.0, "h": 0.0}):
        fit = design.fit(fix=fix)
        assert fit.status == "converged"
        assert fit.components.estimate[list(fix)].tolist() == list(fix.values())
        if not fit.boundary:
            assert_allclose(design.oracle(fit.theta).score[~fit.components.pinned], 0, atol=1e-5)
    everything = design.fit(fix=dict(zip(fit.names, design.theta, strict=True)))
    assert everything.loglik == pytest.approx(design.oracle(design.theta).loglik, abs=1e-9)


@pytest.mark.parametrize("ratio", [1e4, 1e9])
def test_a_tiny_residual_variance(ratio):
    """Balanced, so REML is the analysis of variance."""
    rng = np.random.default_rng(1)
    y = rng.normal(size=(6, 1)) * np.sqrt(ratio) + rng.normal(size=(6, 5))
    fit = vcjax.fit("y ~ (1 | g)", {"y": y.ravel(), "g": np.repeat(np.arange(6), 5)})
    within = y.var(axis=1, ddof=1).mean()
    assert fit.status == "converged"
    assert_allclose(fit.theta, [y.mean(axis=1).var(ddof=1) - within / 5, within], rtol=1e-4)


def test_a_fit_does_not_follow_later_changes_to_its_options(tmp_path):
    fix = {"Residual": 2000.0}
    fit = vcjax.fit("Yield ~ 1 + (1 | Batch)", vcjax.sample_data("dyestuff"), fix=fix)
    fix["Residual"] = 20_000.0
    fit.save(tmp_path / "fit.vcjax")
    assert_allclose(vcjax.load(tmp_path / "fit.vcjax").intervals(), fit.intervals())


def test_no_random_terms_or_no_fixed_ones():
    data = vcjax.sample_data("dyestuff2")
    assert vcjax.fit("Yield ~ 1", data).theta[0] == pytest.approx(data.Yield.var())
    fit = vcjax.fit("Yield ~ 0 + (1 | Batch)", data)
    groups = data.groupby("Batch").Yield
    assert_allclose(fit.theta, [(groups.mean() ** 2).mean() - groups.var().mean() / 5, groups.var().mean()], rtol=1e-6)
    assert fit.to_dict()["fixed"] == []


def test_missing_rows_go_before_aliased_columns():
    data = vcjax.sample_data("sleepstudy").assign(twice=lambda d: 2.0 * d.Days)
    data.loc[0, ["Reaction", "twice"]] = np.nan, 1.0
    fit = vcjax.fit("Reaction ~ Days + twice + (Days | Subject)", data)
    assert (fit.n_obs, fit.n_dropped, fit.aliased) == (179, 1, ["twice"])
    assert fit.loglik == pytest.approx(vcjax.fit(SLEEP, data.iloc[1:]).loglik)
    assert "twice" in fit.summary()


def test_the_pure_estimate_is_the_same_fit():
    design, fit = fitted(0)
    out = vcjax.estimate(design.model())
    assert out.status == vcjax.Status.CONVERGED
    assert_allclose(out.theta, fit.theta, rtol=1e-7)
    assert out.loglik == pytest.approx(fit.loglik, abs=1e-9)
    assert vcjax.estimate(design.model().with_response(np.full(200, np.nan))).status == vcjax.Status.NOT_FINITE
