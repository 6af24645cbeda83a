"""A neural network for the log-odds of a binary response, with a random intercept for each group, trained by optax.

The random effects are integrated out by Laplace's approximation, and the network's output is the model's offset.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vcjax


def network(layers, x):
    (hidden, hidden_bias), (output, output_bias) = layers
    return (jnp.tanh(x @ hidden + hidden_bias) @ output + output_bias)[:, 0]


def main(small=False):
    rng = np.random.default_rng(0)
    rows, groups, steps = (2000, 60, 150) if small else (12000, 400, 600)
    x, group = rng.uniform(-2, 2, (rows, 2)), rng.integers(groups, size=rows)
    log_odds = np.sin(2 * x[:, 0]) + x[:, 0] * x[:, 1]
    y = rng.logistic(size=rows) < log_odds + rng.normal(size=groups)[group]
    layers = [(rng.normal(size=(a, b)) / np.sqrt(a), np.zeros(b)) for a, b in [(2, 8), (8, 1)]]
    model = vcjax.Model.from_arrays(y, None, {"group": group}, family="binomial")

    def loss(parameters):
        layers, u = parameters
        return -vcjax.loglik(vcjax.constrain(u, model), model.with_offset(network(layers, x))) / rows

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps))

    @jax.jit
    def step(parameters, state):
        updates, state = optimiser.update(jax.grad(loss)(parameters), state)
        return optax.apply_updates(parameters, updates), state

    parameters = layers, np.array([-2.0])
    state = optimiser.init(parameters)
    for _ in range(steps):
        parameters, state = step(parameters, state)

    variance = float(vcjax.constrain(parameters[1], model)[0])
    agreement = float(np.corrcoef(network(parameters[0], x), log_odds)[0, 1])
    print(f"Variance between groups: {variance:.3f} (simulated: 1)")
    print(f"Correlation of the network with the true log-odds: {agreement:.3f}")
    return variance, agreement


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
