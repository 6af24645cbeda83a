"""The toy estimator of CONTRIBUTING.md works as that page says."""

import re
import sys
import types
from pathlib import Path

from numpy.testing import assert_allclose

import vcjax
from vcjax.estimators.base import METHODS


def test_one_file_and_its_name_make_an_estimator(monkeypatch, tmp_path):
    page = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text()
    module = types.ModuleType("vcjax.estimators.scoring")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(METHODS, "scoring", "scoring")
    vcjax.fit("Yield ~ 1 + (1 | Batch)", vcjax.sample_data("dyestuff"), "scoring").save(tmp_path / "toy.vcjax")
    fit = vcjax.load(tmp_path / "toy.vcjax")
    # In a balanced design, one step from anywhere gives the analysis of variance.
    assert_allclose(fit.theta, [1764.05, 2451.25])
    assert_allclose(fit.fixed.estimate, 1527.5)
