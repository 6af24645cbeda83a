"""The folder that keeps compiled programs between processes.

What it holds is run as code, so it must be the user's alone. Whatever goes wrong with it costs only time.
"""

import hashlib
import os
import stat
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

from vcjax.errors import VcjaxWarning

MAX_BYTES = 1_000_000_000
_SUFFIX = ".vcjax-program"  # no other file is ever removed, as the folder may hold the user's own
_warned_of: set[str] = set()


def folder() -> Path | None:
    """`VCJAX_CACHE_DIR` or the user's cache folder; None if that is set empty or cannot be used."""
    name = os.environ.get("VCJAX_CACHE_DIR")
    if name is None:
        import platformdirs

        name = platformdirs.user_cache_dir("vcjax")
    if not name:
        return None
    try:
        path = Path(name).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
    except (OSError, RuntimeError):  # the latter where there is no home folder
        return None
    if name not in _warned_of:
        _warned_of.add(name)
        warnings.warn(
            f"The cache folder {name} is not used, because another user owns it or can write to it. Make it yours "
            "alone (chmod 700), or name another in VCJAX_CACHE_DIR.",
            VcjaxWarning,
            stacklevel=2,
        )
    return None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows has access lists instead, and a user's cache folder is private by them
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, content: bytes) -> bytes:
    digest = hashlib.sha256(key.encode())
    digest.update(content)
    return digest.digest()


def read(folder: Path, key: str) -> bytes | None:
    """What was written under this key, unless it is absent, damaged or open to others."""
    path = folder / (key + _SUFFIX)
    try:
        with path.open("rb") as file:
            # The open file is checked too: whoever can write to a parent can swap the folder after its own check.
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    if checksum != _checksum(key, content):
        return None
    with suppress(OSError):
        os.utime(path)  # marks it as recently used
    return content


def write(folder: Path, key: str, content: bytes) -> None:
    """Keep `content` if possible. It appears whole or not at all, so processes can share the folder without a lock."""
    with suppress(OSError):
        descriptor, draft = tempfile.mkstemp(_SUFFIX, "draft-", folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(key, content))
                file.write(content)
            os.replace(draft, folder / (key + _SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
        _evict(folder)


def _evict(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the rest are within the bound."""
    entries = []
    for path in folder.glob("*" + _SUFFIX):
        with suppress(OSError):  # another process may be removing it
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MAX_BYTES:
            with suppress(OSError):
                path.unlink()
