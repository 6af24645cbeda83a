"""An animal model with repeated records and maternal effects, on a simulated pedigree."""

import numpy as np
import pandas as pd

import vcjax


def simulate(rng, size, generations=5):
    n = size * generations
    parents = np.zeros((n + 1, 2), int)  # animal 0 is the unknown parent
    root = np.linalg.cholesky([[40, -8], [-8, 20]])  # of the direct and maternal effects
    effects = rng.normal(size=(n + 1, 2)) @ root.T
    for start in range(size + 1, n + 1, size):
        before, now = np.arange(start - size, start), slice(start, start + size)
        parents[now] = np.c_[rng.choice(before[: size // 10], size), rng.choice(before[size // 2 :], size)]
        effects[now] = effects[parents[now]].mean(axis=1) + effects[now] * np.sqrt(0.5)
    pedigree = pd.DataFrame({"animal": np.arange(1, n + 1), "sire": parents[1:, 0], "dam": parents[1:, 1]})
    animal = np.repeat(np.arange(size + 1, n + 1), 2)  # two records each, and none for the founders
    records = pd.DataFrame({"animal": animal, "dam": parents[animal, 1], "age": np.tile([1, 2], n - size)})
    genetic = effects[animal, 0] + effects[records["dam"], 1]
    permanent = np.sqrt(15) * rng.normal(size=n + 1)[animal]
    records["weight"] = 100 + 20 * records["age"] + genetic + permanent + np.sqrt(30) * rng.normal(size=len(animal))
    return pedigree, records, effects[1:, 0]


def main(small=False):
    pedigree, records, breeding_values = simulate(np.random.default_rng(1), 200 if small else 2000)
    fit = vcjax.fit(
        "weight ~ age + (1 | joint(animal, dam)) + (1 | ide(animal))",
        records,
        relationship={"animal": vcjax.Pedigree(pedigree)},
    )
    accuracy = np.corrcoef(fit.random_effects["animal"]["animal"], breeding_values)[0, 1]
    return fit, accuracy


if __name__ == "__main__":
    fitted, correlation = main()
    print(fitted.summary())
    print(f"\nSimulated: 40, 20, -8, 15 and 30. Predicted and true breeding values correlate at {correlation:.2f}.")
