"""Compares the iterative engine with the exact ones, and its stated Monte-Carlo error with its spread over seeds."""

import argparse

import numpy as np
from common import FORMULAS, header, load, make_data, row, timed

import vcjax


def main(names: list[str], seeds: int) -> None:
    make_data()
    header("Workload", "Seconds", "Largest miss, in SE", "Stated error, in SE", "RMS of miss / stated error")
    for name in names:
        table, relationships = load(name)
        related = relationships()

        def fit(name=name, table=table, related=related, **options) -> vcjax.Fit:
            out = vcjax.fit(FORMULAS[name], table, relationship=related, progress=False, **options)
            assert out.converged, out.status
            return out.components

        exact = fit()
        times, runs = zip(
            *(timed(lambda s=s, fit=fit: fit(engine="iterative", seed=s)) for s in range(seeds)), strict=True
        )
        miss = np.array([(run["estimate"] - exact["estimate"]) / exact["se"] for run in runs])
        stated = np.array([run["mc_error"] / exact["se"] for run in runs])
        spread = f"{stated.mean(axis=0).min():.3f} to {stated.mean(axis=0).max():.3f}"
        row(name, min(times), float(np.abs(miss).max()), spread, float(np.sqrt(np.mean((miss / stated) ** 2))))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=["crossed", "animal", "genomic"])
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    main(arguments.workloads, arguments.seeds)
