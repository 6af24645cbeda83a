"""Finds the components that a design cannot tell apart."""

from collections.abc import Sequence

import numpy as np

from vcjax.errors import IdentifiabilityError
from vcjax.likelihood.derivatives import evaluate
from vcjax.likelihood.scalars import Prepared, prepare
from vcjax.linalg.tools import Array
from vcjax.optimise.problem import Setup
from vcjax.optimise.space import kinds_of
from vcjax.runtime.compilation import jitted

_NULL = 1e-10


def _null_space(matrix: np.ndarray, scale: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Columns that span the directions in which an information matrix vanishes, whatever the units."""
    matrix = matrix * scale * scale[:, None]
    # In these units a diagonal entry is about the degrees of freedom that inform the component.
    root = 1 / np.sqrt(np.maximum(np.diag(matrix), 1e-4 + 1e-4 * np.abs(matrix).max()))[free]
    values, vectors = np.linalg.eigh(matrix[np.ix_(free, free)] * root * root[:, None])
    out = np.zeros((len(free), int(np.sum(values < _NULL))))
    out[free] = (root * scale[free])[:, None] * vectors[:, values < _NULL]
    return out


@jitted()
def _average_for(y: Array, theta: Array, prepared: Prepared) -> Array:
    return evaluate(theta, prepare(prepared.arrays.with_response(y), prepared.engine), True).average


def require_identifiable(names: Sequence[str], prepared: Prepared, setup: Setup, average: np.ndarray) -> None:
    """Raise unless the matrices P Vᵢ P are linearly independent.

    The average information is the Gram matrix of the vectors P Vᵢ P y, so where it is regular they are, and that
    costs nothing. Where it is not, the cause may be this y, and random responses settle it.
    """
    space = setup.space
    scale, free = np.asarray(space.scale), ~np.asarray(space.pins.mask)
    # A correlation has nothing to act on where the variance is pinned at zero.
    vanished = (space.owner[:, None] == space.owner) @ np.abs(
        np.asarray(space.interior) * (kinds_of(space.structures) == "variance")
    ) == 0
    free = free & ~(vanished & (kinds_of(space.structures) == "parameter"))
    null = _null_space(average, scale, free)
    if not null.size:
        return
    rng, total = np.random.default_rng(0), np.zeros((len(free),) * 2)
    weights = np.asarray(prepared.arrays.weights)
    size = np.sqrt(np.mean(np.asarray(space.scale)[space.residual_variances]) / np.where(weights > 0, weights, 1))
    for draws in range(1, 2 + len(free)):
        total += np.asarray(_average_for(size * rng.normal(size=len(weights)), space.interior, prepared))
        before, null = null, _null_space(total / draws, scale, free)
        if not null.size:
            return
        if draws > 1 and null.shape == before.shape:
            break
    forward = np.asarray(setup.coordinates.forward)
    shares = np.abs(forward @ null) / (np.abs(forward) @ scale)[:, None]
    involved = [name for name, row in zip(names, shares / shares.max(axis=0), strict=True) if row.max() > 1e-6]
    if len(involved) == null.shape[1]:
        raise IdentifiabilityError(
            f"The data hold no information on {_listed(involved)}: either the fixed effects already account for it, "
            "or the levels that it relates never occur together. Drop the term, or pin the component with fix=."
        )
    raise IdentifiabilityError(
        f"The design cannot tell {_listed(involved)} apart: different values of them give the same covariance. This "
        "happens when two terms group the rows alike, when a group has too few rows for its random effects, or when a "
        f"slope does not vary within groups. Drop a term, or pin {null.shape[1]} of these with fix=."
    )


def _listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
