"""Means, comparisons and prediction intervals from the command."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import vcjax
from vcjax.cli import main

TRIAL = str(Path(__file__).parents[1] / "report" / "emmeans" / "trial.csv")
FORMULA = "log(y) ~ a * factor(dose) + x + (1 | block)"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(main, arguments)


@pytest.fixture
def fit(run):
    fit = vcjax.fit(FORMULA, pd.read_csv(TRIAL))
    fit.save("saved")
    return fit


def test_a_new_fit_and_a_saved_one_give_the_tables_of_python(run, fit):
    flags = ("--by", "dose", "--at", "dose=0,20", "--at", "x=3", "--control", "a2", "--letters", "--anova", "2")
    grid = {"by": "dose", "at": {"dose": [0, 20], "x": 3}}
    expected = {"means": fit.means("a", **grid), "pairs": fit.pairs("a", **grid, control="a2"), "anova": fit.anova(2)}
    for command in (("fit", TRIAL, FORMULA, "--means", "a"), ("means", "saved", "a")):
        found = json.loads(run(*command, *flags, "--json", "--export", command[0]).stdout)
        for key, table in expected.items():
            np.testing.assert_allclose(pd.DataFrame(found[key])[table.columns], table, rtol=1e-6)
            np.testing.assert_allclose(pd.read_csv(f"{command[0]}/{key}.csv")[table.columns], table, rtol=1e-6)
        assert found["pairs_average_sed"] == pytest.approx(expected["pairs"]["se"].mean())
        assert "Dunnett's method, within each group" in run(*command, *flags).stdout


def test_plots_and_refusals(run, fit):
    assert run("means", "saved", "dose", "--by", "a", "--plot", "p.svg", "--plot-kind", "interaction").exit_code == 0
    assert "a = a4" in Path("p.svg").read_text()
    for arguments, message in [
        (("means", "saved", "c"), "not a factor"),
        (("means", "saved", "a", "--at", "x"), "--at takes"),
        (("fit", TRIAL, FORMULA, "--pairs"), "needs --means"),
    ]:
        out = run(*arguments)
        assert out.exit_code == 2 and message in out.stderr


def test_prediction_intervals(run, fit):
    out = run("predict", "saved", TRIAL, "--interval", "prediction", "--level", "0.8", "--scale", "response")
    found = pd.read_csv(io.StringIO(out.stdout), index_col="row")
    assert list(found) == ["predicted", "se", "lower", "upper"]
    np.testing.assert_allclose(found, fit.predict(interval="prediction", level=0.8, scale="response"))
