"""The iterative engine's two scalars.

Forms in V⁻¹ are exact to the tolerance of the solves. The gradient of log|V| in a term's G is the sum over levels of
the k × k diagonal blocks of FᵀZᵀV⁻¹ZF, where FFᵀ = A, and random signs estimate it. Signs leave no error from the
diagonal itself, which for a grouping factor is nearly all of that matrix, so a few probes go far. The residual's share
follows from Σ θᵢ ∂log|V|/∂θᵢ = n. The probes are fixed, so all of this is a smooth function of θ.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from vcjax.covariance.arrays import Arrays, Covariances
from vcjax.covariance.roots import MarkerRoot, through
from vcjax.engines.base import Engine
from vcjax.engines.iterative import equations
from vcjax.engines.iterative.equations import Equations
from vcjax.errors import ModelError
from vcjax.linalg import dense, implicit
from vcjax.linalg.rules import Tangents, attach, stationary
from vcjax.linalg.tools import Array, pytree, static

# Of the solves, relative to the solution. A probe's form has the square of its solve's error.
_TOLERANCE, _PROBE_TOLERANCE, _LOGDET_TOLERANCE = 1e-6, 1e-3, 3e-2
_BATCH = 4e7  # values in the probes that are solved together


class _Data(NamedTuple):
    arrays: Arrays
    W: Array
    layout: equations.Layout
    n_obs: Array


class _Factor(NamedTuple):
    equations: Equations
    solved: Array  # V⁻¹W


def _times(parameters: tuple[Arrays, Covariances], x: Array) -> Array:
    arrays, cov = parameters
    assert arrays.residual is not None
    present = (arrays.weights > 0)[:, None]
    random = sum(term.spread(term.effects(G, x * present)) for term, G in zip(arrays.terms, cov.terms, strict=True))
    return random * present + arrays.residual.matrix(cov.residual, arrays.weights).times(x)


_OPERATOR = implicit.Operator(_times, equations.solve)


def _refuse(*_: Any) -> Array:
    raise ModelError(
        "The iterative engine differentiates in θ, y and X, and not in weights, slopes or kernels. Use an exact engine."
    )


def _weighted_mean(samples: Array, jitter: Array) -> Array:
    """The mean over probes. Its squared derivatives in `jitter` add up to its sampling variance."""
    mean, count = jnp.mean(samples, axis=0), len(samples)
    return mean + jnp.tensordot(jitter, samples - mean, 1) / (count * (count - 1)) ** 0.5


@pytree
class Iterative(Engine):
    name = "iterative"
    shards: int = static()  # of the rows
    roots: tuple[Any, ...]  # of each dense kernel, and None for the other terms
    diagonals: tuple[Array, ...]  # of each term's kernel, or None
    signs: tuple[Array, ...]  # for each term, (unknowns, k, probes)
    jitter: Array  # zeros, one for each probe of each term and then for each of the log-determinant

    def prepare(self, arrays: Arrays, W: Array) -> _Data:
        W = W * (arrays.weights > 0)[:, None] + attach(_refuse, jnp.zeros(()), (arrays.weights, arrays.terms))
        roots = tuple(
            t.kernel if isinstance(t.kernel, MarkerRoot) else r for t, r in zip(arrays.terms, self.roots, strict=True)
        )
        unknowns = tuple(map(equations.real_unknowns, self.signs))
        layout = equations.lay_out(arrays.terms, roots, self.diagonals, unknowns, arrays.weights, self.shards)
        return _Data(arrays, W, layout, arrays.n_obs)

    def factor(self, data: _Data, cov: Covariances, restricted: bool) -> _Factor:
        system = equations.set_up(
            data.layout, cov.terms, cov.residual[0], max(_TOLERANCE, 1e3 * jnp.finfo(data.W.dtype).eps)
        )
        return _Factor(system, equations.solve(system, data.W))

    def times(self, data: _Data, cov: Covariances, x: Array) -> Array:
        """Vx, with a variance of one for the absent rows."""
        return _times((data.arrays, cov), x)

    def _traces(self, t: int, data: _Data, cov: Covariances, system: Equations, fitted: Array | None) -> Array:
        """∂log|V|/∂G of term t, as each probe estimates it; or ∂f/∂G, given `fitted` = (XᵀV⁻¹X)⁻¹XᵀV⁻¹."""
        term, (unknowns, k, probes) = data.arrays.terms[t], self.signs[t].shape
        root = term.root or self.roots[t]
        together = max(c for c in range(1, probes + 1) if probes % c == 0 and (c == 1 or c * k * len(data.W) <= _BATCH))

        def batch(signs: Array) -> Array:
            levels = signs.astype(data.W.dtype) if root is None else root.times(signs.astype(data.W.dtype))
            columns = (levels[:, None, :, None] * jnp.eye(k)[:, None, :]).reshape(len(levels), k, together * k)
            b = term.spread(columns) * (data.arrays.weights > 0)[:, None]
            if fitted is not None:  # bᵀPb is the least value of the form over all Xβ that may be taken from b
                b -= data.W[:, :-1] @ stationary(fitted @ b)[0]
            known = equations.solve(system, lax.stop_gradient(b))
            x = implicit.solution(_OPERATOR, (data.arrays, cov), b, system, known)
            form = implicit.inverse_form(lambda x: _times((data.arrays, cov), x), b, b, x, x)
            return jnp.einsum("papb->pab", form.reshape(together, k, together, k))

        batches = jnp.moveaxis(self.signs[t][:, 0].reshape(unknowns, -1, together), 1, 0)
        return (batch(batches[0]) if len(batches) == 1 else lax.map(batch, batches)).reshape(probes, k, k)

    def logdet(self, data: _Data, cov: Covariances, factor: _Factor) -> Array:
        arrays, count = data.arrays, min(signs.shape[2] for signs in self.signs)
        assert arrays.residual is not None
        system = factor.equations._replace(tolerance=jnp.asarray(_LOGDET_TOLERANCE))
        samples = equations.logdet_samples(system, [signs[..., :count].astype(data.W.dtype) for signs in self.signs])
        value = arrays.residual.inverse(cov.residual, arrays.weights)[1] + jnp.mean(samples)
        value += sum(t.structure.size * t.precision.logdet for t in arrays.terms if t.precision is not None)
        system = factor.equations._replace(tolerance=jnp.asarray(_PROBE_TOLERANCE))
        value = attach(_logdet_rule, value, cov, (self, data._replace(W=lax.stop_gradient(data.W)), system, None))
        return value + _weighted_mean(samples - jnp.mean(samples), self.jitter[-count:])

    def projected(self, data: _Data, cov: Covariances, factor: _Factor) -> Array:
        """Zero, with the derivatives in `cov` of log|V| + log|XᵀV⁻¹X|.

        Here the probes are projected. Otherwise they would keep the noise of all that X explains, such as population
        structure, while its signal was subtracted. Near G = 0 that noise can swamp what is left.
        """
        X, solved = data.W[:, :-1], self._solved(data, cov, factor).solution(None)[:, :-1]
        fitted = dense.invert(X.T @ solved)[0] @ solved.T
        system = factor.equations._replace(tolerance=jnp.asarray(_PROBE_TOLERANCE))
        return attach(_logdet_rule, jnp.zeros(()), cov, (self, data, system, fitted))

    def _solved(self, data: _Data, cov: Covariances, factor: _Factor) -> implicit.Solved:
        return implicit.Solved(_OPERATOR, (data.arrays, cov), factor.equations, data.W, factor.solved)

    def gram(self, data: _Data, cov: Covariances, factor: _Factor, a: Array = None, b: Array = None) -> Array:
        return self._solved(data, cov, factor).gram(a, b)

    def effects(self, data: _Data, cov: Covariances, factor: _Factor, b: Array) -> tuple[Array, ...]:
        x = self._solved(data, cov, factor).solution(b)
        return tuple(term.effects(G, x) for term, G in zip(data.arrays.terms, cov.terms, strict=True))

    def effect_variances(self, data: _Data, cov: Covariances, factor: _Factor) -> tuple[Array, ...]:
        raise ModelError("The iterative engine gives no prediction error variances. They need an exact engine.")

    def related_noise(self, data: _Data, cov: Covariances, noise: tuple[Array, ...]) -> tuple[Array, ...]:
        roots = [None if term.precision is None else term.root for term in data.arrays.terms]
        return tuple(x if root is None else through(root.times, x) for root, x in zip(roots, noise, strict=True))

    @property
    def stochastic(self) -> bool:
        return True

    @property
    def scatters(self) -> float:
        return float("inf")

    def hessian_flops(self, arrays: Arrays) -> float:
        return 1e13  # a solve for every probe, and never worth it for speed


def _logdet_rule(value: Array, cov: Covariances, constants: Any, tangents: Tangents) -> Array:
    engine, data, system, fitted = constants
    change, start = tangents.plain, 0
    relative = change.residual[0] / cov.residual[0]
    total = (data.n_obs - (0 if fitted is None else len(fitted))) * relative
    for t, (G, dG) in enumerate(zip(cov.terms, change.terms, strict=True)):
        samples = engine._traces(t, data, cov, system, fitted)
        gradient = _weighted_mean(samples, engine.jitter[start : (start := start + len(samples))])
        total += jnp.sum(gradient * (dG - G * relative))
    return total
