"""The report that `vcjax.fit` returns."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vcjax.design.types import Design
from vcjax.errors import ModelError
from vcjax.estimators.base import Result
from vcjax.model import Model, from_design
from vcjax.report import describe, tables
from vcjax.report.summary import Summary
from vcjax.status import Status


class Fit:
    """A fitted model. Make one with `vcjax.fit`. `design`, `result` and `options` are internal."""

    def __init__(
        self,
        design: Design,
        method: str,
        names: tuple[str, ...],
        engine: str,
        result: Result,
        options: dict[str, Any],
        model: Model | None = None,
    ) -> None:
        self.design, self.result, self.options, self._model = design, result, options, model
        self.method, self.names, self.engine = method, names, engine

    @property
    def model(self) -> Model:
        """The `Model`, for the pure functions."""
        if self._model is None:
            self._model = from_design(self.design, self.engine)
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
        """By name: `estimate`, `se` and `t`."""
        return tables.fixed(self.design, self.result)

    @cached_property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The BLUPs: for each grouping, a table with a row for each level."""
        if self.result.effects is None:
            raise ModelError("This fit has no BLUPs: its estimates do not give a valid covariance.")
        return tables.by_level(self.design, self.result.effects.random)

    @property
    def history(self) -> pd.DataFrame:
        """The iteration log: the log-likelihood, the convergence measure and the components after each step."""
        return pd.DataFrame(self.result.log)

    def summary(self) -> Summary:
        return describe.summary(self)

    def to_dict(self) -> dict[str, Any]:
        """The report as JSON types. What does not apply is None."""
        return describe.as_dict(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
