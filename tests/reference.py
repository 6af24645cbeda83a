"""The reference data and their answers, read in place from ../shared/reference."""

import json
from pathlib import Path

import pandas as pd
import pytest

import vcjax

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "reference"
needs_reference = pytest.mark.skipif(not FOLDER.is_dir(), reason="../shared/reference is absent")


def cases(*stages):
    """The cases of these stages, as parameters."""
    if not FOLDER.is_dir():
        return [pytest.param(None, marks=needs_reference)]
    found = json.loads((FOLDER / "cases.json").read_text())
    return [pytest.param(case, id=case["name"]) for case in found if case["stage"] in stages]


def case_named(name):
    return next(case for case in json.loads((FOLDER / "cases.json").read_text()) if case["name"] == name)


def fit_case(case, **options):
    relationship = {g: vcjax.Pedigree(pd.read_csv(FOLDER / name)) for g, name in case.get("pedigree", {}).items()}
    relationship |= {g: pd.read_csv(FOLDER / name, index_col=0) for g, name in case.get("kernel", {}).items()}
    options = case["options"] | {"relationship": relationship} | options
    return vcjax.fit(case["formula"], pd.read_csv(FOLDER / case["data"]), **options)
