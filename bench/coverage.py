"""The coverage of each kind of 95% interval, by seeded simulation. docs/inference.md reports the output.

    python bench/coverage.py [--replicates N] [--seed S]

Responses are drawn with NumPy, so that the simulation shares no code with what it checks.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

import vcjax

Check = tuple[str, str, pd.Series, float]  # the kind of interval, the quantity, its limits, the truth
BOOTSTRAP_DRAWS = 200


def one_way(rng: np.random.Generator) -> Iterator[Check]:
    """12 groups of 5, with variances of 1 and 2."""
    group = np.repeat(np.arange(12), 5)
    y = 20 + rng.normal(size=12)[group] + rng.normal(0, np.sqrt(2), 60)
    fit = vcjax.fit("y ~ 1 + (1 | g)", {"y": y, "g": group})
    seed = int(rng.integers(2**31))
    for kind in ("profile", "satterthwaite", "wald", "bootstrap"):
        table = fit.intervals(kind, draws=BOOTSTRAP_DRAWS, seed=seed)
        yield kind, "group variance", table.loc["g"], 1
        yield kind, "residual variance", table.loc["Residual"], 2
    yield "satterthwaite", "total variance", fit.precision().loc["total"], 3
    yield "exact F", "intraclass correlation", fit.icc().iloc[0], 1 / 3
    yield "wald", "intraclass correlation", fit.heritability("g").iloc[0], 1 / 3
    table = fit.heritability("g", interval="bootstrap", draws=BOOTSTRAP_DRAWS, seed=seed)
    yield "bootstrap", "intraclass correlation", table.iloc[0], 1 / 3


def treatment(rng: np.random.Generator) -> Iterator[Check]:
    """A treatment given to 4 of 8 groups of 2 to 9 rows, with variances of 1 and 2."""
    group = np.repeat(np.arange(8), np.arange(2, 10))
    y = group % 2 + rng.normal(size=8)[group] + rng.normal(0, np.sqrt(2), len(group))
    for df in ("satterthwaite", "kenward-roger", "none"):
        fit = vcjax.fit("y ~ x + (1 | g)", {"y": y, "x": group % 2, "g": group}, df=df)
        yield f"t, df={df}", "treatment effect", fit.contrast("x").iloc[0], 1


def prediction(rng: np.random.Generator) -> Iterator[Check]:
    """The first of 12 groups of 5, with variances of 1 and 2."""
    group, u = np.repeat(np.arange(12), 5), rng.normal(size=12)
    y = 20 + u[group] + rng.normal(0, np.sqrt(2), 60)
    row = vcjax.fit("y ~ 1 + (1 | g)", {"y": y, "g": group}).blups["g"].iloc[0]
    limits = pd.Series({"lower": row["blup"] - 1.96 * row["se"], "upper": row["blup"] + 1.96 * row["se"]})
    yield "BLUP ± 1.96 se", "a group's effect", limits, u[0]


def new_records(rng: np.random.Generator) -> Iterator[Check]:
    """The first of 12 groups of 5, and a thirteenth, with variances of 1 and 2."""
    group, u = np.repeat(np.arange(12), 5), rng.normal(size=13)
    fit = vcjax.fit("y ~ 1 + (1 | g)", {"y": 20 + u[group] + rng.normal(0, np.sqrt(2), 60), "g": group})
    for name, level in (("a known group", 0), ("a new group", 12)):
        for kind, what, residual in (("confidence", "mean of", 0), ("prediction", "record in", rng.normal(0, 2**0.5))):
            yield kind, f"{what} {name}", fit.predict({"g": [level]}, interval=kind).iloc[0], 20 + u[level] + residual


def comparisons(rng: np.random.Generator) -> Iterator[Check]:
    """5 equal treatments in 6 blocks, with variances of 1 and 2. 4 plots are lost, each of another treatment."""
    block, given = np.divmod(np.delete(np.arange(30), [0, 6, 12, 18]), 5)
    y = 20 + rng.normal(size=6)[block] + rng.normal(0, np.sqrt(2), len(block))
    fit = vcjax.fit("y ~ factor(trt) + (1 | block)", {"y": y, "trt": given, "block": block})
    yield "t, df=satterthwaite", "marginal mean", fit.means("trt").iloc[0], 20
    for kind, quantity, control in (("tukey", "all pairs at once", None), ("dunnett", "all against a control", 0)):
        table = fit.pairs("trt", control=control)  # zero is in every interval if it is in their intersection
        yield kind, quantity, pd.Series({"lower": table["lower"].max(), "upper": table["upper"].min()}), 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    count, outcomes = arguments.replicates, defaultdict(list)
    for number, scenario in enumerate((one_way, treatment, prediction, new_records, comparisons)):
        rng = np.random.default_rng([arguments.seed, number])
        for _ in range(count):
            for kind, quantity, limits, truth in scenario(rng):
                lower, upper = float(limits["lower"]), float(limits["upper"])
                outcomes[quantity, kind].append(
                    (lower <= truth <= upper, truth < lower, truth > upper, np.isnan(lower))
                )
    print("| Quantity | Interval | Covers | Too high | Too low | None given |\n|---|---|---|---|---|---|")
    for (quantity, kind), rows in sorted(outcomes.items(), key=lambda item: item[0][0]):
        print(f"| {quantity} | {kind} | " + " | ".join(f"{share:.1%}" for share in np.mean(rows, axis=0)) + " |")
    print(f"\n{count} replicates; a coverage of 95% has a standard error of {np.sqrt(0.95 * 0.05 / count):.1%}.")


if __name__ == "__main__":
    main()
