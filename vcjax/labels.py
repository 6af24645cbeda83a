"""Ids as labels: the one rule for when two values name the same thing."""

import re
import unicodedata
from collections.abc import Iterable, Sized
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from vcjax.errors import DataError

_WHOLE = re.compile(r"(-?[1-9][0-9]*|0)\.0+")
_EXPONENT = re.compile(r"[0-9](\.[0-9]+)?[eE]\+(0[0-9]|1[0-4])")  # R writes the id 100000 as 1e+05
# A long tag that has been through a spreadsheet or a float, such as 1.23457E+16.
_ROUNDED = re.compile(r"[1-9][.,][0-9]{1,5}E\+1[1-4]|[1-9]([.,][0-9]+)?[eE]\+(1[5-9]|2[0-9])")
_GROUPING = re.compile(r"(?<=[0-9])[.,'’\s](?=[0-9]{3})")
_PADDING = re.compile(r"(?<![0-9])0+(?=[0-9])")
_UNKNOWN = frozenset({"", ".", "*", "-", "?", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "None", "<NA>"})


def canonical(values: Any) -> pd.Index:
    """Each value as text: 12, 12.0, "12.0" and " 12" are all "12", but "007" is not "7". Missing stays missing."""
    codes, distinct = factorize(values)
    return _text(distinct).take(codes, allow_fill=True, fill_value=np.nan)


def factorize(values: Any) -> tuple[np.ndarray, pd.Index]:
    """A code for each value (−1 if missing), and the distinct labels in order of first appearance.

    The labels are int64 if the values are whole numbers held as numbers, and otherwise canonical text.
    """
    column = as_series(values)
    try:
        codes, found = pd.factorize(column)
    except TypeError:
        raise DataError("Ids must be numbers or text, not lists or other containers.") from None
    distinct = np.asarray(found) if found.dtype.kind != "M" else np.asarray(found.astype(str))
    if distinct.dtype == object and pd.api.types.infer_dtype(distinct) == "integer":
        distinct = np.asarray(pd.Series(distinct).infer_objects())
    if distinct.dtype.kind == "f" and np.array_equal(distinct, np.floor(distinct)):
        if len(distinct):
            _label(distinct[np.argmax(np.abs(distinct))])  # refuses an id that has lost digits
        distinct = distinct.astype(np.int64)
    if not len(distinct) or (distinct.dtype.kind in "iu" and distinct.max() < 2**63):
        return codes, pd.Index(distinct.astype(np.int64))
    merged, text = pd.factorize(np.array([_label(value) for value in distinct], dtype=object))
    return np.append(merged, -1)[codes], pd.Index(text, dtype=str)


def unique(values: Any, what: str) -> pd.Index:
    """The labels of `what`, which must be complete and distinct."""
    codes, labels = factorize(values)
    if (codes < 0).any():
        raise DataError(f"Label {np.argmax(codes < 0) + 1} of {what} is missing.")
    if len(labels) < len(codes):
        raise DataError(f"Some labels of {what} occur more than once: {some(labels[np.bincount(codes) > 1])}.")
    return labels


def match(values: Any, labels: Any, what: str) -> np.ndarray:
    """The int32 position of each value among `labels`. `what` names their owner, as in "the pedigree"."""
    codes, wanted = factorize(values)
    if (codes < 0).any():
        raise DataError(f"A missing id cannot be looked up in {what}.")
    wanted, known = comparable(wanted, unique(labels, what))
    positions = known.get_indexer(wanted)
    if len(lacking := wanted[positions < 0]):
        hint = near_miss(lacking, known) or f"Its ids are {some(known)}."
        verb = "is" if len(lacking) == 1 else "are"
        raise DataError(f"{len(lacking):,} of the {len(wanted):,} ids {verb} not in {what}: {some(lacking)}. {hint}")
    return positions.astype(np.int32)[codes]


