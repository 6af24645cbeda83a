"""Sets JAX up for the command's own process: the device, and a cache of compiled programs."""

import os
import re
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from vcjax.errors import OptionError

device_flag = click.option("--device", metavar="KIND[:N]", help="Where to compute: cpu, gpu, or gpu:1 for the second.")
_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def _cache_folder() -> Path | None:
    """`VCJAX_CACHE_DIR` or the user's cache folder; None if that is set empty or cannot be used."""
    import platformdirs

    name = os.environ.get("VCJAX_CACHE_DIR", platformdirs.user_cache_dir("vcjax"))
    if not name:
        return None
    try:
        Path(name).mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=name).close()
    except OSError:
        return Path(name) if os.path.isdir(name) else None  # what a read-only cache holds is still of use
    return Path(name)


def _heal(folder: Path) -> None:
    """Remove a program's entries when JAX cannot read one.

    JAX warns and compiles afresh, but never writes over an entry, so the program would stay uncached for ever.
    """
    show = warnings.showwarning

    def handle(message: Any, *args: Any, **options: Any) -> None:
        if not (found := re.match(_UNREADABLE, str(message))):
            return show(message, *args, **options)
        with suppress(OSError):
            for entry in list(folder.glob(f"{found[1]}-*-cache")):
                entry.unlink(missing_ok=True)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = handle


def start(device: str | None) -> None:
    import jax

    from vcjax.runtime import trace_cache

    if (folder := _cache_folder()) is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
        _heal(folder)
        trace_cache.folder = folder if device is None else None
        if context := click.get_current_context(silent=True):
            context.call_on_close(lambda: setattr(trace_cache, "folder", None))
    if device is None:
        return
    kind, _, number = device.lower().partition(":")
    try:
        jax.config.update("jax_default_device", dict(enumerate(jax.devices(kind or "?")))[int(number or 0)])
    except (RuntimeError, KeyError, ValueError):
        present = ", ".join(f"{found.platform}:{found.id}" for found in jax.devices())
        hint = " For an NVIDIA GPU, install JAX with: pip install 'jax[cuda13]'." if kind in ("gpu", "cuda") else ""
        raise OptionError(f"There is no device {device!r} here. JAX finds: {present}.{hint}") from None
