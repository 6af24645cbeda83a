"""The dense engine: one Cholesky factor of V itself. For several kernels, or any list of matrices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from vcjax.covariance.arrays import Arrays, Covariances, Term
from vcjax.engines.base import Engine
from vcjax.linalg import dense, implicit, lapack
from vcjax.linalg.tools import Array, product, pytree, static, take

_MOMENTS_FROM = 1_500  # rows from which the iteration that a moment start saves repays compiling it
_PROBES = 31


class _Data(NamedTuple):
    arrays: Arrays  # with zero values in the absent rows
    W: Array
    related: tuple[tuple[Array, ...] | None, ...]  # each kernel between rows, for each pair of parts


class _Factor(NamedTuple):
    lower: Array
    shift: Array
    solved: Array  # V⁻¹W


def _times(parameters: tuple[Arrays, Array, Covariances, Array], x: Array) -> Array:
    arrays, X, cov, shift = parameters
    out = shift * (X @ (X.T @ x))
    for term, G in zip(arrays.terms, cov.terms, strict=True):
        out += term.spread(term.effects(G, x))
    return out if arrays.residual is None else out + arrays.residual.matrix(cov.residual, arrays.weights).times(x)


_OPERATOR = implicit.Operator(_times, lapack.cho_solve)


def _parts(term: Term) -> list[tuple[int, int]]:
    return [(p, q) for p in range(term.index.shape[1]) for q in range(term.index.shape[1])]


def _matrix(data: _Data, cov: Covariances, shift: Array) -> Array:
    """V + shift · XXᵀ."""
    arrays, X = data.arrays, data.W[:, :-1]
    V = product(shift * X, X.T)
    for term, G, related in zip(arrays.terms, cov.terms, data.related, strict=True):
        for i, (p, q) in enumerate(_parts(term)):
            between = term.index[:, p, None] == term.index[:, q] if related is None else related[i]
            V += between * product(product(term.values[:, p], G), term.values[:, q].T)
    return V if arrays.residual is None else arrays.residual.matrix(cov.residual, arrays.weights).add_to(V)


def _typical_variance(arrays: Arrays, cov: Covariances) -> Array:
    """Of a row's random effects."""
    total = jnp.zeros(())
    for term, G in zip(arrays.terms, cov.terms, strict=True):
        prior = 1 if term.kernel is None else take(jnp.diag(term.kernel), term.index)[..., None]
        total += jnp.sum(jnp.abs(prior * term.values**2 * jnp.diag(G)))
    return total / arrays.n_obs


@pytree
class Dense(Engine):
    name = "dense"
    # A kernel's few large eigenvalues can both pull the moments below zero and make a local maximum there.
    moment_floor = 0.25
    aligned: tuple[bool, ...] = static()  # for each term, whether its levels are the rows, in order

    def prepare(self, arrays: Arrays, W: Array) -> _Data:
        present = arrays.weights > 0

        def between_rows(term: Term, aligned: bool) -> tuple[Array, ...] | None:
            if term.kernel is None or aligned:
                return None if term.kernel is None else (term.kernel,)
            return tuple(take(term.kernel, term.index[:, p])[:, term.index[:, q]] for p, q in _parts(term))

        related = tuple(map(between_rows, arrays.terms, self.aligned))
        return _Data(arrays.masked(), W * present[:, None], related)

    def factor(self, data: _Data, cov: Covariances, restricted: bool) -> _Factor:
        # A centred kernel with no residual variance is singular along X, where REML does not look.
        shifts = restricted and data.arrays.residual is not None
        shift = _typical_variance(data.arrays, cov) if shifts else jnp.zeros(())
        V = _matrix(data, cov, shift)
        lower = lapack.cholesky(V.T)  # which is how LAPACK stores it
        # A matrix that is singular to rounding can still give a factor.
        sound = jnp.all(jnp.diag(lower) ** 2 > 100 * jnp.finfo(V.dtype).eps * jnp.diag(V))
        return _Factor(lower, shift, jnp.where(sound, lapack.cho_solve(lower, data.W), jnp.nan))

    def logdet(self, data: _Data, cov: Covariances, factor: _Factor) -> Array:
        return dense.logdet(_matrix(data, cov, factor.shift), factor.lower)

    def _solved(self, data: _Data, cov: Covariances, factor: _Factor) -> implicit.Solved:
        parameters = data.arrays, data.W[:, :-1], cov, factor.shift
        return implicit.Solved(_OPERATOR, parameters, factor.lower, data.W, factor.solved)

    def gram(self, data: _Data, cov: Covariances, factor: _Factor, a: Array = None, b: Array = None) -> Array:
        return self._solved(data, cov, factor).gram(a, b)

    def effects(self, data: _Data, cov: Covariances, factor: _Factor, b: Array) -> tuple[Array, ...]:
        x = self._solved(data, cov, factor).solution(b)
        return tuple(term.effects(G, x) for term, G in zip(data.arrays.terms, cov.terms, strict=True))

    def effect_variances(self, data: _Data, cov: Covariances, factor: _Factor) -> tuple[Array, ...]:
        V = _matrix(data, cov, factor.shift)
        inverse, out = dense.inverse(V, lax.stop_gradient(factor.lower)), []
        for term, G in zip(data.arrays.terms, cov.terms, strict=True):
            with_rows = term.effects(G, jnp.eye(len(V)))
            prior = G if term.kernel is None else jnp.diag(term.kernel)[:, None, None] * G
            out.append(prior - jnp.einsum("lai,lbi->lab", with_rows @ inverse, with_rows))
        return tuple(out)

    def moment_residuals(self, data: _Data, cov: Covariances) -> Covariances | None:
        """Those of Haseman–Elston regression, yᵀMVᵢMy − tr(MVᵢMV), with M for least squares and traces from probes."""
        arrays, X = data.arrays, data.W[:, :-1]
        if arrays.residual is None or len(X) < _MOMENTS_FROM:
            return None
        weights, weighted = arrays.weights[:, None], arrays.weights[:, None] * X
        inverse = dense.invert(X.T @ weighted)[0]

        def times(cov: Covariances, x: Array) -> Array:
            return _times((arrays, X[:, :0], cov, 0.0), x)

        def project(weighted_x: Array) -> Array:
            return weighted_x - weighted @ (inverse @ (X.T @ weighted_x))

        signs = 2 * np.random.default_rng(0).integers(2, size=(len(X), _PROBES), dtype=np.int8) - 1
        columns = project(jnp.concatenate([weights * data.W[:, -1:], jnp.sqrt(weights / _PROBES) * signs], axis=1))
        moved, pull_back = jax.vjp(lambda cov: times(cov, columns), cov)
        return pull_back(jnp.concatenate([columns[:, :1], -project(weights * moved[:, 1:])], axis=1))[0]

    def shift(self, factor: _Factor) -> Array:
        return factor.shift

    @property
    def allows_zero_residual(self) -> bool:
        return True

    def hessian_flops(self, arrays: Arrays) -> float:
        return 4.0 * len(arrays.y) ** 3
