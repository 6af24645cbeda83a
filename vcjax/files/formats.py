"""What kind of file some bytes are, told by how they start and never by a name."""

import re

_STARTS = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1\x15",
    "rds": rb"X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n[0-9]{6}\r?\n(131840|197888)\r?\n",
    "rdata": rb"RD[XA][23]\r?\n[XA]\r?\n",
    "sav": rb"\$FL[23]@",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",  # before Stata 13: the release, the byte order, and 1
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
}
# The names are those of Python's modules. bzip2 writes its level, 1 to 9, before the mark of a block or of the end.
_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "lzma": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd",
}


def format_of(data: bytes | str) -> str:
    """One of the keys of `_STARTS`, or "text"."""
    return _first_match(_STARTS, data) or "text"


def compression_of(data: bytes | str) -> str | None:
    """One of the keys of `_COMPRESSIONS`, or None."""
    return _first_match(_COMPRESSIONS, data)


def _first_match(patterns: dict[str, bytes], data: bytes | str) -> str | None:
    if isinstance(data, str):
        return None
    return next((kind for kind, pattern in patterns.items() if re.match(pattern, data)), None)
