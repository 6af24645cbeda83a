"""The records of a text table: every one checked for its width, then parsed by pandas, with its line kept."""

import csv
import io
import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vcjax.errors import FileError
from vcjax.files.layout import Text, reader
from vcjax.files.options import WHITESPACE, Options

_BLOCK = 2**18
# Before version 3.1, pandas' default float parser can be wrong in the last digits.
_EXACT = {} if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1) else {"float_precision": "round_trip"}
_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", WHITESPACE: "spaces"}


class Lines:
    """The line of the file that each row of a table came from. Immutable, and small unless many lines are left out."""

    def __init__(self, lines: np.ndarray) -> None:
        self._count = len(lines)
        self._starts = np.flatnonzero(np.diff(lines, prepend=-1) != 1)
        self._lines = lines[self._starts]

    def of(self, row_label: Any) -> int | None:
        """The line, counting from 1, or None for a label that the table did not have."""
        if not isinstance(row_label, int | np.integer) or not 0 <= row_label < self._count:
            return None
        run = np.searchsorted(self._starts, row_label, "right") - 1
        return int(self._lines[run] + row_label - self._starts[run])

    def __len__(self) -> int:
        return self._count

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lines) and (other is self or self._key() == other._key())

    def __hash__(self) -> int:
        return hash(self._key())

    def __deepcopy__(self, memo: Any) -> "Lines":
        return self

    def __repr__(self) -> str:
        return f"<Lines of {self._count:,} rows>"

    def _key(self) -> tuple[int, bytes, bytes]:
        return self._count, self._starts.tobytes(), self._lines.tobytes()


@dataclass(frozen=True)
class Records:
    """Text from `offset` on, in which no record is empty and all have `width` fields."""

    data: bytes
    offset: int
    sep: str
    width: int
    lines: Lines
    padded: bool  # whether some field may start like 007

    def parse(self, **keywords: Any) -> pd.DataFrame:
        """The records through pandas' C parser, with columns 0, 1, 2, …"""
        file = io.BytesIO(self.data)
        file.seek(self.offset)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                file,
                sep=r"\s+" if self.sep == WHITESPACE else self.sep,
                header=None,
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                **_EXACT,
                **keywords,
            )


def parse(text: Text, options: Options, **keywords: Any) -> tuple[Records, pd.DataFrame]:
    """Check and parse everything from the first record of `text` on.

    Counting shows that most files are regular: pandas refuses a record that is too long, so if the total of fields
    is right, none is too short. Any other file is gone through record by record.
    """
    first = text.rows[0]
    records, fields = _without_empty_lines(text)
    if len(first.cells) == text.width and fields == len(records.lines) * text.width:
        try:
            table = records.parse(**keywords)
            if table.shape == (len(records.lines), text.width):
                return records, table
        except (pd.errors.ParserError, pd.errors.EmptyDataError):
            pass
    records = replace(_rewritten(text, options), padded=records.padded)
    return records, records.parse(**keywords)


def _without_empty_lines(text: Text) -> tuple[Records, int]:
    data, (line, offset, _) = text.data, text.rows[0]
    count, fields, padded, suspect = _scan(data, offset, text.sep)
    lines = np.arange(line, line + count)
    empty = re.compile(rb'\n[ \t"' + re.escape(text.sep.encode()) + rb"]*(?=\n)")
    if suspect and (found := [match.span() for match in empty.finditer(data, offset)]):
        starts, stops = [offset] + [stop for _, stop in found], [start for start, _ in found] + [len(data)]
        pieces = [data[start:stop] for start, stop in zip(starts, stops, strict=True)]
        lines = np.delete(lines, np.cumsum([piece.count(b"\n") + 1 for piece in pieces[:-1]]))
        data, offset = b"".join(pieces), 0
        fields = _scan(data, 0, text.sep)[1]
    return Records(data, offset, text.sep, text.width, Lines(lines), padded), fields


def _scan(data: bytes, offset: int, sep: str) -> tuple[int, int, bool, bool]:
    """Count lines and fields, and tell whether a field may be zero-padded and whether a line may be empty."""
    lines = fields = 0
    padded = suspect = False
    while offset < len(data):
        stop = data.find(b"\n", offset + _BLOCK) + 1 or len(data)
        block = np.frombuffer(b"\n" + data[offset:stop], np.uint8)
        ends, quotes = block == ord("\n"), block == ord('"')
        space = ends | (block == ord(" ")) | (block == ord("\t"))
        gap = space | quotes | (block == ord(sep))
        marks = space[:-1] & ~space[1:] if sep == WHITESPACE else block[:-1] == ord(sep)
        if quotes.any():
            marks &= ~np.logical_xor.accumulate(quotes)[:-1]
        lines += int(np.count_nonzero(ends)) - 1
        fields += int(np.count_nonzero(marks))
        padded = padded or bool((gap[:-2] & (block[1:-1] == ord("0")) & (block[2:] - np.uint8(ord("0")) < 10)).any())
        suspect = suspect or bool((ends[:-1] & gap[1:]).any())
        offset = stop
    return lines, fields + (0 if sep == WHITESPACE else lines), padded, suspect


def _rewritten(text: Text, options: Options) -> Records:
    """The records written out regularly, or an error for the first that does not fit."""
    line, offset, _ = text.rows[0]
    file = io.BytesIO(text.data)
    file.seek(offset)
    records = reader(io.TextIOWrapper(file, "utf-8", newline="\n"), text.sep)
    out = io.TextIOWrapper(io.BytesIO(), "utf-8", newline="")
    sep = "\t" if text.sep == WHITESPACE else text.sep
    write, lines, first = csv.writer(out, delimiter=sep, lineterminator="\n").writerow, [], line
    unclosed = "{}, line {}: a quotation mark opens here and is not closed in the same row."
    try:
        for cells in records:
            following = first + records.line_num
            if following > line + 1:
                swallowed = sum(cell.count(text.sep) for cell in cells if "\n" in cell)
                if len(cells) != text.width or (text.sep != WHITESPACE and swallowed >= text.width - 1):
                    raise FileError(unclosed.format(text.name, line))
            if "".join(cells).strip():
                if len(cells) != text.width:
                    cells = _trimmed(cells, line, text, options)
                write(cells)
                lines.append(line)
            line = following
    except csv.Error:
        raise FileError(unclosed.format(text.name, line)) from None
    out.flush()
    return Records(out.buffer.getvalue(), 0, sep, text.width, Lines(np.array(lines)), True)


def _trimmed(cells: list[str], line: int, text: Text, options: Options) -> list[str]:
    """A record less its surplus empty fields, if that makes it fit."""
    if len(cells) > text.width and not "".join(cells[text.width :]).strip():
        return cells[: text.width]
    cause = "Write NA for a missing value." if len(cells) < text.width else "Quote a value that holds the separator."
    raise FileError(
        f"{text.name}, line {line}: {len(cells)} field{'s' * (len(cells) != 1)} where the table has {text.width}, in "
        f"{text.sep.join(cells)[:60]!r}. {cause}" + separator_hint(text, options)
    )


def separator_hint(text: Text, options: Options) -> str:
    """The options to try when rows do not line up."""
    return options.hint(
        f"If {_SEPARATOR_NAMES.get(text.sep, repr(text.sep))} do not separate the fields, say what does, as in "
        f"{options.flag('sep', 'tab' if text.sep == ';' else ';')}; {options.flag('skip', 1)} leaves out a first line."
    )
