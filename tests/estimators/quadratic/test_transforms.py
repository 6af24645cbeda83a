"""The quadratic estimators under jit, vmap and grad, and lowered for a GPU."""

import jax
import numpy as np
import pytest
import quadratic_oracle as dense
from lowering import check_lowers
from numpy.testing import assert_allclose
from oracle import dummies

import vcjax

ATP = dense.table("mondal_atp.csv")
X, Z = np.c_[np.ones(36), ATP.father, ATP.mother], dummies(ATP.family)
Vs = np.array([Z @ Z.T, np.eye(36)])


def thompson(y):
    """The family variance at the fixed point of Thompson's iteration."""
    N, theta = np.eye(36) - dense.projector(X), np.ones(2)
    for _ in range(500):
        q = y @ np.linalg.pinv(N @ np.tensordot(theta / theta[1], Vs, 1) @ N, 1e-10) @ y
        theta = np.array([(y @ N @ y - q) / np.sum(N * Vs[0]), q / 33])
    return theta[0]


ORACLES = {
    "henderson3": lambda y: dense.henderson3(X, [Z], Vs)[0] @ y @ y,
    "minque": lambda y: dense.minimum_norm(X, Vs, [0, 1])[0] @ y @ y,
    "corbeil-searle": thompson,
}


@pytest.mark.parametrize("method", ORACLES)
def test_a_batch_of_gradients_with_the_model_as_an_argument(method):
    model, oracle = vcjax.Model.from_formula("progeny ~ father + mother + (1 | family)", ATP), ORACLES[method]

    def family(y, model):
        return vcjax.estimate(model.with_response(y), method).theta[0]

    noise, direction = np.random.default_rng(0).normal(size=(2, 36))
    batch = np.array([model.y, 3 * model.y + 0.1 * noise])
    program = jax.jit(jax.vmap(jax.value_and_grad(family), (0, None)))
    for y, value, gradient in zip(batch, *map(np.asarray, program(batch, model)), strict=True):
        assert_allclose(value, oracle(y), rtol=1e-7)
        difference = oracle(y + 1e-4 * direction) - oracle(y - 1e-4 * direction)
        assert_allclose(gradient @ direction, difference / 2e-4, rtol=1e-5)
        assert_allclose(gradient @ y, 2 * value, rtol=1e-7)  # each scales with y²
    check_lowers(program, batch, model)
