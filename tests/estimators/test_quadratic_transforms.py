"""The quadratic estimators under jit, vmap and grad, and lowered for a GPU."""

import jax
import numpy as np
import pytest
import quadratic_oracle as dense
from numpy.testing import assert_allclose

import vcjax


@pytest.mark.parametrize("method", ["henderson3", "minque", "corbeil-searle"])
def test_a_batch_of_gradients_with_the_model_as_an_argument(method):
    model = vcjax.Model.from_formula("progeny ~ father + mother + (1 | family)", dense.table("mondal_atp.csv"))

    def family(y, model):
        return vcjax.estimate(model.with_response(y), method).theta[0]

    step = 1e-4 * np.random.default_rng(0).normal(size=36)
    batch = np.array([model.y, model.y + step, model.y - step])
    program = jax.jit(jax.vmap(jax.value_and_grad(family), (0, None)))
    values, gradients = map(np.asarray, program(batch, model))
    assert_allclose(gradients[0] @ step, (values[1] - values[2]) / 2, rtol=1e-5)
    assert_allclose(gradients[0] @ model.y, 2 * values[0], rtol=1e-7)  # each scales with y²
    assert jax.export.export(program, platforms=["cuda"])(batch, model).platforms == ("cuda",)
