"""PLINK 1 binary genotypes, and the id files that PLINK and GCTA write."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vcjax import labels
from vcjax.errors import FileError
from vcjax.files.layout import inspect
from vcjax.files.options import Options
from vcjax.files.records import parse
from vcjax.files.source import decode, describe, load, optional, unreadable

_MAGIC = b"\x6c\x1b\x01"
_ID_HEADERS = ("iid", "id", "ids", "animal", "individual", "sample", "line", "genotype", "name", "label", "x")


class Bed:
    """A .bed file with its .bim and .fam, as a matrix of allele counts that is read a slice at a time."""

    def __init__(self, path: Any) -> None:
        stem = os.path.expanduser(path)
        stem = stem[:-4] if stem.endswith((".bed", ".bim", ".fam")) else stem
        bed, bim, fam = (Path(stem + suffix) for suffix in (".bed", ".bim", ".fam"))
        self.ids = read_ids(fam)
        try:
            with bim.open("rb") as file:
                self.shape = (len(self.ids), sum(1 for line in file if line.strip()))
            with bed.open("rb") as file:
                magic, size = file.read(3), os.fstat(file.fileno()).st_size
        except OSError as error:
            raise unreadable(error.filename, error) from None
        if magic != _MAGIC:
            raise FileError(f"{bed} is not a variant-major PLINK 1 file. Write it again with plink --make-bed.")
        n, markers = self.shape
        if size != (expected := 3 + (n + 3) // 4 * markers):
            raise FileError(
                f"{bed} has {size:,} bytes, but the {n:,} individuals of {fam.name} and the {markers:,} markers of "
                f"{bim.name} need {expected:,}. The three files must come from the same run."
            )
        self._file = optional("bed_reader", "plink", str(bed)).open_bed(bed, iid_count=n, sid_count=markers)

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        return self._file.read(index=key, dtype="float64", order="F")


def read_ids(source: Any, expected: int | None = None) -> pd.Index:
    """The ids in a file with one on each line, or with a family id before each.

    Where individual ids repeat between families, the labels are "family:individual".
    """
    name, options = describe(source), Options(prefix=None)
    text = inspect(decode(load(source), name, options), name, options)
    cells = text.rows[0].cells
    head = [""] * (text.width - len(cells)) + [cell.lstrip("#").casefold() for cell in cells]
    column = next((head.index(word) for word in _ID_HEADERS if word in head), None)
    count = sum(1 for line in text.data.split(b"\n") if line.strip())
    if expected is None:
        has_header = column is not None and head[column] in ("iid", "id")
    else:
        has_header = count == expected + 1 and (column is not None or not any(map(str.isdigit, "".join(head))))
    if has_header and len(text.rows) > 1:
        text = text.without(1)
    if column is None or not has_header:
        column = min(1, text.width - 1)
    table = parse(text, options, dtype=object, na_filter=False)[1]
    ids = labels.canonical(table[min(column, text.width - 1)])
    if column == 1 and ids.has_duplicates:
        ids = labels.canonical(table[0]) + ":" + ids
    return labels.unique(ids, name)
