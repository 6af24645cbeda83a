"""Where a text table starts and what separates its fields, judged from its first lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

from vcjax.errors import FileError
from vcjax.files.cells import MISSING, decimal_marks, is_number, is_word
from vcjax.files.options import WHITESPACE, Options

_SAMPLE_LINES = 200
_SAMPLE_BYTES = 2**17


class Row(NamedTuple):
    """A record that is not empty."""

    line: int
    offset: int  # of its first byte
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


@dataclass(frozen=True)
class Text:
    """A text table, with its first records split into cells."""

    name: str
    data: bytes
    sep: str
    width: int  # the usual number of fields
    rows: list[Row]

    def without(self, count: int) -> "Text":
        """The same table less its first few records."""
        return replace(self, rows=self.rows[count:])

    def numeric_columns(self) -> list[int]:
        """The columns in which most of the sampled values are numbers."""
        columns = zip(*(row.cells for row in self.rows[:30] if len(row.cells) == self.width), strict=True)
        known = ([cell for cell in column if cell not in MISSING] for column in columns)
        return [at for at, cells in enumerate(known) if 2 * sum(map(is_number, cells)) > len(cells)]

    def decimal(self) -> str | None:
        """The decimal mark, if the sample shows it. Ids and dates may hold points whichever it is."""
        full = [row.cells for row in self.rows if len(row.cells) == self.width]
        marks = [decimal_marks(cells[at] for cells in full) for at in self.numeric_columns()[:100]]
        if {","} in marks and not (self.sep == "," and {"."} in marks):
            return ","
        return "." if any("." in each for each in marks) else None


def is_fam(name: str) -> bool:
    """Whether a file is named as PLINK's table of individuals. Nothing in its content marks one."""
    return re.search(r"\.t?fam(\.gz|\.bz2|\.xz)?$", name, re.IGNORECASE) is not None


def reader(lines: Iterable[str], sep: str) -> Any:
    """The records of some lines of text."""
    source = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines) if sep == WHITESPACE else lines
    return csv.reader(source, delimiter=sep, skipinitialspace=True)


def inspect(data: bytes, name: str, options: Options) -> Text:
    """Find the separator and the width of a table."""
    if data[:200].lstrip().startswith(b"```"):
        data = re.sub(rb"(?m)^```.*$", b"", data)
    lines = _first_lines(data, options.skip or 0)
    sep = options.sep
    if lines and (declared := re.fullmatch(r'"?sep=([^\w"])"?[,;\t]*\n', lines[0][2])):
        sep, lines = sep or declared[1], lines[1:]
    if sep:
        text = _split(data, name, lines, sep)
    else:
        text = _choose([_split(data, name, lines, sep) for sep in ("\t", ";", "|", ",", WHITESPACE)], options)
    if not text.rows:
        raise FileError(f"{name} is empty" + (f" after line {options.skip}." if options.skip else "."))
    return text


def skip_titles(text: Text) -> Text:
    """Leave out the titles, comments and export details above the header."""
    numeric = text.without(len(text.rows) // 2).numeric_columns()
    used = max(row.filled for row in text.rows if len(row.cells) == text.width)
    for at, (row, following) in enumerate(pairwise(text.rows)):
        label = row.cells[0]
        above_header = is_header(following, text.width, numeric)
        if label.startswith("#") and (row.filled != used or len(row.cells) != text.width or (numeric and above_header)):
            continue
        if label.endswith(":") and row.filled <= 2:
            continue
        if numeric and above_header and (following.filled > row.filled or following.line > row.line + 1):
            continue  # a title, or group names over some of the columns
        could_be_header = len(row.cells) >= text.width - 1 and (2 * row.filled > used or not label)
        if could_be_header or (numeric and (is_header(row, text.width, numeric) or text.width == 2)):
            return text.without(at)
    return text


def is_header(row: Row, width: int, numeric: list[int]) -> bool:
    """Whether a record is all words, with one above each column of numbers but for row names."""
    if len(row.cells) not in (width, width - 1) or any(map(is_number, row.cells)):
        return False
    cells = [""] * (width - len(row.cells)) + row.cells
    return row.filled > 1 and all(is_word(cells[at]) or (at == 0 and not cells[0]) for at in numeric)


def _first_lines(data: bytes, skip: int) -> list[tuple[int, int, str]]:
    lines: list[tuple[int, int, str]] = []
    offset = size = 0
    for number, line in enumerate(io.BytesIO(data), 1):
        if number > skip and line.strip():
            lines.append((number, offset, line.decode()))
            size += len(line)
            if len(lines) >= _SAMPLE_LINES or (size > _SAMPLE_BYTES and len(lines) >= 12):
                break
        offset += len(line)
    return lines


def _split(data: bytes, name: str, lines: list[tuple[int, int, str]], sep: str) -> Text:
    records, rows, at = reader([line for _, _, line in lines], sep), [], 0
    try:
        for record in records:
            if any(cells := [cell.strip() for cell in record]):
                rows.append(Row(lines[at][0], lines[at][1], cells))
            at = records.line_num
    except csv.Error:  # a field too long to be one
        rows = rows or [Row(lines[0][0], lines[0][1], [lines[0][2]])]
    widths = Counter(len(row.cells) for row in rows)
    if len(rows) > 20:
        widths = Counter(len(row.cells) for row in rows[len(rows) // 4 :])
    # In a tie the first row's width wins, unless that is a title.
    width = max(widths, key=lambda each: (widths[each], each > 1), default=0)
    return Text(name, data, sep, width, rows)


def _choose(candidates: list[Text], options: Options) -> Text:
    """The separator that gives the most lines the same number of fields; the earlier one in a tie."""

    def score(text: Text) -> tuple[bool, float]:
        if text.width < 2:
            return False, 0.0
        # The share of rows that fit, where a header without a name above the row names nearly does.
        fits = [len(row.cells) == text.width for row in text.rows]
        first = fits.index(True)
        header = first > 0 and 1 < len(text.rows[first - 1].cells) == text.width - 1
        return text.width == len(options.names or ()), (sum(fits) + 0.9 * header) / len(fits)

    *delimited, spaced = candidates
    if is_fam(spaced.name) and spaced.width >= 5 and score(spaced)[1] == 1:
        return spaced  # phenotypes pasted onto a .fam often bring tabs among its spaces
    best = max(delimited, key=score)
    if best.width < 2:
        one_column = spaced.rows and len(spaced.rows[0].cells) == 1 and score(spaced)[1] < 0.6
        return delimited[-1] if one_column or spaced.width < 2 else spaced
    if score(spaced) <= score(best):
        return best
    # Values and titles may hold spaces, so these win only over decimal commas and tabs used for alignment.
    body = [row.cells for row in spaced.rows if len(row.cells) == spaced.width][1:]
    if best.sep == ",":
        return spaced if all("," not in cell or is_number(cell) for cells in body for cell in cells) else best
    aligned = len({len(row.cells) for row in best.rows[1:]}) > 1 or not all(best.rows[-1].cells)
    return spaced if best.sep == "\t" and (aligned or score(spaced)[0]) else best
