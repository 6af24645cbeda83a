"""`simulate` and `log_density` against the dense covariance."""

import designs
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import vcjax

BETA = np.array([2.0, -1.0])


@jax.jit
def draws(keys, theta, beta, model):
    return jax.vmap(vcjax.simulate, (0, None, None, None))(keys, theta, beta, model)


def check_moments(model, theta, X, V, count=2000):
    beta = np.resize(BETA, X.shape[1])
    sample = np.asarray(draws(jax.random.split(jax.random.key(1), count), np.array(theta, float), beta, model))
    centred, variances = sample - X @ beta, np.diag(V)
    assert np.all(np.abs(centred.mean(axis=0)) <= 5 * np.sqrt(variances / count) + 1e-12)
    errors = np.sqrt((np.outer(variances, variances) + V**2) / count)
    assert np.all(np.abs(centred.T @ centred / count - V) <= 6 * errors + 1e-12)
    values, vectors = np.linalg.eigh(V)
    live = values > 1e-9
    assert np.abs(centred @ vectors[:, ~live]).max(initial=0) < 1e-5
    white = centred @ vectors[:, live] / np.sqrt(values[live])
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)


@pytest.mark.parametrize("name", ["slopes", "maternal", "traits_on_kernel", "residual_ar1"])
def test_draws_have_the_models_covariance(name):
    design = designs.make(name)
    model, no_residual = design.model(), np.array(design.theta) * ["Residual" not in n for n in design.model().names]
    for theta in [design.theta, *design.edges, no_residual]:
        check_moments(model, theta, design.X, design.covariance(np.array(theta, float)))


def test_only_the_sum_of_general_covariances_need_be_definite():
    band = np.eye(30, k=1) + np.eye(30, k=-1)
    model = vcjax.Model.from_covariances(np.arange(30.0), np.ones((30, 1)), [np.eye(30), band])
    check_moments(model, [1, -0.4], np.ones((30, 1)), np.eye(30) - 0.4 * band)
    assert np.isnan(draws(jax.random.split(jax.random.key(1), 2000), np.array([1, 0.9]), BETA[:1], model)).all()


def test_a_draw_differentiates_in_theta_and_the_kernel():
    design = designs.make("kernel_and_groups")
    distances = np.abs(np.arange(30) - np.arange(30)[:, None])

    @jax.jit
    @jax.value_and_grad
    def total(x, model):
        model = model.with_kernel("line", jax.numpy.exp(-distances / x[4]))
        return vcjax.simulate(jax.random.key(0), x[:4], BETA, model) @ design.y

    model, x = design.model(), np.r_[design.theta, 3.0]
    differences = [(total(x + h, model)[0] - total(x - h, model)[0]) / 2e-5 for h in 1e-5 * np.eye(5)]
    assert_allclose(total(x, model)[1], differences, rtol=1e-6)
    assert np.isfinite(total(x * [0, 1, 0, 1, 1], model)[1]).all()


@pytest.mark.parametrize(("name", "engine"), [("slopes", "elimination"), ("slopes", "dense"), ("kernel", "spectral")])
def test_the_log_density_is_the_multivariate_normals(name, engine):
    design = designs.make(name)
    for theta in [design.theta, *design.edges]:
        want = multivariate_normal(design.X @ BETA, design.oracle(theta).V).logpdf(design.y)
        assert vcjax.log_density(np.array(theta, float), BETA, design.model(engine)) == pytest.approx(want, abs=1e-8)


def test_bad_arguments_are_named():
    design = designs.make("slopes")
    with pytest.raises(vcjax.OptionError, match="beta has the shape"):
        vcjax.log_density(design.theta, [1.0], design.model())
    with pytest.raises(vcjax.OptionError, match="random key"):
        vcjax.simulate(0, design.theta, BETA, design.model())
