"""Method R's efficiency against REML in the balanced one-way model, from one vmapped simulation.

python examples/method_r_efficiency.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import vcjax

SIZE, TAKEN = 8, 4  # records in a group, and in its sub-sample


def theory(correlation, subsamples):
    """The large-sample variance of REML over that of the median of Method R's sub-samples."""
    n, m, ratio = SIZE, TAKEN, (1 - correlation) / correlation
    single = 2 * m * ratio * (n + ratio) * (n - m) / (n * (n - 1) * (m + ratio) ** 2)
    return 1 / (1 + (1 / single - 1) * (np.pi / 2 if subsamples > 2 else 1) / subsamples)


def simulate(groups, correlations, counts, repeats):
    """Estimates of the intraclass correlation, (correlations, repeats, REML and then each count of sub-samples)."""
    group = np.repeat(np.arange(groups), SIZE)
    model = vcjax.Model.from_arrays(np.zeros(len(group)), np.ones((len(group), 1)), {"group": group})

    def one(correlation, effects, errors):
        data = model.with_response(jnp.sqrt(correlation) * effects[group] + jnp.sqrt(1 - correlation) * errors)
        fits = [vcjax.estimate(data), *(vcjax.estimate(data, "method-r", subsamples=count) for count in counts)]
        return jnp.array([fit.theta[0] / fit.theta.sum() for fit in fits])

    rng = np.random.default_rng(0)
    noise = rng.normal(size=(repeats, groups)), rng.normal(size=(repeats, len(group)))
    return np.asarray(jax.jit(jax.vmap(jax.vmap(one, (None, 0, 0)), (0, None, None)))(correlations, *noise))


def main(path="method_r_efficiency.png", small=False):
    """Draw the picture, and return the simulated and the theoretical efficiencies."""
    groups, repeats, counts = (128, 300, (5,)) if small else (256, 800, (1, 5, 25))
    correlations = np.array([0.1, 0.4]) if small else np.array([0.05, 0.15, 0.3, 0.45, 0.6, 0.75])
    with jax.enable_x64():
        estimates = simulate(groups, correlations, counts, repeats)
    errors = np.mean((estimates - correlations[:, None, None]) ** 2, axis=1)
    efficiency = errors[:, :1] / errors[:, 1:]

    figure = Figure(figsize=(7.5, 4.8), layout="constrained")
    axes, grid = figure.subplots(), np.linspace(0.02, 0.85, 200)
    for count, points in zip(counts, efficiency.T, strict=True):
        (line,) = axes.plot(grid, theory(grid, count), label=f"{count}")
        axes.plot(correlations, points, "o", color=line.get_color())
    axes.axhline(1, color="grey", linewidth=0.8)
    axes.set(xlabel="Intraclass correlation", ylabel="Mean squared error of REML / that of Method R", ylim=(0, 1.1))
    axes.set_title(
        f"Method R against REML: {groups} groups of {SIZE}, half of each sub-sampled\n"
        f"Points: {repeats:,} simulated data sets each. Lines: large-sample theory.",
        fontsize=11,
    )
    figure.legend(title="Sub-samples", loc="outside right center", reverse=True, frameon=False)
    figure.savefig(path, dpi=130)
    return efficiency, np.array([theory(correlations, count) for count in counts]).T


if __name__ == "__main__":
    print(main(*sys.argv[1:2])[0].round(2))
