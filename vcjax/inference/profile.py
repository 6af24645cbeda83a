"""Profile likelihoods of components: the highest likelihood with one of them pinned."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from vcjax.estimators.base import Result
from vcjax.status import Status

_NEAREST = 1e-7  # the share of the way from a bound to the estimate that counts as reaching the bound
_MOST_DOUBLINGS = 30
_IMPOSSIBLE = 100.0  # ζ where no valid covariance has the pinned value


class ProfileFailed(Exception):
    """A pinned fit did not reach its optimum, or did better than the free one."""


@dataclass
class Profile:
    """ζ(v) = √(2(ℓ̂ − ℓ(v))) for one component. It is nearly linear on each side of the estimate."""

    refit: Callable[[float], Result | None]  # None if no valid covariance has that value
    loglik: float
    estimate: float
    step: float  # about one standard error
    bounds: tuple[float, float]
    seen: dict[float, float] = field(default_factory=dict)

    def zeta(self, value: float) -> float:
        if value == self.estimate:
            return 0.0
        if value not in self.seen:
            result = self.refit(value)
            if result is None or result.status == Status.NOT_FINITE:
                return _IMPOSSIBLE
            if result.status not in (Status.CONVERGED, Status.ZERO_RESIDUAL, Status.NOT_IDENTIFIABLE):
                raise ProfileFailed(f"the fit with it pinned at {value:.6g} ended as {result.status.label}")
            assert result.loglik is not None
            if result.loglik > self.loglik + 0.01:
                raise ProfileFailed(f"the likelihood is higher at {value:.6g} than at the estimate")
            self.seen[value] = float(np.sqrt(2 * max(self.loglik - result.loglik, 0)))
        return self.seen[value]

    def limit(self, side: int, level: float) -> float:
        """Where ζ reaches the normal quantile below (side −1) or above (+1) the estimate, or else the bound."""
        from scipy.optimize import brentq

        target, bound = special.ndtri((1 + level) / 2), self.bounds[side > 0]
        room, inner = self.estimate - bound, self.estimate
        for doublings in range(_MOST_DOUBLINGS if room else 0):
            reach = target * self.step * 2**doublings
            share = max(np.exp(-reach / abs(room)), _NEAREST)  # steps shorten towards a bound, and never pass it
            outer = self.estimate + side * reach if np.isinf(bound) else bound + room * share
            if self.zeta(outer) >= target:
                tolerance = 1e-7 * min(self.step, abs(outer - bound))
                return brentq(lambda value: self.zeta(value) - target, inner, outer, xtol=tolerance, rtol=1e-9)
            if share == _NEAREST:
                break
            inner = outer
        return bound

    def curve(self, points: int, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Values across the interval of this level, and twice the fall in the log-likelihood at each."""
        values = [self.estimate]
        for side in (-1, 1):
            end = self.limit(side, level)
            end = self.estimate + side * 20 * self.step if np.isinf(end) else end
            end += (self.estimate - end) * _NEAREST * (end in self.bounds)
            values += list(self.estimate + (end - self.estimate) * np.linspace(0, 1, points // 2 + 1)[1:] ** 1.3)
        grid = np.unique(values)
        return grid, np.array([self.zeta(float(value)) for value in grid]) ** 2
