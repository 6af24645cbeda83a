"""The spectral engine: one kernel and a residual, for one trait or for several on complete records.

With the records scaled to equal weight, V = K ⊗ G + I ⊗ R. K is reduced once, on the host, and every later step is
linear in the number of records. The reduction is never differentiated: a model whose kernel, weights or slopes are
being differentiated uses the dense engine, for which a new kernel is also far cheaper.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from vcjax.covariance.arrays import Arrays, Covariances
from vcjax.engines.base import Engine
from vcjax.engines.dense import Dense, term_effects
from vcjax.errors import ModelError
from vcjax.linalg import dense, reduction
from vcjax.linalg.rules import attach
from vcjax.linalg.tools import Array, combined, is_traced, product, pytree, static

_BAND_FROM = 1_200  # records from which one fit of one trait is sooner done without the eigenvectors


class _Data(NamedTuple):
    arrays: Arrays
    W: Array
    rotated: Array  # (blocks, rows of a block, columns of W)


def _refuse(*_: Any) -> Array:
    """The derivative in what went into the reduction, which would otherwise be a silent zero."""
    raise ModelError(
        "The spectral engine holds the kernel, the weights and the slopes constant. To differentiate in them, "
        "pass them through model.with_kernel, with_weights or with_slopes, or use engine='dense'."
    )


@pytree
class Spectral(Engine):
    name = "spectral"
    reduced: reduction.Eigen | reduction.Band
    definite: bool = static()

    def _rotate(self, arrays: Arrays, W: Array) -> Array:
        records = (W * jnp.sqrt(arrays.weights)[:, None]).reshape(len(W) // arrays.terms[0].structure.size, -1)
        rotated = self.reduced.rotate(records)
        return rotated.reshape(len(rotated), -1, W.shape[1])

    def prepare(self, arrays: Arrays, W: Array) -> _Data:
        W += attach(_refuse, jnp.zeros(()), (arrays.weights, arrays.terms[0].kernel, arrays.terms[0].values))
        return _Data(arrays, W, self._rotate(arrays, W))

    def _sweep(self, data: _Data, cov: Covariances, a: Array, b: Array) -> tuple[Array, Array]:
        """log|V| and aᵀV⁻¹b, in the rotated basis."""
        G, R = cov.terms[0], cov.residual[0]
        if isinstance(self.reduced, reduction.Eigen):
            R = R if R.ndim == 0 else R[0]
            inverses, logdets = jax.vmap(dense.invert)(self.reduced.values[:, None, None] * G + R)
            return jnp.sum(logdets), jnp.tensordot(a, product(inverses, b), ((0, 1), (0, 1)))
        blocks, size, _ = self.reduced.diagonal.shape
        residual = jnp.where(jnp.arange(blocks * size) < len(data.W), R, 1).reshape(blocks, size)

        def block(before: tuple[Array, Array, Array], here: tuple[Array, ...]) -> tuple[Any, Any]:
            diagonal, below, variances, a, b = here
            ratio = (G * G) * (below @ before[0])
            inverse, logdet = dense.invert(G * diagonal + jnp.diag(variances) - ratio @ below.T)
            a, b = (x - G * (below @ (before[0] @ earlier)) for x, earlier in ((a, before[1]), (b, before[2])))
            return (inverse, a, b), (logdet, a.T @ (inverse @ b))

        first = jnp.zeros((size, size)), jnp.zeros(a.shape[1:]), jnp.zeros(b.shape[1:])
        logdets, forms = lax.scan(block, first, (self.reduced.diagonal, self.reduced.below, residual, a, b))[1]
        return jnp.sum(logdets), jnp.sum(forms, axis=0)

    def factor(self, data: _Data, cov: Covariances, restricted: bool) -> None:
        """Nothing: the blocks are so small that each method factors them afresh."""

    def logdet(self, data: _Data, cov: Covariances, factor: None) -> Array:
        nothing = data.rotated[..., :0]
        return self._sweep(data, cov, nothing, nothing)[0] - jnp.sum(jnp.log(data.arrays.weights))

    def gram(self, data: _Data, cov: Covariances, factor: None, a: Array = None, b: Array = None) -> Array:
        return self._sweep(data, cov, combined(data.rotated, a), combined(data.rotated, b))[1]

    def effects(self, data: _Data, cov: Covariances, factor: None, b: Array) -> tuple[Array, ...]:
        def form(x: Array) -> Array:  # xᵀV⁻¹Wb, whose gradient is the solution
            return jnp.trace(self._sweep(data, cov, self._rotate(data.arrays, x), data.rotated @ b)[1])

        return (term_effects(data.arrays.terms[0], cov.terms[0], jax.grad(form)(jnp.zeros((len(data.W), b.shape[1])))),)

    def effect_variances(self, data: _Data, cov: Covariances, factor: None) -> tuple[Array, ...]:
        engine = Dense((False,))
        whole = engine.prepare(data.arrays, data.W)
        return engine.effect_variances(whole, cov, engine.factor(*lax.stop_gradient((whole, cov)), False))

    @property
    def allows_zero_residual(self) -> bool:
        return self.definite

    def hessian_flops(self, arrays: Arrays) -> float:
        return 100.0 * len(arrays.y) * (1 if isinstance(self.reduced, reduction.Eigen) else 128**2)


def obstacle(arrays: Arrays) -> str | None:
    """Why the spectral engine does not apply, if it does not."""
    if len(arrays.terms) != 1 or arrays.terms[0].kernel is None or arrays.residual is None:
        return "it needs exactly one random term, with a kernel, and a residual"
    term, residual, t = arrays.terms[0], arrays.residual, arrays.terms[0].structure.size
    if is_traced(term, arrays.weights):
        return "the kernel, weights and slopes must be constants"
    if term.index.shape[1] != 1 or not np.all(arrays.weights > 0):
        return "it needs one level and a positive weight for each row"
    if t == 1 and residual.is_scalar:
        return None
    if len(residual.blocks) == 1 and residual.blocks[0].shape == (len(arrays.y) / t, t):
        by_record = [np.reshape(x, (-1, t)) for x in (term.index, arrays.weights)]
        if (
            np.array_equal(residual.blocks[0].ravel(), np.arange(len(arrays.y)))
            and np.all(np.reshape(residual.column, (-1, t)) == np.arange(t))
            and np.all(np.reshape(term.values, (-1, t, t)) == np.eye(t))
            and all(np.all(x == x[:, :1]) for x in by_record)
        ):
            return None
    return "it needs one effect for each level and one residual variance, or several traits with none missing"


def plan(arrays: Arrays, one_fit: bool) -> Spectral:
    term, t = arrays.terms[0], arrays.terms[0].structure.size
    index = np.asarray(term.index)[::t, 0]
    scale = np.sqrt(np.asarray(arrays.weights, float)[::t]) * np.asarray(term.values)[::t, 0, 0]
    kernel = np.asarray(term.kernel, float)
    kernel = kernel.copy() if np.array_equal(index, np.arange(len(kernel))) else kernel[np.ix_(index, index)]
    if np.any(scale != 1):
        kernel *= scale
        kernel *= scale[:, None]
    if one_fit and t == 1 and len(index) >= _BAND_FROM:
        return Spectral(reduction.to_band(kernel), definite=False)
    eigen = reduction.to_diagonal(kernel)
    return Spectral(eigen, definite=bool(eigen.values[0] > 1e-8 * eigen.values[-1]))
