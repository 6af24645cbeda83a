"""BLUPs and predictions against dense algebra."""

import designs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Oracle, dummies, unstructured

import vcjax


def test_held_out_rows_and_new_rows_are_predicted_from_the_rest():
    design = designs.make("slopes")
    d, theta, seen = design.data, np.array(design.theta), np.arange(200) >= 60
    model = design.model().with_weights(d.w * seen)
    want = Oracle(design.y[seen], design.X[seen], lambda t: design.covariance(t)[np.ix_(seen, seen)], theta)
    of_g = dummies(d.g)[seen].T @ (design.X[seen] * want.Py[:, None]) @ unstructured(theta[:3], 2)
    of_h = theta[3] * dummies(d.h)[seen].T @ want.Py[:, None]
    assert_allclose(vcjax.fixed_effects(theta, model), want.beta)
    for got, expected in zip(vcjax.random_effects(theta, model), (of_g, of_h), strict=True):
        assert_allclose(got, expected, atol=1e-10)
    assert_allclose(
        vcjax.predict(theta, model),
        design.X @ want.beta + design.covariance(theta * [1, 1, 1, 1, 0])[:, seen] @ want.Py,
    )

    X = np.array([[1, 0.5], [1, -2], [1, 3]])
    got = vcjax.predict(theta, model, X, {"g": ([4, -1, 40], X), "h": [2, 8, -1]})
    assert_allclose(got, X @ want.beta + [X[0] @ of_g[4] + of_h[2, 0], of_h[8, 0], 0])


def test_bad_new_rows_are_named():
    design = designs.make("slopes")
    X = np.ones((2, 2))
    for text, arguments in [
        ("need terms", (X,)),
        ("has slopes", (X, {"g": [0, 1]})),
        ("must be integers", (X, {"h": ["a", "b"]})),
        ("does not single out", (X, {"k": [0, 1]})),
        ("one for each", (X, [[0, 1]])),
        ("X has the shape", (np.ones((2, 3)), {})),
    ]:
        with pytest.raises(vcjax.VcjaxError, match=text):
            vcjax.predict(design.theta, design.model(), *arguments)
