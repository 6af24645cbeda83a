"""One read-only view of a pandas table, a polars table or a dict of columns."""

import difflib
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcjax.design.factors import Factor, label
from vcjax.errors import DataError, FormulaError
from vcjax.formula.syntax import quote


class Column(NamedTuple):
    values: np.ndarray | Factor  # numbers are float64, or 64-bit integers so that long ids keep their digits
    missing: np.ndarray | None


class Table:
    """Converts each column on first use, so unused columns cost nothing and may hold anything."""

    def __init__(self, data: Any) -> None:
        if _is_polars(data) and hasattr(data, "collect"):
            data = data.collect()
        self._lines = None
        if isinstance(data, pd.DataFrame):
            self._keys, self.index, self._lines = list(data.columns), data.index, data.attrs.get("lines")
        elif _is_polars(data) and hasattr(data, "columns"):
            self._keys, self.index = list(data.columns), pd.RangeIndex(data.height)
        elif isinstance(data, Mapping):
            self._keys, self.index = list(data), _shared_index(data)
        else:
            raise DataError(
                f"The data must be a pandas or polars DataFrame or a dict of columns, not {type(data).__name__}."
            )
        self._data = data
        self._columns: dict[str, Column] = {}
        self.names = [str(key) for key in self._keys]
        self._positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            self._positions.setdefault(name, []).append(position)

    def __len__(self) -> int:
        return len(self.index)

    def find(self, name: str) -> str | None:
        """The column of this name, or the only one that differs from it just in letter case."""
        if name in self._positions:
            return name
        candidates = self._folded.get(_fold(name), [])
        return candidates[0] if len(candidates) == 1 else None

    @cached_property
    def _folded(self) -> dict[str, list[str]]:
        folded: dict[str, list[str]] = {}
        for name in self._positions:
            folded.setdefault(_fold(name), []).append(name)
        return folded

    def not_found(self, name: str) -> str:
        """The message for an unknown column."""
        nearest = difflib.get_close_matches(_fold(name), list(self._folded), n=1, cutoff=0.5)
        if nearest:
            hint = f"Did you mean {' or '.join(map(quote, self._folded[nearest[0]]))}?"
        else:
            shown = ", ".join(map(quote, self.names[:12])) + (", …" if len(self.names) > 12 else "")
            hint = f"The columns are {shown}." if shown else "The table has no columns."
        return f"The data has no column {name!r}. {hint}"

    def column(self, name: str) -> Column:
        if name not in self._columns:
            if (found := self.find(name)) is None:
                raise FormulaError(self.not_found(name))
            position, *others = self._positions[found]
            if others:
                raise DataError(f"The data has {len(others) + 1} columns named {found!r}. Rename all but one.")
            self._columns[name] = to_column(self._data[self._keys[position]], found)
        return self._columns[name]

    def missing(self, names: Iterable[str]) -> np.ndarray:
        """Which rows lack a value in any of these columns."""
        mask = np.zeros(len(self), bool)
        for name in dict.fromkeys(names):
            if (missing := self.column(name).missing) is not None:
                mask |= missing
        return mask

    def place(self, position: int) -> str:
        """Where a row is, for a message: its line in the file if the reader recorded it."""
        row = self.index[position]
        line = self._lines.of(row) if self._lines is not None and hasattr(self._lines, "of") else None
        return f"row {label(row)}" if line is None else f"line {line}"


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def _is_polars(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "polars"


def _shared_index(columns: Mapping) -> pd.Index:
    lengths = {}
    for name, values in columns.items():
        if isinstance(values, str | bytes | Mapping | set) or not hasattr(values, "__len__") or _is_scalar(values):
            raise DataError(f"Column {name!r} must be a sequence with one value for each row.")
        lengths[len(values)] = name
    if len(lengths) > 1:
        sizes = ", ".join(f"{name!r} has {length:,}" for length, name in lengths.items())
        raise DataError(f"The columns differ in length: {sizes}.")
    indexes = [values.index for values in columns.values() if isinstance(values, pd.Series)]
    if indexes and all(index.equals(indexes[0]) for index in indexes):
        return indexes[0]
    return pd.RangeIndex(next(iter(lengths), 0))


def _is_scalar(values: Any) -> bool:
    return getattr(values, "shape", None) == ()


def to_column(values: Any, name: str) -> Column:
    try:
        return _from_polars(values) if _is_polars(values) else _from_series(_as_series(values))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise DataError(f"Column {name!r} must hold one real number, date or piece of text in each row.") from error


def _as_series(values: Any) -> pd.Series:
    if isinstance(values, list | tuple):
        return pd.Series(values, dtype=object)  # or a None among long integers would round them
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | np.ma.MaskedArray):
        values = np.asarray(values)
    return values if isinstance(values, pd.Series) else pd.Series(values, copy=False)


