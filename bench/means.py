"""All pairs of many varieties with Tukey's adjustment, in vcjax and in emmeans.

    python bench/means.py [--varieties 100 500] [--limit SECONDS]

The trial has three replicates in incomplete blocks, with 5% of its plots lost. The fit is not timed; the means, the
pairs and their Satterthwaite df are. emmeans gives no limits here, and vcjax does. emmeans is stopped at the limit.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import vcjax

FORMULA = "y ~ variety + rep + (1 | block)"
IN_R = f"""
suppressMessages({{library(lmerTest); library(emmeans)}})
model <- lmer({FORMULA}, read.csv("trial.csv"))
seconds <- system.time(found <- summary(pairs(emmeans(model, "variety", lmer.df = "satterthwaite"))))[["elapsed"]]
write.csv(found, "pairs.csv")
cat(seconds)
"""


def trial(varieties: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    variety = np.concatenate([rng.permutation(varieties) for _ in range(3)])
    block, rep = np.arange(len(variety)) // 10, np.repeat(list("abc"), varieties)
    y = 2 * rng.normal(size=varieties)[variety] + rng.normal(size=block.max() + 1)[block] + rng.normal(size=len(block))
    data = pd.DataFrame({"y": y, "variety": [f"v{i:04}" for i in variety], "rep": rep, "block": block})
    return data[(rng.random(len(data)) > 0.075) | (rep == "a")]


def in_emmeans(data: pd.DataFrame, ours: pd.DataFrame, limit: float) -> str:
    """Its time, and how far its p-values are from ours."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "trial.csv"), index=False)
        try:
            run = subprocess.run(["Rscript", "-e", IN_R], cwd=folder, capture_output=True, text=True, timeout=limit)
        except subprocess.TimeoutExpired:
            return f"stopped after {limit:g} s, its fit included | "
        except FileNotFoundError:
            return "R is not installed | "
        if run.returncode:
            return f"failed: {' '.join(run.stderr.split())[-100:]} | "
        gap = np.abs(pd.read_csv(Path(folder, "pairs.csv"))["p.value"].to_numpy() - ours["p"].to_numpy()).max()
        return f"{float(run.stdout):.2f} s | {gap:.0e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--varieties", type=int, nargs="+", default=[100, 500])
    parser.add_argument("--limit", type=float, default=45, help="seconds for each run of R")
    arguments = parser.parse_args()
    print("| Varieties | Pairs | vcjax | Then letters | emmeans | Largest difference in p |\n|---|---|---|---|---|---|")
    for varieties in arguments.varieties:
        data = trial(varieties)
        fit = vcjax.fit(FORMULA, data, df="satterthwaite")
        start = time.perf_counter()
        pairs = fit.pairs("variety")
        middle = time.perf_counter()
        fit.means("variety", letters=True)
        ours = f"{middle - start:.2f} s | {time.perf_counter() - middle:.2f} s"
        print(f"| {varieties} | {len(pairs):,} | {ours} | {in_emmeans(data, pairs, arguments.limit)} |", flush=True)


if __name__ == "__main__":
    main()
