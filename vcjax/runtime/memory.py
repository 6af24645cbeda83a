"""The memory budget that every large allocation is checked against first."""

import functools
import os
from pathlib import Path

from vcjax.errors import OptionError, TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED = 16e9  # where the system does not tell


def budget() -> float:
    """Bytes that one fit may use: `VCJAX_MEMORY_GB`, or four fifths of what the machine or container has."""
    if text := os.environ.get("VCJAX_MEMORY_GB"):
        try:
            return float(text) * 1e9
        except ValueError:
            raise OptionError(f"VCJAX_MEMORY_GB must be a number of gigabytes, not {text!r}.") from None
    return 0.8 * _installed()


@functools.cache
def _installed() -> float:
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED
    for path in _CONTAINER_LIMITS:
        try:
            total = min(total, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return total


def _written(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.3g} MB"


def require(size: float, what: str, remedy: str) -> None:
    """Refuse `what` if its `size` in bytes is over the budget."""
    if size > (limit := budget()):
        raise TooLargeError(
            f"{what} would need about {_written(size)} of memory, and {_written(limit)} is available. "
            f"{remedy} (VCJAX_MEMORY_GB sets the budget.)"
        )
