"""The report that `vcjax.fit` returns."""

import os
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from vcjax.design.types import Design
from vcjax.engines.iterative.plan import Settings
from vcjax.estimators.base import Result
from vcjax.inference import checks, freedom, local
from vcjax.model import Model, from_design
from vcjax.report import coefficients, derived, describe, prediction, tables, uncertainty
from vcjax.report.summary import Summary
from vcjax.status import Status

T = TypeVar("T")


class Fit:
    """A fitted model, from `vcjax.fit` or `vcjax.load`. Tests and intervals are computed when first asked for.

    `design`, `result`, `options`, `settings` and `requested_df` are internal.
    """

    def __init__(
        self,
        design: Design,
        method: str,
        names: tuple[str, ...],
        engine: str,
        result: Result,
        options: dict[str, Any],
        model: Model | None = None,
        df: str = "auto",
        settings: Settings | None = None,
    ) -> None:
        self.design, self.result, self.options, self._model = design, result, options, model
        self.method, self.names, self.engine, self.requested_df = method, names, engine, df
        self.settings = settings or Settings()
        self._known: dict[Hashable, Any] = {}

    def _once(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def __getstate__(self) -> dict[str, Any]:
        """What is cached holds closures, so a copy for another process leaves it out."""
        return {key: value for key, value in vars(self).items() if key != "_local"} | {"_known": {}}

    @cached_property
    def _local(self) -> local.Local:
        options = self.options if self.method in checks.LIKELIHOOD_METHODS else {}
        with jax.enable_x64():
            return local.locate(self.model, self.theta, options.get("fix"))

    @cached_property
    def _tests(self) -> freedom.Tests:
        return coefficients.find_tests(self)

    @property
    def model(self) -> Model:
        """The `Model`, for the pure functions."""
        if self._model is None:
            with jax.enable_x64():
                self._model = from_design(self.design, self.engine, True, self.settings)
        return self._model

    @property
    def formula(self) -> str:
        return self.design.formula

    @property
    def theta(self) -> np.ndarray:
        """The estimates, in the order of `names`."""
        return self.result.theta.copy()

    @property
    def status(self) -> str:
        """ "converged", or the reason why not."""
        return self.result.status.label

    @property
    def converged(self) -> bool:
        return self.result.status == Status.CONVERGED

    @property
    def message(self) -> str:
        """What the status means, and the remedy."""
        return self.details.get("message") or self.result.status.message

    @property
    def details(self) -> dict[str, Any]:
        """What the method reports beyond the estimates, such as an ANOVA table or posterior draws."""
        return self.result.details

    @property
    def boundary(self) -> list[str]:
        """The components on the boundary of the parameter space."""
        return [name for name, flag in zip(self.names, self.result.boundary, strict=True) if flag]

    @property
    def n_obs(self) -> int:
        return len(self.design.y)

    @property
    def n_dropped(self) -> int:
        """Rows left out for missing values."""
        return self.design.n_dropped

    @property
    def aliased(self) -> list[str]:
        """Fixed columns dropped as combinations of earlier ones."""
        return list(self.design.aliased)

    @property
    def loglik(self) -> float | None:
        return self.result.loglik

    @property
    def n_parameters(self) -> int:
        """Fixed effects, and components that are not pinned."""
        pinned = 0 if self.result.pinned is None else int(self.result.pinned.sum())
        return len(self.design.fixed_names) + len(self.names) - pinned

    @property
    def aic(self) -> float | None:
        return None if self.loglik is None else 2 * (self.n_parameters - self.loglik)

    @property
    def bic(self) -> float | None:
        return None if self.loglik is None else float(np.log(self.n_obs)) * self.n_parameters - 2 * self.loglik

    @property
    def components(self) -> pd.DataFrame:
        """By name: `estimate`, `se`, `sd` of a variance, `corr` of a covariance, `boundary` and `pinned`."""
        return tables.components(self.design, self.names, self.result)

    @property
    def fixed(self) -> pd.DataFrame:
        """By name: `estimate`, `se`, `df`, `t` and `p`."""
        return coefficients.fixed(self)

    @property
    def df_method(self) -> str | None:
        """How the fixed effects are tested: "satterthwaite", "kenward-roger", "normal", or None if they are not."""
        return None if self.result.effects is None else self._tests.method

    @cached_property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The BLUPs: for each grouping, a table with a row for each level."""
        return tables.by_level(self.design, checks.effects_of(self).random)

    @cached_property
    def blups(self) -> dict[str, pd.DataFrame]:
        """For each grouping, a row for each level and effect: `effect`, `blup`, `pev`, `se` and `reliability`."""
        return prediction.blups(self)

    @property
    def fitted(self) -> pd.Series | pd.DataFrame:
        """Xβ + Zu for each row of the data, NaN where it was dropped. Several traits give a column each."""
        return prediction.fitted(self)

    @property
    def residuals(self) -> pd.Series | pd.DataFrame:
        """The response less `fitted`."""
        return prediction.residuals(self)

    @property
    def history(self) -> pd.DataFrame:
        """The iteration log: the log-likelihood, the convergence measure and the components after each step."""
        return pd.DataFrame(self.result.log)

    def predict(
        self, data: Any = None, *, random: bool | str | Collection[str] = True, new_levels: str = "zero"
    ) -> pd.Series | pd.DataFrame:
        """The mean for each row of a table; by default the fit's own.

        `random` is True, False, or the names of the terms to include. A level that the fit lacks gets an effect of
        zero, or with `new_levels="error"` is refused.
        """
        return prediction.predict(self, data, random, new_levels)

    def contrast(self, contrasts: Any, *, joint: bool = False, level: float = 0.95) -> pd.DataFrame:
        """t tests and intervals for combinations of the fixed effects, or with `joint` one F test of them all.

        A contrast is an expression such as "trtB - trtC", a dict of weights by name, or a vector. Give one or a list.
        """
        return coefficients.contrast(self, contrasts, joint, level)

    def anova(self) -> pd.DataFrame:
        """Type III F tests of the fixed terms: `num_df`, `den_df`, `F` and `p`."""
        return coefficients.anova(self)

    def intervals(
        self,
        kind: str = "profile",
        *,
        level: float = 0.95,
        names: str | Sequence[str] | None = None,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Confidence limits of the components, by "profile", "satterthwaite", "wald" or "bootstrap"."""
        return uncertainty.intervals(self, kind, level, names, draws, seed)

    def profile(
        self, names: str | Sequence[str] | None = None, *, points: int = 21, level: float = 0.99
    ) -> pd.DataFrame:
        """Each component's profile across its interval: its `value`, and the rise in the `deviance` there."""
        return uncertainty.profile(self, names, points, level)

    def bootstrap(self, draws: int = 1000, *, seed: int = 0) -> pd.DataFrame:
        """The components estimated again from responses simulated from this fit, a row for each."""
        return uncertainty.bootstrap(self, draws, seed)

    def precision(self, sums: Mapping[str, Sequence[str]] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Variance, SD and CV% with Satterthwaite limits, for each component, the total, and any named `sums`."""
        return uncertainty.precision(self, sums, level)

    def icc(self, *, level: float = 0.95) -> pd.DataFrame:
        """The intraclass correlation of a balanced one-way design, with its exact F interval."""
        return uncertainty.icc(self, level)

    def derive(
        self, quantities: Any, *, interval: str | None = None, level: float = 0.95, draws: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """Functions of the components, with standard errors and "wald", "bootstrap" or "posterior" intervals.

        A quantity is an expression such as "h2 = animal / (animal + Residual)", or a function of a dict of the
        components that JAX can trace. Give one, a list, or a dict by label.
        """
        return derived.derive(self, quantities, interval, level, draws, seed)

    def heritability(self, term: str | None = None, **options: Any) -> pd.DataFrame:
        """The share of each trait's variance from a term; by default each related one. `options` are `derive`'s."""
        return self.derive(derived.heritabilities(self, term), **options)

    def correlations(self, **options: Any) -> pd.DataFrame:
        """Each covariance as a correlation, such as a genetic one. `options` are `derive`'s."""
        return self.derive(derived.correlations(self), **options)

    def plot(self, kind: str = "overview", path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure, also written to any `path`: "components", "effects", "residuals" or "profile".

        "overview" is the first three together.
        """
        from vcjax.report import plots

        return plots.plot(self, kind, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the columns that it used, for `vcjax.load`."""
        from vcjax.storage import archive as storage

        storage.save(self, path)

    def summary(self) -> Summary:
        return describe.summary(self)

    def to_dict(self) -> dict[str, Any]:
        """The report as JSON types. What does not apply is None."""
        return describe.as_dict(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
