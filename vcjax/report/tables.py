"""The tables of a fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from vcjax.covariance.arrays import spans
from vcjax.covariance.assemble import design_structures
from vcjax.covariance.structures import Autoregressive, Structure, Unstructured
from vcjax.design.factors import level_labels
from vcjax.design.types import Design
from vcjax.estimators.base import Result


def _root(variances: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(variances >= 0, variances, np.nan))


def _correlations(structure: Structure, theta: np.ndarray) -> np.ndarray:
    kinds = np.array(structure.kinds())
    if isinstance(structure, Autoregressive):
        return np.where((kinds == "parameter") & (theta[0] > 0), theta, np.nan)
    if isinstance(structure, Unstructured):
        scale = np.multiply(*(_root(theta[side]) for side in structure.cells()))
    else:
        scale = theta[kinds == "variance"] if np.sum(kinds == "variance") == 1 else np.array(np.nan)
    return np.where(kinds == "covariance", theta / np.where(scale > 0, scale, np.nan), np.nan)


def components(design: Design, names: Sequence[str], result: Result) -> pd.DataFrame:
    structures, theta = design_structures(design), result.theta
    pinned = np.zeros(len(names), bool) if result.pinned is None else result.pinned
    kinds = np.concatenate([structure.kinds() for structure in structures])
    se = np.nan if result.covariance is None else _root(np.diag(result.covariance))
    columns = {
        "estimate": theta,
        "se": np.where(result.boundary | pinned, np.nan, se),
        "sd": np.where(kinds == "variance", _root(theta), np.nan),
        "corr": np.concatenate([_correlations(structure, theta[span]) for structure, span in spans(structures)]),
        "boundary": result.boundary,
        "pinned": pinned,
    }
    table = pd.DataFrame(columns, index=pd.Index(names, name="name"))
    if (errors := result.details.get("monte_carlo_error")) is not None:
        table.insert(2, "mc_error", np.array(errors, float))
    return table


def by_level(design: Design, values: Sequence[np.ndarray]) -> dict[str, pd.DataFrame]:
    """One table for each grouping, from a (levels, k) array for each term. Terms on one grouping share a table."""
    out: dict[str, pd.DataFrame] = {}
    for term, array in zip(design.terms, values, strict=True):
        index = pd.Index(level_labels(term.levels), name=term.name)
        table = pd.DataFrame(array, index=index, columns=list(term.columns))
        out[term.name] = pd.concat([out[term.name], table], axis=1) if term.name in out else table
    return out
