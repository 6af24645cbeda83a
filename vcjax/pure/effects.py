"""Fixed effects, BLUPs and predictions at a given θ. They differentiate in θ and in everything in the model."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vcjax.covariance.arrays import Arrays
from vcjax.covariance.assemble import RandomTerm, finite
from vcjax.engines.base import Engine
from vcjax.errors import DataError, OptionError
from vcjax.likelihood.effects import effects
from vcjax.likelihood.scalars import prepare
from vcjax.linalg.tools import Array, is_traced, take
from vcjax.model import Model
from vcjax.pure.checks import checked_theta
from vcjax.runtime.compilation import jitted

_Rows = tuple[Array, Array]  # each row's levels, (rows, parts), and its slopes, (rows, parts, k)


@jitted()
def _fixed(theta: Array, arrays: Arrays, engine: Engine) -> Array:
    return effects(theta, prepare(arrays, engine)).beta


@jitted()
def _random(theta: Array, arrays: Arrays, engine: Engine) -> tuple[Array, ...]:
    return effects(theta, prepare(arrays, engine)).random


@jitted()
def _predict(theta: Array, arrays: Arrays, engine: Engine, X: Array, terms: dict[int, _Rows]) -> Array:
    found = effects(theta, prepare(arrays, engine))
    total = X @ found.beta
    for t, (index, values) in terms.items():
        known = (index >= 0) & (index < arrays.terms[t].count)
        total += jnp.sum(take(found.random[t], jnp.where(known, index, 0)) * values * known[..., None], axis=(1, 2))
    return total


def fixed_effects(theta: Any, model: Model) -> jax.Array:
    """β̂ = (XᵀV⁻¹X)⁻¹XᵀV⁻¹y, in the order of the columns of `model.X`."""
    return _fixed(checked_theta(theta, model), model.arrays, model.engine)


def random_effects(theta: Any, model: Model) -> tuple[jax.Array, ...]:
    """The BLUPs û = Cov(u)ZᵀV⁻¹(y − Xβ̂): a (levels, k) array for each of `model.term_names`."""
    padded = _random(checked_theta(theta, model), model.arrays, model.engine)
    return tuple(u[:levels] for u, levels in zip(padded, model.n_levels, strict=True))


def _new_rows(model: Model, t: int, given: Any, rows: int) -> _Rows:
    if not isinstance(given, RandomTerm):
        given = RandomTerm(*given) if isinstance(given, tuple) and len(given) == 2 else RandomTerm(given)
    name, own = model.term_names[t], model.arrays.terms[t].values
    parts, k = own.shape[1:]
    index = given.groups if is_traced(given.groups) else np.asarray(given.groups)
    shape = (rows,) if parts == 1 else (rows, parts)
    if index.dtype.kind not in "iu" or index.shape != shape:
        raise DataError(f"The groups of {name} must be integers of shape {shape}: level positions, or -1 if new.")
    if given.slopes is not None:
        wanted = shape if k == 1 and np.ndim(given.slopes) == len(shape) else (*shape, k)
        slopes = finite(given.slopes, f"The slopes of {name}", wanted)
    elif k == 1 and (is_traced(own) or np.all(np.asarray(own)[: model.n_rows] == 1)):
        slopes = np.ones(shape)
    else:
        raise DataError(f"The term {name} has slopes. Give its new rows as a pair (groups, slopes).")
    return index.reshape(rows, parts), slopes.reshape(rows, parts, k)


def predict(theta: Any, model: Model, X: Any = None, terms: Any = None) -> jax.Array:
    """Xβ̂ + Zû for the model's own rows, including those held out by a weight of zero, or for new rows.

    New rows are given as `X` and `terms`. As in `Model.from_arrays`, `terms` is a list or a dict of groups or of
    (groups, slopes) pairs. Here groups are row numbers in `random_effects`, with −1 for a new level, and may be
    traced. A term that a dict leaves out contributes nothing, so `terms={}` gives Xβ̂.
    """
    theta, arrays = checked_theta(theta, model), model.arrays
    if X is None and terms is None:
        own = {t: (term.index, term.values) for t, term in enumerate(arrays.terms)}
        return _predict(theta, arrays, model.engine, arrays.X, own)[: model.n_rows]
    if terms is None and arrays.terms:
        raise OptionError(f"New rows need terms: the groups of {', '.join(model.term_names)}, or {{}} for Xβ alone.")
    X = model.X if X is None else finite(X, "X", (None, arrays.X.shape[1]))
    if not isinstance(terms, Mapping):
        terms = dict(enumerate(() if terms is None else terms))
        if len(terms) != len(arrays.terms):
            raise OptionError(f"terms has {len(terms)} entries, and should have one for each of {model.term_names}.")
    positions = {model._position(key): given for key, given in terms.items()}
    new = {t: _new_rows(model, t, given, len(X)) for t, given in positions.items()}
    return _predict(theta, arrays, model.engine, X, new)
