"""What a fit must be for an inference to be drawn from it."""

from typing import TYPE_CHECKING

from vcjax.errors import ModelError
from vcjax.likelihood.effects import Effects
from vcjax.status import Status

if TYPE_CHECKING:
    from vcjax.api.fit import Fit

LIKELIHOOD_METHODS = ("reml", "ml")
AT_OPTIMUM = (Status.CONVERGED, Status.ZERO_RESIDUAL)


def require_exact(fit: "Fit", what: str) -> None:
    if fit.engine == "iterative":
        raise ModelError(
            f"{what} needs an exact engine. The iterative engine has no exact determinant, no second derivatives of "
            "it and no prediction error variances."
        )


def require_likelihood(fit: "Fit", what: str, exact: bool = True) -> None:
    """The fit must be at the maximum of a likelihood."""
    if fit.method not in LIKELIHOOD_METHODS:
        raise ModelError(f"{what} needs a fit by 'reml' or 'ml', and this one is by {fit.method!r}.")
    if exact:
        require_exact(fit, what)
    if fit.result.status not in AT_OPTIMUM:
        raise ModelError(f"{what} needs a converged fit, and this one ended as {fit.status}. {fit.message}")


def effects_of(fit: "Fit") -> Effects:
    if fit.result.status == Status.SOLVE_FAILED:
        raise ModelError(f"This fit has no fixed effects or BLUPs. {fit.message}")
    if fit.result.effects is None:
        raise ModelError("This fit has no fixed effects or BLUPs: its estimates do not give a valid covariance.")
    return fit.result.effects
