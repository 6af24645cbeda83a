"""Fits that several folders of tests share, and the answers that R gave (see inference/fixtures/make_answers.R)."""

import functools
import json
from pathlib import Path

import designs
import pandas as pd
import pytest

import vcjax

__all__ = ["answers", "dyestuff", "dyestuff2", "fixtures", "random_fit", "sleep", "trial"]


@pytest.fixture(scope="session")
def fixtures():
    return Path(__file__).parent / "inference" / "fixtures"


@pytest.fixture(scope="session")
def answers(fixtures):
    return json.loads((fixtures / "answers.json").read_text())


@pytest.fixture
def trial(fixtures):
    return pd.read_csv(fixtures / "trial.csv")


@pytest.fixture(scope="session")
def sleep():
    return vcjax.fit("Reaction ~ Days + (Days | Subject)", vcjax.sample_data("sleepstudy"))


@pytest.fixture(scope="session")
def dyestuff():
    return vcjax.fit("Yield ~ 1 + (1 | Batch)", vcjax.sample_data("dyestuff"))


@pytest.fixture(scope="session")
def dyestuff2():
    """Its Batch variance is zero."""
    return vcjax.fit("Yield ~ 1 + (1 | Batch)", vcjax.sample_data("dyestuff2"))


@functools.cache
def _random_fit(name):
    design = designs.make(name)
    return design, design.fit()


@pytest.fixture(scope="session")
def random_fit():
    """A design of tests/designs.py and its fit, by name."""
    return _random_fit
