"""PLINK 1 binary genotypes, through the library of the `plink` extra."""

import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from vcjax import labels
from vcjax.errors import FileError, OptionError, VcjaxWarning
from vcjax.files.plink import read_ids
from vcjax.files.source import optional, unreadable

Chromosomes = str | int | Iterable[str | int] | None
SUFFIXES = (".bed", ".bim", ".fam")

_MAGIC = b"\x6c\x1b\x01"
_NOT_AUTOSOMES = frozenset({"X", "Y", "XY", "PAR1", "PAR2", "Z", "W", "M", "MT"})
_HUMAN_CODES = frozenset({"23", "24", "25", "26"})  # PLINK's numbers for X, Y, XY and MT


class Bed:
    """A .bed file with its .bim and .fam, as a matrix of allele counts that is read a slice at a time."""

    def __init__(self, path: Any, chromosomes: Chromosomes = None) -> None:
        stem = os.path.expanduser(path)
        stem = stem[:-4] if stem.endswith(SUFFIXES) else stem
        bed, bim, fam = (Path(stem + suffix) for suffix in SUFFIXES)
        self.ids = read_ids(fam)
        try:
            with bim.open(encoding="utf-8-sig", errors="replace") as lines:
                codes, found = labels.factorize([line.split(None, 1)[0] for line in lines if line.strip()])
            with bed.open("rb") as file:
                magic, size = file.read(3), os.fstat(file.fileno()).st_size
        except OSError as error:
            raise unreadable(error.filename, error) from None
        if magic != _MAGIC:
            raise FileError(f"{bed} is not a variant-major PLINK 1 file. Write it again with plink --make-bed.")
        n, markers = len(self.ids), len(codes)
        if size != (expected := 3 + (n + 3) // 4 * markers):
            raise FileError(
                f"{bed} has {size:,} bytes, but the {n:,} individuals of {fam.name} and the {markers:,} markers of "
                f"{bim.name} need {expected:,}. The three files must come from the same run."
            )
        present = [_chromosome(each) for each in found]
        if chromosomes is None:
            _warn_of_sex_chromosomes(present, np.bincount(codes), bim)
        self._kept = np.flatnonzero(_chosen(present, chromosomes, bim)[codes])
        self.shape = (n, len(self._kept))
        self._file = optional("bed_reader", "plink", str(bed)).open_bed(bed, iid_count=n, sid_count=markers)

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        return self._file.read(index=(key[0], self._kept[key[1]]), dtype="float64", order="F")


def _chromosome(name: Any) -> str:
    """One spelling for chr1, Chr01 and 1."""
    return str(name).strip().upper().removeprefix("CHR").lstrip("0") or "0"


def _chosen(present: list[str], chromosomes: Chromosomes, bim: Path) -> np.ndarray:
    """Which of the file's chromosomes were asked for."""
    items = chromosomes if isinstance(chromosomes, Iterable) else [chromosomes]
    text = items if isinstance(items, str) else ",".join(map(str, items))
    if chromosomes is None or text == "all":
        return np.ones(len(present), bool)
    numbers = np.array([float(each) if each.isdecimal() else np.nan for each in present])
    chosen = np.zeros(len(present), bool)
    for item in map(_chromosome, text.split(",")):
        if ends := re.fullmatch(r"([0-9]+) *- *(?:CHR)?([0-9]+)", item):
            named = (numbers >= float(ends[1])) & (numbers <= float(ends[2]))
        else:
            named = np.array([each == item for each in present], bool)
        # A list such as range(1, 23) may name numbers that have no marker, as a range in text may.
        if not named.any() and (isinstance(items, str) or not item.isdecimal()):
            raise OptionError(f"{bim} has no chromosome {item!r}. It has {labels.some(present, 30)}.")
        chosen |= named
    if not chosen.any():
        raise OptionError(f"{bim} has none of the chromosomes asked for. It has {labels.some(present, 30)}.")
    return chosen


def _warn_of_sex_chromosomes(present: list[str], counts: np.ndarray, bim: Path) -> None:
    """A .bim does not name its species, and 23 is an autosome in cattle, so nothing is left out unasked."""
    last = max((int(each) for each in present if each.isdecimal()), default=0)
    suspects, reading = [each for each in present if each in _NOT_AUTOSOMES], "which are not on autosomes"
    if not suspects and last <= 26:
        suspects, last = [each for each in present if each in _HUMAN_CODES], 22
        reading = "which in humans are not on autosomes"
    if suspects:
        count = sum(n for each, n in zip(present, counts, strict=True) if each in suspects)
        autosomes = f"1-{last}" if last else ",".join(each for each in present if each not in suspects)
        warnings.warn(
            f"{bim} has {count:,} markers on chromosome {', '.join(suspects)}, {reading}. They are used like the "
            f"others, as in GEMMA. To leave them out, as PLINK and GCTA do, pass --chromosomes {autosomes} "
            f"(chromosomes={autosomes!r} in Python); 'all' keeps them without this warning.",
            VcjaxWarning,
            stacklevel=5,
        )
