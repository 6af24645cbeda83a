"""From a path, standard input or a file object to UTF-8 text with plain line ends."""

import codecs
import importlib
import io
import os
import sys
import warnings
import zlib
from types import ModuleType
from typing import Any

from vcjax.errors import FileError, VcjaxWarning
from vcjax.files.formats import compression_of
from vcjax.files.options import Options
from vcjax.runtime import memory

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_GROWTH = 4  # peak bytes of memory for each byte of text
_REMEDY = "Keep only the rows and columns that the model uses."


def describe(source: Any) -> str:
    """What messages call a source."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fsdecode(source)
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else "the input"


def load(source: Any) -> bytes | str:
    """All of a source, decompressed. It is a str only if the source is a file opened as text."""
    name = describe(source)
    try:
        if isinstance(source, str) and source == "-":
            source = getattr(sys.stdin, "buffer", sys.stdin)
        if isinstance(source, str | os.PathLike):
            with open(os.path.expanduser(source), "rb") as file:
                memory.require(_GROWTH * os.fstat(file.fileno()).st_size, f"Reading {name}", _REMEDY)
                data = file.read()
        elif hasattr(source, "read"):
            data = source.read()
        else:
            raise FileError(f"Expected a path, '-' or an open file, not {type(source).__name__}.")
    except (OSError, ValueError) as error:
        raise unreadable(name, error) from None
    module = compression_of(data)
    return data if module is None else _decompress(data, module, name)


def unreadable(name: Any, error: BaseException) -> FileError:
    """The error for a file that the system or a library could not read."""
    return FileError(f"Cannot read {name}: {str(getattr(error, 'strerror', None) or error).rstrip('.')}.")


def optional(module: str, extra: str, name: str) -> ModuleType:
    """Import a library that comes with one of the package's extras."""
    try:
        return importlib.import_module(module)
    except ImportError:
        otherwise = "" if extra == "plink" else " Or export it as CSV."
        raise FileError(f"Reading {name} needs an extra: pip install 'vcjax[{extra}]'.{otherwise}") from None


def decode(data: bytes | str, name: str, options: Options) -> bytes:
    """UTF-8 without a mark, in which every line ends with one line feed."""
    if isinstance(data, str):
        data = data.encode(errors="backslashreplace")
    elif options.encoding or not data.isascii() or b"\0" in data[:4]:
        data = _as_text(data, name, options).encode(errors="backslashreplace")
    if b"\0" in data:
        line = len(data[: data.index(b"\0") + 1].splitlines())
        raise FileError(
            f"{name} is not a text table, or is damaged: line {line} has a NUL byte."
            + options.hint(
                f"If it is in an encoding that it does not mark, name that, as in {options.flag('encoding', 'utf-16')}."
            )
        )
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data if data.endswith(b"\n") else data + b"\n"


def _decompress(data: bytes, module: str, name: str) -> bytes:
    if module == "zstd":
        raise FileError(f"{name} is compressed with Zstandard. Unpack it with zstd -d, or use gzip, bzip2 or xz.")
    library = importlib.import_module(module)
    damaged = (OSError, EOFError, zlib.error, getattr(library, "LZMAError", OSError))
    out = io.BytesIO()
    try:
        with library.open(io.BytesIO(data)) as file:
            while block := file.read(2**24):
                out.write(block)
                memory.require(_GROWTH * out.tell(), f"Reading {name}", _REMEDY)
    except damaged as error:
        raise FileError(f"{name} is compressed, but damaged or incomplete: {error}.") from None
    return out.getvalue()


def _as_text(data: bytes, name: str, options: Options) -> str:
    encoding = options.encoding or next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:
        even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
        if abs(odd - even) > len(data[:200]) / 8:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = len((data[: error.start] + b".").splitlines())
    remedy = options.hint(f"Name its encoding, as in {options.flag('encoding', 'cp1250')}.")
    if b"\0" in data and not encoding:
        raise FileError(f"{name} is not a text table, nor in any format that vcjax reads. Export it as CSV.")
    if encoding:
        raise FileError(f"{name} is not valid {encoding} at line {line}.{remedy}")
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        raise FileError(f"{name} is neither UTF-8 (see line {line}) nor Windows-1252.{remedy}") from None
    # One byte is one letter, so a wrong code page misspells labels but never merges them.
    sample = data.splitlines()[line - 1][:60].decode("cp1252")
    warnings.warn(
        f"{name} is not UTF-8, and was read as Windows-1252: line {line} is {sample!r}."
        + options.hint(f"If that is wrong, name the encoding, as in {options.flag('encoding', 'cp1250')}."),
        VcjaxWarning,
        stacklevel=2,
    )
    return text
