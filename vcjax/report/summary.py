"""Lays a report out as text for a terminal and as HTML for a notebook."""

import html
import math
import numbers
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_WIDTH = 100


class Section(NamedTuple):
    title: str
    rows: list[list[str]]  # the first column is set to the left
    header: bool = True  # whether the first row is one; without it, all columns are set to the left


def number(value: Any, digits: int = 5) -> str:
    """A cell: blank where there is no value."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, numbers.Real):
        return "" if value is None or value is pd.NA else str(value)
    if math.isnan(value):
        return ""
    value = float(value)
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e10 else f"{value:.{digits}g}"


def table_section(title: str, table: pd.DataFrame) -> Section:
    """A table, without the columns that are wholly blank."""
    cells = {str(name): [number(value) for value in column] for name, column in table.items()}
    labels = [" ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in table.index]
    cells = {"": labels} | {name: column for name, column in cells.items() if any(column)}
    return Section(title, [list(cells), *map(list, zip(*cells.values(), strict=True))])


def printable(text: str) -> str:
    """Names come from files, and must not be able to drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _text(section: Section) -> str:
    rows = [[printable(cell) for cell in row] for row in section.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            c.rjust(w) if i and section.header else c.ljust(w) for i, (c, w) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]
    return "\n".join([section.title, *(f"  {line}".rstrip() for line in lines)])


def _html(section: Section) -> str:
    def row(cells: list[str], tag: str) -> str:
        sides = ["right" if i and section.header else "left" for i in range(len(cells))]
        parts = (f'<{tag} style="text-align:{s}">{html.escape(c)}</{tag}>' for c, s in zip(cells, sides, strict=True))
        return f"<tr>{''.join(parts)}</tr>"

    body = "".join(row(cells, "th" if section.header and not i else "td") for i, cells in enumerate(section.rows))
    return f"<p><b>{html.escape(section.title)}</b></p><table>{body}</table>"


class Summary(str):
    """The text of a report. It shows without quotes at a prompt, and as tables in a notebook."""

    _markup: str

    @classmethod
    def of(cls, sections: Sequence[Section], notes: Sequence[str]) -> "Summary":
        wrapped = "\n".join(textwrap.fill(printable(note), _WIDTH, subsequent_indent="  ") for note in notes)
        out = cls("\n\n".join([*map(_text, sections), *([wrapped] if notes else [])]))
        out._markup = "".join([*map(_html, sections), *(f"<p>{html.escape(note)}</p>" for note in notes)])
        return out

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<div>{self._markup}</div>"
