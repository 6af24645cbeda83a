"""The algorithms. Each supplies a model of the curvature, and perhaps a direction of its own; `loop` does the rest."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from vcjax.covariance.arrays import Arrays
from vcjax.engines.base import Engine
from vcjax.errors import OptionError
from vcjax.likelihood.derivatives import Evaluation, information, linearised
from vcjax.likelihood.scalars import Prepared
from vcjax.linalg import dense, lapack
from vcjax.linalg.tools import Array
from vcjax.optimise.space import Space, kinds_of
from vcjax.optimise.subproblem import positive, scaled, units


class Point(NamedTuple):
    """The deviance and its derivatives at θ. The matrices are on the deviance's scale: twice an information."""

    theta: Array
    deviance: Array
    f_gradient: Array
    q_gradient: Array
    average: Array
    own: Array  # the matrix that the algorithm asked for
    noise: Array  # the Monte-Carlo covariance of the gradient; None on an exact engine

    @property
    def gradient(self) -> Array:
        return self.f_gradient + self.q_gradient


def rescaled_average(space: Space, point: Point) -> Array:
    """The average information, corrected for how far each term's scale is from the data's.

    A term whose variance is r times too large has an average information r times smaller than the expected one, and
    plain steps then overshoot or crawl. The two parts of the gradient reveal r. It is one at an optimum.
    """
    direction = (point.theta + 1e-8 * space.interior) * space.free * (kinds_of(space.structures) != "parameter")
    together = space.owner[:, None] == space.owner
    expected, seen = together @ (direction * point.f_gradient), together @ (direction * -point.q_gradient)
    root = jnp.sqrt(jnp.where((expected > 0) & (seen > 0), jnp.clip(expected / seen, 1e-4, 1e4), 1))
    return point.average * root * root[:, None]


@dataclass(frozen=True)
class Algorithm:
    """AI-REML, and the base of the others."""

    name: ClassVar[str] = "ai"
    max_iter: ClassVar[int] = 200
    secant: ClassVar[bool] = True  # whether the metric is corrected by the change in the gradient

    def matrix(self, theta: Array, prepared: Prepared, restricted: bool, evaluation: Evaluation) -> Array:
        """What the algorithm needs at θ beyond the gradient and the average information."""
        return evaluation.average

    def metric(self, space: Space, point: Point) -> Array:
        """The curvature of the quadratic model."""
        return rescaled_average(space, point)

    def init(self, theta: Array) -> Any:
        return None

    def direction(self, memory: Any, space: Space, point: Point, first: Array) -> tuple[Array | None, Any]:
        """The algorithm's own step, if it is not the minimum of the quadratic model, and its new memory."""
        return None, memory


class Fisher(Algorithm):
    name = "fisher"

    def matrix(self, theta: Array, prepared: Prepared, restricted: bool, evaluation: Evaluation) -> Array:
        return 2 * information(theta, prepared, restricted, "expected", evaluation.factor)

    def metric(self, space: Space, point: Point) -> Array:
        return point.own


class Newton(Algorithm):
    """Newton–Raphson. Far from the optimum, and where the Hessian is indefinite, it takes the AI step."""

    name = "newton"
    secant = False

    def matrix(self, theta: Array, prepared: Prepared, restricted: bool, evaluation: Evaluation) -> Array:
        return 2 * information(theta, prepared, restricted, "observed", evaluation.factor)

    def metric(self, space: Space, point: Point) -> Array:
        average = rescaled_average(space, point)
        unit = units(space, point.theta, average)
        # A variance that is held at zero has no say in whether the Hessian is usable.
        moving = space.free & ~((point.theta == 0) & (point.gradient > 0) & (kinds_of(space.structures) == "variance"))
        observed = jnp.where(moving[:, None] & moving, point.own, jnp.diag(jnp.diag(average)))
        definite = jnp.all(jnp.isfinite(lapack.cholesky(scaled(observed, unit, space.free))))
        near = jnp.all(~moving | (jnp.diag(point.average) <= 1.5 * jnp.diag(average)))
        return jnp.where(definite & near, observed, average)


class EM(Algorithm):
    """Expectation–maximisation, as scoring with the information of the complete data (y, u).

    For unstructured and diagonal covariances that is the M step exactly; for others it is one scoring step on it.
    """

    name = "em"
    max_iter = 20_000

    def matrix(self, theta: Array, prepared: Prepared, restricted: bool, evaluation: Evaluation) -> Array:
        arrays, blocks = prepared.arrays, linearised(prepared.arrays, theta)

        def complete(delta: Array) -> Array:
            cov = blocks(delta)
            total = 0.0 if arrays.residual is None else arrays.residual.inverse(cov.residual, arrays.weights)[1]
            for term, G in zip(arrays.terms, cov.terms, strict=True):
                # A variance of zero stays there; a coefficient that is negative is treated as its size.
                G = jnp.where(jnp.diag(jnp.diag(G) == 0), 1, G * jnp.sign(jnp.trace(G)))
                total += term.count * dense.invert(G)[1]
            return total

        return -jax.hessian(complete)(jnp.zeros_like(theta))

    def direction(self, memory: Any, space: Space, point: Point, first: Array) -> tuple[Array, Any]:
        unit = units(space, point.theta, point.own)
        lower = lapack.cholesky(scaled(point.own, unit, space.free))
        return -unit * lapack.cho_solve(lower, unit * point.gradient * space.free), memory


class LBFGS(Algorithm):
    """optax's L-BFGS, in coordinates whitened by the average information at the start."""

    name = "lbfgs"
    max_iter = 2_000

    def _transformation(self) -> Any:
        import optax  # slow to import, and needed only here

        return optax.scale_by_lbfgs(memory_size=10)

    def init(self, theta: Array) -> Any:
        return jnp.eye(len(theta)), jnp.eye(len(theta)), self._transformation().init(theta)

    def direction(self, memory: Any, space: Space, point: Point, first: Array) -> tuple[Array, Any]:
        metric = self.metric(space, point)
        unit = units(space, point.theta, metric)
        lower = lapack.cholesky(positive(scaled(metric, unit, space.free)))
        whiten = jnp.where(first, lower.T / unit, memory[0])
        back = jnp.where(first, (unit * space.free)[:, None] * lapack.forward(lower, jnp.eye(len(unit))).T, memory[1])
        step, state = self._transformation().update(point.gradient @ back, memory[2], whiten @ point.theta)
        return -back @ step, (whiten, back, state)


ALGORITHMS = {algorithm.name: algorithm for algorithm in (Newton(), Fisher(), Algorithm(), EM(), LBFGS())}
_CHEAP_HESSIAN = 1e8  # flops


def choose(name: str, arrays: Arrays, engine: Engine) -> Algorithm:
    """`auto` is Newton–Raphson where the second derivatives of f cost next to nothing, and AI-REML elsewhere."""
    if name == "auto":
        count = sum(structure.count for structure in arrays.structures)
        name = "newton" if count * engine.hessian_flops(arrays) < _CHEAP_HESSIAN else "ai"
    if name not in ALGORITHMS:
        raise OptionError(f"Unknown algorithm {name!r}. Choose from: auto, {', '.join(ALGORITHMS)}.")
    return ALGORITHMS[name]
