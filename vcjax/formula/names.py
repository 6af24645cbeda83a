"""Which column of a table, or which of R's constants, a name in a formula means."""

import difflib
import math
import unicodedata
from collections.abc import Container, Iterable
from dataclasses import replace
from functools import cached_property

from vcjax.formula.syntax import Node, quote

CONSTANTS = {"pi": math.pi, "Inf": math.inf, "NA": math.nan}
_LOGICALS = {"T": "TRUE", "F": "FALSE"}


class ColumnNames:
    """The names of a table's columns, which is all that a formula needs to know of it."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = list(names)
        self._exact = set(self.names)

    def find(self, name: str) -> str | None:
        """The column of this name, or the only one that differs from it just in letter case."""
        if name in self._exact:
            return name
        candidates = self._folded.get(_fold(name), [])
        return candidates[0] if len(candidates) == 1 else None

    def not_found(self, name: str) -> str:
        """The message for an unknown column."""
        nearest = difflib.get_close_matches(_fold(name), list(self._folded), n=1, cutoff=0.5)
        if nearest:
            hint = f"Did you mean {' or '.join(map(quote, self._folded[nearest[0]]))}?"
        else:
            shown = ", ".join(map(quote, self.names[:12])) + (", …" if len(self.names) > 12 else "")
            hint = f"The columns are {shown}." if shown else "The table has no columns."
        return f"The data has no column {name!r}. {hint}"

    @cached_property
    def _folded(self) -> dict[str, list[str]]:
        folded: dict[str, list[str]] = {}
        for name in dict.fromkeys(self.names):
            folded.setdefault(_fold(name), []).append(name)
        return folded


def bind_names(node: Node, columns: ColumnNames, in_call: bool = False) -> Node:
    """Replace each name by the table's own spelling of it. In a call, one that is no column may be a constant."""
    if node.kind == "name":
        if (name := columns.find(node.value)) is not None:
            return node if name == node.value else replace(node, value=name)
        if in_call and node.value in _LOGICALS:
            return replace(node, kind="logical", value=_LOGICALS[node.value])
        if in_call and node.value in CONSTANTS:
            return replace(node, kind="constant")
        raise node.error(columns.not_found(node.value))
    if not node.args:
        return node
    in_call = (in_call or node.kind == "call") and not node.is_chain(
        "|", "||"
    )  # the T of ar1(T | g) can only be a column
    return _with_arguments(node, tuple(bind_names(arg, columns, in_call) for arg in node.args))


def bind_constants(node: Node, columns: Container[str]) -> Node:
    """Mark the constants in the text of an expression that was once bound to a table with these columns."""
    if node.kind == "name" and node.value in CONSTANTS and node.value not in columns:
        return replace(node, kind="constant")
    return _with_arguments(node, tuple(bind_constants(arg, columns) for arg in node.args))


def _with_arguments(node: Node, args: tuple[Node, ...]) -> Node:
    return node if args == node.args else replace(node, args=args)


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()
