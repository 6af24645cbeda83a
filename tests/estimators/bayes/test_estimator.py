"""Gharraf's estimators and the exact posterior, against published values and quadrature."""

import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from oracle import Oracle, dummies, unstructured
from scipy import stats

import vcjax
from vcjax.cli import main
from vcjax.estimators import gls
from vcjax.estimators.bayes import strata, targets

DATA = Path(__file__).parents[2] / "data"
CASES = {case["id"]: case for case in json.loads((DATA / "gharraf_expected.json").read_text())["cases"]}
FILE, ONE_WAY = str(DATA / "gharraf_box_tiao.csv"), "y ~ 1 + (1 | batch)"
BOX_TIAO = pd.read_csv(FILE)


@pytest.fixture(autouse=True)
def _share_programs_with_the_command(monkeypatch):
    """With its cache on, the command would trace and compile its own copy of each."""
    monkeypatch.setenv("VCJAX_CACHE_DIR", "")


def fit(name, method, **options):
    case = CASES[name]
    if "prior_shape" in case["options"]:
        options["prior"] = case["options"]["prior_shape"], case["options"]["prior_rate"]
    formula = case["model"].replace("0 + fixed_level", "0 + factor(fixed_level)")
    return vcjax.fit(formula, pd.read_csv(DATA / case["data_file"]), method, **options), case["recomputed"]


def ours(values):
    """The tables list the error first."""
    return np.roll(values, -1, axis=0)


def test_published_plug_in():
    found, want = vcjax.fit(ONE_WAY, BOX_TIAO, "gharraf"), CASES["plug_in"]["recomputed"]
    assert_allclose(found.theta, [2.0841, 12.8108], atol=5e-5)
    assert_allclose(found.details["least_squares_effects"]["batch"], want["b_star"], atol=1e-8)
    assert_allclose(found.details["conditional_posterior"]["precision"], ours(want["precision_means"]), rtol=1e-8)
    assert "not posterior means" in " ".join(found.summary().split())


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "plug_in_mean" in case["recomputed"]])
def test_plug_in(name):
    found, want = fit(name, "gharraf")
    table = found.details["conditional_posterior"]
    assert found.converged
    assert_allclose(found.theta, ours(want["plug_in_mean"]), rtol=1e-8)
    if "plug_in_quantiles" in want:
        assert_allclose(table[["lower", "median", "upper"]], ours(want["plug_in_quantiles"]), rtol=5e-3)
    if "theta_star" in want:
        assert_allclose(found.details["least_squares_fixed"], want["theta_star"], rtol=1e-8)
        assert_allclose(table["sum_of_squares"], ours(want["sums_of_squares"]), rtol=1e-8)
    if "b_star" in want:
        assert_allclose(found.details["least_squares_effects"]["random_level"], want["b_star"], rtol=1e-8)
    if name.endswith("interaction"):  # the closed form, with three fixed columns
        data = pd.read_csv(DATA / CASES[name]["data_file"])
        rows = data.groupby("random_level").y.mean() - data.y.mean()
        assert_allclose(found.details["least_squares_effects"]["random_level"], 3 / 4 * rows, rtol=1e-8)


def test_plug_in_is_the_pseudo_inverse_under_vmap_and_grad():
    rng, n = np.random.default_rng(0), 40
    a, b, w = rng.integers(5, size=n), rng.integers(7, size=n), rng.uniform(0.5, 2, n)
    X, ys = np.c_[np.ones(n), rng.normal(size=n)], rng.normal(size=(2, n))
    model = vcjax.Model.from_arrays(ys[0], X, [a, b], weights=w, engine="dense")
    U, X = (np.sqrt(w)[:, None] * x for x in (np.c_[dummies(a), dummies(b)], X))
    effects = (np.linalg.pinv(U - X @ np.linalg.lstsq(X, U)[0], 1e-10) * np.sqrt(w))[:5]

    def first(y):
        return vcjax.estimate(model.with_response(y), "gharraf", prior=(1, 2)).theta[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(first)))(ys)
    assert_allclose(values, (4 + np.sum((ys @ effects.T) ** 2, axis=1)) / 5, rtol=1e-8)
    assert_allclose(slopes, 2 * ys @ effects.T @ effects / 5, atol=1e-8)


def test_first_scheme():
    found, want = fit("sequential_scheme", "gharraf", scheme="first")
    assert found.converged and "first scheme" in found.summary()
    assert_allclose(found.theta, [1 / want["mean_batch_precision"], want["sigma2_error"]], rtol=5e-6)
    assert_allclose(found.fixed["estimate"], want["theta"])


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "exact_mean" in case["recomputed"]])
def test_posterior_against_quadrature(name):
    found, want = fit(name, "bayes")
    table = found.details["posterior"]
    assert found.converged and table["ess"].min() > 2000
    assert np.all(np.abs(found.theta - ours(want["exact_mean"])) < 4 * table["mcse"])
    chances = np.array([0.025, 0.5, 0.975])
    for component, quantiles in zip(found.names, ours(want.get("exact_quantiles", [])), strict=False):
        below = np.mean(found.details["draws"][component].reshape(-1, 1) < quantiles, axis=0)
        assert np.all(np.abs(below - chances) < 4 * np.sqrt(chances * (1 - chances) / table["ess"][component]))


