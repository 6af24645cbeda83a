"""Pedigrees, and the sparse inverse of their additive relationship matrix."""

import re
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vcjax import labels
from vcjax.errors import DataError, VcjaxWarning
from vcjax.genetics.inbreeding import generations, inbreeding_coefficients, mendelian_variance, parent_matrix
from vcjax.genetics.types import SparseRelationship

# For each role, the names that it goes by, best first.
_NAMES = {
    "animal": "animal anim individual indiv ind iid progeny offspring child id genotype tree plant line calf tier",
    "sire": "sire father fath dad pat paternal pid male maleparent parent1 par1 p1 vater pere padre",
    "dam": "dam mother moth mum mom mat maternal mid female femaleparent parent2 par2 p2 mutter mere madre",
}
_PLACEHOLDER = re.compile(r"-[0-9]+|unk(nown)?|missing|none|null|na|nan|#[a-z/0]+[!?]", re.IGNORECASE)


class Pedigree:
    """The additive relationships A that a table of animal, sire and dam implies.

    `table` is a pandas or polars table or a dict of columns, in any row order. The columns are those named by
    `animal`, `sire` and `dam`, or those with such names, or else the first three. An unknown parent is 0, empty,
    "." or NA. A parent without a row is a founder. `inbreeding=False` builds A⁻¹ as if no animal were inbred.

    >>> pedigree = Pedigree({"animal": [3, 4], "sire": [1, 1], "dam": [2, 3]})
    >>> len(pedigree), float(pedigree.inbreeding[4])
    (4, 0.25)
    """

    def __init__(
        self,
        table: Any,
        inbreeding: bool = True,
        *,
        animal: str | None = None,
        sire: str | None = None,
        dam: str | None = None,
    ) -> None:
        names = _column_names(table)
        chosen = _choose_columns(names, {"animal": animal, "sire": sire, "dam": dam})
        columns = [table.iloc[:, at] if isinstance(table, pd.DataFrame) else table[names[at]] for at in chosen]
        self._ids, self._parents = _encode(columns)
        self._generation = generations(self._parents)
        if (self._generation < 0).any():
            raise DataError(_describe_cycle(self._ids, self._parents, self._generation < 0))
        self._inbred = inbreeding

    @property
    def ids(self) -> pd.Index:
        """The animals in the table's order, and then the parents that have no row."""
        return self._ids

    @property
    def inbreeding(self) -> pd.Series:
        """Each animal's inbreeding coefficient F; zeros with `inbreeding=False`."""
        return pd.Series(self._coefficients, index=self._ids, name="inbreeding", copy=True)

    def inverse(self) -> sparse.csr_array:
        """A⁻¹, with rows and columns in the order of `ids`."""
        return self._relationship.inverse.copy()

    def __len__(self) -> int:
        return len(self._ids)

    def __repr__(self) -> str:
        return f"<Pedigree of {len(self):,} animals in {self._generation.max() + 1:,} generations>"

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return inbreeding_coefficients(self._parents, self._generation) if self._inbred else np.zeros(len(self))

    @cached_property
    def _relationship(self) -> SparseRelationship:
        """A⁻¹ = (I − P)' D⁻¹ (I − P), where P has ½ for each parent and D holds the Mendelian sampling variances."""
        variance = mendelian_variance(self._parents, self._coefficients)
        if variance.min() < 1e-12:
            raise DataError(
                f"The parents of {str(self._ids[variance.argmin()])!r} are completely inbred, so the relationship "
                "matrix has no inverse. Leave out the earliest generations of selfing or close mating."
            )
        contrast = sparse.eye_array(len(self), format="csr") - parent_matrix(self._parents)
        inverse = sparse.csr_array(contrast.T @ (sparse.diags_array(1 / variance) @ contrast))
        inverse.sort_indices()
        logdet = float(np.log(variance).sum())
        return SparseRelationship(self._ids, inverse, logdet, 1 + self._coefficients, self._parents, variance)


def named_roles(names: Sequence[Any]) -> dict[str, int]:
    """The position of the column for each of animal, sire and dam that can be told by its name."""
    plain = [re.sub(r"[\W_]", "", str(name)).casefold() for name in names]
    found = {}
    for role, words in _NAMES.items():
        forms = (form for word in words.split() for form in (word, f"{word}id", f"id{word}", f"{word}no"))
        if (form := next((form for form in forms if form in plain), None)) is not None:
            found[role] = plain.index(form)
    return found


def _column_names(table: Any) -> list[Any]:
    if isinstance(table, Mapping):
        return list(table)
    if not hasattr(table, "columns"):
        raise DataError(
            f"A pedigree must be a table or a dict of columns, not {type(table).__name__}. "
            "vcjax.read_pedigree reads one from a file."
        )
    return list(table.columns)


