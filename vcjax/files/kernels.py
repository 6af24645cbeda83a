"""Files that hold a relationship matrix, its sparse inverse, or the genotypes to build one from."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vcjax import labels
from vcjax.errors import DataError, FileError
from vcjax.files.cells import is_number, is_word, number
from vcjax.files.genotypes import genomic_relationship
from vcjax.files.layout import Text, inspect
from vcjax.files.options import Options
from vcjax.files.plink import read_ids
from vcjax.files.records import Records, parse
from vcjax.files.source import decode, describe, load, unreadable
from vcjax.genetics.kernel import SparseInverse, mirror_lower
from vcjax.runtime import memory

_OPTIONS = Options(prefix=None)


def read_kernel(path: Any, ids: Any = None) -> pd.DataFrame:
    """Read a relationship matrix as a labelled square DataFrame.

    `path` is a GCTA binary GRM (.grm.bin or its prefix), PLINK genotypes (.bed or its prefix, giving VanRaden's
    matrix), a labelled square table, or a bare square matrix as text or .npy. A bare matrix needs `ids`: a list, or
    a file with one id on each line, after a family id if there is one. The default is the path with ".id" added.
    """
    name = describe(path)
    if isinstance(path, str | os.PathLike) and name != "-":
        file = _locate(os.path.expanduser(name))
        if file.endswith((".bed", ".bim", ".fam")):
            return genomic_relationship(file, None if ids is None else _ids(ids))
        if file.endswith(".grm.bin"):
            return _read_gcta(Path(file), _ids(file.removesuffix("bin") + "id" if ids is None else ids))
        if file.lower().endswith(".npy"):
            return _with_ids(_read_npy(file), ids, name)
    return _read_text(_text(path), ids)


def read_sparse_inverse(path: Any, ids: Any = None) -> SparseInverse:
    """Read the inverse of a relationship from rows of id, id and value, with each pair in either order or both.

    With `ids`, a list or a file as for `read_kernel`, the first two columns are positions in it, counted from 1.
    """
    text = _text(path)
    if text.width != 3:
        raise FileError(f"{text.name} must have three columns, id, id and value, but it has {text.width}.")
    while len(text.rows) > 1 and (len(cells := text.rows[0].cells) != 3 or is_word(cells[2])):
        if sum(map(is_number, cells[:2])) == 2 or cells[0] in text.rows[1].cells[:2]:
            break  # a faulty entry, not a header
        text = text.without(1)
    records, table = parse(text, _OPTIONS, dtype={0: object, 1: object}, na_filter=False)
    values = _numbers(table[[2]], records, text)[:, 0]
    codes, index = labels.factorize(pd.concat([table[0], table[1]]))
    if ids is not None:
        positions, index = index, _ids(ids)
        for label in positions:
            if not (label.isdecimal() and 1 <= int(label) <= len(index)):
                raise FileError(f"{text.name} has {label!r} where a position from 1 to {len(index):,} is expected.")
        codes = positions.to_numpy().astype(np.int64)[codes] - 1
    low, high = np.sort(codes.reshape(2, -1), axis=0)
    _, first, pair = np.unique(high * len(index) + low, return_index=True, return_inverse=True)
    if (differs := ~np.isclose(values, values[first][pair], rtol=1e-5, atol=0)).any():
        row = int(differs.argmax())
        raise FileError(
            f"{text.name}: lines {records.lines.of(first[pair[row]])} and {records.lines.of(row)} give different "
            f"values for the pair {labels.some(index[[high[row], low[row]]])}."
        )
    try:
        return SparseInverse(sparse.coo_array((values[first], (high[first], low[first])), (len(index),) * 2), index)
    except DataError as error:
        raise DataError(f"{text.name}: {error}") from None


def _locate(path: str) -> str:
    """The main file of a set, from a prefix or from the name of another member."""
    for suffix in (".grm.id", ".grm.N.bin"):
        if path.endswith(suffix):
            return path.removesuffix(suffix) + ".grm.bin"
    if os.path.isfile(path):
        return path
    suffixes = (".bin",) if path.endswith(".grm") else (".grm.bin", ".bed")
    found = [path + suffix for suffix in suffixes if os.path.isfile(path + suffix)]
    if len(found) > 1:
        raise FileError(f"{path} may mean {found[0]} or {found[1]}. Give the whole name.")
    return found[0] if found else path


def _ids(ids: Any, expected: int | None = None) -> pd.Index:
    is_file = isinstance(ids, str | os.PathLike) or hasattr(ids, "read")
    return read_ids(ids, expected) if is_file else labels.unique(ids, "the ids")


def _require(n: int, copies: int, name: Any) -> None:
    memory.require(8.0 * copies * n * n, f"The {n:,} × {n:,} matrix in {name}", "Use fewer individuals.")


def _with_ids(matrix: np.ndarray, ids: Any, name: str) -> pd.DataFrame:
    if ids is None and not os.path.isfile(ids := f"{name}.id"):
        raise FileError(
            f"{name} is a matrix without labels, and it is matched to the data by label. "
            f"Give a file with the id of each row, one on each line, or save it as {name}.id."
        )
    index = _ids(ids, len(matrix))
    if len(index) != len(matrix):
        raise FileError(f"{name} has {len(matrix):,} rows, but there are {len(index):,} ids for them.")
    return pd.DataFrame(matrix, index=index, columns=index, copy=False)


def _read_gcta(path: Path, index: pd.Index) -> pd.DataFrame:
    """The lower triangle with its diagonal, row by row, as 4-byte floats."""
    n = len(index)
    try:
        with path.open("rb") as file:
            if (size := os.fstat(file.fileno()).st_size) != (expected := 2 * n * (n + 1)):
                raise FileError(f"{path} has {size:,} bytes, but the GRM of its {n:,} ids has {expected:,}.")
            _require(n, 1, path)
            matrix = np.zeros((n, n))
            for row in range(n):
                matrix[row, : row + 1] = np.frombuffer(file.read(4 * (row + 1)), "<f4")
    except OSError as error:
        raise unreadable(path, error) from None
    return pd.DataFrame(mirror_lower(matrix), index=index, columns=index, copy=False)


def _read_npy(path: str) -> np.ndarray:
    try:
        stored = np.lib.format.open_memmap(path, mode="r")  # never unpickles
    except (OSError, ValueError, EOFError) as error:
        raise unreadable(path, error) from None
    if stored.ndim != 2 or stored.shape[0] != stored.shape[1] or stored.dtype.kind not in "fiub":
        raise FileError(f"{path} must hold a square matrix of numbers, not {stored.dtype} of shape {stored.shape}.")
    _require(len(stored), 1, path)
    return np.load(path, allow_pickle=False).astype(np.float64, copy=False)


def _text(source: Any) -> Text:
    name = describe(source)
    text = inspect(decode(load(source), name, _OPTIONS), name, _OPTIONS)
    while len(text.rows) > 1 and text.rows[0].cells[0].startswith("#") and len(text.rows[0].cells) != text.width:
        text = text.without(1)
    return text


def _read_text(text: Text, ids: Any) -> pd.DataFrame:
    """A square of numbers, with labels above it, to its left, both or neither."""
    head, last = text.rows[0].cells, text.rows[-1].cells
    text = replace(text, width=len(last)) if len(text.rows) < 3 else text
    if all(not row.cells[-1] for row in text.rows[1:] or text.rows):  # a separator ends each line
        text = replace(text, width=text.width - 1)
        head = head[:-1] if not head[-1] else head
    _require(text.width, 3, text.name)
    words = any(map(is_word, head[1:])) or (len(head) == 1 < len(text.rows))
    has_header = words or len(head) == text.width - 1 or not head[0] or (is_word(head[0]) and _repeats_below(text))
    body = text.without(1) if has_header else text
    if not body.rows:
        raise FileError(f"{text.name} has no rows below its header.")
    records, table = parse(body, _OPTIONS, dtype={0: object}, na_filter=False)
    if not has_header and len(table) == text.width + 1:  # numbers as column labels
        body, has_header = text.without(1), True
        records, table = parse(body, _OPTIONS, dtype={0: object}, na_filter=False)
    n = len(table)
    if text.width not in (n, n + 1):
        raise FileError(f"{text.name} is not a square matrix: it has {n:,} rows of {text.width:,} fields.")
    matrix = _numbers(table.iloc[:, -n:], records, text)
    if not has_header and text.width == n:
        return _with_ids(matrix, ids, text.name)
    if ids is not None:
        raise FileError(f"{text.name} has labels of its own, so it takes no separate ids.")
    if has_header and len(head) not in (n, text.width):
        raise FileError(f"{text.name} has {len(head):,} labels in its header for {n:,} columns.")
    rows = labels.unique(table[0] if text.width > n else head, f"the rows of {text.name}")
    columns = labels.unique(head[-n:], f"the columns of {text.name}") if has_header else rows
    if not columns.equals(rows) and not columns.equals("X" + rows):  # R puts X before a name that is a number
        matrix = matrix[:, labels.match(rows, columns, f"the header of {text.name}")]
    return pd.DataFrame(matrix, index=rows, columns=rows, copy=False)


def _repeats_below(text: Text) -> bool:
    """Whether the first row goes on with the labels that start the later rows, as "id,1,2" does."""
    return len(text.rows) > 1 and {row.cells[0] for row in text.rows[1:]} <= set(text.rows[0].cells[1:])


def _numbers(table: pd.DataFrame, records: Records, text: Text) -> np.ndarray:
    """The table as floats, or an error with the line of a cell that is not one."""
    matrix = np.empty(table.shape, order="F")
    for at, (_, column) in enumerate(table.items()):
        if column.dtype.kind not in "fiu":
            column = [number(str(cell).strip().replace(",", "."), ".") or "nan" for cell in column.tolist()]
        matrix[:, at] = np.asarray(column, dtype=np.float64)
        if not (finite := np.isfinite(matrix[:, at])).all():
            row = int(finite.argmin())
            raise FileError(
                f"{text.name}, line {records.lines.of(row)}: {str(table.iloc[row, at])!r} is not a finite number."
            )
    return matrix