def test_box_tiao_posterior():
    found, want = fit("box_tiao_means", "bayes", prior="reference")
    errors = found.theta - [want["sigma2_batch"], want["sigma2_error"]]
    assert found.converged and np.all(np.abs(errors) < 4 * found.details["posterior"]["mcse"])
    mode = CASES["box_tiao_mode"]["recomputed"]
    assert_allclose(list(found.details["mode"].values()), [mode["sigma2_batch"], mode["sigma2_error"]], rtol=1e-8)
    with pytest.raises(vcjax.ModelError, match="balanced"):
        vcjax.fit(ONE_WAY, BOX_TIAO[1:], "bayes", prior="reference")


def test_strata_of_a_crossed_design():
    data = vcjax.sample_data("penicillin")
    arrays = vcjax.Model.from_formula("diameter ~ 1 + (1 | plate) + (1 | sample)", data).arrays
    found = jax.device_get(jax.jit(lambda arrays: strata.find(arrays, gls.centre(arrays)))(arrays))
    order, rest = np.argsort(found.df), data.diameter - data.diameter.mean()
    squares = [np.sum(rest.groupby(data[name]).transform("mean") ** 2) for name in ("sample", "plate")]
    assert found.balanced and list(found.df[order]) == [5, 23, 115]
    assert_allclose(found.T[order], [[0, 24, 1], [6, 0, 1], [0, 0, 1]], rtol=1e-9)
    assert_allclose(found.squares[order], [*squares, rest @ rest - sum(squares)], rtol=1e-9)


def test_density_with_a_kernel_and_a_covariance_block():
    """Gamma precisions and a uniform correlation matrix, with the Jacobian of z, times the dense likelihood."""
    rng, n = np.random.default_rng(1), 30
    group, slopes, root, y = np.arange(n) % 5, rng.normal(size=(n, 3)), rng.normal(size=(n, n)), rng.normal(size=n)
    terms = [(group, slopes), vcjax.RandomTerm(np.arange(n), kernel=root @ root.T)]
    model = vcjax.Model.from_arrays(y, np.ones((n, 1)), terms, engine="dense")
    is_variance, zs = np.array([1, 1, 1, 0, 0, 0, 1, 1], bool), rng.normal(size=(3, 8)) / 2

    def evaluate(zs):
        prepared = targets.prepared(model.arrays, model.engine, gls.centre(model.arrays))
        target = targets.Marginal(prepared, 2.0 * is_variance, 3.0 * is_variance)
        return jax.lax.map(lambda z: (target.theta(z), jax.jacfwd(target.theta)(z), target.log_density(z)), zs)

    def covariance(theta):
        block = (group[:, None] == group) * (slopes @ unstructured(theta[:6], 3) @ slopes.T)
        return block + theta[6] * root @ root.T + theta[7] * np.eye(n)

    gaps = []
    for theta, slope, density in zip(*jax.device_get(jax.jit(evaluate)(zs)), strict=True):
        prior = stats.invgamma.logpdf(theta[is_variance], 2, scale=3).sum() - np.log(theta[:3]).sum()
        gaps.append(
            density - prior - np.linalg.slogdet(slope)[1] - Oracle(y, np.ones((n, 1)), covariance, theta).loglik
        )
    assert np.ptp(gaps) < 1e-9


def test_default_prior_follows_the_scale_and_arviz_reads_the_draws():
    found, scaled = (vcjax.fit(ONE_WAY, BOX_TIAO.assign(y=BOX_TIAO.y * c + 50), "bayes") for c in (1, 1e3))
    assert_allclose(scaled.theta, 1e6 * found.theta, rtol=1e-6)
    assert_allclose(found.details["prior"], [[0.5, 0.005 * BOX_TIAO.y.var()]] * 2)
    assert "1/batch ~ Gamma(0.5, 0.06903)" in " ".join(found.summary().split())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    draws, table = arviz.convert_to_dataset(found.details["draws"]), found.details["posterior"]
    assert dict(draws.sizes) == {"chain": 4, "draw": 1000}
    assert_allclose(table["rhat"], arviz.rhat(draws).to_dataarray(), rtol=1e-6)
    assert_allclose(table["ess"], arviz.ess(draws).to_dataarray(), rtol=0.02)
    assert_allclose(table["mcse"], arviz.mcse(draws).to_dataarray(), rtol=0.02)


