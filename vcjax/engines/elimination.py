"""The elimination engine: sparse mixed model equations, for grouping factors, pedigrees and sparse inverses.

With M = ZᵀR⁻¹Z, Q = A⁻¹ and the covariance G of a level's effects,

    log|V| = log|R| + log|A| + log|Q + GM|        V⁻¹ = R⁻¹ − R⁻¹Z (Q + GM)⁻¹G ZᵀR⁻¹.

Q + GM is linear in G and needs no inverse or root of it, so derivatives of every order are right at zero variances
and singular blocks. It is not symmetric, but for a constant Λ with ΛΛᵀ = G it is similar to N = Q + (Λ⁻¹G)MΛ, whose
*value* is symmetric and positive definite. So N is factored by Cholesky, and only its tangents are unsymmetric.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.sparse import coo_array

from vcjax.covariance.arrays import Arrays, Covariances, Precision
from vcjax.engines.base import Engine
from vcjax.engines.crossproducts import (
    Link,
    Pattern,
    Products,
    cross_products,
    find_pattern,
    moment_residuals,
    multiply,
)
from vcjax.linalg import implicit, lapack, ordering, schedule, sparse
from vcjax.linalg.tools import Array, product, pytree

_MOMENTS_FROM = 20_000  # rows from which the iterations that a moment start saves repay compiling it


class _Data(NamedTuple):
    arrays: Arrays
    W: Array | None
    # With one residual variance the cross-products are formed once, at a variance of one. Otherwise these are None.
    products: Products | None
    logdet_R: Array | None
    n_obs: Array


class _Root(NamedTuple):
    value: Array  # Λ
    inverse: Array


class _Factor(NamedTuple):
    roots: tuple[_Root, ...]
    sparse: Any  # a sparse.Factor, or None without random terms
    solved: Array | None  # N⁻¹ΛᵀZᵀR⁻¹W


class _System(NamedTuple):
    """N = Q + left · M · right, where left and right repeat one small matrix for each level of a term."""

    links: tuple[Link, ...]
    products: Products
    precisions: tuple[Precision | None, ...]
    left: tuple[Array, ...]
    right: tuple[Array, ...]

    def transposed(self) -> "_System":
        return self._replace(left=tuple(r.T for r in self.right), right=tuple(m.T for m in self.left))

    def split(self, x: Array) -> list[Array]:
        shapes = [blocks.shape[:2] for blocks in self.products.own]
        parts = jnp.split(x, np.cumsum([levels * k for levels, k in shapes])[:-1])
        return [part.reshape(*shape, x.shape[1]) for part, shape in zip(parts, shapes, strict=True)]

    @jax.jit
    def right_side(self, b: Array | None = None) -> Array:
        """left · ZᵀR⁻¹Wb."""
        totals = [part if b is None else product(part, b) for part in self.products.with_W]
        return _join([product(left, part) for left, part in zip(self.left, totals, strict=True)])

    @jax.jit
    def times(self, x: Array) -> Array:
        parts = self.split(x)
        scaled = [product(right, part) for right, part in zip(self.right, parts, strict=True)]
        pulled = multiply(self.links, self.products, scaled)
        return _join(
            [
                (part if precision is None else precision.times(part)) + product(left, total)
                for part, precision, left, total in zip(parts, self.precisions, self.left, pulled, strict=True)
            ]
        )

    @jax.jit
    def entries(self) -> Array:
        """N at the entries that `_coordinates` lists."""
        out = []
        for t, (blocks, precision) in enumerate(zip(self.products.own, self.precisions, strict=True)):
            k = blocks.shape[1]
            blocks = product(product(self.left[t], blocks), self.right[t]) + (jnp.eye(k) if precision is None else 0)
            out.append(jnp.concatenate([blocks[:, i, : i + 1] for i in range(k)], axis=1))
            if precision is not None:
                out.append(jnp.repeat(precision.value, k))
        for link, blocks in zip(self.links, self.products.linked, strict=True):
            out.append(product(product(self.left[link.s], blocks), self.right[link.t]))
        return jnp.concatenate([part.ravel() for part in out])

    def solution(self, factor: _Factor, b: Array) -> Array:
        return implicit.solution(_OPERATOR, self, self.right_side(b), factor.sparse, product(factor.solved, b))


_OPERATOR = implicit.Operator(_System.times, sparse.solve)


def _join(parts: list[Array]) -> Array:
    return jnp.concatenate([part.reshape(part.shape[0] * part.shape[1], part.shape[2]) for part in parts])


def _root(G: Array, blocks: Array) -> _Root:
    """An invertible Λ with ΛΛᵀ = G to rounding; NaN if G is clearly indefinite.

    A zero eigenvalue is raised to a level far below rounding. Nothing cancels when its root is divided out again,
    because every entry of N and of N⁻¹ that it touches is in proportion to it.
    """
    eps = jnp.finfo(G.dtype).eps
    totals = jnp.diagonal(jnp.sum(blocks, axis=0))
    scale = jnp.sqrt(jnp.where(totals > 0, totals, 1))
    values, vectors = lapack.eigh(G * scale * scale[:, None])
    roots = jnp.sqrt(jnp.where(values >= -jnp.sqrt(eps) * (1 + values[-1]), jnp.maximum(values, eps**2), jnp.nan))
    return _Root(vectors * roots / scale[:, None], (vectors / roots).T * scale)


@pytree
class Elimination(Engine):
    name = "elimination"
    pattern: Pattern
    schedule: schedule.Schedule | None  # None without random terms

    def prepare(self, arrays: Arrays, W: Array) -> _Data:
        assert arrays.residual is not None
        if not arrays.residual.is_scalar:
            return _Data(arrays, W, None, None, arrays.n_obs)
        precision, logdet = arrays.residual.inverse((1.0,), arrays.weights)
        return _Data(arrays, None, cross_products(self.pattern, arrays.terms, precision, W), logdet, arrays.n_obs)

    def _products(self, data: _Data, cov: Covariances) -> tuple[Products, Array, Array]:
        """The cross-products at R/σ², the σ² that was taken out, and log|R|."""
        if data.products is not None:
            return data.products, cov.residual[0], data.logdet_R + data.n_obs * jnp.log(cov.residual[0])
        assert data.arrays.residual is not None
        precision, logdet = data.arrays.residual.inverse(cov.residual, data.arrays.weights)
        return cross_products(self.pattern, data.arrays.terms, precision, data.W), 1.0, logdet

    def _system(
        self, data: _Data, cov: Covariances, roots: tuple[_Root, ...], products: Products, scale: Array
    ) -> _System:
        ratios = [G / scale for G in cov.terms]
        # Λ⁻¹G, written so that its value is exactly Λᵀ.
        left = tuple(r.value.T + r.inverse @ (G - lax.stop_gradient(G)) for r, G in zip(roots, ratios, strict=True))
        precisions = tuple(term.precision for term in data.arrays.terms)
        return _System(self.pattern.links, products, precisions, left, tuple(root.value for root in roots))

    def factor(self, data: _Data, cov: Covariances, restricted: bool) -> _Factor:
        if self.schedule is None:
            return _Factor((), None, None)
        products, scale, _ = self._products(data, cov)
        roots = tuple(_root(G / scale, blocks) for G, blocks in zip(cov.terms, products.own, strict=True))
        system = self._system(data, cov, roots, products, scale)
        factor = sparse.factorise(self.schedule, system.entries())
        return _Factor(roots, factor, sparse.solve(factor, system.right_side()))

    def logdet(self, data: _Data, cov: Covariances, factor: _Factor) -> Array:
        products, scale, total = self._products(data, cov)
        if factor.sparse is None:
            return total
        system = self._system(data, cov, factor.roots, products, scale)
        total += sum(t.structure.size * t.precision.logdet for t in data.arrays.terms if t.precision is not None)
        return total + sparse.logdet(system.entries(), system.transposed().entries(), factor.sparse)

    def gram(self, data: _Data, cov: Covariances, factor: _Factor, a: Array, b: Array) -> Array:
        products, scale, _ = self._products(data, cov)
        total = a.T @ products.WW @ b
        if factor.sparse is not None:
            system = self._system(data, cov, factor.roots, products, scale)
            other = system.transposed()
            sides = other.right_side(a), system.right_side(b)
            total -= implicit.inverse_form(system.times, *sides, other.solution(factor, a), system.solution(factor, b))
        return total / scale

    def effects(self, data: _Data, cov: Covariances, factor: _Factor, b: Array) -> tuple[Array, ...]:
        if factor.sparse is None:
            return ()
        system = self._system(data, cov, factor.roots, *self._products(data, cov)[:2])
        parts = system.split(system.solution(factor, b))
        # The floor under Λ leaves specks of about 1e-32 where a variance is zero.
        return tuple(
            jnp.where(jnp.diag(G)[:, None] == 0, u - lax.stop_gradient(u), u)
            for G, u in zip(cov.terms, map(product, system.right, parts), strict=True)
        )

    def effect_variances(self, data: _Data, cov: Covariances, factor: _Factor) -> tuple[Array, ...]:
        if factor.sparse is None:
            return ()
        products, scale, _ = self._products(data, cov)

        def logdet(own: tuple[Array, ...]) -> Array:  # its gradient in M is (Q + GM)⁻¹G
            system = self._system(data, cov, factor.roots, products._replace(own=own), scale)
            return sparse.logdet(system.entries(), system.transposed().entries(), factor.sparse)

        return tuple(scale * (blocks + blocks.mT) / 2 for blocks in jax.grad(logdet)(products.own))

    def related_noise(self, data: _Data, cov: Covariances, noise: tuple[Array, ...]) -> tuple[Array, ...]:
        if all(term.precision is None for term in data.arrays.terms):
            return noise
        data, cov = lax.stop_gradient((data, cov._replace(terms=tuple(map(jnp.zeros_like, cov.terms)))))
        factor = self.factor(data, cov, True)  # of Q itself
        system = self._system(data, cov, factor.roots, *self._products(data, cov)[:2])
        return tuple(system.split(sparse.draw(factor.sparse, _join(list(noise)))))

    def moment_residuals(self, data: _Data, cov: Covariances) -> Covariances | None:
        terms = data.arrays.terms
        plain = all(term.precision is None and term.structure.size <= 8 for term in terms)
        if data.products is None or not terms or not plain or len(data.arrays.y) < _MOMENTS_FROM:
            return None
        return moment_residuals(self.pattern.links, data.products, data.n_obs, cov)

    def hessian_flops(self, arrays: Arrays) -> float:
        if self.schedule is None:
            return 100.0 * len(arrays.y)
        plan = self.schedule  # a gather or a scatter takes as long as some hundreds of operations in a matrix product
        return 4.0 * len(plan.core) ** 3 + 500.0 * (plan.pairs.size + plan.core_pairs.size + plan.n_slots) + 1e8


def _coordinates(arrays: Arrays, pattern: Pattern, counts: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each of `_System.entries`, with a row of −1 for padding."""
    sizes = [term.structure.size for term in arrays.terms]
    starts = np.cumsum([0] + [term.size * k for term, k in zip(arrays.terms, sizes, strict=True)])
    rows, columns = [], []

    def add(s: int, t: int, left: np.ndarray, right: np.ndarray, cells: tuple[np.ndarray, ...]) -> np.ndarray:
        rows.append(((starts[s] + left * sizes[s])[:, None] + cells[0]).astype(np.int32))
        columns.append(((starts[t] + right * sizes[t])[:, None] + cells[1]).astype(np.int32))
        return rows[-1]

    for t, term in enumerate(arrays.terms):
        add(t, t, np.arange(term.size), np.arange(term.size), np.tril_indices(sizes[t]))
        if term.precision is not None:
            add(t, t, term.precision.row, term.precision.column, np.diag_indices(sizes[t]))
    for link, count in zip(pattern.links, counts, strict=True):
        cells = np.indices((sizes[link.s], sizes[link.t])).reshape(2, -1)
        add(link.s, link.t, link.left, link.right, tuple(cells))[count:] = -1
    return np.concatenate(rows, axis=None), np.concatenate(columns, axis=None)


