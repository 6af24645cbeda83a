"""Elimination with dense kernels, for models that have many more rows than kernel levels.

The kernel terms' columns of Z join W while the other terms are eliminated. With S their block of the resulting
cross-products and C = K ⊗ G, they are then absorbed through I + CS, which needs no inverse of the kernel.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from vcjax.covariance.arrays import Arrays, Covariances, Term
from vcjax.engines.base import Engine
from vcjax.engines.elimination import Elimination
from vcjax.linalg import dense, lapack
from vcjax.linalg.tools import Array, between, combined, pytree


class _Data(NamedTuple):
    terms: tuple[Term, ...]
    inner: Any


class _Factor(NamedTuple):
    inner: Any
    known: tuple[Array, Array]  # (I + CS)⁻¹ and log|I + CS|


class _Absorbed(NamedTuple):
    gram: Array  # of [Z W], before the kernels are absorbed
    posterior: Array  # (I + CS)⁻¹C
    logdet: Array


def without_kernels(arrays: Arrays) -> Arrays:
    return replace(arrays, terms=tuple(term for term in arrays.terms if term.kernel is None))


def _sparse(data: _Data, cov: Covariances) -> Covariances:
    return cov._replace(terms=tuple(G for term, G in zip(data.terms, cov.terms, strict=True) if term.kernel is None))


def _interleave(data: _Data, sparse: Any, kernels: Any) -> tuple[Array, ...]:
    """Results in the order of the terms. `kernels(term, rows)` gives the result from a term's rows of the border."""
    out, start, sparse = [], 0, iter(sparse)
    for term in data.terms:
        if term.kernel is None:
            out.append(next(sparse))
        else:
            out.append(kernels(term, slice(start, start := start + term.size * term.structure.size)))
    return tuple(out)


@pytree
class Bordered(Engine):
    name = "elimination"
    inner: Elimination

    def prepare(self, arrays: Arrays, W: Array) -> _Data:
        columns = []
        for term in arrays.terms:
            if term.kernel is not None:
                hits = term.index[:, :, None] == jnp.arange(term.size)
                columns.append(jnp.sum(hits[..., None] * term.values[:, :, None, :], axis=1).reshape(len(W), -1))
        W = jnp.concatenate([*columns, W], axis=1)
        return _Data(arrays.terms, self.inner.prepare(without_kernels(arrays), W))

    def _system(self, data: _Data, cov: Covariances, inner: Any) -> tuple[Array, Array, Array]:
        gram = self.inner.gram(data.inner, _sparse(data, cov), inner)
        pairs = zip(data.terms, cov.terms, strict=True)
        C = block_diag(*(jnp.kron(term.kernel, G) for term, G in pairs if term.kernel is not None))
        return gram, C, jnp.eye(len(C)) + C @ gram[: len(C), : len(C)]

    def _absorb(self, data: _Data, cov: Covariances, factor: _Factor) -> _Absorbed:
        gram, C, system = self._system(data, cov, factor.inner)
        inverse, logdet = dense.invert_known(system, factor.known)
        return _Absorbed(gram, inverse @ C, logdet)

    def factor(self, data: _Data, cov: Covariances, restricted: bool) -> _Factor:
        inner = self.inner.factor(data.inner, _sparse(data, cov), restricted)
        return _Factor(inner, lapack.lu_inverse(self._system(data, cov, inner)[2]))

    def logdet(self, data: _Data, cov: Covariances, factor: _Factor) -> Array:
        return self.inner.logdet(data.inner, _sparse(data, cov), factor.inner) + self._absorb(data, cov, factor).logdet

    def gram(self, data: _Data, cov: Covariances, factor: _Factor, a: Array = None, b: Array = None) -> Array:
        gram, C, system = self._system(data, cov, factor.inner)
        inverse, r = dense.invert_known(system, factor.known)[0], len(C)

        def solved(side: Array) -> tuple[Array, Array, Array]:
            """The border's totals B, t = (I + SC)⁻¹B and the effects u = Ct."""
            totals = combined(gram[:r, r:], side)
            return totals, inverse.T @ totals, inverse @ (C @ totals)

        # BᵀCt, in a form that is stationary in t and u. The explicit inverse would otherwise cost twice the digits.
        (B_a, t_a, u_a), (B_b, t_b, u_b) = solved(a), solved(b)
        explained = B_a.T @ u_b + u_a.T @ (B_b - gram[:r, :r] @ u_b - t_b) + t_a.T @ (C @ t_b - u_b)
        return between(a, gram[r:, r:], b) - explained

    def effects(self, data: _Data, cov: Covariances, factor: _Factor, b: Array) -> tuple[Array, ...]:
        gram, posterior, _ = self._absorb(data, cov, factor)
        u = posterior @ (gram[: len(posterior), len(posterior) :] @ b)
        sparse = self.inner.effects(data.inner, _sparse(data, cov), factor.inner, jnp.concatenate([-u, b]))
        return _interleave(data, sparse, lambda term, rows: u[rows].reshape(term.size, term.structure.size, -1))

    def effect_variances(self, data: _Data, cov: Covariances, factor: _Factor) -> tuple[Array, ...]:
        gram, posterior, _ = self._absorb(data, cov, factor)
        inner = data.inner, _sparse(data, cov), factor.inner
        slopes = self.inner.effects(*inner, jnp.eye(len(gram), len(posterior)))
        sparse = [
            own + jnp.einsum("lai,lbi->lab", slope @ posterior, slope)
            for own, slope in zip(self.inner.effect_variances(*inner), slopes, strict=True)
        ]

        def own_blocks(term: Term, rows: slice) -> Array:
            return jnp.einsum("lalb->lab", posterior[rows, rows].reshape((term.size, term.structure.size) * 2))

        return _interleave(data, sparse, own_blocks)

    def related_noise(self, data: _Data, cov: Covariances, noise: tuple[Array, ...]) -> tuple[Array, ...]:
        own = tuple(part for term, part in zip(data.terms, noise, strict=True) if term.kernel is None)
        drawn = iter(self.inner.related_noise(data.inner, _sparse(data, cov), own))
        return tuple(next(drawn) if term.kernel is None else part for term, part in zip(data.terms, noise, strict=True))

    @property
    def scatters(self) -> float:
        return float("inf")  # a solve for each column of the border

    def hessian_flops(self, arrays: Arrays) -> float:
        border = sum(term.size * term.structure.size for term in arrays.terms if term.kernel is not None)
        return self.inner.hessian_flops(without_kernels(arrays)) + 12.0 * border**3
