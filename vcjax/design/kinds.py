"""What kind of values a column held in a fit, and how a column of another kind is read in new rows."""

import re
import warnings
from dataclasses import replace

import numpy as np

from vcjax.design import dates
from vcjax.design.columns import Column, from_dates
from vcjax.design.factors import Factor, label, logical
from vcjax.errors import DataError, VcjaxWarning

NUMBERS, BOOLEANS, TEXT, DURATIONS = "numbers", "booleans", "text", "durations"
DATES, ZONED_DATES, DATE_TEXT = "dates", "dates with a time zone", "dates as text"
KINDS = (NUMBERS, BOOLEANS, TEXT, DURATIONS, DATES, ZONED_DATES, DATE_TEXT)

_DATE_LABEL = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}( [0-9]{2}:[0-9]{2}:[0-9]{2})?")  # how a date is labelled
_DECIMAL = re.compile(r"\.[0-9]")
_TRUTH = {"false": 0, "f": 0, "0": 0, "0.0": 0, "true": 1, "t": 1, "1": 1, "1.0": 1}
# (fitted, new): levels are matched by label, and these kinds can spell the same labels.
_SAME_LABELS = {(TEXT, NUMBERS), (TEXT, BOOLEANS), (TEXT, DATE_TEXT), (DATE_TEXT, TEXT), (DATE_TEXT, DATES)}


def kind_of(column: Column) -> str:
    """The one of `KINDS` that a column holds. A categorical column has the kind of its categories."""
    if not isinstance(column.values, Factor):
        return NUMBERS
    levels = column.values.levels
    match levels.dtype.kind:
        case "M":
            return DATES if levels.tz is None else ZONED_DATES
        case "m":
            return DURATIONS
        case "b":
            return BOOLEANS
        case "O":
            return DATE_TEXT if len(levels) and _DATE_LABEL.fullmatch(levels[0]) else TEXT
    return NUMBERS


def conform(column: Column, fitted: str, name: str) -> Column:
    """A column of new rows as the kind that was fitted, where only one reading is possible. Otherwise an error."""
    kind, values = kind_of(column), column.values
    is_empty = len(values.codes if isinstance(values, Factor) else values) == 0
    if is_empty or (column.missing is not None and column.missing.all()):
        return column
    if kind == fitted or (fitted, kind) in _SAME_LABELS:
        return column
    if fitted == BOOLEANS and (truths := _as_booleans(column)) is not None:
        return Column(truths, column.missing)
    if isinstance(values, Factor):
        values = values.compact()
        if (fitted, kind) == (NUMBERS, TEXT):
            return _as_numbers(values, column)
        if (fitted, kind) == (NUMBERS, BOOLEANS):
            message = f"{name} held numbers in the fit, and holds booleans here. They count as 0 and 1."
            warnings.warn(message, VcjaxWarning, stacklevel=2)
            return Column(values.level_numbers()[values.codes], column.missing)
        if fitted in (DATES, ZONED_DATES) and kind in (TEXT, DATE_TEXT):
            days = from_dates(values.codes, dates.read_dates(values.levels.tolist(), name)[0])
            return conform(Column(days, column.missing), fitted, name)
    raise DataError(f"{name} held {fitted} in the fit, but holds {kind} here. Give it as {fitted}, on the same scale.")


def _as_booleans(column: Column) -> Factor | None:
    values = column.values
    if isinstance(values, Factor):
        truths = [_TRUTH.get(label(level).strip().lower(), np.nan) for level in values.levels.tolist()]
        values = np.array([*truths, 0])[values.codes]
    known = np.ones(len(values), bool) if column.missing is None else ~column.missing
    if not np.isin(values[known], (0, 1)).all():
        return None
    return logical(np.where(known, values == 1, -1))


def _as_numbers(text: Factor, column: Column) -> Column:
    """Read "2.50" as 2.5. Other text is left for its use to judge: it may be a new id, or one too long for a float."""
    numbers = text.level_numbers()
    if np.all(np.abs(numbers) < 2**53) and any(map(_DECIMAL.search, text.levels)):
        return Column(numbers[text.codes], column.missing)
    return column._replace(values=replace(text, kind="text"))
