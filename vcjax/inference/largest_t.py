"""The distribution of the largest |t| in a family of comparisons: Tukey's studentized range, and Dunnett's.

With T(w) the chance that the largest of the normal statistics passes w, and s² distributed as χ²/df,

    P(max |t| > t) = E[T(ts)].

T is tabulated once for a family. The expectation is then a short sum for each comparison, with its own df, and all are
taken at once. `scipy.stats.studentized_range` integrates afresh for each value, which takes far too long.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import special

_NORMAL_DF = 1e10
_FAR = 12.0  # beyond which T keeps its ratio to the tail of one comparison
_W = np.r_[np.arange(0, _FAR, 0.001), np.arange(_FAR, 40, 0.005)]


class LargestT(NamedTuple):
    comparisons: int
    log_tail: np.ndarray  # log T at `_W`

    def probability(self, t: np.ndarray, df: np.ndarray) -> np.ndarray:
        """P(max |t| > t), by the trapezoid rule in log s, which converges geometrically for so smooth a function."""
        t, df = np.minimum(np.abs(t), 1e150), np.clip(df, 0.1, _NORMAL_DF)
        # T lies between one comparison's tail and the sum of them all. With the former, the integrand has the shape of
        # the density of log s, moved to `centre`. The limits are where that shape has fallen by e^−depth.
        centre, depth = -np.log1p(t**2 / df) / 2, 20 + np.log(self.comparisons)
        high = np.minimum(np.sqrt(depth / df), np.log(2 + 4 * depth / df) / 2)
        low = -np.sqrt(depth / df) - depth / df
        step = 0.7 / np.sqrt(
            2 * df + (2 + np.log(self.comparisons)) ** 2
        )  # T falls the more steeply, the larger the family
        needed, out = 16 * np.ceil((high - low) / step / 16), np.full(len(t), np.nan)
        for nodes in np.unique(needed[~np.isnan(needed + t)]).astype(int):
            alike = np.flatnonzero((needed == nodes) & ~np.isnan(t))
            for rows in np.array_split(alike, 1 + len(alike) * nodes // 100_000):
                u = np.linspace(low[rows], high[rows], nodes, axis=1)
                log_s, own = u + centre[rows, None], df[rows, None]
                log_tail = np.interp(t[rows, None] * np.exp(log_s), _W, self.log_tail)
                total = np.exp(log_tail + _log_density(log_s, own)).sum(axis=1)
                out[rows] = total / np.exp(_log_density(u, own)).sum(axis=1)
        return np.minimum(out, 1)

    def quantile(self, level: float, df: np.ndarray) -> np.ndarray:
        """The t that the largest |t| stays below with this probability."""
        distinct, place = np.unique(np.clip(df, 0.1, _NORMAL_DF), return_inverse=True)
        if len(distinct) <= 24:
            return np.exp(self._log_quantile(level, distinct))[place]
        ends = [1 / np.nanmax(distinct), 1.001 / distinct[0]]
        curve = Chebyshev.interpolate(lambda inverse: self._log_quantile(level, 1 / inverse), 23, ends)
        return np.exp(curve(1 / distinct))[place]

    def _log_quantile(self, level: float, df: np.ndarray) -> np.ndarray:
        """By the secant method, from the quantiles of one comparison and of Bonferroni's bound."""

        def miss(log_t: np.ndarray) -> np.ndarray:
            return np.log(self.probability(np.exp(log_t), df) / (1 - level))

        low, high = (np.log(-special.stdtrit(df, (1 - level) / (2 * count))) for count in (1, self.comparisons + 1))
        at_low, at_high = miss(low), miss(high)
        for _ in range(100):  # Illinois's variant: the root stays between the ends, and a stale end counts for half
            if not (np.abs(at_high) > 1e-9).any():
                break
            new = high - at_high * (high - low) / np.where(at_high == at_low, np.inf, at_high - at_low)
            at_new = miss(new)
            crossed = at_new * at_high < 0
            low, at_low = np.where(crossed, high, low), np.where(crossed, at_high, at_low / 2)
            high, at_high = new, at_new
        return high


def _log_density(log_s: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Of log s, less its value at the mode."""
    return df * (log_s - np.expm1(2 * log_s) / 2)


def _tabulated(count: int, tail: Callable[[np.ndarray], np.ndarray]) -> LargestT:
    """The logarithm of T over one comparison's tail is bounded and smooth, so a polynomial holds it."""
    with np.errstate(divide="ignore"):
        ratio = Chebyshev.interpolate(lambda w: np.log(tail(w[:, None])) - special.log_ndtr(-w), 100, [0, _FAR])
    return LargestT(count, ratio(np.minimum(_W, _FAR)) + special.log_ndtr(-_W))


def _normal_nodes(step: float) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for an expectation over a standard normal, far enough out for T(`_FAR`)."""
    z = np.arange(-16, 16, step)
    return z, step * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


@lru_cache(maxsize=32)
def all_pairs(means: int) -> LargestT:
    """For all differences between this many means, taken as independent and equally precise (Tukey and Kramer)."""
    z, weights = _normal_nodes(0.1)
    is_largest = means * special.ndtr(z) ** (means - 1) * weights

    def tail(w: np.ndarray) -> np.ndarray:
        far_below = np.minimum(special.ndtr(z - np.sqrt(2) * w) / special.ndtr(z), 1)  # another, given the largest
        return -np.expm1((means - 1) * np.log1p(-far_below)) @ is_largest

    return _tabulated(means * (means - 1) // 2, tail)


def _loadings(correlation: np.ndarray) -> np.ndarray:
    """λ with λᵢλⱼ nearest to the correlations, by damped least squares from the first principal component."""
    between = correlation - np.eye(len(correlation))
    values, vectors = np.linalg.eigh(between)
    loadings = vectors[:, -1] * np.sqrt(max(values[-1], 0))
    for _ in range(100):
        best = between @ loadings / np.maximum(loadings @ loadings - loadings**2, 1e-12)
        loadings = np.clip((loadings + best) / 2, -0.999, 0.999)
    return np.abs(loadings)


def against_control(correlation: np.ndarray) -> LargestT:
    """For comparisons with these correlations (Dunnett), taken as λᵢλⱼ (Hsu, 1992).

    That is exact for independent means, however unbalanced. Given one common factor, the statistics are independent.
    """
    loadings, repeats = np.unique(_loadings(correlation).round(5), return_counts=True)
    own = np.sqrt(1 - loadings**2)
    z, weights = _normal_nodes(min(0.15, own.min() / 4))

    def tail(w: np.ndarray) -> np.ndarray:
        log_within = np.zeros((len(w), len(z)))
        for loading, sd, count in zip(loadings, own, repeats, strict=True):
            beyond = special.ndtr((loading * z - w) / sd) + special.ndtr((-loading * z - w) / sd)
            log_within += count * np.log1p(-np.minimum(beyond, 1))
        return -np.expm1(log_within) @ weights

    return _tabulated(len(correlation), tail)
