"""Times what follows a small fit, and small fits of other kinds, for small.py. Each is run once and then again."""

import json

import pandas as pd
from common import SHARED, timed

import vcjax

SLEEP, sleep = "Reaction ~ Days + (Days | Subject)", vcjax.sample_data("sleepstudy")


def read(name: str, **options) -> pd.DataFrame:
    return pd.read_csv(SHARED / "reference" / name, **options)


def after_a_fit(action, **options) -> float:
    fit = vcjax.fit(SLEEP, sleep, **options)
    return timed(lambda: action(fit))[0]


def whole(formula: str, data: pd.DataFrame, **options) -> float:
    return timed(lambda: str(vcjax.fit(formula, data, **options).summary()))[0]


cases = {case["name"]: case for case in json.loads((SHARED / "reference" / "cases.json").read_text())}
wheat, kernel, pastes = read("wheat.csv"), read("wheat_kernel.csv.gz", index_col=0), vcjax.sample_data("pastes")
pedigree, animals = vcjax.Pedigree(read("animal_pedigree.csv").head(1000)), read("animal.csv").head(1000)
related = {"relationship": dict.fromkeys(cases["wheat"]["kernel"], kernel)}
JOBS = {
    "Kenward–Roger's table": lambda: after_a_fit(lambda fit: fit.fixed, df="kenward-roger"),
    "`anova()`": lambda: after_a_fit(lambda fit: fit.anova()),
    "`blups`": lambda: after_a_fit(lambda fit: fit.blups),
    "`predict(data)`": lambda: after_a_fit(lambda fit: fit.predict(sleep)),
    "Profile intervals of four components": lambda: after_a_fit(lambda fit: fit.intervals()),
    "A pedigree of 1,000 animals": lambda: whole("y ~ sex + (1 | animal)", animals, relationship={"animal": pedigree}),
    "A kernel of 550 lines": lambda: whole(cases["wheat"]["formula"], wheat, **related),
    "`ar1` residuals": lambda: whole("Reaction ~ Days + (1 | Subject)", sleep, residual="ar1(Days | Subject)"),
    "`us` residuals": lambda: whole("Reaction ~ Days", sleep[sleep.Days < 4], residual="us(Days | Subject)"),
} | {
    f'`method="{method}"`': lambda method=method: whole("strength ~ 1 + (1 | batch/cask)", pastes, method=method)
    for method in ("anova", "henderson3", "minque")
}
print(json.dumps({label: [job(), job()] for label, job in JOBS.items()}))
