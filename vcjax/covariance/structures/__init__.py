"""Covariance structures: how a few components fill a k × k matrix.

`STRUCTURES` holds the classic ones and the user's own. Those of field trials are imported when a model names them,
and a user's structure of the same name takes their place.
"""

from collections.abc import Sequence

from vcjax.covariance.structures.base import STRUCTURES, Structure, Variances, linear_parts, on_host, start_of
from vcjax.covariance.structures.classic import (
    SCALAR,
    Autoregressive,
    CompoundSymmetry,
    Diagonal,
    Free,
    Toeplitz,
    Unstructured,
)
from vcjax.errors import ModelError, OptionError
from vcjax.formula.structures import FACTOR_ANALYTIC, HETEROGENEOUS

__all__ = [
    "SCALAR",
    "STRUCTURES",
    "Autoregressive",
    "CompoundSymmetry",
    "Diagonal",
    "Free",
    "Structure",
    "Toeplitz",
    "Unstructured",
    "Variances",
    "linear_parts",
    "named",
    "on_host",
    "start_of",
]


def named(name: str, positions: Sequence[float], factors: int = 0) -> Structure:
    """The structure called `name`, over columns at these positions. `factors` is the d of `fa` and `rr`."""
    known = dict.fromkeys([*STRUCTURES, *HETEROGENEOUS, *FACTOR_ANALYTIC])
    if name not in known:
        raise OptionError(f"Unknown covariance structure {name!r}. Choose from: {', '.join(known)}.")
    if len(positions) == 1:
        if name not in ("us", "diag"):
            raise ModelError(f"The {name} structure needs at least two times or columns, and this term has one.")
        return SCALAR
    if name in ("us", "diag", "cs"):  # the positions do not matter, so they should not cause a new compilation
        positions = range(len(positions))
    times = tuple(float(position) for position in positions)
    if name in STRUCTURES:
        structure = STRUCTURES[name](times)
        if not structure.linear and structure.bounds() is None:
            raise ModelError(f"The {name} structure is not linear in its components, so it must define bounds().")
        return structure
    if name in HETEROGENEOUS:
        from vcjax.covariance.structures.heterogeneous import heterogeneous

        return heterogeneous(name, times)
    from vcjax.covariance.structures.factor_analytic import factor_analytic

    return factor_analytic(name, len(times), factors)