def test_pure_posterior_mean_and_its_slope():
    """Under the default prior the mean is homogeneous of degree two in y."""
    model = vcjax.Model.from_formula(ONE_WAY, BOX_TIAO, engine="dense")

    def residual(scale, model):
        return vcjax.estimate(model.with_response(scale * model.y), "bayes", thin=2).theta[1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(residual), (0, None)))(np.array([1.0, 2.0]), model)
    assert_allclose(values, vcjax.fit(ONE_WAY, BOX_TIAO, "bayes").theta[1] * np.array([1, 4]), rtol=0.03)
    assert_allclose(slopes * np.array([1, 2]), 2 * values, rtol=0.12)


def test_poor_mixing_is_not_converged():
    with pytest.warns(vcjax.ConvergenceWarning, match="have not mixed"):
        found = vcjax.fit(ONE_WAY, BOX_TIAO, "bayes", draws=20)
    assert not found.converged and "Raise draws" in found.message


def test_priors_from_the_command_line():
    flags = ["--method", "bayes", "--prior", "batch=[2,4]", "--prior", "Residual=[0,0]", "--seed", "3", "--json"]
    out = json.loads(CliRunner().invoke(main, ["fit", FILE, ONE_WAY, *flags], catch_exceptions=False).stdout)
    want = vcjax.fit(ONE_WAY, BOX_TIAO, "bayes", prior={"batch": (2, 4), "Residual": (0, 0)}, seed=3)
    assert out["status"] == "converged"
    assert_allclose([row["estimate"] for row in out["components"]], want.theta)


@pytest.mark.parametrize(
    ("formula", "method", "options", "error", "words"),
    [
        (ONE_WAY, "bayes", {"prior": (0, 0)}, vcjax.OptionError, "improper"),
        (ONE_WAY, "bayes", {"prior": {"batch": (1, 0)}}, vcjax.OptionError, "improper"),
        (ONE_WAY, "gharraf", {"prior": (0, 0), "scheme": "first"}, vcjax.OptionError, "improper"),
        ("y ~ 0 + half + (1 | half)", "bayes", {"prior": (0, 1)}, vcjax.OptionError, "fixed effects account"),
        (ONE_WAY, "bayes", {"prior": 1}, vcjax.OptionError, "shape, rate"),
        (ONE_WAY, "bayes", {"prior": (-1, 1)}, vcjax.OptionError, "zero or more"),
        (ONE_WAY, "bayes", {"prior": {"bach": (1, 1)}}, vcjax.OptionError, "Did you mean 'batch'"),
        (ONE_WAY, "bayes", {"draws": 2.5}, vcjax.OptionError, "whole number"),
        (ONE_WAY, "bayes", {"residual": "ar1(time | batch)"}, vcjax.ModelError, "method='reml'"),
        (ONE_WAY, "bayes", {"engine": "iterative"}, vcjax.ModelError, "exact likelihood"),
        ("y ~ 1 + (time | batch)", "gharraf", {}, vcjax.ModelError, "method='bayes'"),
        ("y ~ 1 + (1 | half)", "gharraf", {}, vcjax.ModelError, "infinite"),
    ],
)
def test_refusals(formula, method, options, error, words):
    data = BOX_TIAO.assign(time=np.arange(30) % 5, half=np.repeat(["a", "b"], 15))
    with pytest.raises(error, match=words):
        vcjax.fit(formula, data, method, **options)


def test_compare():
    command = ["compare", FILE, ONE_WAY, "--methods", "anova,gharraf,bayes"]
    out = json.loads(CliRunner().invoke(main, [*command, "--json"], catch_exceptions=False).stdout)["methods"]
    assert [row["method"] for row in out] == ["anova", "gharraf", "bayes"] and "Negative: batch" in out[0]["note"]
    for row, case in zip(out, ("anova", "plug_in"), strict=False):
        want = CASES[case]["recomputed"]
        assert_allclose([c["estimate"] for c in row["components"]], [want["sigma2_batch"], want["sigma2_error"]])
    assert "12.811" in CliRunner().invoke(main, command).stdout

    options = {"bayes": {"prior": "reference"}, "gharraf": {"prior": (1, 1)}}
    table = vcjax.compare(ONE_WAY, BOX_TIAO[1:], ["gharraf", "bayes"], options=options)
    assert list(table.columns) == ["batch", "Residual", "loglik", "status", "note"]
    assert list(table["status"]) == ["converged", "not_applicable"] and "balanced" in table["note"]["bayes"]
    assert_allclose(table.iloc[0, :2].tolist(), vcjax.fit(ONE_WAY, BOX_TIAO[1:], "gharraf", prior=(1, 1)).theta)
    with pytest.raises(vcjax.OptionError, match="Did you mean 'bayes'"):
        vcjax.compare(ONE_WAY, BOX_TIAO, ["reml", "bays"])
    with pytest.raises(vcjax.ModelError, match="has none"):
        vcjax.compare("y ~ 1", BOX_TIAO, ["method-r"])
