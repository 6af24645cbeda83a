"""BLUPs with their accuracy, fitted values, residuals, and predictions for new rows."""

import warnings
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from vcjax import labels
from vcjax.covariance.arrays import spans
from vcjax.covariance.assemble import design_structures
from vcjax.design.factors import level_labels
from vcjax.design.recipe import NewTerm
from vcjax.design.types import Design, RandomDesign
from vcjax.errors import DataError, ModelError, OptionError, VcjaxWarning
from vcjax.genetics.types import DenseRelationship, SparseRelationship
from vcjax.inference import local
from vcjax.inference.checks import effects_of, require_exact
from vcjax.optimise.space import kinds_of
from vcjax.runtime import memory
from vcjax.runtime.compilation import Program

if TYPE_CHECKING:
    from vcjax.api.fit import Fit

Random = bool | str | Collection[str]


def _lined_up(design: Design, values: np.ndarray, rows: Any, name: str) -> pd.Series | pd.DataFrame:
    """With a row for each of the table's, and a column for each trait. `rows` is a `Design` or `NewRows`."""
    out = np.full((len(rows.table_index), len(design.responses)), np.nan)
    out[rows.source_rows, rows.trait] = values
    if len(design.responses) == 1:
        return pd.Series(out[:, 0], index=rows.table_index, name=name)
    return pd.DataFrame(out, index=rows.table_index, columns=list(design.responses))


def _chosen(design: Design, random: Random) -> list[int]:
    names = [term.name for term in design.terms]
    if isinstance(random, bool | np.bool_):
        return list(range(len(names))) if random else []
    if not isinstance(random, Collection):
        raise OptionError(f"random must be True, False, or the names of random terms, not {random!r}.")
    wanted = [random] if isinstance(random, str) else list(random)
    if unknown := [name for name in wanted if name not in names]:
        raise OptionError(f"The fit has no random term {unknown[0]!r}. It has {', '.join(names) or 'none'}.")
    return [i for i, name in enumerate(names) if name in wanted]


