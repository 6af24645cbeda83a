"""The reference cases: lme4, nlme, NIST and a dense AI-REML."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import FOLDER, case_named, cases, fit_case, needs_reference

import vcjax


def our_name(theirs, names):
    """lme4 writes "Subject (Intercept) Days" for Subject[Intercept,Days], and cask:batch for batch:cask."""
    group, *columns = theirs.replace("(Intercept)", "Intercept").split()
    for spelling in (group.removesuffix(".1"), ":".join(reversed(group.split(":")))):
        for name in (f"{spelling}[{','.join(columns)}]", spelling):
            if name in names:
                return name
    raise AssertionError(f"{theirs} is not among {names}")


def expected_components(case, names):
    return {our_name(name, names): value for name, value in case.get("components", {}).items()}


def check(case, fit):
    assert fit.status == "converged"
    if "loglik" in case:
        assert fit.loglik == pytest.approx(case["loglik"], abs=1e-4)
    expected = expected_components(case, fit.names)
    assert_allclose(fit.components.estimate[list(expected)], list(expected.values()), rtol=case.get("rtol", 2e-3))
    assert fit.boundary == [name for name in fit.names if expected.get(name) == 0]


@pytest.mark.parametrize("case", cases("core", "structure"))
def test_default_options(case):
    """As `fit` does it, which for most cases is by the shared programs; and then by the model's own engine."""
    fit = fit_case(case, df="none")
    check(case, fit)
    if fit.details["choices"]["programs"] == "shared":
        own = fit_case(case, df="none", engine=fit.engine)
        assert own.details["choices"]["programs"] == "own"
        check(case, own)
        assert own.loglik == pytest.approx(fit.loglik, abs=1e-7)
        assert_allclose(own.components[["estimate", "se"]], fit.components[["estimate", "se"]], rtol=2e-5)
        assert_allclose(own.fixed[["estimate", "se"]], fit.fixed[["estimate", "se"]], rtol=2e-5)
    for row in case.get("fixed", []):
        assert_allclose(fit.fixed.loc[row["name"], ["estimate", "se"]], [row["estimate"], row["se"]], rtol=2e-3)
    if "average_information_se" in case:
        assert_allclose(fit.components.se, case["average_information_se"], rtol=1e-4)


@pytest.mark.parametrize("algorithm", ["newton", "fisher", "ai", "em", "lbfgs"])
@pytest.mark.parametrize("case", cases("core"))
def test_every_algorithm_reaches_the_optimum(case, algorithm):
    check(case, fit_case(case, algorithm=algorithm))


@needs_reference
def test_the_slope_variance_of_huge_slope_scale():
    """Group by group with the Woodbury identity, the reference variance gives lme4's log-likelihood."""
    case = case_named("huge_slope_scale")
    data, (a, b, c, residual) = pd.read_csv(FOLDER / case["data"]), case["components"].values()
    G = np.array([[a, c * 1e6], [c * 1e6, b * 1e12]])  # for frequency / 1e6
    logdet, gram = len(data) * np.log(residual), 0
    for _, group in data.groupby("processor"):
        W = np.c_[np.ones(len(group)), group.frequency / 1e6, group.meanpower]
        S = W.T @ W / residual
        logdet += np.linalg.slogdet(np.eye(2) + G @ S[:2, :2])[1]
        gram = gram + S - S[:, :2] @ np.linalg.solve(np.eye(2) + G @ S[:2, :2], G) @ S[:2]
    q = gram[2, 2] - gram[2, :2] @ np.linalg.solve(gram[:2, :2], gram[:2, 2])
    deviance = logdet + np.linalg.slogdet(gram[:2, :2])[1] + 2 * np.log(1e6) + q + (len(data) - 2) * np.log(2 * np.pi)
    assert -deviance / 2 == pytest.approx(case["loglik"], abs=1e-4)


@needs_reference
def test_airemlf90_without_inbreeding():
    pedigree = vcjax.Pedigree(pd.read_csv(FOLDER / "animal_pedigree.csv"), inbreeding=False)
    fit = fit_case(case_named("animal"), relationship={"animal": pedigree})
    assert_allclose(fit.theta, [38.538, 62.691], atol=1e-3)
    assert_allclose(fit.components.se, [3.6703, 2.5593], rtol=2e-3)
    # Dense algebra gives these. It gives AIREMLF90's to every digit if the residual's working variate is Py/√w,
    # where the derivative of V calls for Py/w.
    assert_allclose(fit.components.se, [3.66910, 2.55807], rtol=2e-5)
