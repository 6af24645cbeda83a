"""Covariance structures: how a few components fill a k × k matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from vcjax.errors import ModelError, OptionError
from vcjax.linalg.tools import Array

STRUCTURES: dict[str, type["Structure"]] = {}


@dataclass(frozen=True)
class Structure:
    """Base of the covariance structures. `class Mine(Structure, name="mine")` makes `mine(...)` usable in formulas.

    A subclass gives `labels`, `matrix` and `start`. By default `matrix` must be linear in θ, and the parameter
    space is where it is positive semi-definite. A structure that is not linear says so, and gives `bounds`.
    """

    positions: tuple[float, ...]  # where each of the k columns lies in time
    linear: ClassVar[bool] = True

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            if name in STRUCTURES and STRUCTURES[name].__module__ == __name__:
                raise OptionError(f"The structure name {name!r} is built in. Choose another.")
            STRUCTURES[name] = cls

    @property
    def size(self) -> int:
        """k."""
        return len(self.positions)

    def labels(self, columns: Sequence[str]) -> list[str]:
        """What stands in the brackets of each component's name."""
        raise NotImplementedError

    def matrix(self, theta: Array) -> Array:
        """The k × k covariance."""
        raise NotImplementedError

    def start(self, variances: Array) -> Array:
        """A θ strictly inside the parameter space whose matrix has roughly these k variances."""
        raise NotImplementedError

    def bounds(self) -> tuple[Sequence[float], Sequence[float]] | None:
        """Lower and upper limits of θ, if these alone describe the parameter space."""
        return None

    def entries(self, theta: Array, i: Array, j: Array) -> Array:
        """`matrix(theta)[i, j]`. Override it where k can be too large to form the matrix."""
        return self.matrix(theta)[i, j]

    def kinds(self) -> list[str]:
        """Each component is a "variance" or a "covariance" (both scale with y²), or a "parameter" (free of units)."""
        return ["variance"] + ["covariance" if self.linear else "parameter"] * (self.count - 1)

    @cached_property
    def count(self) -> int:
        """The number of components."""
        return len(self.labels([""] * self.size))


class Diagonal(Structure, name="diag"):
    """Independent effects, each with its own variance."""

    def labels(self, columns: Sequence[str]) -> list[str]:
        return list(columns)

    def matrix(self, theta: Array) -> Array:
        return jnp.diag(theta)

    def entries(self, theta: Array, i: Array, j: Array) -> Array:
        return jnp.where(i == j, theta[i], 0)

    def start(self, variances: Array) -> Array:
        return variances

    def bounds(self) -> tuple[Sequence[float], Sequence[float]]:
        return [0.0] * self.size, [np.inf] * self.size

    def kinds(self) -> list[str]:
        return ["variance"] * self.size


