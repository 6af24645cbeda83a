"""What the engines share that hold V⁻¹W row by row: their forms and effects all follow from those solutions."""

from abc import abstractmethod
from typing import Any

from vcjax.covariance.arrays import Covariances
from vcjax.engines.base import Data, Engine, Factor
from vcjax.linalg import implicit
from vcjax.linalg.types import Combination, Gram, LevelColumns


class SolvesRows(Engine[Data, Factor]):
    """An engine whose data has the model's `arrays`, and whose factor has the solutions for W."""

    @abstractmethod
    def _solved(self, data: Data, cov: Covariances, factor: Factor) -> implicit.Solved:
        """W and V⁻¹W, with the operator that differentiates them."""

    def gram(
        self, data: Data, cov: Covariances, factor: Factor, a: Combination | None = None, b: Combination | None = None
    ) -> Gram:
        return self._solved(data, cov, factor).gram(a, b)

    def effects(self, data: Any, cov: Covariances, factor: Factor, b: Combination) -> tuple[LevelColumns, ...]:
        x = self._solved(data, cov, factor).solution(b)
        return tuple(term.effects(G, x) for term, G in zip(data.arrays.terms, cov.terms, strict=True))
