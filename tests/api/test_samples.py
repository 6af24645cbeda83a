"""The data sets that ship with vcjax, against lme4 and lmerTest (see lme4/make_answers.R). It needs nothing else."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vcjax

ANSWERS = json.loads((Path(__file__).parent / "lme4" / "answers.json").read_text())


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", ANSWERS)
def test_against_lme4(name, method):
    expected = ANSWERS[name][method]
    fit = vcjax.fit(expected["formula"], vcjax.sample_data(name), method)
    assert fit.converged and fit.boundary == (["Batch"] if name == "dyestuff2" else [])
    assert_allclose([fit.loglik, fit.aic, fit.bic], expected["criteria"], rtol=1e-9)
    owners = np.array([component.partition("[")[0] for component in fit.names])
    assert set(owners) == set(expected["components"])
    for owner, values in expected["components"].items():
        assert_allclose(fit.theta[owners == owner], values, rtol=1e-4, atol=1e-9)
    for column in ("estimate", "se", "df", "t"):
        assert_allclose(fit.fixed[column], expected[column], rtol=1e-4)
    for term, effects in expected["effects"].items():
        found = fit.random_effects[term].loc[effects["levels"].split()]
        assert_allclose(found.to_numpy().ravel(), effects["values"], atol=1e-3)
    assert_allclose(fit.fitted, expected["fitted"], rtol=1e-5)
