"""Spreadsheets and Parquet files, through the libraries of the `excel` and `parquet` extras."""

import csv
import io
from typing import Any

import numpy as np
import pandas as pd

from vcjax.errors import FileError
from vcjax.files.cells import MISSING, number
from vcjax.files.options import Options
from vcjax.files.source import optional, unreadable
from vcjax.labels import canonical

WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
PARQUET = b"PAR1\x15"


def sheet_as_text(data: bytes, name: str, options: Options) -> bytes:
    """One sheet as tab-separated text with a line for each row, so that it is read like any other table."""
    calamine = optional("python_calamine", "excel", name)
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        rows = _choose_sheet(book, name, options).to_python(skip_empty_area=False)
    except calamine.CalamineError as error:
        raise FileError(f"Cannot read {name} as a workbook: {error}. If it is a zip archive, unpack it.") from None
    out = io.StringIO()
    csv.writer(out, delimiter="\t", lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return out.getvalue().encode() or b"\n"


def read_parquet(data: bytes, name: str, options: Options) -> pd.DataFrame:
    """A Parquet file, with the types that it declares."""
    polars = optional("polars", "parquet", name)
    try:
        frame = polars.read_parquet(io.BytesIO(data))
    except (polars.exceptions.PolarsError, polars.exceptions.PanicException, OSError) as error:
        raise unreadable(name, error) from None
    names = options.names or [label.strip() for label in frame.columns]
    if len(set(names)) != frame.width:
        raise FileError(f"{name} has {frame.width} columns, but there are {len(set(names))} different names for them.")
    wanted = {label.casefold() for label in options.text}
    codes = [float(plain) for code in options.na if (plain := number(code, "."))]
    table = {}
    for label, column in zip(names, frame.get_columns(), strict=True):
        if column.dtype.is_decimal():
            column = column.cast(polars.Float64 if column.dtype.scale else polars.String)
        long_ids = column.dtype.is_integer() and not -1e15 < (column.min() or 0) <= (column.max() or 0) < 1e15
        if long_ids or column.dtype in (polars.String, polars.Categorical, polars.Enum):
            column = column.cast(polars.String).str.strip_chars()
        values = pd.Series(column.to_numpy(writable=True), copy=False)
        absent = codes if column.dtype.is_numeric() else [*MISSING, *options.na, None]
        if not column.dtype.is_nested() and (coded := values.isin(absent)).any():
            values = values.mask(coded, np.nan)
        table[label] = pd.Series(canonical(values)) if label.casefold() in wanted else values
    return pd.DataFrame(table)


def _choose_sheet(book: Any, name: str, options: Options) -> Any:
    names, sheet = book.sheet_names, options.sheet
    if sheet is None:
        filled = [each for each in names if book.get_sheet_by_name(each).height] if len(names) > 1 else names
        if len(filled) > 1:
            raise FileError(
                f"{name} has the sheets {', '.join(map(repr, filled))}. "
                + f"Choose one with {options.flag('sheet', filled[0])}."
            )
        return book.get_sheet_by_name((filled or names)[0])
    if isinstance(sheet, str):
        for each in names:
            if each.strip().casefold() == sheet.strip().casefold():
                return book.get_sheet_by_name(each)
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return book.get_sheet_by_name(names[int(sheet) - 1])
    raise FileError(f"{name} has no sheet {sheet!r}. Its sheets, counted from 1, are {', '.join(map(repr, names))}.")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        # Beyond 15 digits a spreadsheet has rounded the number, which must not then pass for an exact id.
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
    return str(value).replace("\r", " ").replace("\n", " ")
