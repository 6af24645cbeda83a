"""A formula and a table to a `Design`."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from vcjax.design.expressions import evaluate_numbers
from vcjax.design.fixed import build_fixed
from vcjax.design.frame import Frame
from vcjax.design.groups import group_terms
from vcjax.design.random_terms import build_random
from vcjax.design.recipe import RandomRecipe, Recipe
from vcjax.design.residual import build_residual, read_residual
from vcjax.design.table import Column, Table, to_column
from vcjax.design.traits import Stacking
from vcjax.design.types import Design
from vcjax.errors import DataError, OptionError
from vcjax.formula.syntax import Node
from vcjax.formula.terms import read_formula

STRUCTURES = ("us", "diag", "cs", "ar1", "toep")


def build_design(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    relationship: Mapping[str, Any] | None = None,
    residual: str | None = None,
    structures: Collection[str] = STRUCTURES,
) -> Design:
    """Apply a formula to a pandas or polars table or a dict of columns, which is left unchanged.

    Rows with a missing value go first, then unused levels, then aliased fixed columns. `weights` is a column name
    or one value for each row. `structures` lists the covariance structures that the formula and `residual` may name.
    """
    table = Table(data)
    parsed = read_formula(formula, table, structures)
    residual_term = read_residual(residual, table, structures, len(parsed.responses))
    grouped = group_terms(parsed.random, relationship, table)
    weight_column = None if weights is None else _weight_column(weights, table)

    predictors = [*parsed.fixed.variables, *parsed.offsets, *(v for t in parsed.random for v in t.effects.variables)]
    needed = [name for node in predictors for name in node.names()]
    needed += [name for term in grouped for part in term.parts for name in part.required()]
    needed += residual_term.names() if residual_term else []
    complete = ~table.missing(needed)
    if weight_column is not None and weight_column.missing is not None:
        complete &= ~weight_column.missing
    observed = [complete & ~table.missing(node.names()) for node in parsed.responses.values()] or [complete]
    frame = Frame(table, np.logical_or.reduce(observed), {})
    if not len(frame):
        raise _no_rows(table, [*(name for node in parsed.responses.values() for name in node.names()), *needed])
    stacking = Stacking.of(tuple(parsed.responses), np.stack([frame.take(mask) for mask in observed], axis=1))

    y = _response(parsed.responses, observed, frame, stacking)
    offset = None
    if parsed.offsets:
        with np.errstate(over="ignore"):
            offset = stacking.repeat(np.sum([evaluate_numbers(node, frame) for node in parsed.offsets], axis=0))
            y = y - offset if parsed.responses else y
        if not (np.isfinite(offset).all() and np.isfinite(y).all()):
            raise DataError("The offset is too large to compute with. Rescale it.")
    row_weights = None if weight_column is None else stacking.repeat(_weights(weight_column, weights, frame))
    fixed = build_fixed(parsed.fixed, frame, stacking)
    terms, layouts = build_random(grouped, frame, stacking)
    random = tuple(
        RandomRecipe(item.term.name, layout, item.parts, item.relationship is not None)
        for item, layout in zip(grouped, layouts, strict=True)
    )
    return Design(
        formula=formula,
        responses=stacking.responses,
        y=y,
        offset=offset,
        weights=row_weights,
        X=fixed.X,
        triangle=fixed.triangle,
        fixed_names=fixed.names,
        fixed_terms=fixed.terms,
        aliased=fixed.aliased,
        terms=terms,
        residual=build_residual(residual_term, frame, stacking),
        source_rows=stacking.repeat(frame.rows),
        trait=stacking.trait,
        table_index=table.index,
        n_dropped=len(table) - len(frame),
        recipe=Recipe(
            stacking.responses, fixed.layout, fixed.aliasing, tuple(map(str, parsed.offsets)), random, frame.state
        ),
    )


def _response(responses: dict[str, Node], observed: list[np.ndarray], frame: Frame, stacking: Stacking) -> np.ndarray:
    y = np.zeros(len(stacking.record))
    for trait, (name, node) in enumerate(responses.items()):
        own = Frame(frame.table, observed[trait], {}) if stacking.count > 1 else frame
        if not len(own):
            raise DataError(f"The response {name} is missing in every row that is otherwise complete.")
        values = evaluate_numbers(node, own)
        if values.min() == values.max():
            raise DataError(
                f"The response {name} is constant ({values[0]:g}) in the rows used, so it has no variance to divide."
            )
        y[stacking.trait == trait if stacking.count > 1 else slice(None)] = values
    return y


def _weight_column(weights: Any, table: Table) -> Column:
    if isinstance(weights, str):
        return table.column(weights)
    shape = (len(weights),) if isinstance(weights, list | tuple | range) else tuple(getattr(weights, "shape", ()))
    if shape != (len(table),):
        raise OptionError(f"weights must be a column name, or one number for each of the {len(table):,} rows.")
    if isinstance(weights, pd.Series) and not weights.index.equals(table.index):
        same_labels = table.index.is_unique and weights.index.is_unique and weights.index.isin(table.index).all()
        if same_labels:
            raise OptionError(
                "weights has the table's row labels in another order. Pass weights.loc[data.index] to match rows "
                "by label, or weights.to_numpy() to match them by position."
            )
    return to_column(weights, "weights")


def _weights(column: Column, given: Any, frame: Frame) -> np.ndarray:
    name = f"The weight {given}" if isinstance(given, str) else "The weight"
    values = frame.numbers(frame.subset(column.values, name), name)
    if (bad := values <= 0).any():
        raise DataError(
            f"Weights must be positive, but the weight is {values[bad.argmax()]:g} at {frame.place(bad)}. "
            "To leave a row out, make its weight missing."
        )
    return values.copy()


def _no_rows(table: Table, names: Iterable[str]) -> DataError:
    if not len(table):
        return DataError("The data has no rows.")
    counts = {name: int(table.missing([name]).sum()) for name in names}
    worst = [f"{name} in {counts[name]:,}" for name in sorted(counts, key=lambda name: -counts[name]) if counts[name]]
    detail = ", ".join(worst[:5]) or "the weights"
    return DataError(f"No rows are left: each of the {len(table):,} has a missing value. Missing are {detail}.")
