"""A neural network for the mean, with a random intercept and slope for each group, trained together by optax.

The random effects are integrated out, so the loss is the exact marginal likelihood of the network's residuals.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vcjax


def network(layers, x):
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return (x @ layers[-1][0] + layers[-1][1])[:, 0]


def train(loss, parameters, steps):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def step(carry, _):
        parameters, state = carry
        updates, state = optimiser.update(jax.grad(loss)(parameters), state)
        return (optax.apply_updates(parameters, updates), state), None

    return jax.jit(lambda p: jax.lax.scan(step, (p, optimiser.init(p)), length=steps)[0][0])(parameters)


def main(small=False):
    rng = np.random.default_rng(0)
    rows, groups, steps = (600, 40, 300) if small else (6000, 400, 1500)
    x, group = rng.uniform(-2, 2, (rows, 2)), rng.integers(groups, size=rows)
    slopes = np.c_[np.ones(rows), x[:, 0]]
    effects = rng.normal(size=(groups, 2)) * [1.0, 0.5]
    y = np.sin(2 * x[:, 0]) + x[:, 0] * x[:, 1] + np.sum(slopes * effects[group], axis=1) + 0.3 * rng.normal(size=rows)
    seen = rng.random(rows) < 0.75
    layers = [(rng.normal(size=(a, b)) / np.sqrt(a), np.zeros(b)) for a, b in [(2, 16), (16, 1)]]

    # A weight of zero holds a row out of the likelihood; `predict` still gives its value.
    model = vcjax.Model.from_arrays(y, None, {"group": (group, slopes)}, weights=seen)

    def mixed_loss(parameters):
        layers, u = parameters
        return -vcjax.loglik(vcjax.constrain(u, model), model.with_response(y - network(layers, x)), "ml") / seen.sum()

    mixed, u = train(mixed_loss, (layers, np.zeros(len(model.names))), steps)
    theta, mean = vcjax.constrain(u, model), network(mixed, x)
    with_effects = mean + vcjax.predict(theta, model.with_response(y - mean))
    plain = train(lambda layers: jnp.mean((y[seen] - network(layers, x[seen])) ** 2), layers, steps)

    errors = {
        name: float(np.sqrt(np.mean((y - np.asarray(predicted))[~seen] ** 2)))
        for name, predicted in [("with random effects", with_effects), ("network alone", network(plain, x))]
    }
    for name, value in zip(model.names, theta, strict=True):
        print(f"{name:12} {value:7.3f}")
    for name, error in errors.items():
        print(f"Held-out RMSE, {name}: {error:.3f}")
    return errors


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