def _choose_columns(names: list[Any], given: dict[str, str | None]) -> list[int]:
    if len(names) < 3:
        raise DataError(f"A pedigree needs three columns, for animal, sire and dam; it has {labels.some(names)}.")
    found = {}
    for role, name in given.items():
        if name is not None:
            if name not in names:
                raise DataError(f"The pedigree has no column {name!r}; it has {labels.some(names, 10)}.")
            found[role] = names.index(name)
    if len(set(found.values())) < len(found):
        raise DataError("A pedigree's animal, sire and dam must be three different columns.")
    found = {role: at for role, at in named_roles(names).items() if at not in found.values()} | found
    rest = [at for at in range(len(names)) if at not in found.values()]
    chosen = [found[role] if role in found else rest.pop(0) for role in given]
    # Position settles the last of the first three columns, or more of them if the named ones are in their usual place.
    if len(found) < 3 and (sorted(chosen) if len(found) == 2 else chosen) != [0, 1, 2]:
        lacking = " and ".join(role for role in given if role not in found)
        raise DataError(
            f"Cannot tell which of the pedigree's columns {labels.some(names, 10)} holds the {lacking}. "
            "Name the columns animal, sire and dam."
        )
    return chosen


def _encode(columns: list[Any]) -> tuple[pd.Index, np.ndarray]:
    """The ids, and an (n, 2) array with the positions of each one's parents, −1 if unknown."""
    codes, found = zip(*(labels.factorize(column) for column in columns), strict=True)
    if len({len(each) for each in codes}) > 1:
        raise DataError("The pedigree's columns differ in length.")
    known = [~labels.unknown_labels(each) for each in found]
    animals, sires, dams = labels.comparable(*(each[keep] for each, keep in zip(found, known, strict=True)))
    merged, ids = animals.append([sires, dams]).factorize()
    rows = np.empty((len(codes[0]), 3), np.int64)
    for column, part in enumerate(np.split(merged, np.cumsum([len(animals), len(sires)]))):
        position = np.full(len(known[column]) + 1, -1)
        position[:-1][known[column]] = part
        rows[:, column] = position[codes[column]]
    nameless = rows[:, 0] < 0
    if (orphaned := nameless & (rows.max(axis=1, initial=-1) >= 0)).any():
        raise DataError(
            f"Row {orphaned.argmax() + 1} of the pedigree has a parent, {str(ids[rows[orphaned][0].max()])!r}, but "
            "no animal. An animal's id cannot be 0, empty or NA, which stand for an unknown parent."
        )
    if not len(rows := rows[~nameless]):
        raise DataError("The pedigree has no animals.")
    parents = np.full((len(ids), 2), -1, np.int64)
    parents[rows[:, 0]] = rows[:, 1:]
    if (conflict := (np.sort(parents[rows[:, 0]]) != np.sort(rows[:, 1:])).any(axis=1)).any():
        row = rows[conflict.argmax()]
        first, second = (
            " × ".join(repr(str(ids[at])) if at >= 0 else "unknown" for at in pair)
            for pair in (row[1:], parents[row[0]])
        )
        raise DataError(f"The pedigree gives {str(ids[row[0]])!r} two sets of parents: {first}, and {second}.")
    _warn_of_doubtful_founders(ids[len(animals) :], animals)
    return ids, parents


def _warn_of_doubtful_founders(added: pd.Index, animals: pd.Index) -> None:
    if not len(added):
        return
    codes = added[added < 0] if added.dtype.kind == "i" else list(filter(_PLACEHOLDER.fullmatch, added.tolist()))
    if len(codes):
        message = (
            f"The pedigree's parents {labels.some(codes)} have no row, so each counts as one real founder. "
            "If they stand for unknown parents, write 0 instead or read them as missing values."
        )
        warnings.warn(message, VcjaxWarning, stacklevel=4)
    elif hint := labels.near_miss(added, animals):
        warnings.warn(f"A parent in the pedigree has no row and counts as a founder. {hint}", VcjaxWarning, 4)


def _describe_cycle(ids: pd.Index, parents: np.ndarray, unplaced: np.ndarray) -> str:
    """Every unplaced animal has an unplaced parent, so following those must come round."""
    seen: dict[int, int] = {}
    at = int(unplaced.argmax())
    while at not in seen:
        seen[at] = len(seen)
        at = next(int(parent) for parent in parents[at] if parent >= 0 and unplaced[parent])
    cycle = list(seen)[seen[at] :]
    if len(cycle) == 1:
        return f"In the pedigree, {str(ids[at])!r} is its own parent."
    return f"The pedigree has a cycle: {str(ids[at])!r} is its own ancestor, through {labels.some(ids[cycle[1:]], 10)}."
