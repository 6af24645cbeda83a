"""Learn the length-scale of a spatial kernel by REML, together with the variance components."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import vcjax

TRUE_LENGTH = 1.5


def matern(distances, length):
    scaled = np.sqrt(3) * distances / length
    return (1 + scaled) * jnp.exp(-scaled)


def main(small=False):
    rng = np.random.default_rng(0)
    rows = 200 if small else 800
    places = rng.uniform(0, 10, (rows, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    X = np.c_[np.ones(rows), rng.normal(size=rows)]
    field = np.linalg.cholesky(matern(distances, TRUE_LENGTH)) @ rng.normal(size=rows)
    y = X @ [2.0, 0.5] + field + 0.3 * rng.normal(size=rows)

    term = vcjax.RandomTerm(np.arange(rows), kernel=matern(distances, 1.0))
    model = vcjax.Model.from_arrays(y, X, {"field": term}, engine="dense")

    @jax.jit
    @jax.value_and_grad
    def loss(parameters, model, distances):
        model = model.with_kernel("field", matern(distances, jnp.exp(parameters[0])))
        return -vcjax.loglik(vcjax.constrain(parameters[1:], model), model)

    start = np.r_[np.log(5.0), vcjax.unconstrain(vcjax.default_start(model), model)]
    best = minimize(loss, start, args=(model, distances), jac=True, method="L-BFGS-B")
    length, theta = float(np.exp(best.x[0])), np.asarray(vcjax.constrain(best.x[1:], model))
    print(f"Length-scale {length:.2f} (simulated with {TRUE_LENGTH}); REML log-likelihood {-best.fun:.3f}")
    for name, value in zip(model.names, theta, strict=True):
        print(f"{name:9} {value:.3f}")
    return length, theta


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
