"""Keeps traced programs on disk, for the command.

JAX's own cache saves compiling, but a program must be traced and lowered before it can be looked up there, and for a
small model that is most of the command's time. Here the key is the function, the shapes and the state of our source.
"""

import functools
import hashlib
import inspect
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

# Set by the command. Like JAX's cache beside it, the folder holds code, and must be the user's own.
folder: Path | None = None
_loaded: dict[str, tuple[Callable[..., Any], Any]] = {}


@functools.cache
def _source_state() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join([jax.__version__.encode(), *(file.read_bytes() for file in files)])).hexdigest()


def can_name(function: Callable[..., Any]) -> bool:
    """Whether the function is known by its name alone, and takes every argument by keyword."""
    parameters = inspect.signature(function).parameters.values()
    by_keyword = all(p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) for p in parameters)
    return by_keyword and "<" not in getattr(function, "__qualname__", "<")


def _read(path: Path) -> tuple[Any, Any] | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        return None
    program, tree = pickle.loads(content[32:])
    return jax.export.deserialize(program), tree


def _write(path: Path, program: Any, tree: Any) -> None:
    content = pickle.dumps((program.serialize(), tree))
    with suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)


def call(function: Callable[..., Any], args: dict[str, Any], statics: dict[str, Any], options: dict[str, Any]) -> Any:
    """`function(**args, **statics)`, compiled with these options, and traced only if no earlier run has done so."""
    assert folder is not None
    tree: Any
    leaves, tree = jax.tree.flatten(args)
    shapes = [jax.typeof(leaf) for leaf in leaves]
    description = _source_state(), function.__module__, function.__qualname__, sorted(statics.items()), tree, shapes
    key = hashlib.sha256(repr(description).encode()).hexdigest()
    if key not in _loaded:
        if (found := _read(path := folder / f"trace-{key}")) is None:
            trees = []

            def flat(*leaves: Any) -> list[Any]:
                out, out_tree = jax.tree.flatten(function(**tree.unflatten(leaves), **statics))
                trees.append(out_tree)
                return out

            program = jax.export.export(jax.jit(flat))(*leaves)
            _write(path, program, trees[0])
            found = program, trees[0]
        _loaded[key] = jax.jit(found[0].call, compiler_options=options), found[1]
    compiled, out_tree = _loaded[key]
    return out_tree.unflatten(compiled(*leaves))
