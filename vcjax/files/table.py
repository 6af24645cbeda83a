"""The one reader of tables, for the command and for Python."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vcjax.errors import FileError
from vcjax.files import plink, workbook
from vcjax.files.columns import typed_columns
from vcjax.files.header import split_header
from vcjax.files.layout import Text, inspect
from vcjax.files.options import Options, check_options
from vcjax.files.source import decode, describe, load

ROW_NAMES = "rownames"
FindHeader = Callable[[Text, Options], tuple[list[str], Text]]


def read_table(
    source: Any,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na: Iterable[str | float] | str | float = (),
    names: Sequence[str] | str | None = None,
    skip: int | None = None,
    sheet: str | int | None = None,
    text: Iterable[str] | str = (),
) -> pd.DataFrame:
    """Read a text table, an Excel workbook or a Parquet file from a path, "-" (standard input) or a file object.

    The layout is detected, and a file that can be read in two ways is an error that names the keyword to give:

    - `sep`: one character, "tab" or "space" (any run of blanks); `decimal`: "." or ","; `encoding`: such as "cp1250".
    - `na`: codes for a missing value, such as -9, besides NA, "." and an empty cell.
    - `names`: the columns of a file without a header; `skip`: the number of lines above the table.
    - `sheet`: a workbook's sheet, by name or counted from 1.
    - `text`: columns to keep as text, in any letter case. Names that the table lacks are ignored.

    Ids such as 007 stay text. `table.attrs["lines"].of(row_label)` is the line of the file that a row came from.

    >>> import io
    >>> read_table(io.StringIO("id;y\\n007;1,5\\n7;NA\\n")).to_dict("list")
    {'id': ['007', '7'], 'y': [1.5, nan]}
    """
    options = check_options(
        sep=sep, decimal=decimal, encoding=encoding, na=na, names=names, skip=skip, sheet=sheet, text=text
    )
    return read(source, options)


def read(source: Any, options: Options, find_header: FindHeader = split_header) -> pd.DataFrame:
    """`read_table` with checked options, which carry the prefix of the flags that messages name."""
    name, data = describe(source), load(source)
    if isinstance(data, bytes) and data.startswith(workbook.WORKBOOK):
        data = workbook.sheet_as_text(data, name, options)
        options = replace(options, sep="\t", decimal=None)
    elif options.sheet is not None:
        raise FileError(f"{name} is not a workbook, so it has no sheet {options.sheet!r}.")
    elif isinstance(data, bytes) and data.startswith(workbook.PARQUET):
        return workbook.read_parquet(data, name, options)
    else:
        data = decode(data, name, options)
    names, body = find_header(inspect(data, name, options), options)
    columns, lines = typed_columns(body, names, options)
    table = pd.DataFrame(_named(names, columns), copy=False)
    if plink.has_fam_layout(body):
        table = plink.without_fam_codes(table)
        if not options.ids_only:
            plink.finish_fam(table, name, options.names is not None)
    table.attrs["lines"] = lines
    return table


def _named(names: list[str], columns: list[pd.Series]) -> dict[str, pd.Series]:
    """Drop the unnamed columns that are empty or only count the rows, and name the others."""
    table = {}
    for at, (name, column) in enumerate(zip(names, columns, strict=True)):
        if not name:
            counts = at == 0 and column.dtype.kind == "i" and column[0] in (0, 1) and (np.diff(column) == 1).all()
            if column.isna().all() or counts:
                continue
            name = f"column{at + 1}" if at else ROW_NAMES
            while name in names:
                name += "_"
        table[name] = column
    return table
