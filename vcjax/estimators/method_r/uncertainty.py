"""How far Method R's estimate can be trusted: the theory for balanced one-way data, and a bootstrap of groups."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from vcjax.design.types import Design
from vcjax.errors import ModelError


def large_sample(correlation: float, k: int, n: int, m: int, count: int) -> dict[str, float]:
    """Variances of the intraclass correlation, for k groups of n normal records and `count` sub-samples of m."""
    lam = (1 - correlation) / correlation
    total = lam * (n + lam) * (m + lam) ** 2 / (k * m * (n - m) * (1 + lam) ** 4)
    between = 2 * lam**2 * (n + lam) ** 2 / (k * n * (n - 1) * (1 + lam) ** 4)
    variance = between + (np.pi / 2 if count > 2 else 1) * (total - between) / count  # the median of two is their mean
    return {
        "variance": variance,
        "se": float(np.sqrt(variance)),
        "total": total,
        "between": between,
        "within": total - between,
        "efficiency": between / variance,
    }


def exact_interval(y: np.ndarray, group: np.ndarray, level: float) -> list[float]:
    """For the intraclass correlation of balanced, normal one-way data, from the F ratio."""
    from scipy.special import fdtri

    table = y[np.argsort(group, kind="stable")].reshape(len(np.unique(group)), -1)
    k, n = table.shape
    within = table.var(axis=1, ddof=1).mean() * fdtri(k - 1, k * (n - 1), [(1 + level) / 2, (1 - level) / 2])
    between = n * table.mean(axis=1).var(ddof=1)
    return np.clip((between - within) / (between + (n - 1) * within), 0, 1).tolist()


def outermost(design: Design) -> np.ndarray:
    """Each row's group, by the term that all the others are nested in."""
    if any(term.relationship is not None or term.index.shape[1] > 1 for term in design.terms):
        raise ModelError(
            "The bootstrap resamples whole groups, and related levels are not independent groups. For intervals use "
            "method='bayes' or 'reml'."
        )
    columns = [term.index[:, 0] for term in design.terms]
    for group in columns:
        if all(np.unique(np.stack([own, group]), axis=1).shape[1] == len(np.unique(own)) for own in columns):
            return np.unique(group, return_inverse=True)[1]
    raise ModelError(
        "The bootstrap resamples whole groups, so every term must be nested in one of them, and these are crossed. "
        "For intervals use method='bayes' or 'reml'."
    )


def resamples(design: Design, group: np.ndarray, count: int, seed: int) -> Iterator[tuple[Design, np.ndarray]]:
    """Designs of groups drawn with replacement, where each copy is a new group; and the rows that they take."""
    rng = np.random.default_rng(seed)
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    for _ in range(count):
        chosen = [members[i] for i in rng.integers(len(members), size=len(members))]
        rows, copy = np.concatenate(chosen), np.repeat(np.arange(len(chosen)), [len(own) for own in chosen])

        def relabelled(index: np.ndarray, rows: np.ndarray = rows, copy: np.ndarray = copy) -> np.ndarray:
            return np.unique(copy * (int(index.max()) + 1) + index[rows], return_inverse=True)[1].astype(np.int32)

        terms, residual = [], design.residual
        for term in design.terms:
            index = relabelled(term.index[:, 0])
            levels = pd.RangeIndex(index.max() + 1)
            terms.append(replace(term, index=index[:, None], values=term.values[rows], levels=levels))
        if residual is not None and residual.block is not None:
            records = np.arange(len(rows), dtype=np.int32) // len(residual.columns)
            residual = replace(residual, column=residual.column[rows], block=records)
        weights = None if design.weights is None else design.weights[rows]
        y, X = design.y[rows], design.X[rows]
        yield replace(design, y=y, X=X, weights=weights, terms=tuple(terms), residual=residual), rows
