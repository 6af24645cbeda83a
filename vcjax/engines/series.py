"""The dense engine for long `ar1` series: as `fields`, with D = R, whose inverse is tridiagonal.

Given its predecessor, a residual has the mean φe and the variance σ²(1 − φ²), where φ is their correlation. Those
innovations are independent, so R⁻¹ and log|R| take one pass over the series, whatever gaps it has.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from vcjax.covariance.arrays import Arrays, Covariances
from vcjax.covariance.lattice import Lattice
from vcjax.engines.fields import Fields, Role, shared_columns
from vcjax.linalg.schedule import NOWHERE
from vcjax.linalg.tools import add_at, is_traced, long_sum, pytree, sum_at, take_or_zero
from vcjax.linalg.types import Array, RowColumns, RowValues, Scalar, TermMatrix


class _Chain(NamedTuple):
    """R⁻¹, with zeros for the absent rows."""

    before: Int[Array, " rows"]  # each row's predecessor, or NOWHERE
    lag: Int[Array, " rows"]  # where the lattice's table has the covariance of the two
    origin: Int[Array, " rows"]  # and where it has their variance
    correlation: RowValues  # φ
    precision: RowValues  # of the innovation
    root_weights: RowValues

    def times(self, x: RowColumns) -> RowColumns:
        phi, x = self.correlation[:, None], self.root_weights[:, None] * x
        innovations = self.precision[:, None] * (x - phi * take_or_zero(x, self.before))
        return self.root_weights[:, None] * add_at(innovations, self.before, -phi * innovations)

    def trace(self, arrays: Arrays, cov: Covariances, F: RowColumns) -> Scalar:
        """tr(R⁻¹V) − tr(FᵀRF). The first needs V only on its diagonal and between neighbours."""
        assert arrays.residual is not None
        diagonal = add_at(self.precision, self.before, self.correlation**2 * self.precision)
        neighbours, table = -2 * self.correlation * self.precision, cov.residual[0].ravel()
        total = diagonal @ table[self.origin] + neighbours @ table[self.lag]
        for term, G in zip(arrays.terms, cov.terms, strict=True):
            level, z = term.index[:, 0], term.values[:, 0] * self.root_weights[:, None]
            earlier = take_or_zero(level, self.before), take_or_zero(z, self.before)
            for weight, (other_level, other_z) in ((diagonal, (level, z)), (neighbours, earlier)):
                related = level == other_level if term.kernel is None else term.kernel[level, other_level]
                total += weight @ (related * jnp.sum(z @ G * other_z, axis=1))
        if F.shape[1]:
            total -= jnp.sum(F * arrays.residual.times(cov.residual, arrays.weights, F))
        return total


@pytree
class Series(Fields):
    def invert_own(self, arrays: Arrays, cov: Covariances, within: list[TermMatrix | None]) -> tuple[_Chain, Scalar]:
        lattice, table, present = arrays.residual, cov.residual[0].ravel(), arrays.weights > 0
        assert isinstance(lattice, Lattice) and lattice.cell is not None
        cell, rows = lattice.cell, jnp.arange(len(present), dtype=jnp.int32)
        # Rows of weight zero leave gaps, and the weights may be traced, so the predecessors are found here.
        row_at = sum_at(len(table), cell, (rows + 1) * present) - 1
        latest = lax.cummax(jnp.where(row_at >= 0, jnp.arange(len(table)), -1))
        previous, origin = jnp.append(-1, latest)[cell], cell - cell % lattice.shape[0]
        follows = present & (previous >= origin)
        lag = origin + jnp.where(follows, cell - previous, 0)
        correlation = jnp.where(follows, table[lag] / table[origin], 0)
        variance = table[origin] * (1 - correlation) * (1 + correlation)
        before, root_weights = jnp.where(follows, row_at[previous], NOWHERE), jnp.sqrt(arrays.weights)
        logdet = long_sum(jnp.log(jnp.where(present, variance / arrays.weights, 1)))
        return _Chain(before, lag, origin, correlation, present / variance, root_weights), logdet

    @property
    def allows_zero_residual(self) -> bool:
        return False

    def factor_size(self, arrays: Arrays) -> float:
        return len(arrays.y) * (6 + sum(map(shared_columns, arrays.terms, self.roles)))


def plan(arrays: Arrays) -> Series | None:
    """None unless the residual is series on a grid, beside whose length the random effects are few."""
    lattice = arrays.residual
    if not isinstance(lattice, Lattice) or len(lattice.shape) > 1 or is_traced(arrays.terms):
        return None
    columns = sum(shared_columns(term, "across") for term in arrays.terms)
    if any(term.index.shape[1] > 1 for term in arrays.terms) or 2 * columns > lattice.largest_block:
        return None
    role: Role = "across"
    return Series((role,) * len(arrays.terms))
