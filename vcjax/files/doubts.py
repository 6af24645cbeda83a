"""Numbers that seem not to be data: missing codes and totals. Only the user knows, so they get a warning and stay."""

import warnings

import numpy as np
import pandas as pd

from vcjax import labels
from vcjax.errors import VcjaxWarning
from vcjax.files.options import Options

_CODES = (-9, -99, -999, -9999)
_SUMMARIES = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})


def warn_of_missing_codes(table: pd.DataFrame, name: str, options: Options) -> None:
    """One warning for each usual code that stands out in some columns."""
    found: dict[int, list[str]] = {}
    for title, column in table.items():
        for code in _suspects(column):
            found.setdefault(code, []).append(title)
    for code, titles in found.items():
        warnings.warn(
            f"{name} has {code} in {labels.some(titles)}, where it looks like a code for a missing value, but it is "
            f"read as a value. If it is a code, pass {options.flag('na', code)}.",
            VcjaxWarning,
            stacklevel=4,
        )


def warn_of_totals(table: pd.DataFrame, name: str) -> None:
    """A warning if the last row is labelled as a summary, and has the sum or the mean of a column above it."""
    if len(table) < 3:
        return
    words = [cell for cell in table.iloc[-1] if isinstance(cell, str) and cell.casefold().rstrip(":") in _SUMMARIES]
    if not words:
        return
    numbers = table.select_dtypes("number").astype(float)
    last, above = numbers.iloc[-1], numbers.iloc[:-1]
    if np.isclose(last, above.sum(), rtol=0.01).any() or np.isclose(last, above.mean(), rtol=0.01).any():
        warnings.warn(
            f"{name}: the last row, {words[0]!r}, looks like a summary of the others, but it is read as a record. "
            "If it is a summary, delete it.",
            VcjaxWarning,
            stacklevel=4,
        )


def _suspects(column: pd.Series) -> list[int]:
    if column.dtype.kind in "if":
        values = column.to_numpy()
        lowest = np.fmin.reduce(values, initial=0)  # passes over NaN
        return [code for code in _CODES if lowest <= code and _stands_out(values, code)]
    if column.dtype.kind == "O":
        coded = column[column.isin([str(code) for code in _CODES])]
        return sorted(map(int, coded.unique()))
    return []


def _stands_out(values: np.ndarray, code: int) -> bool:
    """Whether the code occurs and is the only negative value, far below the rest, or much the commonest."""
    count = np.count_nonzero(values == code)
    if not count:
        return False
    others = values[np.isfinite(values) & ~np.isin(values, _CODES)].astype(float)
    if not len(others):
        return False
    only_negative = others.min() >= 0 and others.max() != -code  # -9, 0, 9 is a centred scale
    far_below = others.min() - code > 2 * others.std() > 0
    ties = np.unique(others, return_counts=True)[1]
    return bool(only_negative or far_below or count >= 3 * ties.max())
