"""Every engine and estimator under jit, vmap, grad, jvp and hessian, against finite differences.

A short vector x moves θ, y, X, the weights, the slopes and the kernel, each along a fixed random direction. One
batched program then gives the values at x ± h and the derivatives at x, so each case compiles once.
"""

from dataclasses import dataclass

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Oracle, same, unstructured

import vcjax

pytestmark = pytest.mark.slow

N, LEVELS, STEP = 90, 18, 1e-4
RNG = np.random.default_rng(5)
GROUP, OTHER = np.arange(N) % LEVELS, RNG.integers(6, size=N)
X, Z, WEIGHTS = np.c_[np.ones(N), RNG.normal(size=N)], np.c_[np.ones(N), RNG.normal(size=N)], RNG.uniform(0.5, 2, N)
KERNEL, KERNEL_MOVE = (np.cov(RNG.normal(size=(LEVELS, size))) for size in (12, 30))
MOVES = {"y": RNG.normal(size=N), "X": RNG.normal(size=(N, 2)), "w": RNG.normal(size=N), "Z": RNG.normal(size=(N, 2))}


@dataclass(frozen=True)
class Case:
    """`kernel` gives the first term a kernel in place of a slope, and `other` adds a crossed term."""

    engine: str
    kernel: bool
    other: bool
    theta: tuple

    def pieces(self, x):
        """x moves y, X, the weights, the slopes and the kernel. The spectral engine holds the last three."""
        if self.engine == "spectral":
            return x[0] * MOVES["y"], X + x[1] * MOVES["X"], WEIGHTS, Z[:, :1], KERNEL
        slopes = (Z + x[3] * MOVES["Z"])[:, : 1 if self.kernel else 2]
        weights, kernel = WEIGHTS + x[2] * MOVES["w"], KERNEL + x[4] * KERNEL_MOVE if self.kernel else None
        return x[0] * MOVES["y"], X + x[1] * MOVES["X"], weights, slopes, kernel

    def model(self, x, y):
        change, fixed, weights, slopes, kernel = self.pieces(x)
        terms = [vcjax.RandomTerm(GROUP, slopes, kernel=kernel), *[OTHER] * self.other]
        return vcjax.Model.from_arrays(y + change, fixed, terms, weights=weights, engine=self.engine)

    def updated(self, x, y, model):
        change, fixed, weights, slopes, kernel = self.pieces(x)
        model = model.with_response(y + change).with_fixed(fixed)
        if self.engine != "spectral":
            model = model.with_weights(weights).with_slopes(0, slopes)
            model = model.with_kernel(0, kernel) if self.kernel else model
        return model

    def first(self, theta):
        """The first term's covariance between rows."""
        if self.kernel:
            return theta[0] * KERNEL[np.ix_(GROUP, GROUP)]
        return same(GROUP) * (Z @ unstructured(theta[:3], 2) @ Z.T)

    def covariance(self, theta):
        return self.first(theta) + self.other * theta[-2] * same(OTHER) + np.diag(theta[-1] / WEIGHTS)

    def draw(self, seed, theta=None):
        V = self.covariance(np.array(theta or self.theta, float))
        return X.sum(axis=1) + np.linalg.cholesky(V) @ np.random.default_rng(seed).normal(size=N)


CASES = {
    "elimination": Case("elimination", False, True, (1, 0.5, 0.2, 0.8, 1)),
    "bordered": Case("elimination", True, True, (1, 0.8, 1)),
    "dense": Case("dense", True, True, (1, 0.8, 1)),
    "spectral": Case("spectral", True, False, (1, 1)),
}


def stencil(size):
    return STEP * np.r_[np.zeros((1, size)), np.eye(size), -np.eye(size)]


