"""Fits with a family: the workloads `counts` and `clicks`, and small models, beside GPBoost, glmmTMB and glmer.

    python bench/families.py [small] [counts] [clicks] [--skip-r]

A first fit has an empty compilation cache. A warm one follows it in the same process, on the rows in another order.
The time runs from a table in memory to the text of the summary. Needs Debian's r-cran-lme4 and r-cran-glmmtmb.
"""

import argparse
import json
import subprocess
import sys
import tempfile

from common import DATA, GENERATOR, SHARED, child, debian_blas, header, peak_gb, row, timed

LARGE = {  # the formula, the family, and −2 log L
    "counts": ("y ~ t + x + (t | id)", "poisson", 745292.239),
    "clicks": ("y ~ x + (1 | user) + (1 | item)", "binomial", 116707.311),
}
SMALL = ("cbpp", "contraception", "grouseticks")
IN_R = """
suppressMessages({{library(lme4); library(glmmTMB)}})
data <- read.csv("{path}", stringsAsFactors = TRUE)
seconds <- system.time(summary({peer}({formula}, data, family = {family})))[["elapsed"]]
cat(sprintf('{{"seconds": %f}}', seconds))
"""
IN_GPBOOST = """
import json, time, gpboost, numpy as np, pandas as pd
data, start = pd.read_csv("{path}"), time.perf_counter()
if "id" in data:
    slopes = dict(group_rand_coef_data=data[["t"]], ind_effect_group_rand_coef=[1])
    model, X = gpboost.GPModel(group_data=data[["id"]], likelihood="poisson", **slopes), data[["t", "x"]]
else:
    model, X = gpboost.GPModel(group_data=data[["user", "item"]], likelihood="bernoulli_logit"), data[["x"]]
model.fit(y=data["y"], X=np.c_[np.ones(len(data)), X])
print(json.dumps({{"seconds": time.perf_counter() - start}}))
"""


def measure(*models: str) -> None:
    """In a process of its own: the first and the warm time of each model, given as a path, a formula and a family."""
    import pandas as pd

    import vcjax

    def reported(formula, table, family):
        fit = vcjax.fit(formula, table, family=family)
        fit.summary()
        return fit

    vcjax.fit  # noqa: B018 - importing is not timed
    found = []
    for path, formula, family in zip(*[iter(models)] * 3, strict=True):
        tables = [table := pd.read_csv(path), table.sample(frac=1, random_state=0)]
        (first, _), (warm, fit) = (timed(lambda a=(formula, own, family): reported(*a)) for own in tables)
        found.append({"first": first, "warm": warm, "deviance": -2 * fit.loglik, "memory": peak_gb()})
    print(json.dumps(found))


def ours(models: list[tuple], cache: str) -> list[dict]:
    return child(
        sys.executable, __file__, "--measure", *(part for own in models for part in own), VCJAX_CACHE_DIR=cache
    )


def in_r(peer: str, path, formula: str, family: str) -> float:
    code = IN_R.format(peer=peer, path=path, formula=formula, family=family)
    return child("Rscript", "-e", code, **debian_blas())["seconds"]


def small() -> None:
    folder = SHARED / "reference" / "glmm"
    cases = [case for case in json.loads((folder / "cases.json").read_text()) if case["name"] in SMALL]
    models = [(folder / case["data"], case["formula"], case["options"]["family"]) for case in cases]
    with tempfile.TemporaryDirectory() as cache:
        empty, filled = ours(models, cache), ours(models, cache)
    header("Model, in turn", "First, empty cache", "First, programs on disk", "Warm", "glmer")
    for case, model, cold, later in zip(cases, models, empty, filled, strict=True):
        row(case["name"], cold["first"], later["first"], later["warm"], in_r("glmer", *model))


def large(names: list[str], with_r: bool) -> bool:
    """Returns whether the log-likelihoods are the known ones."""
    from run import peer_python

    header("Workload", "First", "Warm", "Peak GB", "GPBoost", "glmmTMB", "glmer", "−2 log L")
    sound = True
    for name in names:
        path, (formula, family, known) = DATA / f"{name}.csv", LARGE[name]
        if not path.exists():
            subprocess.run([sys.executable, GENERATOR, DATA, name], check=True)
        (fit,) = ours([(path, formula, family)], "")
        gpboost = child(peer_python(), "-c", IN_GPBOOST.format(path=path))["seconds"]
        peers = [in_r(peer, path, formula, family) if with_r else "" for peer in ("glmmTMB", "glmer")]
        row(name, fit["first"], fit["warm"], fit["memory"], gpboost, *peers, f"{fit['deviance']:.3f}")
        sound &= abs(fit["deviance"] - known) < 0.01
    return sound


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help="by default all of: small, counts, clicks")
    parser.add_argument("--skip-r", action="store_true", help="leave out R on the large workloads, which takes minutes")
    parser.add_argument("--measure", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    chosen = arguments.workloads or ["small", *LARGE]
    if unknown := set(chosen) - {"small", *LARGE}:
        parser.error(f"unknown workload {unknown.pop()}")
    if arguments.measure:
        sys.exit(measure(*arguments.measure))
    if "small" in chosen:
        small()
    if (names := [name for name in chosen if name in LARGE]) and not large(names, not arguments.skip_r):
        sys.exit("Some answers disagree.")
