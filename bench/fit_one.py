"""Times vcjax on one workload, in a process of its own: fit_one.py WORKLOAD [OPTIONS as JSON].

Each warm fit has a response that the process has not seen, and the last has the
workload's own. Time runs from a table in memory to the text of `summary()`.
"""

import json
import statistics
import sys

import numpy as np
import pandas as pd
from common import DATA, FORMULAS, load, peak_gb, timed

import vcjax


def main(name: str, options: dict) -> dict:
    repeats = options.pop("repeats", 3)
    fit, fit_many = vcjax.fit, vcjax.fit_many  # imports are not part of a fit
    (table, relationships), rng = load(name), np.random.default_rng(0)
    y = pd.read_csv(DATA / "many_y.csv", header=None).to_numpy() if name == "many" else table["y"].to_numpy(float)

    def one(response: np.ndarray) -> tuple[float, dict]:
        if name == "many":
            seconds, out = timed(lambda: fit_many(FORMULAS[name], table, response, progress=False, **options))
            converged = bool((out["status"] == "converged").all())
            return seconds, {"converged": converged, "logliks": out["loglik"][:200].tolist()}
        data = table.assign(y=response)

        def run() -> tuple:
            out = fit(FORMULAS[name], data, relationship=relationships(), progress=False, **options)
            str(out.summary())
            return out, out.components

        seconds, (out, components) = timed(run)
        return seconds, {
            "converged": out.converged,
            "deviance": None if out.loglik is None else -2 * out.loglik,
            "theta": components["estimate"].tolist(),
            "se": components["se"].tolist(),
            "evaluations": len(out.history),
            "engine": out.engine,
        }

    times = []
    for left in range(repeats, -1, -1):
        response = y + 0.05 * y.std() * rng.normal(size=y.shape) if left else y
        seconds, answer = one(response)
        times.append(seconds)
    return answer | {"first": times[0], "warm": statistics.median(times[1:] or times), "memory": peak_gb()}


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1], json.loads(sys.argv[2]) if len(sys.argv) > 2 else {})))
