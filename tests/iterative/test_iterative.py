"""The iterative engine against dense algebra."""

import designs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import Oracle, same

import vcjax
from vcjax.linalg import krylov


@pytest.mark.parametrize("name", ["slopes", "maternal"])
def test_the_fit_is_within_its_stated_error_of_the_optimum(name):
    design, scores = designs.make(name, 3), []
    for seed in range(12):
        fit = design.fit(engine="iterative", seed=seed)
        want, table = design.oracle(fit.theta), fit.components
        assert (fit.status, fit.boundary) == ("converged", [])
        miss = np.linalg.solve(want.information("observed"), want.score)
        assert np.all(np.abs(miss) < 0.5 * table.se)
        scores.append([*(miss / table.mc_error), (fit.loglik - want.loglik) / fit.details["loglik_monte_carlo_error"]])
        assert_allclose(fit.fixed.estimate, want.beta, atol=0.03 * fit.fixed.se.min())
    assert_allclose(np.log(np.sqrt(np.mean(np.square(scores), axis=0))), 0, atol=np.log(2))
    assert fit.to_dict()["stochastic"] is True
    assert "Monte-Carlo" in fit.summary()
    assert design.fit(engine="iterative", seed=11).theta.tolist() == fit.theta.tolist()


@pytest.fixture(scope="module")
def genomic():
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, rng.uniform(0.1, 0.5, 700), (203, 700)).astype(float)
    calls[rng.random(calls.shape) < 0.03], calls[:, 5] = np.nan, 1
    p = np.delete(np.nanmean(calls, axis=0) / 2, 5)
    z = np.nan_to_num(np.delete(calls, 5, axis=1) - 2 * p)
    K, site = z @ z.T / np.sum(2 * p * (1 - p)), rng.integers(15, size=203)

    def V(t):
        return t[0] * K + t[1] * same(site) + t[2] * np.eye(203)

    y = np.linalg.cholesky(V([1, 0.5, 0.7])) @ rng.normal(size=203)
    data = pd.DataFrame({"y": y, "id": np.arange(203), "site": site})
    return data, {"id": vcjax.Genotypes(calls, data.id)}, K, lambda theta: Oracle(y, np.ones((203, 1)), V, theta)


FORMULA = "y ~ 1 + (1 | id) + (1 | site)"


def test_packed_genotypes_give_the_blups_of_their_matrix(genomic):
    data, related, K, oracle = genomic
    fix = {"id": 1, "site": 0.5, "Residual": 0.7}
    want = oracle(list(fix.values()))
    fit = vcjax.fit(FORMULA, data, relationship=related, engine="iterative", fix=fix)
    assert_allclose(fit.random_effects["id"]["Intercept"], K @ want.Py, atol=1e-4)
    exact = vcjax.Model.from_formula(FORMULA, data, relationship=related)
    assert exact.engine_name == "dense"
    assert vcjax.loglik([1, 0.5, 0.7], exact) == pytest.approx(want.loglik, abs=1e-9)


def test_minque_at_prior_zero_is_randomised_haseman_elston(genomic):
    data, related, _, oracle = genomic
    at_zero = oracle([0, 0, 1])
    want = np.linalg.solve(2 * at_zero.information("expected"), [at_zero.Py @ D @ at_zero.Py for D in at_zero.slopes])
    fits = [vcjax.fit(FORMULA, data, "minque", relationship=related, engine="iterative", seed=s) for s in range(12)]
    scores = np.array([(fit.theta - want) / fit.components.mc_error for fit in fits])
    assert_allclose(np.log(np.sqrt(np.mean(scores**2, axis=0))), 0, atol=np.log(2))


def test_a_solve_that_does_not_converge_is_a_status(monkeypatch):
    monkeypatch.setattr(krylov, "MAX_STEPS", 2)
    data = vcjax.sample_data("penicillin")[20:]  # a size of its own, so that no other test shares these programs
    with pytest.warns(vcjax.ConvergenceWarning, match="did not converge"):
        fit = vcjax.fit("diameter ~ (1 | plate) + (1 | sample)", data, engine="iterative")
    assert (fit.status, fit.loglik) == ("solve_failed", None)
    assert np.isnan(fit.theta).all()


def test_what_the_engine_does_not_take():
    with pytest.raises(vcjax.ModelError, match="one residual variance"):
        designs.make("residual_ar1").model("iterative")
    with pytest.raises(vcjax.DataError, match="whole allele counts"):
        vcjax.Genotypes([[0.5], [2.0]], ["a", "b"])
    with pytest.raises(vcjax.OptionError, match="probes"):
        designs.make("nested").fit(engine="iterative", probes=1)
