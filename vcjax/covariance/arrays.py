"""The arrays of y = Xβ + Σ Zₜuₜ + e. A row of weight zero is absent, be it padding or a missing value."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from vcjax.covariance.residual import Residual
from vcjax.covariance.roots import MarkerRoot, PedigreeRoot, through
from vcjax.covariance.structures import Structure
from vcjax.linalg.tools import Array, bucket, pad, product, pytree, static, sum_at, take


@pytree
class Precision:
    """The lower triangle of a sparse A⁻¹."""

    row: Array
    column: Array
    value: Array
    logdet: Array  # of A
    root: PedigreeRoot | None = None  # only the iterative engine keeps it

    def times(self, x: Array) -> Array:
        """A⁻¹x, for x of shape (levels, k, columns)."""
        value = jnp.where(self.row == self.column, self.value / 2, self.value)[:, None, None]
        lower = sum_at(len(x), self.row, value * take(x, self.column))
        return lower + sum_at(len(x), self.column, value * take(x, self.row))


@pytree
class Term:
    """Row i gets Σₚ values[i, p] · u[index[i, p]], where Cov(u) = A ⊗ G and G is the structure's matrix.

    A is `kernel`, or the inverse of `precision`, or the identity. On the iterative engine, and there alone, `kernel`
    may be a `MarkerRoot` in place of a matrix.
    """

    structure: Structure = static()
    size: int = static()  # levels, with any padding
    count: Array  # levels, without it
    index: Array  # (rows, parts)
    values: Array  # (rows, parts, k)
    kernel: Array = None
    precision: Precision | None = None

    def spread(self, effects: Array) -> Array:
        """Zu, for u of shape (levels, k, columns)."""
        return jnp.sum(product(self.values[:, :, None, :], take(effects, self.index))[:, :, 0], axis=1)

    def collect(self, rows: Array) -> Array:
        """Zᵀx, of shape (levels, k, columns)."""
        return sum_at(self.size, self.index, self.values[..., None] * rows[:, None, None, :])

    @property
    def root(self) -> MarkerRoot | PedigreeRoot | None:
        """F with FFᵀ = A, where the iterative engine holds the term as one."""
        if self.precision is not None:
            return self.precision.root
        return self.kernel if isinstance(self.kernel, MarkerRoot) else None

    def effects(self, G: Array, rows: Array) -> Array:
        """Cov(u)Zᵀx, unless A is known by its inverse alone."""
        totals = self.collect(rows)
        if (root := self.root) is not None:
            totals = through(root.times, through(root.transposed, totals))
        elif self.kernel is not None:
            totals = jnp.tensordot(self.kernel, totals, 1)
        return product(G, totals)  # G comes last, so that all directions of a derivative share the product with A

    def padded(self, rows: int) -> "Term":
        """With more rows, and with unused levels up to a bucket size."""
        size, precision = self.size if self.kernel is not None else bucket(self.size), self.precision
        if precision is not None:
            extra = np.arange(self.size, size, dtype=np.int32)
            length = bucket(len(precision.row) + len(extra))
            parts = (precision.row, extra), (precision.column, extra), (precision.value, np.ones(len(extra)))
            row, column, value = (pad(np.concatenate(part), length) for part in parts)
            precision = Precision(row, column, value, precision.logdet)
        return replace(self, size=size, index=pad(self.index, rows), values=pad(self.values, rows), precision=precision)


class Covariances(NamedTuple):
    """What the engines see of θ. V is linear in these, whatever the structures."""

    terms: tuple[Array, ...]  # G of each term
    residual: tuple[Array, ...]  # see `Residual.entries`; empty if the model has no residual


@pytree
class Arrays:
    y: Array
    X: Array
    basis: Array  # upper triangular, such that X @ basis is well conditioned; it changes no result
    weights: Array
    terms: tuple[Term, ...]
    residual: Residual | None

    @property
    def structures(self) -> tuple[Structure, ...]:
        """In the order of θ."""
        own = tuple(term.structure for term in self.terms)
        return own if self.residual is None else (*own, self.residual.structure)

    @property
    def n_obs(self) -> Array:
        return jnp.sum(self.weights > 0, dtype=jnp.result_type(float))

    def covariances(self, theta: Array) -> Covariances:
        parts = [theta[span] for _, span in spans(self.structures)]
        terms = tuple(term.structure.matrix(part) for term, part in zip(self.terms, parts, strict=False))
        return Covariances(terms, () if self.residual is None else self.residual.entries(parts[-1]))

    def with_response(self, y: Array) -> "Arrays":
        return replace(self, y=y)

    def masked(self) -> "Arrays":
        """With no random effect on the absent rows."""
        present = (self.weights > 0)[:, None, None]
        return replace(self, terms=tuple(replace(term, values=term.values * present) for term in self.terms))

    def padded(self) -> "Arrays":
        """With every length rounded up to a bucket, so that data of a similar size has the same shapes."""
        rows = bucket(len(self.y), 256)
        return replace(
            self,
            y=pad(self.y, rows),
            X=pad(self.X, rows),
            weights=pad(self.weights, rows),
            terms=tuple(term.padded(rows) for term in self.terms),
            residual=None if self.residual is None else self.residual.padded(rows),
        )


def spans(structures: tuple[Structure, ...]) -> Iterator[tuple[Structure, slice]]:
    """Each structure, with the part of θ that is its own."""
    start = 0
    for structure in structures:
        yield structure, slice(start, start := start + structure.count)
