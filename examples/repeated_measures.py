"""A simulated trial with drop-out, whose residuals are autoregressive: which structure does AIC choose?"""

import numpy as np
import pandas as pd

import vcjax


def main(small=False):
    rng, patients, weeks = np.random.default_rng(1), 150, np.array([1, 2, 4, 8])
    errors = rng.multivariate_normal(np.zeros(4), 9 * 0.8 ** np.abs(weeks[:, None] - weeks), patients)
    trial = pd.DataFrame({"patient": np.repeat(np.arange(patients), 4), "week": np.tile(weeks, patients)})
    trial["arm"] = np.where(trial["patient"] % 2, "drug", "control")
    trial["score"] = 20 + 0.4 * trial["week"] * (trial["arm"] == "drug") + errors.ravel()
    trial = trial[trial["week"] <= rng.choice(weeks, patients, p=[0.05, 0.1, 0.15, 0.7])[trial["patient"]]]

    names = ("cs", "ar1") if small else ("diag", "cs", "ar1", "toep", "us")
    return {name: vcjax.fit("score ~ arm * factor(week)", trial, residual=f"{name}(week | patient)") for name in names}


if __name__ == "__main__":
    fits = main()
    for structure, fitted in fits.items():
        print(f"{structure:5} AIC {fitted.aic:.1f}")
    print(f"\n{min(fits.values(), key=lambda fit: fit.aic).summary()}")
