"""Dense inverses against NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from vcjax.linalg import dense


def test_a_large_inverse_is_built_in_panels():
    root = np.random.default_rng(0).normal(size=(1501, 40))
    matrix = root @ root.T + np.eye(1501)
    inverse, logdet = jax.jit(dense.invert)(matrix)
    assert_allclose(inverse @ matrix, np.eye(1501), atol=1e-10)
    assert logdet == pytest.approx(np.linalg.slogdet(matrix)[1])
