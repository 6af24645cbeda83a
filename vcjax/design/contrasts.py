"""Contrasts: the k − 1 columns that stand for a factor of k levels, equal to those of R's `contr.*` functions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vcjax.errors import DataError

SCHEMES = ("treatment", "sum", "helmert", "poly")
MAX_POLYNOMIAL_LEVELS = 95  # as in R


@dataclass(frozen=True)
class Contrast:
    """The contrast that a formula asks for, before it is known which levels the fitted rows have."""

    scheme: str
    base: str | int = 0  # the level without a column of its own: its label, or a position among the levels used
    numbered: bool = True  # the columns are named 1, 2, … and not by their levels
    size: int | None = None  # the number of levels, if the formula states it

    def resolve(self, levels: Sequence[str], name: str) -> tuple[int, tuple[str, ...]]:
        """The position of the base among the levels of the variable `name`, and the endings of its columns' names."""
        k = len(levels)
        if self.size not in (None, k):
            raise DataError(f"{name} asks for contrasts of {self.size} levels, but the rows used have {k}.")
        if self.scheme == "poly":
            if k > MAX_POLYNOMIAL_LEVELS:
                raise DataError(
                    f"{name} has {k:,} levels, and polynomial contrasts allow {MAX_POLYNOMIAL_LEVELS}. "
                    "Use factor(), or poly() with a low degree."
                )
            return 0, (".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, k)))[: k - 1]
        if isinstance(self.base, str) and self.base not in levels:
            raise DataError(f"The reference level {self.base!r} of {name} is in none of the rows used. Choose another.")
        base = levels.index(self.base) if isinstance(self.base, str) else self.base % k
        names = [str(j + 1) for j in range(k)] if self.numbered else list(levels)
        del names[base if self.scheme == "treatment" else -1]
        return base, tuple(names)


def contrast_matrix(scheme: str, k: int, base: int) -> np.ndarray:
    """The (k, k − 1) matrix whose row i holds the columns' values at level i.

    >>> contrast_matrix("sum", 3, base=2).tolist()
    [[1.0, 0.0], [0.0, 1.0], [-1.0, -1.0]]
    """
    if scheme == "poly":
        return _orthogonal_polynomials(k)
    if scheme == "helmert":  # column j sets level j + 1 against the levels before it
        return np.eye(k, k - 1, -1) * np.arange(1, k) - np.triu(np.ones((k, k - 1)))
    matrix = np.delete(np.eye(k), base, axis=1)
    if scheme == "sum":
        matrix[base] = -1
    return matrix


def _orthogonal_polynomials(k: int) -> np.ndarray:
    """Of degree 1 to k − 1, over k equally spaced points."""
    points = np.linspace(-1, 1, k)
    basis = np.full((k, k), k**-0.5)
    for degree in range(1, k):
        lower, column = basis[:, :degree], points * basis[:, degree - 1]
        for _ in range(2):  # one projection leaves rounding errors that grow with the degree
            column -= lower @ (lower.T @ column)
        basis[:, degree] = column / np.linalg.norm(column)
    return basis[:, 1:]