def differences(values):
    """Central differences from the values on a stencil, with the direction last."""
    up, down = np.split(np.asarray(values)[1:], 2)
    return np.moveaxis(up - down, 0, -1) / (2 * STEP)


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_of_a_model_built_while_tracing(name):
    case = CASES[name]
    y, count = case.draw(0), len(case.theta)

    def loglik(x, theta):
        return vcjax.loglik(theta + x[:count], case.model(x[count:], y))

    @jax.jit
    @chex.assert_max_traces(n=1)
    def everything(points, theta):
        return jax.vmap(jax.value_and_grad(loglik), (0, None))(points, theta), jax.hessian(loglik)(points[0], theta)

    chex.clear_trace_counter()
    for theta in np.array([case.theta, np.r_[np.zeros(count - 1), 1]]):
        points = stencil(count + 5)
        (values, gradients), hessian = everything(points, theta)
        want = Oracle(y, X, case.covariance, theta)
        chex.assert_tree_all_finite((values[0], gradients[0], hessian))
        assert values[0] == pytest.approx(want.loglik, abs=1e-9)
        assert_allclose(gradients[0, :count], want.score, rtol=1e-8)
        assert_allclose(hessian[:count, :count], -want.information("observed"), rtol=1e-7, atol=1e-7)
        inside = slice(None) if theta[0] else slice(count, None)  # θ cannot step both ways from the boundary
        assert_allclose(gradients[0, inside], differences(values)[inside], rtol=1e-5, atol=1e-5)
        assert_allclose(hessian[:, inside], differences(gradients)[:, inside], rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(("name", "method"), [("elimination", "reml"), ("dense", "ml"), ("spectral", "reml")])
def test_the_estimates_and_effects_differentiate_through_the_fit(name, method):
    case = CASES[name]
    count, base = len(case.theta), case.model(np.zeros(5), case.draw(0))
    cotangent = np.random.default_rng(0).normal(size=count + 1 + 2 + N)

    def outputs(x, y):
        model = case.updated(x, y, base)
        found = vcjax.estimate(model, method)
        effects = vcjax.fixed_effects(found.theta, model), vcjax.predict(found.theta, model)
        return jnp.concatenate([found.theta, found.loglik[None], *effects]), found.status

    @jax.jit
    @jax.vmap
    def everything(x, y):
        values, forward, status = jax.linearize(lambda x: outputs(x, y), x, has_aux=True)
        return values, status, forward(jnp.ones(5)), jax.linear_transpose(forward, x)(cotangent)[0]

    faces = set()
    for seed in range(12):
        y = case.draw(seed, case.theta if seed < 3 else (*[0] * (count - 1), 1))
        values, status, forward, reverse = map(np.asarray, everything(stencil(5), np.tile(y, (11, 1))))
        theta, want = values[0, :count], differences(values)
        assert not status.any()
        assert_allclose(forward[0], want.sum(axis=1), rtol=2e-3, atol=2e-3)
        assert_allclose(reverse[0], cotangent @ want, rtol=2e-3, atol=2e-3)
        assert np.all(np.abs(forward[0, :count][theta == 0]) < 1e-12)
        oracle = Oracle(y, X, case.covariance, theta, method)
        assert values[0, count] == pytest.approx(oracle.loglik, abs=1e-7)
        assert_allclose(values[0, count + 1 :], np.r_[oracle.beta, y - theta[-1] / WEIGHTS * oracle.Py], atol=1e-7)
        singular = not case.kernel and theta[0] > 0 and theta[2] ** 2 > (1 - 1e-6) * theta[0] * theta[1]
        faces |= {"singular"} if singular else {"zero"} if (theta == 0).any() else {"inside"}
    assert faces == {"inside", "zero"} | (set() if case.kernel else {"singular"})


def test_the_spectral_engine_hands_a_traced_kernel_to_the_dense_one():
    case = CASES["spectral"]
    y = case.draw(0)
    base = case.model(np.zeros(5), y)

    def both(kernel):
        matrices = [kernel[np.ix_(GROUP, GROUP)], np.diag(1 / WEIGHTS)]
        models = base.with_kernel(0, kernel), vcjax.Model.from_covariances(y, X, matrices)
        return jnp.stack([vcjax.loglik(case.theta, model) for model in models])

    traced = jax.jit(jax.jacrev(both)).trace(KERNEL)
    assert "eigh" not in str(traced.jaxpr)
    want, rows = Oracle(y, X, case.covariance, case.theta), np.eye(LEVELS)[GROUP]
    for gradient in traced.lower().compile()(KERNEL):
        assert_allclose(gradient, rows.T @ (np.outer(want.Py, want.Py) - want.P) @ rows / 2, atol=1e-9)


@pytest.mark.timeout(120)
def test_a_large_batch_of_small_factorisations_does_not_deadlock():
    rng = np.random.default_rng(0)
    for rows, batch in [(2, 100_000), (8, 20_000)]:  # unrolled, and one LAPACK call at a time
        matrices = [np.cov(rng.normal(size=(rows, 20))), np.eye(rows)]
        model = vcjax.Model.from_covariances(rng.normal(size=rows), None, matrices)
        thetas = rng.uniform(0.5, 2, (batch, 2))
        hessians = jax.jit(jax.vmap(jax.hessian(vcjax.loglik), (0, None)))(thetas, model)
        want = Oracle(model.y, np.zeros((rows, 0)), lambda t, m=matrices: t[0] * m[0] + t[1] * m[1], thetas[-1])
        assert_allclose(hessians[-1], -want.information("observed"), rtol=1e-7, atol=1e-8)


def check_estimator(method, engine):
    terms = [vcjax.RandomTerm(GROUP, kernel=KERNEL)] if engine == "spectral" else [GROUP, OTHER]
    y = CASES["dense"].draw(1, (2, 2, 1))
    model = vcjax.Model.from_arrays(y, X[:, : 1 if method == "henderson1" else 2], terms, engine=engine)

    def theta(x):
        found = vcjax.estimate(model.with_response(y + x[0] * MOVES["y"] + x[1] * MOVES["w"]), method)
        return found.theta, found.status

    @jax.jit
    @jax.vmap
    def everything(x):
        values, forward, status = jax.linearize(theta, x, has_aux=True)
        return values, status, forward(jnp.ones(2)), jax.linear_transpose(forward, x)(jnp.ones_like(values))[0]

    values, status, forward, reverse = map(np.asarray, everything(stencil(2)))
    chex.assert_shape(values, (5, len(model.names)))
    assert not status.any()
    assert_allclose(forward[0], differences(values).sum(axis=1), rtol=1e-4, atol=1e-5)
    assert_allclose(reverse[0], differences(values).sum(axis=0), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("method", "engine"),
    [
        ("anova", "elimination"),
        ("henderson1", "dense"),
        ("henderson2", "elimination"),
        ("henderson3", "spectral"),
        ("minque", "dense"),
        ("minqe", "spectral"),
        ("corbeil-searle", "spectral"),
        ("method-r", "spectral"),
        ("gharraf", "elimination"),
    ],
)
def test_the_other_estimators_differentiate_in_y(method, engine):
    check_estimator(method, engine)


def test_the_posterior_mean_and_its_derivative_scale_with_y():
    """Both are Monte-Carlo estimates, so finite differences of one chain do not give the derivative."""
    case = CASES["spectral"]
    y = case.draw(0)
    model = case.model(np.zeros(5), y)

    def mean(scale):
        return vcjax.estimate(model.with_response(scale * y), "bayes").theta

    means, slopes = jax.jit(jax.vmap(lambda scale: jax.jvp(mean, (scale,), (scale,))))(np.array([1.0, 3.0]))
    assert_allclose(means[1], 9 * means[0], rtol=0.1)
    assert_allclose(slopes, 2 * means, rtol=0.25)
