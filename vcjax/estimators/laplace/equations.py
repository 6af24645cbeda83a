"""The weighted normal problem inside Laplace's approximation: (G⁻¹ + ZᵀWZ) u = Zᵀb, and log|I + G ZᵀWZ|.

Here G stands for the covariance of all the random effects, relationships included. It is never inverted.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from vcjax.covariance.arrays import Arrays, Covariances, Term
from vcjax.covariance.residual import BlockDiagonal, Residual
from vcjax.engines.base import Engine
from vcjax.linalg.tools import pytree
from vcjax.linalg.types import LevelBlocks, LevelColumns, RowColumns, RowValues, Scalar, TermMatrix

Matrices = tuple[TermMatrix, ...]  # G of each term


class Solution(NamedTuple):
    effects: tuple[LevelColumns, ...]  # u, for each term
    rows: RowColumns  # Zu
    factor: Any


class Determinant(NamedTuple):
    """log|I + G ZᵀWZ| and its gradient."""

    value: Scalar
    in_matrices: Matrices
    in_weights: RowValues  # which is the variance of each row's Zu, given the data


class Equations(ABC):
    @property
    @abstractmethod
    def terms(self) -> tuple[Term, ...]:
        """The random terms."""

    @abstractmethod
    def solve(self, matrices: Matrices, weights: RowValues, sides: RowColumns) -> Solution:
        """For each column b of `sides`. The weights may be zero, and some may be negative."""

    @abstractmethod
    def determinant(self, factor: Any) -> Determinant:
        """Where `solve` made this factor."""

    @abstractmethod
    def variances(self, factor: Any) -> tuple[LevelBlocks, ...]:
        """The blocks of (G⁻¹ + ZᵀWZ)⁻¹ within each level of each term."""

    @abstractmethod
    def totals(self, x: RowValues) -> list[tuple[LevelColumns, LevelColumns]]:
        """Zᵀx and AZᵀx for each term, where A is its relationship."""


@pytree
class _Working(Residual):
    """R = W⁻¹, for weights of either sign. Elimination uses only W itself, so it needs no positive definite R."""

    def inverse(self, entries: Any, weights: RowValues) -> tuple[BlockDiagonal, Scalar]:
        return BlockDiagonal((), (weights,)), -jnp.sum(jnp.log(jnp.abs(weights)))


class _Factor(NamedTuple):
    matrices: Matrices
    weights: RowValues
    W: RowColumns
    own: Any  # the engine's


@pytree
class OnEngine(Equations):
    """They are the mixed model equations for the responses b / w with the residual variances 1 / w.

    `solve` and `logdet` can be differentiated in everything, as the engine can.
    """

    arrays: Arrays
    engine: Engine

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.arrays.terms

    def _prepared(self, matrices: Matrices, weights: RowValues, W: RowColumns) -> tuple[Any, Covariances]:
        arrays = replace(self.arrays, weights=weights, residual=_Working())
        return self.engine.prepare(arrays, W), Covariances(matrices, (jnp.ones((), weights.dtype),))

    def solve(self, matrices: Matrices, weights: RowValues, sides: RowColumns) -> Solution:
        least = jnp.finfo(weights.dtype).eps ** 2  # for a weight that has underflowed; the engine multiplies it back in
        weights = jnp.where(jnp.abs(weights) < least, least, weights)
        W = sides / weights[:, None]
        data, cov = self._prepared(matrices, weights, W)
        own = self.engine.factor(*lax.stop_gradient((data, cov)), False)
        effects = self.engine.effects(data, cov, own, jnp.eye(W.shape[1], dtype=W.dtype))
        rows = sum((term.spread(u) for term, u in zip(self.terms, effects, strict=True)), jnp.zeros_like(W))
        return Solution(tuple(effects), rows, _Factor(matrices, weights, W, own))

    def logdet(self, factor: _Factor) -> Scalar:
        """log|I + G ZᵀWZ| = log|V| + log|W|."""
        return self.engine.logdet(*self._prepared(*factor[:3]), factor.own) + jnp.sum(jnp.log(jnp.abs(factor.weights)))

    def determinant(self, factor: _Factor) -> Determinant:
        def at(matrices: Matrices, weights: RowValues) -> Scalar:
            return self.logdet(factor._replace(matrices=matrices, weights=weights))

        value, gradients = jax.value_and_grad(at, (0, 1))(factor.matrices, factor.weights)
        return Determinant(value, *gradients)

    def variances(self, factor: _Factor) -> tuple[LevelBlocks, ...]:
        return self.engine.effect_variances(*self._prepared(*factor[:3]), factor.own)

    def totals(self, x: RowValues) -> list[tuple[LevelColumns, LevelColumns]]:
        column, identities = x[:, None], tuple(jnp.eye(term.structure.size, dtype=x.dtype) for term in self.terms)
        if any(term.precision is not None for term in self.terms):
            # Only A⁻¹ is at hand. With no weights and G = I, the equations are A⁻¹u = Zᵀx.
            related = self.solve(identities, jnp.zeros_like(x), column).effects
        else:
            related = tuple(term.effects(G, column) for term, G in zip(self.terms, identities, strict=True))
        return [(term.collect(column), own) for term, own in zip(self.terms, related, strict=True)]
