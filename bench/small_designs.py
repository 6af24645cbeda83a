"""Seeded small, badly unbalanced designs, and their highest REML likelihood by dense algebra from many starts.

Nothing here uses vcjax. Each design writes V, up to a factor, as a function of a few bounded parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize

ROOT, SIGNED, RHO = (0, 300), (-300, 300), (-1 + 1e-6, 1 - 1e-6)  # bounds of a root of a variance ratio, and so on


class Design(NamedTuple):
    formula: str
    data: pd.DataFrame
    covariance: Callable[[np.ndarray], np.ndarray]
    bounds: list[tuple[float, float]]
    residual: str | None = None


def same(groups) -> np.ndarray:
    groups = np.asarray(groups)
    return (groups[:, None] == groups) * 1.0


def _groups(rng) -> np.ndarray:
    """A few large groups and several tiny ones, in which second maxima are commonest; or sizes at random."""
    if rng.random() < 0.6:
        sizes = np.r_[rng.integers(8, 18, rng.integers(1, 4)), rng.integers(1, 3, rng.integers(2, 8))]
    else:
        sizes = np.r_[3, 3, rng.integers(1, 8, rng.integers(2, 9))]
    return np.repeat(np.arange(len(sizes)), sizes)


def _effects(rng, groups) -> np.ndarray:
    """Heavy-tailed, with a variance that is often zero. In half of the designs only the tiny groups differ much."""
    sizes = np.bincount(groups)
    spread = rng.choice([0, 0.3, 0.7, 1.5]) if rng.random() < 0.5 else np.where(sizes <= 2, 1.2, rng.choice([0, 0.2]))
    return (spread * rng.standard_t(3, len(sizes)))[groups]


def _table(rng, signal, **columns) -> pd.DataFrame:
    x = columns.pop("x", rng.normal(size=len(signal)))
    return pd.DataFrame(columns | {"x": x, "y": signal + 0.5 * x + rng.standard_t(6, len(signal))})


def one_way(rng) -> Design:
    g = _groups(rng)
    G, identity = same(g), np.eye(len(g))
    return Design("y ~ x + (1 | g)", _table(rng, _effects(rng, g), g=g), lambda t: t[0] ** 2 * G + identity, [ROOT])


def _two_terms(rng, g, h) -> Design:
    G, H, identity = same(g), same(h), np.eye(len(g))
    data = _table(rng, _effects(rng, g) + _effects(rng, h), g=g, h=h)
    return Design("y ~ x + (1 | g) + (1 | h)", data, lambda t: t[0] ** 2 * G + t[1] ** 2 * H + identity, [ROOT] * 2)


def crossed(rng) -> Design:
    g = _groups(rng)
    h = np.r_[0:3, rng.choice(6, len(g) - 3, p=rng.dirichlet(np.full(6, 0.7)))]
    return _two_terms(rng, g, rng.permutation(h))


def nested(rng) -> Design:
    g = _groups(rng)
    part = rng.integers(3, size=len(g))
    part[:3] = 0, 0, 1
    return _two_terms(rng, g, np.unique(3 * g + part, return_inverse=True)[1])


def _with_slopes(rng) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    g = _groups(rng)
    x = rng.normal(size=len(g)) + rng.choice([0, 2])
    return _table(rng, _effects(rng, g) + _effects(rng, g) * x / 2, g=g, x=x), same(g), np.c_[np.ones(len(g)), x]


def slopes(rng) -> Design:
    data, G, Z = _with_slopes(rng)

    def covariance(t):
        loadings = Z @ np.array([[t[0], 0], [t[1], t[2]]])
        return G * (loadings @ loadings.T) + np.eye(len(G))

    return Design("y ~ x + (x | g)", data, covariance, [ROOT, SIGNED, ROOT])


def uncorrelated_slopes(rng) -> Design:
    data, G, Z = _with_slopes(rng)
    return Design("y ~ x + (x || g)", data, lambda t: G * (Z * t**2 @ Z.T) + np.eye(len(G)), [ROOT] * 2)


def _visits(rng) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    g, t = np.indices((rng.integers(5, 11), 5)).reshape(2, -1)
    kept = (rng.random(len(g)) > 0.15) | (g < 2)
    g, t = g[kept], t[kept]
    G, lags = same(g), np.abs(t[:, None] - t)
    series = np.linalg.cholesky(G * rng.uniform(-0.9, 0.9) ** lags) @ rng.normal(size=len(g))
    return _table(rng, rng.choice([0, 0.4, 0.8, 1.5]) * series, g=g, t=t), G, lags


def ar1_term(rng) -> Design:
    """With two records at some times, so that the term and the residual differ even at ρ = 0."""
    data, _, _ = _visits(rng)
    again = data.sample(8, random_state=rng)
    data = pd.concat([data, again.assign(y=again.y / 2 + rng.normal(size=8))], ignore_index=True)
    G, lags = same(data.g), np.abs(data.t.to_numpy()[:, None] - data.t.to_numpy())
    return Design("y ~ x + ar1(t | g)", data, lambda t: t[0] ** 2 * G * t[1] ** lags + np.eye(len(G)), [ROOT, RHO])


def ar1_residual(rng) -> Design:
    data, G, lags = _visits(rng)
    return Design("y ~ x + (1 | g)", data, lambda t: G * (t[0] ** 2 + t[1] ** lags), [ROOT, RHO], "ar1(t | g)")


KINDS = [one_way, crossed, nested, slopes, uncorrelated_slopes, ar1_term, ar1_residual]


def make(seed: int) -> Design:
    return KINDS[seed % len(KINDS)](np.random.default_rng(seed))


def highest_loglik(design: Design, seed: int = 0) -> float:
    """From the best four of 200 points scattered over the space, and from four more at random."""
    rng, n = np.random.default_rng(seed), len(design.data)
    W = np.c_[np.ones(n), design.data.x, design.data.y]

    def deviance(t: np.ndarray) -> float:
        """With β and the common factor profiled out."""
        lower, failed = linalg.lapack.dpotrf(design.covariance(t), lower=True)
        if failed:
            return 1e10
        whitened = linalg.blas.dtrsm(1.0, lower, W, lower=True)
        roots = np.abs(linalg.lapack.dgeqrf(whitened)[0].diagonal())
        logdets = 2 * (np.log(lower.diagonal()).sum() + np.log(roots[:2]).sum())
        return logdets + (n - 2) * (1 + np.log(2 * np.pi * roots[2] ** 2 / (n - 2)))

    def scattered(bounds: tuple[float, float]) -> np.ndarray:
        if bounds == RHO:
            return np.sin(np.pi * rng.uniform(-0.49, 0.49, 200))
        signs = rng.choice([-1, 1], 200) if bounds == SIGNED else 1
        return signs * 10 ** rng.uniform(-1.5, 1, 200) * np.where(rng.random(200) < 0.15, 1e-2, 1)

    points = np.array([scattered(bounds) for bounds in design.bounds]).T
    starts = [*points[np.argsort([deviance(point) for point in points])[:4]], *points[:4]]
    fits = [optimize.minimize(deviance, start, method="L-BFGS-B", bounds=design.bounds, tol=1e-11) for start in starts]
    return -min(fit.fun for fit in fits) / 2
