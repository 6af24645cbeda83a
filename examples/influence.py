"""Each record's influence on the heritability, from one gradient through the REML fit.

The influence is the derivative in the record's weight. One record is corrupted, and the gradient finds it.
"""

import jax
import numpy as np

import vcjax

CORRUPTED = 7


def main(small=False):
    rng = np.random.default_rng(0)
    families, markers = (30, 200) if small else (150, 2000)
    family = np.repeat(np.arange(families), 6)
    genotypes = (rng.normal(size=(families, markers))[family] + rng.normal(size=(len(family), markers))) / np.sqrt(2)
    y = 10 + genotypes @ rng.normal(size=markers) / np.sqrt(markers) + rng.normal(size=len(family))
    y[CORRUPTED] += 8
    term = vcjax.RandomTerm(np.arange(len(y)), kernel=genotypes @ genotypes.T / markers)
    model = vcjax.Model.from_arrays(y, np.ones((len(y), 1)), {"genetic": term}, engine="dense")

    @jax.jit
    @jax.value_and_grad
    def heritability(weights, model):
        theta = vcjax.estimate(model.with_weights(weights)).theta
        return theta[0] / theta.sum()

    ones = np.ones(len(y))
    value, influence = jax.device_get(heritability(ones, model))
    order, refitted = np.argsort(-np.abs(influence))[:5], []
    print(f"Heritability {value:.3f}\nrecord  value  ∂h²/∂w  by refitting")
    for i in order:
        step = 0.01 * (np.arange(len(y)) == i)
        refitted.append(float(heritability(ones + step, model)[0] - heritability(ones - step, model)[0]) / 0.02)
        print(f"{i:6} {y[i]:6.2f} {influence[i]:7.4f} {refitted[-1]:13.4f}")
    return order, influence[order], np.array(refitted)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