def _spread(effects: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Zu, where an index of −1 is an effect of zero."""
    return np.einsum("rpk,rpk->r", values, np.concatenate([effects, np.zeros((1, effects.shape[1]))])[index])


def explained(fit: "Fit", random: Random = True) -> np.ndarray:
    """Xβ + Zu in the rows of the fit, without the offset."""
    design, effects = fit.design, effects_of(fit)
    total = design.X @ effects.beta
    for i in _chosen(design, random):
        total += _spread(effects.random[i], design.terms[i].index, design.terms[i].values)
    return total


def fitted(fit: "Fit", random: Random = True) -> pd.Series | pd.DataFrame:
    offset = 0 if fit.design.offset is None else fit.design.offset
    return _lined_up(fit.design, explained(fit, random) + offset, fit.design, "fitted")


def residuals(fit: "Fit") -> pd.Series | pd.DataFrame:
    return _lined_up(fit.design, fit.design.y - explained(fit), fit.design, "residual")


def _check_levels(term: NewTerm, known: RandomDesign, found: np.ndarray, new_levels: str) -> None:
    new = term.labels[np.unique(term.index[(found < 0) & (term.index >= 0)])]
    if not len(new):
        return
    where = "the fit" if known.relationship is None else "its pedigree or kernel"
    hint = labels.near_miss(new, level_labels(known.levels))
    problem = f"{term.name} has levels that are not in {where}: {labels.some(new)}. {hint}".rstrip()
    if new_levels == "error":
        raise DataError(problem)
    if known.relationship is not None or hint:
        warnings.warn(f"{problem} They get a random effect of zero.", VcjaxWarning, stacklevel=4)


def predict(fit: "Fit", data: Any, random: Random, new_levels: str) -> pd.Series | pd.DataFrame:
    if new_levels not in ("zero", "error"):
        raise OptionError(f"new_levels is 'zero' or 'error', not {new_levels!r}.")
    design, effects = fit.design, effects_of(fit)
    if data is None:
        return fitted(fit, random)
    rows = design.recipe.apply(data, random=[design.terms[i].name for i in _chosen(design, random)])
    total = rows.X @ effects.beta + (0 if rows.offset is None else rows.offset)
    for term in rows.terms:
        known = design.terms[term.position]
        _check_levels(term, known, found := term.locate(known.levels), new_levels)
        total += _spread(effects.random[term.position], found, term.values)
    if (lost := rows.not_estimable & ~rows.missing).any():
        warnings.warn(
            f"{lost.sum():,} of the predictions are not estimable, and are left missing: they depend on the aliased "
            f"columns {labels.some(design.aliased)}.",
            VcjaxWarning,
            stacklevel=3,
        )
    return _lined_up(design, np.where(rows.missing | lost, np.nan, total), rows, "predicted")


def variances(fit: "Fit") -> tuple[list[np.ndarray], np.ndarray]:
    """The diagonal of each term's G, and the residual variance of each column of the residual structure."""
    parts = list(spans(design_structures(fit.design)))

    def diagonals(theta: Any) -> list[Any]:
        return [structure.entries(theta[span], *[np.arange(structure.size)] * 2) for structure, span in parts]

    with jax.enable_x64():
        *terms, residual = jax.device_get(Program(diagonals)(fit.theta))
    return terms, residual


def _prior_variances(fit: "Fit") -> list[np.ndarray]:
    """Var(u), as (levels, k) for each term."""
    out = []
    for i, (term, own) in enumerate(zip(fit.design.terms, variances(fit)[0], strict=True)):
        related = term.relationship
        if isinstance(related, DenseRelationship):
            out.append(np.diag(related.matrix)[:, None] * own)
        elif isinstance(related, SparseRelationship) and related.diagonal is not None:
            out.append(related.diagonal[:, None] * own)
        elif related is None:
            out.append(np.ones((len(term.levels), 1)) * own)
        elif (kernel := fit.model.arrays.terms[i].kernel) is not None:  # the engine has made the relationship dense
            out.append(np.diag(kernel)[:, None] * own)
        else:  # it is what the error variance becomes when the records tell nothing
            space = fit._local.setup.space
            swamped = (space.owner == space.owner[-1]) & (kinds_of(space.structures) != "parameter")
            blind = fit._local._replace(theta=fit._local.theta * np.where(swamped, 1e20, 1))
            out.append(local.error_variances(blind)[i][: len(term.levels)])
    return out


def blups(fit: "Fit") -> dict[str, pd.DataFrame]:
    design, effects = fit.design, effects_of(fit)
    require_exact(fit, "The accuracy of BLUPs")
    count = sum(len(term.levels) * len(term.columns) for term in design.terms)
    dense_rows = fit.n_obs * (fit.engine != "elimination")
    needed = 8.0 * (count * (4 * design.X.shape[1] + 3 * dense_rows) + 4 * dense_rows**2)
    memory.require(needed, "The prediction error variances", "fit.random_effects gives the BLUPs alone.")
    with jax.enable_x64():
        errors, priors = local.error_variances(fit._local), _prior_variances(fit)
    out: dict[str, pd.DataFrame] = {}
    for term, u, pev, prior in zip(design.terms, effects.random, errors, priors, strict=True):
        if not np.isfinite(pev).all() or np.any(prior < 0):
            raise ModelError(f"The estimates do not give {term.name} a valid covariance, so it has no error variances.")
        pev = np.where(prior > 0, pev[: len(u)], 0)
        reliability = np.clip(1 - pev / np.where(prior > 0, prior, np.nan), 0, 1)
        columns = {"blup": u, "pev": pev, "se": np.sqrt(pev), "reliability": reliability}
        table = pd.DataFrame(
            {"effect": np.repeat(term.columns, len(u))} | {name: values.ravel("F") for name, values in columns.items()},
            index=pd.Index(np.tile(level_labels(term.levels), len(term.columns)), name=term.name),
        )
        out[term.name] = pd.concat([out[term.name], table]) if term.name in out else table
    return out
