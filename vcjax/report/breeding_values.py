"""Breeding values where the pedigree has unknown-parent groups."""

import numpy as np
import pandas as pd
from scipy import sparse

from vcjax.inference.fitted import Fitted
from vcjax.runtime import memory


def with_groups(fit: Fitted, i: int, blups: pd.DataFrame) -> pd.DataFrame:
    """Term i's table of BLUPs, with Qĝ + û for û, and the joint error of the two."""
    design, effects, surface = fit.design, fit.require_effects(), fit.surface
    groups, levels, k = design.recipe.groups, len(design.terms[i].levels), len(design.terms[i].columns)
    assert groups is not None
    remedy = "fit.random_effects gives the breeding values alone."
    memory.require(24.0 * levels * k * design.X.shape[1], "The error variances with parent groups", remedy)
    X = np.concatenate([groups.loadings(i, effect) for effect in range(k)])
    Z = [sparse.csr_array((len(X), len(term.levels) * len(term.columns))) for term in design.terms]
    basis = surface.problem.coordinates.bases[i]
    by_effect = np.eye(k) if basis is None else basis
    Z[i] = sparse.vstack([sparse.kron(sparse.eye_array(levels), row[None]) for row in by_effect], format="csr")
    with surface.running():
        pev = np.maximum(surface.prediction_variances(surface.working(fit.theta), X, Z), 0)
    return blups.assign(blup=blups["blup"].to_numpy() + X @ effects.beta, pev=pev, se=np.sqrt(pev))
