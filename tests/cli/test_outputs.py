"""The tables and files of the command."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import vcjax
from vcjax.cli import main

ONE_WAY = "Yield ~ 1 + (1 | Batch)"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("dyestuff", "sleepstudy"):
        vcjax.sample_data(name).to_csv(f"{name}.csv", index=False)
    return lambda *arguments: CliRunner().invoke(main, arguments)


def test_json_and_csv_hold_the_same_tables(run, dyestuff):
    out = run(
        *(
            "fit",
            "dyestuff.csv",
            ONE_WAY,
            "--json",
            "--df",
            "kenward-roger",
            "--intervals",
            "profile",
            "--level",
            "0.9",
        ),
        *("--derive", "icc = Batch / (Batch + Residual)", "--sum", "both = Batch + Residual", "--icc", "--type3"),
        *("--contrast", "(Intercept) - 1500", "--reliability", "--export", "tables", "--plot", "fit.svg"),
    )
    report = json.loads(out.stdout)
    assert out.exit_code == 0 and report["df_method"] == "kenward-roger" and report["type3"] == []
    expected = {
        "intervals": dyestuff.intervals(level=0.9),
        "derived": dyestuff.heritability("Batch", level=0.9),
        "precision": dyestuff.precision({"both": dyestuff.names}, level=0.9),
        "icc": dyestuff.icc(level=0.9),
        "contrasts": dyestuff.contrast("(Intercept) - 1500", level=0.9),
        "blups": dyestuff.blups["Batch"],
        "fixed": dyestuff.fixed,
    }
    for key, table in expected.items():
        numbers = table.select_dtypes(float)
        for found in (pd.DataFrame(report[key]), pd.read_csv(f"tables/{key}.csv")):
            np.testing.assert_allclose(found[numbers.columns], numbers, rtol=1e-6)
    np.testing.assert_allclose(pd.read_csv("tables/fitted.csv")["residual"], dyestuff.residuals)


def test_save_and_predict(run, sleep, tmp_path):
    out = run("fit", "sleepstudy.csv", sleep.formula, "--save", "fit.vcjax", "--type3", "--correlations")
    assert out.exit_code == 0 and "Type III tests" in out.stdout and "cor(Subject[Intercept,Days])" in out.stdout
    new = pd.DataFrame({"Subject": ["L308", "=new", "L309"], "Days": [12, 1, None]})
    new.to_csv("new.csv", index=False)
    table = pd.read_csv(io.StringIO(run("predict", "fit.vcjax", "new.csv", "--keep", "Subject").stdout))
    np.testing.assert_allclose(table["predicted"], sleep.predict(new))
    assert list(table["Subject"]) == ["L308", "'=new", "L309"]
    out = run("predict", "fit.vcjax", "new.csv", "--no-random", "--json", "--output", "out.csv")
    for found in (pd.DataFrame(json.loads(out.stdout)["predictions"]), pd.read_csv("out.csv")):
        np.testing.assert_allclose(found["predicted"], sleep.predict(new, random=False))
    saved = (tmp_path / "fit.vcjax").read_bytes()
    for flags in (["--output", "fit.vcjax"], ["--output", "new.csv"], ["--new-levels", "error"], ["--keep", "x"]):
        assert run("predict", "fit.vcjax", "new.csv", *flags).exit_code == 2
    assert (tmp_path / "fit.vcjax").read_bytes() == saved


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--save", "fixed.csv"], "input files"),
        (["--export", "."], "input files"),
        (["--export", "fixed.csv"], "is a file"),
        (["--save", "a.png", "--plot", "a.png"], "same file"),
        (["--plot", "a.txt"], ".png"),
        (["--save", "absent/fit"], "does not exist"),
        (["--sum", "Batch"], "label"),
    ],
)
def test_outputs_are_checked_before_the_fit(run, tmp_path, flags, message):
    (tmp_path / "fixed.csv").write_text("not read yet")
    out = run("fit", "fixed.csv", ONE_WAY, *flags)
    assert out.exit_code == 2 and message in out.stderr
    assert (tmp_path / "fixed.csv").read_text() == "not read yet"


def test_a_bad_expression_loses_no_fit(run, dyestuff):
    out = run("fit", "dyestuff.csv", ONE_WAY, "--json", "--derive", "print(1)", "--save", "fit")
    assert out.exit_code == 2 and not out.stdout and "Cannot read 'print'" in out.stderr
    assert vcjax.load("fit").loglik == pytest.approx(dyestuff.loglik)
