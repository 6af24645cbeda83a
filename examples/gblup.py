"""Genomic prediction for lines without a record, from simulated genotypes with missing calls."""

import numpy as np
import pandas as pd

import vcjax


def main(small=False):
    rng = np.random.default_rng(1)
    n, markers = (300, 100) if small else (2000, 1000)
    calls = rng.binomial(2, rng.uniform(0.1, 0.5, markers), (n, markers)).astype(float)
    value = calls @ rng.normal(size=markers)
    value /= value.std()
    calls[rng.random(calls.shape) < 0.02] = np.nan
    lines = [f"L{i}" for i in range(n)]
    tested = n * 4 // 5
    trial = pd.DataFrame({"line": lines, "grain": value + rng.normal(size=n)})[:tested]

    fit = vcjax.fit("grain ~ 1 + (1 | line)", trial, relationship={"line": vcjax.genomic_relationship(calls, lines)})
    predicted = fit.random_effects["line"].loc[lines[tested:], "Intercept"]
    return fit, np.corrcoef(predicted, value[tested:])[0, 1]


if __name__ == "__main__":
    fitted, correlation = main()
    print(fitted.summary())
    print(f"\nSimulated: 1 and 1. For untested lines, prediction and true value correlate at {correlation:.2f}.")
