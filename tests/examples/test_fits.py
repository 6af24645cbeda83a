"""The examples of the structures, run small, recover what they simulate."""

import runpy
from pathlib import Path

import numpy as np


def run(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))["main"](small=True)


def assert_recovers(fit, truth):
    assert fit.converged
    assert np.all(np.abs(fit.theta - truth) < 3 * fit.components.se)


def test_animal_model():
    fit, accuracy = run("animal_model")
    assert_recovers(fit, [40, 20, -8, 15, 30])
    assert accuracy > 0.6


def test_gblup():
    fit, accuracy = run("gblup")
    assert_recovers(fit, [1, 1])
    assert accuracy > 0.5


def test_repeated_measures():
    fits = run("repeated_measures")
    assert_recovers(fits["ar1"], [9, 0.8])
    assert fits["ar1"].aic < fits["cs"].aic


def test_multi_site_trial():
    simple, with_factor = run("multi_site_trial").values()
    assert with_factor.converged
    assert with_factor.loglik > simple.loglik  # one genetic effect is one factor with equal loadings
