"""`vcjax.fit_many` with a family. Each response is fitted in turn, on the plan and the programs of the last."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vcjax.api.many_table import ManyTable
from vcjax.design.types import Design
from vcjax.errors import DataError, IdentifiabilityError, ModelError, VcjaxWarning
from vcjax.estimators.laplace.problem import OPTIONS, read_options
from vcjax.families.models import Choice, from_design
from vcjax.families.reading import Reader
from vcjax.inference.generalised import fit_model


def start_table(names: pd.Index, design: Design, choice: Choice, options: dict[str, Any]) -> ManyTable:
    """The empty table, once the model and its options are known to suit the family."""
    model = from_design(choice, design)
    read_options(model.arrays.structures[:-1], model.names, *map(options.get, OPTIONS))
    return ManyTable(names, model.names, design.fixed_names[len(design.fixed_names) - model.arrays.X.shape[1] :], True)


def fit_all(
    common: Design,
    rebuild: Callable[[np.ndarray], Design],
    values: np.ndarray,
    which: np.ndarray,
    choice: Choice,
    options: dict[str, Any],
    table: ManyTable,
    update: Callable[..., None],
) -> None:
    """Fill in the table for these rows of `values`. `rebuild` gives the design on some rows of the data."""
    like: Any = None
    caution = None
    for j in which:
        rows = common.source_rows[~np.isnan(values[j, common.source_rows])]
        is_whole, reader, stage = len(rows) == len(common.y), Reader(choice.family), "too_few_rows"
        try:
            design = common if is_whole else rebuild(rows)
            stage = "invalid"
            y = reader.given(values[j, design.source_rows], design.table_index[design.source_rows])
            design = reader.finish(replace(design, y=y, responses=("y",)))
            model = from_design(choice.with_categories(reader.categories), design)
            fit = fit_model(design, model, options, lambda text: None, like if is_whole else None)
        except (DataError, ModelError) as error:
            table.refuse(j, "not_identifiable" if isinstance(error, IdentifiabilityError) else stage, str(error))
        else:
            like, caution = fit.result.surface if is_whole else like, fit.result.details.get("warning", caution)
            table.add_fit(j, fit)
            table.add_parameters(j, fit.reported_parameters(), "" if fit.converged else fit.message)
        update("", 1)
    if caution:
        warnings.warn(caution, VcjaxWarning, stacklevel=3)
