"""The elimination engine: sparse mixed model equations, for grouping factors, pedigrees and sparse inverses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.sparse import coo_array

from vcjax.covariance.arrays import Arrays, Covariances
from vcjax.engines.base import Engine
from vcjax.engines.crossproducts import Pattern, Products, cross_products, find_pattern, moment_residuals
from vcjax.engines.system import Factor, Root, System, find_root, join
from vcjax.linalg import blocks, ordering, schedule, sparse
from vcjax.linalg.tools import Array, between, product, pytree

_MOMENTS_FROM = 20_000  # rows from which the iterations that a moment start saves repay compiling it


class _Data(NamedTuple):
    arrays: Arrays
    W: Array | None
    # With one residual variance the cross-products are formed once, at a variance of one. Otherwise these are None.
    products: Products | None
    logdet_R: Array | None
    n_obs: Array


@pytree
class Elimination(Engine):
    name = "elimination"
    pattern: Pattern
    schedule: schedule.Schedule | None  # None without random terms, or with one whose levels are independent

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
        self, data: _Data, cov: Covariances, roots: tuple[Root, ...], products: Products, scale: Array
    ) -> System:
        ratios = [G / scale for G in cov.terms]
        # GΛ⁻ᵀ, written so that its value is exactly Λ.
        right = [r.value + product(G - lax.stop_gradient(G), r.inverse.T) for r, G in zip(roots, ratios, strict=True)]
        precisions = tuple(term.precision for term in data.arrays.terms)
        return System(self.pattern.links, products, precisions, tuple(root.value.T for root in roots), tuple(right))

    def factor(self, data: _Data, cov: Covariances, restricted: bool) -> Factor | None:
        if not cov.terms:
            return None
        products, scale, _ = self._products(data, cov)
        roots = tuple(find_root(G / scale, totals) for G, totals in zip(cov.terms, products.totals, strict=True))
        return self._system(data, cov, roots, products, scale).factorise(self.schedule, roots)

    def logdet(self, data: _Data, cov: Covariances, factor: Factor | None) -> Array:
        products, scale, total = self._products(data, cov)
        if factor is None:
            return total
        total += sum(t.structure.size * t.precision.logdet for t in data.arrays.terms if t.precision is not None)
        return total + self._system(data, cov, factor.roots, products, scale).logdet(factor)

    def gram(self, data: _Data, cov: Covariances, factor: Factor | None, a: Array = None, b: Array = None) -> Array:
        products, scale, _ = self._products(data, cov)
        if factor is None:
            return between(a, products.WW, b) / scale
        return self._system(data, cov, factor.roots, products, scale).gram(factor, a, b) / scale

    def effects(self, data: _Data, cov: Covariances, factor: Factor | None, b: Array) -> tuple[Array, ...]:
        if factor is None:
            return ()
        system = self._system(data, cov, factor.roots, *self._products(data, cov)[:2])
        # The floor under Λ leaves specks of about 1e-32 where a variance is zero.
        return tuple(
            jnp.where(jnp.diag(G)[:, None] == 0, u - lax.stop_gradient(u), u)
            for G, u in zip(cov.terms, system.effects(system.solution(factor, b)), strict=True)
        )

    def effect_variances(self, data: _Data, cov: Covariances, factor: Factor | None) -> tuple[Array, ...]:
        if factor is None:
            return ()
        products, scale, _ = self._products(data, cov)

        def logdet(own: tuple[Array, ...]) -> Array:  # its gradient in M is G(Q + MG)⁻¹
            return self._system(data, cov, factor.roots, products._replace(own=own), scale).logdet(factor)

        return tuple(scale * (part + part.mT) / 2 for part in jax.grad(logdet)(products.own))

    def related_noise(self, data: _Data, cov: Covariances, noise: tuple[Array, ...]) -> tuple[Array, ...]:
        if all(term.precision is None for term in data.arrays.terms):
            return noise
        data, cov = lax.stop_gradient((data, cov._replace(terms=tuple(map(jnp.zeros_like, cov.terms)))))
        factor = self.factor(data, cov, True)  # of Q itself
        assert factor is not None
        system = self._system(data, cov, factor.roots, *self._products(data, cov)[:2])
        return tuple(system.split(sparse.draw(factor.inner, join(list(noise)))))

    def moment_residuals(self, data: _Data, cov: Covariances) -> Covariances | None:
        terms = data.arrays.terms
        plain = all(term.precision is None and term.structure.size <= 8 for term in terms)
        if data.products is None or not terms or not plain or len(data.arrays.y) < _MOMENTS_FROM:
            return None
        return moment_residuals(self.pattern.links, data.products, data.n_obs, cov)

    @property
    def scatters(self) -> float:
        plan = self.schedule
        return 0 if plan is None else plan.n_slots + plan.pairs.size / 4 + schedule.RUN * plan.core_pairs.size / 2

    def hessian_flops(self, arrays: Arrays) -> float:
        if self.schedule is None:
            return 100.0 * len(arrays.y) + sum(500.0 * t.size * t.structure.size**2 + 1e8 for t in arrays.terms)
        plan = self.schedule  # a gather or a scatter takes as long as some hundreds of operations in a matrix product
        return 4.0 * len(plan.core) ** 3 + 500.0 * (plan.pairs.size + plan.core_pairs.size + plan.n_slots) + 1e8


def _coordinates(arrays: Arrays, pattern: Pattern, counts: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each of `System.entries`, with a row of −1 for padding."""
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
    tiny = all(term.precision is None and term.structure.size <= blocks.LARGEST for term in arrays.terms)
    if len(arrays.terms) <= 1 and tiny and not pattern.links:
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
