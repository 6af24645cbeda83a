"""Which level of a random term each row belongs to, with or without a relationship between the levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vcjax import labels
from vcjax.design.expressions import check_digits, evaluate_grouping
from vcjax.design.factors import Factor, level_labels
from vcjax.design.frame import Frame
from vcjax.design.table import Table
from vcjax.design.traits import Stacking
from vcjax.errors import OptionError
from vcjax.formula.syntax import Node
from vcjax.formula.terms import RandomTerm

if TYPE_CHECKING:  # genetics loads scipy.sparse, which a plain fit does not need
    from vcjax.genetics.types import Relationship


@dataclass(frozen=True)
class Grouping:
    """The crossed variables of one part of a random term."""

    variables: tuple[Node, ...]
    parent: str | None = None  # the column, if it may name an unknown parent: such a row stays and gets no effect
    zero_is_unknown: bool = True

    @property
    def required(self) -> tuple[Node, ...]:
        """The variables in which a missing value drops the row."""
        return self.variables if self.parent is None else ()

    def read(self, frame: Frame) -> Factor:
        """The levels that occur; an unknown parent has the code −1."""
        if self.parent is None:
            return evaluate_grouping(self.variables, frame)
        factor = frame.ids(self.parent)
        check_digits(self.variables[0], factor, frame)
        if self.zero_is_unknown and (unknown := np.asarray(labels.is_unknown_parent(factor.levels))).any():
            return factor.select(np.flatnonzero(~unknown))
        return factor


@dataclass(frozen=True)
class GroupedTerm:
    """A random term with its groupings and the relationship between its levels."""

    term: RandomTerm
    parts: tuple[Grouping, ...]
    relationship: "Relationship | None"


def group_terms(terms: Sequence[RandomTerm], given: Any, table: Table) -> list[GroupedTerm]:
    """Attach the relationships to their terms, and decide which columns may hold unknown parents."""
    related = _relationships(terms, given, table)
    parents: dict[str, bool] = {}  # column: whether 0 means unknown
    individuals = set()
    for term, found in zip(terms, related, strict=True):
        if found is None:
            continue
        zero_is_unknown = not found.labels.isin([0 if found.labels.dtype.kind == "i" else "0"]).any()
        first, *others = (_column(part) for part in term.parts)
        parents.update({column: zero_is_unknown for column in others if column})
        if others:
            individuals.add(first)
        elif first and zero_is_unknown:
            parents[first] = True

    grouped = []
    for term, found in zip(terms, related, strict=True):
        parts = []
        for nodes in term.parts:
            part, column = Grouping(nodes), _column(nodes)
            if column in parents and column not in individuals and (found is not None or nodes[0].is_call("ide")):
                part = replace(part, parent=column, zero_is_unknown=parents[column])
            parts.append(part)
        grouped.append(GroupedTerm(term, tuple(parts), found))
    return grouped


def _column(nodes: tuple[Node, ...]) -> str | None:
    """The column behind `g`, `factor(g)` or `ide(g)`."""
    node = nodes[0]
    if node.is_call("factor", "as.factor", "C", "ide") and len(node.args) == 1:
        node = node.args[0]
    return node.value if len(nodes) == 1 and node.kind == "name" else None


def _relationships(terms: Sequence[RandomTerm], given: Any, table: Table) -> list["Relationship | None"]:
    """For each term, the pedigree or kernel that `relationship=` gives it."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise OptionError('relationship must map a grouping column to its pedigree or kernel, as in {"animal": ped}.')
    by_name = {table.find(str(key)) or str(key): value for key, value in given.items()}
    if len(by_name) < len(given):
        raise OptionError("relationship names one column twice.")
    keys: list[str | None] = []
    matched: set[str] = set()
    for term in terms:
        names = () if term.parts[0][0].is_call("ide") else (term.name, _column(term.parts[0]))
        keys.append(key := next((name for name in names if name in by_name), None))
        if key is not None:
            others = [nodes[0].value for nodes in term.parts[1:]]
            matched.update([key], (name for name in others if by_name.get(name) is by_name[key]))
        elif len(term.parts) > 1:
            raise OptionError(f"{term.text} needs a relationship for {term.name}, its first column.")
    if unmatched := [name for name in by_name if name not in matched]:
        groups = ", ".join(dict.fromkeys(term.name for term in terms))
        raise OptionError(
            f"relationship has an entry for {unmatched[0]!r}, but no random term takes one by that name. "
            + (f"The formula groups by {groups}." if groups else f"Add (1 | {unmatched[0]}) to the formula.")
        )
    if not by_name:
        return [None] * len(terms)

    from vcjax.genetics import relationship

    distinct = {id(value): value for value in by_name.values()}
    resolved = {identity: relationship.resolve(value) for identity, value in distinct.items()}
    return [None if key is None else resolved[id(by_name[key])] for key in keys]


def related_ids(factor: Factor) -> pd.Index:
    """The levels as one column of ids, to look up in a relationship."""
    return level_labels(factor.levels) if isinstance(factor.levels, pd.MultiIndex) else factor.levels


def term_values(effects: np.ndarray, index: np.ndarray, stacking: Stacking) -> np.ndarray:
    """(rows, parts, k) values from each record's effects. A part has its own columns, zero where its index is −1."""
    effects = stacking.spread([effects] * stacking.count)
    (rows, width), parts = effects.shape, index.shape[1]
    if parts == 1 and index.min(initial=0) >= 0:
        return effects[:, None, :]
    values = np.zeros((rows, parts, parts * width), order="F")
    for part, known in enumerate(stacking.repeat(index).T >= 0):
        values[known, part, part * width : (part + 1) * width] = effects[known]
    return values