class Unstructured(Structure, name="us"):
    """Any covariance: the k variances, then the covariances row by row."""

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each component."""
        every = np.arange(self.size)
        i, j = np.nonzero(every[:, None] < every)
        return np.concatenate([every, i]), np.concatenate([every, j])

    def labels(self, columns: Sequence[str]) -> list[str]:
        return [columns[i] if i == j else f"{columns[i]},{columns[j]}" for i, j in zip(*self.cells(), strict=True)]

    def matrix(self, theta: Array) -> Array:
        i, j = self.cells()
        component = np.zeros((self.size, self.size), np.int32)
        component[i, j] = component[j, i] = np.arange(len(i))
        return theta[component]

    def start(self, variances: Array) -> Array:
        return jnp.pad(variances, (0, self.count - self.size))

    def kinds(self) -> list[str]:
        return ["variance"] * self.size + ["covariance"] * (self.count - self.size)


class CompoundSymmetry(Structure, name="cs"):
    """One variance and one covariance, which may be negative."""

    def labels(self, columns: Sequence[str]) -> list[str]:
        return ["var", "cov"]

    def matrix(self, theta: Array) -> Array:
        return jnp.where(np.eye(self.size, dtype=bool), theta[0], theta[1])

    def start(self, variances: Array) -> Array:
        return jnp.mean(variances) * jnp.array([1.0, 0.0])


class Toeplitz(Structure, name="toep"):
    """One variance, and one covariance for each distance in time."""

    def _lags(self) -> tuple[np.ndarray, np.ndarray]:
        times = np.array(self.positions)
        unit = 10.0 ** np.floor(np.log10(np.ptp(times)))
        lags, component = np.unique(np.round(np.abs(times[:, None] - times) / unit, 9), return_inverse=True)
        return lags * unit, component.reshape(self.size, self.size)

    def labels(self, columns: Sequence[str]) -> list[str]:
        return ["var", *(f"lag{lag:.10g}" for lag in self._lags()[0][1:])]

    def matrix(self, theta: Array) -> Array:
        return theta[self._lags()[1]]

    def start(self, variances: Array) -> Array:
        return jnp.pad(jnp.mean(variances)[None], (0, self.count - 1))


@dataclass(frozen=True)
class Autoregressive(Structure, name="ar1"):
    """σ²ρ^(|s − t| / unit).

    The unit comes from the data. A fixed one would push ρ against 0 or 1 for times in seconds or in years, and
    where all lags are multiples of it, ρ = 0 would be a stationary point that no step crosses.
    """

    unit: float = 1.0
    gap: float = 1.0  # between a subject's neighbouring times, typically, in units
    signed: bool = True  # whether the lags are whole units, and often enough one, so that ρ can be negative
    linear = False

    def spaced(self, gaps: np.ndarray, pooled: bool) -> "Autoregressive":
        """For these gaps within subjects. With `pooled`, the matrix is needed between all times, not just theirs."""
        all_gaps = np.diff(np.sort(self.positions))
        gaps = gaps if len(gaps) else all_gaps
        spacings = np.unique(all_gaps if pooled else gaps)
        whole = np.all(spacings == np.round(spacings)) and spacings[-1] < 2**53
        unit = float(np.gcd.reduce(spacings.astype(np.int64)) if whole else spacings[0])
        steps, typical = spacings / unit, float(np.median(gaps))
        on_grid = np.allclose(steps, np.round(steps), rtol=0, atol=1e-4) and np.ptp(self.positions) < 2**30 * unit
        if not on_grid or typical > 1000 * unit:
            on_grid, unit = False, float(10 ** np.round(np.log10(typical)))
        signed = bool(on_grid and np.quantile(gaps, 0.1, method="lower") < 1.5 * unit)
        gap = float(f"{typical / unit:.1g}")  # rounded, so that similar data share a compiled program
        return replace(self, unit=unit if whole else float(f"{unit:.9g}"), gap=gap, signed=signed)

    def labels(self, columns: Sequence[str]) -> list[str]:
        return ["var", "rho" if self.unit == 1 else f"rho per {self.unit:.6g}"]

    def entries(self, theta: Array, i: Array, j: Array) -> Array:
        times = (np.array(self.positions) - min(self.positions)) / self.unit
        lags = jnp.abs(jnp.asarray(times)[i] - jnp.asarray(times)[j])
        if not self.signed:
            return theta[0] * jnp.exp(lags * jnp.log(theta[1]))
        lags = jnp.round(lags).astype(jnp.int32)
        out = theta[0]  # by squaring, whose higher derivatives are finite at ρ = 0, unlike those of `power`
        for bit in range(round(times.max()).bit_length()):
            out *= jnp.where((lags >> bit) & 1, theta[1] ** (1 << bit), 1)
        return out

    def matrix(self, theta: Array) -> Array:
        return self.entries(theta, np.arange(self.size)[:, None], np.arange(self.size))

    def start(self, variances: Array) -> Array:
        return jnp.array([jnp.mean(variances), 0.4 ** (1 / self.gap)])

    def bounds(self) -> tuple[Sequence[float], Sequence[float]]:
        highest = (1 - 1e-6) ** (1 / self.gap)
        return [0.0, -highest if self.signed else 1e-5 ** (1 / self.gap)], [np.inf, highest]


class Free(Diagonal):
    """The coefficient of a given matrix in a general linear covariance. It may take any sign."""

    def bounds(self) -> tuple[Sequence[float], Sequence[float]]:
        return [-np.inf], [np.inf]

    def kinds(self) -> list[str]:
        return ["covariance"]


SCALAR = Diagonal((0.0,))


def named(name: str, positions: Sequence[float]) -> Structure:
    """The structure called `name`, over columns at these positions."""
    if name not in STRUCTURES:
        raise OptionError(f"Unknown covariance structure {name!r}. Choose from: {', '.join(STRUCTURES)}.")
    if len(positions) == 1:
        if name not in ("us", "diag"):
            raise ModelError(f"The {name} structure needs at least two times or columns, and this term has one.")
        return SCALAR
    if name in ("us", "diag", "cs"):  # the positions do not matter, so they should not cause a new compilation
        positions = range(len(positions))
    structure = STRUCTURES[name](tuple(float(position) for position in positions))
    if not structure.linear and structure.bounds() is None:
        raise ModelError(f"The {name} structure is not linear in its components, so it must define bounds().")
    return structure