def is_unknown_parent(values: Any) -> np.ndarray:
    """Which values stand for no parent: missing, empty, zero, "NA", "." and the like."""
    codes, labels = factorize(values)
    return np.append(unknown_labels(labels), True)[codes]


def unknown_labels(labels: pd.Index) -> np.ndarray:
    """`is_unknown_parent` for labels that `factorize` returned."""
    if labels.dtype.kind == "i":
        return np.asarray(labels == 0)
    return np.array([label in _UNKNOWN or not label.strip("0") for label in labels.tolist()], dtype=bool)


def comparable(*labels: pd.Index) -> tuple[pd.Index, ...]:
    """Labels from `factorize` in one type: integers if all are, and otherwise text."""
    return labels if all(each.dtype.kind == "i" for each in labels) else tuple(_text(each) for each in labels)


def near_miss(lacking: pd.Index, known: pd.Index) -> str:
    """A sentence on one of `lacking` that is in `known` but for zero-padding, case or digit grouping, or ""."""
    if lacking.dtype.kind == known.dtype.kind == "i":
        return ""
    loose = {_loose(str(label)): str(label) for label in lacking.tolist()}
    for label in map(str, known.tolist()):
        if (other := loose.get(_loose(label))) is not None:
            cause = "letter case" if other.casefold() == label.casefold() else "leading zeros"
            cause = cause if _GROUPING.findall(other) == _GROUPING.findall(label) else "digit grouping"
            return f"{other!r} and {label!r} differ in {cause}, so they are different ids: write them alike."
    return ""


def some(labels: Iterable[Any], limit: int = 5) -> str:
    """The first few labels, for a message."""
    shown = ", ".join(repr(str(label)[:60]) for label in islice(labels, limit))
    rest = len(labels) - limit if isinstance(labels, Sized) else 0
    return f"{shown} and {rest:,} more" if rest > 0 else shown or "none"


def as_series(values: Any) -> pd.Series:
    """A column of any library as a Series, without passing integers through floats."""
    if isinstance(values, pd.Series):
        return values
    if hasattr(values, "null_count") and hasattr(values, "to_list"):  # polars
        values = values.to_list() if values.null_count() else values.to_numpy()
    if isinstance(values, pd.MultiIndex) or getattr(values, "ndim", 1) != 1 or not pd.api.types.is_list_like(values):
        raise DataError("Ids must be one column of numbers or text.")
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray | range):
        return pd.Series(values)
    return pd.Series(np.asarray(values)) if hasattr(values, "dtype") else pd.Series(list(values), dtype=object)


def _loose(label: str) -> str:
    return _PADDING.sub("", _GROUPING.sub("", label)).casefold()


def _text(labels: pd.Index) -> pd.Index:
    return pd.Index(list(map(str, labels.tolist())), dtype=str) if labels.dtype.kind == "i" else labels


def _label(value: Any) -> str:
    if isinstance(value, str):
        text = value.strip()
        if not text.isascii():
            text = unicodedata.normalize("NFKC" if text.isdecimal() else "NFC", text)
        if "+" in text:
            if _ROUNDED.fullmatch(text):
                raise DataError(
                    f"The id {text!r} looks like a long number that has been rounded. "
                    "Export the file again with the column formatted as text."
                )
            if _EXPONENT.fullmatch(text) and float(text).is_integer():
                return str(int(float(text)))
        return whole[1] if text.endswith("0") and "." in text and (whole := _WHOLE.fullmatch(text)) else text
    if isinstance(value, bytes):
        return _label(value.decode(errors="backslashreplace"))
    if isinstance(value, float | np.floating):
        if abs(float(value)) >= 2.0 ** (np.finfo(type(value)).nmant + 1):
            raise DataError(
                f"The id {value} is a floating-point number too large to have kept all its digits. "
                "Read the column as text, as vcjax.read_table does."
            )
        return str(int(value)) if value == int(value) else str(value)
    return str(value)
