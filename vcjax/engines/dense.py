"""The dense engine: one Cholesky factor of V itself. For several kernels, or any list of matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from vcjax.covariance.arrays import Arrays, Covariances, Term
from vcjax.engines.base import Engine
from vcjax.linalg import dense, implicit, lapack
from vcjax.linalg.tools import Array, product, pytree, static, take


class _Data(NamedTuple):
    arrays: Arrays  # with zero values in the absent rows
    W: Array
    related: tuple[tuple[Array, ...] | None, ...]  # each kernel between rows, for each pair of parts


class _Factor(NamedTuple):
    lower: Array
    shift: Array
    solved: Array  # V⁻¹W


def term_effects(term: Term, G: Array, x: Array) -> Array:
    """Cov(u)Zᵀx."""
    totals = product(G, term.collect(x))
    return totals if term.kernel is None else jnp.tensordot(term.kernel, totals, 1)


def _times(parameters: tuple[Arrays, Array, Covariances, Array], x: Array) -> Array:
    arrays, X, cov, shift = parameters
    out = shift * (X @ (X.T @ x))
    for term, G in zip(arrays.terms, cov.terms, strict=True):
        out += term.spread(term_effects(term, G, x))
    return out if arrays.residual is None else out + arrays.residual.matrix(cov.residual, arrays.weights).times(x)


_OPERATOR = implicit.Operator(_times, lapack.cho_solve)


def _parts(term: Term) -> list[tuple[int, int]]:
    return [(p, q) for p in range(term.index.shape[1]) for q in range(term.index.shape[1])]


def _matrix(data: _Data, cov: Covariances) -> Array:
    arrays = data.arrays
    V = jnp.zeros((len(arrays.y),) * 2)
    for term, G, related in zip(arrays.terms, cov.terms, data.related, strict=True):
        for i, (p, q) in enumerate(_parts(term)):
            between = term.index[:, p, None] == term.index[:, q] if related is None else related[i]
            V += between * product(product(term.values[:, p], G), term.values[:, q].T)
    return V if arrays.residual is None else arrays.residual.matrix(cov.residual, arrays.weights).add_to(V)


def _shifted(data: _Data, V: Array, shift: Array) -> Array:
    X = data.W[:, :-1]
    return V + product(shift * X, X.T)


@pytree
class Dense(Engine):
    name = "dense"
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
        V = _matrix(data, cov)
        # A centred kernel with no residual variance is singular along X, where REML does not look.
        shifts = restricted and data.arrays.residual is not None
        size = jnp.sum(jnp.diag(V) * (data.arrays.weights > 0)) / data.arrays.n_obs
        shift = size if shifts else jnp.zeros(())
        V = _shifted(data, V, shift)
        lower = lapack.cholesky(V)
        # A matrix that is singular to rounding can still give a factor.
        sound = jnp.all(jnp.diag(lower) ** 2 > 100 * jnp.finfo(V.dtype).eps * jnp.diag(V))
        return _Factor(lower, shift, jnp.where(sound, lapack.cho_solve(lower, data.W), jnp.nan))

    def logdet(self, data: _Data, cov: Covariances, factor: _Factor) -> Array:
        return dense.logdet(_shifted(data, _matrix(data, cov), factor.shift), factor.lower)

    def _solve(self, data: _Data, cov: Covariances, factor: _Factor, b: Array) -> Array:
        parameters = data.arrays, data.W[:, :-1], cov, factor.shift
        return implicit.solution(_OPERATOR, parameters, data.W @ b, factor.lower, factor.solved @ b)

    def gram(self, data: _Data, cov: Covariances, factor: _Factor, a: Array, b: Array) -> Array:
        def times(x: Array) -> Array:
            return _times((data.arrays, data.W[:, :-1], cov, factor.shift), x)

        solutions = (self._solve(data, cov, factor, side) for side in (a, b))
        return implicit.inverse_form(times, data.W @ a, data.W @ b, *solutions)

    def effects(self, data: _Data, cov: Covariances, factor: _Factor, b: Array) -> tuple[Array, ...]:
        x = self._solve(data, cov, factor, b)
        return tuple(term_effects(term, G, x) for term, G in zip(data.arrays.terms, cov.terms, strict=True))

    def effect_variances(self, data: _Data, cov: Covariances, factor: _Factor) -> tuple[Array, ...]:
        V = _shifted(data, _matrix(data, cov), factor.shift)
        inverse, out = dense.inverse(V, lax.stop_gradient(factor.lower)), []
        for term, G in zip(data.arrays.terms, cov.terms, strict=True):
            with_rows = term_effects(term, G, jnp.eye(len(V)))
            prior = G if term.kernel is None else jnp.diag(term.kernel)[:, None, None] * G
            out.append(prior - jnp.einsum("lai,lbi->lab", with_rows @ inverse, with_rows))
        return tuple(out)

    def shift(self, factor: _Factor) -> Array:
        return factor.shift

    @property
    def allows_zero_residual(self) -> bool:
        return True

    def hessian_flops(self, arrays: Arrays) -> float:
        return 4.0 * len(arrays.y) ** 3
