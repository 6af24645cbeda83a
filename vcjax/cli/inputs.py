"""Reads the files that the flags name."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from vcjax.errors import OptionError
from vcjax.files import read_kernel, read_pedigree, read_sparse_inverse, read_table
from vcjax.files.genotypes import Genotypes
from vcjax.formula.syntax import Node, parse

_READING = ("sep", "decimal", "encoding", "na", "names", "skip", "sheet")
_RELATIONSHIPS = ("pedigree", "kernel", "genotypes", "sparse_inverse")
_COMPANIONS = (".id", ".bed", ".bim", ".fam", ".grm.id", ".grm.bin")


def _uses(node: Node, grouping: bool = False) -> Iterator[tuple[str, bool]]:
    """Each column that an expression names, and whether it stands bare after a bar."""
    if node.kind == "name":
        yield node.value, grouping
    grouping = grouping and (node.kind != "call" or node.is_call("ide", "joint"))
    for i, arg in enumerate(node.args):
        yield from _uses(arg, grouping or (i > 0 and node.is_chain("|", "||")))


def _id_columns(formulas: Sequence[str | None]) -> list[str]:
    """The columns that serve only to group rows. They stay text, so that 1.10 is not 1.1."""
    uses = [use for formula in formulas if formula for use in _uses(parse(formula))]
    return sorted({name for name, grouping in uses if grouping} - {name for name, grouping in uses if not grouping})


def read_data(path: str, flags: dict[str, Any], formula: str | None = None) -> pd.DataFrame:
    text = [*flags["text"], *_id_columns([formula, flags.get("residual")])]
    return read_table(path, text=text, **{name: flags[name] for name in _READING})


def _files(flags: dict[str, Any], kind: str) -> dict[str, str]:
    """The file for each column. One file can serve several, as in animal,dam=pedigree.csv."""
    flag, out = "--" + kind.replace("_", "-"), {}
    for item in flags.get(kind, ()):
        columns, mark, path = item.partition("=")
        if not (mark and columns and path):
            raise OptionError(f"{flag} takes COLUMN=FILE, as in {flag} animal={columns or 'file.csv'}.")
        for column in map(str.strip, columns.split(",")):
            if column in out:
                raise OptionError(f"{flag} gives the column {column} twice.")
            out[column] = path
    return out


def _relationships(flags: dict[str, Any]) -> dict[str, Any]:
    ids = _files(flags, "ids")
    if unused := ids.keys() - _files(flags, "kernel").keys() - _files(flags, "sparse_inverse").keys():
        raise OptionError(f"--ids names {unused.pop()}, which has no --kernel or --sparse-inverse.")

    def read(kind: str, path: str, id_file: str | None) -> Any:
        if kind == "pedigree":
            return read_pedigree(path, not flags["no_inbreeding"], **{n: flags[f"pedigree_{n}"] for n in _READING})
        if kind == "genotypes":
            return Genotypes(path)
        return (read_kernel if kind == "kernel" else read_sparse_inverse)(path, id_file)

    sources: dict[str, tuple[str, str, str | None]] = {}
    for kind in _RELATIONSHIPS:
        for column, path in _files(flags, kind).items():
            if column in sources:
                raise OptionError(f"The column {column} is given two relationships.")
            sources[column] = kind, path, ids.get(column)
    loaded = {source: read(*source) for source in dict.fromkeys(sources.values())}
    return {column: loaded[source] for column, source in sources.items()}


def model_options(flags: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `vcjax.fit` that `model_flags` stand for."""
    options = {name: flags[name] for name in ("weights", "residual", "engine")}
    return options | {"relationship": _relationships(flags) or None}


def input_paths(flags: dict[str, Any], *paths: str) -> list[str]:
    """Every file that may be read, so that none is written over."""
    given = [path for kind in (*_RELATIONSHIPS, "ids") for path in _files(flags, kind).values()]
    stems = [stem for path in given for stem in (path, str(Path(path).with_suffix("")), path.removesuffix(".grm.bin"))]
    return [*paths, *given, *(stem + ending for stem in stems for ending in _COMPANIONS)]
