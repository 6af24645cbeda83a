"""A user's script: small_script.py MODELS_AS_JSON REPEATS. It fits each model once, then each on new responses."""

import json
import statistics
import sys
import time

import numpy as np
import pandas as pd

from vcjax import fit


def one(formula: str, data: pd.DataFrame) -> tuple[float, float]:
    start = time.perf_counter()
    fitted = fit(formula, data)
    str(fitted.summary())
    return time.perf_counter() - start, fitted.loglik


models = [(formula, pd.read_csv(path)) for path, formula in json.loads(sys.argv[1])]
first, logliks = zip(*(one(*model) for model in models), strict=True)
rng, warm = np.random.default_rng(0), []
for formula, data in models if int(sys.argv[2]) else ():
    y = data[name := formula.split()[0]]
    tables = [data.assign(**{name: y + 0.05 * y.std() * rng.normal(size=len(y))}) for _ in range(int(sys.argv[2]))]
    warm.append(statistics.median(one(formula, table)[0] for table in tables))
print(json.dumps({"first": first, "warm": warm, "loglik": logliks, "rows": [len(data) for _, data in models]}))
