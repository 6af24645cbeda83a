"""The implicit derivative of a root, against a root that has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from vcjax.linalg.roots import implicit_root


def equations(x, a, power):
    """Their Jacobian is not symmetric."""
    return jnp.stack([x[0] ** power - a, x[0] * x[1] - 1])


def closed_form(a):
    return jnp.stack([a ** (1 / 3), a ** (-1 / 3)])


def root(a, found=True):
    return implicit_root(equations, closed_form(jax.lax.stop_gradient(a)), a, 3.0, found=found)


def test_three_derivatives_in_both_modes_and_in_a_batch():
    def derivatives(function):
        first = jax.jacrev(function)
        second = jax.jacfwd(first)
        return jax.jit(jax.vmap(lambda a: (first(a), second(a), jax.jacrev(second)(a))))(np.array([0.5, 8.0]))

    assert_allclose(derivatives(root), derivatives(closed_form), rtol=1e-12)


def test_a_root_that_was_not_found_has_no_derivative():
    value, slope = jax.jit(lambda a: jax.jvp(lambda a: root(a, found=False), (a,), (1.0,)))(8.0)
    assert_allclose(value, [2, 0.5])
    assert np.isnan(slope).all()