def plan(arrays: Arrays, rows: int) -> Elimination:
    """Plan for padded arrays whose first `rows` rows are real."""
    pattern, counts = find_pattern(arrays, rows)
    if not arrays.terms:
        return Elimination(pattern, None)
    levels = [term.size for term in arrays.terms]
    first = np.cumsum([0, *levels], dtype=np.int32)
    edges = [np.zeros((2, 0), np.int32)]
    for link, count in zip(pattern.links, counts, strict=True):
        edges.append(np.stack([first[link.s] + link.left[:count], first[link.t] + link.right[:count]]))
    for start, term in zip(first, arrays.terms, strict=False):
        if (q := term.precision) is not None:
            edges.append(start + np.stack([q.row, q.column])[:, q.row != q.column])
    i, j = np.concatenate(edges, axis=1)
    graph = coo_array((np.ones(2 * len(i), np.float32), (np.r_[i, j], np.r_[j, i])), shape=(first[-1],) * 2).tocsr()
    sizes = np.repeat([term.structure.size for term in arrays.terms], levels)
    rounds, core = ordering.find_rounds(graph, sizes, np.repeat(np.arange(len(levels)), levels))
    return Elimination(pattern, schedule.build(rounds, core, sizes, *_coordinates(arrays, pattern, counts)))
