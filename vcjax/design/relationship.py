"""From what a user passes as `relationship=` to the two forms that the model knows."""

from typing import Any

import pandas as pd

from vcjax.design.kernel import Kernel, SparseInverse
from vcjax.design.pedigree import Pedigree
from vcjax.design.types import DenseRelationship, SparseRelationship
from vcjax.errors import DataError


def resolve(obj: Any) -> DenseRelationship | SparseRelationship:
    """Check a relationship. Its labels are int64 if they were given as whole numbers, and otherwise text."""
    if isinstance(obj, DenseRelationship | SparseRelationship):
        return obj
    if isinstance(obj, pd.DataFrame):
        obj = Kernel(obj)
    if isinstance(obj, Pedigree | Kernel | SparseInverse):
        return obj._relationship
    if hasattr(obj, "shape") or isinstance(obj, list | tuple):
        raise DataError(
            "A relationship is matched to the data by label, and this one has no row labels. Pass "
            "vcjax.Kernel(matrix, labels), vcjax.SparseInverse(matrix, labels) or vcjax.Pedigree(table)."
        )
    raise DataError(
        "A relationship must be a Pedigree, a Kernel, a SparseInverse or a labelled square DataFrame, "
        f"not {type(obj).__name__}."
    )
