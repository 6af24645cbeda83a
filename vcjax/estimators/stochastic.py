"""What a report says of estimates whose traces came from random probes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vcjax.estimators.base import Result
from vcjax.linalg.types import Theta
from vcjax.status import Status

_TOO_FEW = (
    "The design can estimate every component, but the noise of the probes leaves the equations singular. "
    "Use more probes, an exact engine or REML."
)


def with_monte_carlo(result: Result, errors: Theta | None, names: Sequence[str], seed: int) -> Result:
    """Add the Monte-Carlo errors of the estimates, and say so if they are not small. An exact result has None."""
    if errors is None:
        return result
    errors, details = np.asarray(errors), dict(result.details)
    details["monte_carlo_error"] = errors.tolist()
    notes = [
        f"This fit is stochastic: its traces come from random probes, with seed {seed}. The Monte-Carlo error is what "
        "another seed would change; more probes shrink it."
    ]
    if result.covariance is None:
        large, beside = errors > 0.1 * np.abs(result.theta), "a tenth of the estimate"
    else:
        large, beside = 4 * errors**2 > np.diag(result.covariance), "half the standard error"
    if (large := large & (errors > 0) & ~result.boundary).any():
        notes.append(
            f"The Monte-Carlo error of {', '.join(np.array(names)[large])} is over {beside}, and is itself uncertain. "
            "Use more probes, or an exact engine."
        )
    if result.status == Status.NOT_IDENTIFIABLE and not np.isfinite(result.theta).any():
        details["message"] = _TOO_FEW
    return replace(result, notes=notes + result.notes, details=details)