def _from_polars(series: Any) -> Column:
    if series.dtype.is_integer():
        missing = series.is_null().to_numpy() if series.null_count() else None
        return Column(_widen(series.fill_null(0).to_numpy()), missing)
    if type(series.dtype).__name__ == "Enum":
        codes = series.to_physical().cast(int).fill_null(-1).to_numpy()
        return _factor_column(codes, pd.Index(series.dtype.categories.to_list(), dtype=object), "category")
    values = series.to_numpy()
    return _from_series(pd.Series(values, dtype=object if values.dtype == object else None, copy=False))


def _widen(integers: np.ndarray) -> np.ndarray:
    return integers if integers.dtype == np.uint64 else integers.astype(np.int64, copy=False)


def _from_series(series: pd.Series) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _factor_column(series.array.codes.astype(np.intp), dtype.categories, "category")
    if dtype.kind == "c":
        raise TypeError("complex numbers")
    if dtype.kind == "f":
        values = series.to_numpy(float) if isinstance(dtype, np.dtype) else series.to_numpy(float, na_value=np.nan)
        return Column(values, _if_any(np.isnan(values)))
    if dtype.kind in "iu":
        if isinstance(dtype, np.dtype):
            return Column(_widen(series.to_numpy()), None)
        return Column(series.to_numpy(f"{dtype.kind}8", na_value=0), _if_any(series.isna().to_numpy()))
    codes, levels = pd.factorize(series)
    return _from_objects(codes, levels)


def _from_objects(codes: np.ndarray, levels: pd.Index) -> Column:
    """Decide from its distinct values what a column of Python objects holds."""
    content = pd.api.types.infer_dtype(levels)
    if content in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        try:
            numbers = np.array([*levels, 0], np.int64 if content == "integer" else float)
            return Column(numbers[codes], _if_any((codes < 0) | np.isnan(numbers)[codes]))
        except OverflowError:
            pass  # ids too long for an integer stay exact as text
    if content == "complex":
        raise TypeError("complex numbers")
    if content == "boolean":
        return _factor_column(np.array([*levels, -1], np.intp)[codes], pd.Index([False, True]), "logical")
    if content in ("date", "datetime", "datetime64", "timedelta", "timedelta64"):
        kind, levels = "date", pd.TimedeltaIndex(levels) if "delta" in content else pd.DatetimeIndex(levels)
    else:
        texts = levels if content == "string" else [_text(value) for value in levels]
        kind, levels = "text", pd.Index(texts, dtype=object)
    order, levels = pd.factorize(levels, sort=True)
    return _factor_column(np.append(order, -1)[codes], levels, kind)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else label(value)


def _factor_column(codes: np.ndarray, levels: pd.Index, kind: str) -> Column:
    factor = Factor(codes, levels, kind)
    if levels.dtype.kind == "O":
        texts = [_text(value) for value in levels.tolist()] if kind == "category" else levels.tolist()
        if kind == "category":
            merged, levels = pd.factorize(pd.Index(texts, dtype=object))
            factor, texts = replace(factor, codes=np.append(merged, -1)[codes], levels=levels), levels.tolist()
        filled = np.array([bool(text.strip()) for text in texts], bool)
        if not filled.all():
            factor = factor.select(np.flatnonzero(filled))
    return Column(factor, _if_any(factor.codes < 0))


def _if_any(mask: np.ndarray) -> np.ndarray | None:
    return mask if mask.any() else None
