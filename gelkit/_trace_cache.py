"""Traced programs on disk. JAX's own cache saves compiling a program, but finds it only by tracing it again.

A file's name is a digest of all that decides the program. What cannot be described in full is not stored.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

_IMPORTED = time.time()
_folder: Path | None = None


class _UndescribedError(Exception):
    pass


def keep_in(folder: Path) -> None:
    global _folder
    _folder = folder


def through_disk(function: Callable[..., Any], setting: Any, static: Any, *arrays: Any) -> Any:
    """function(static, *arrays) for traced arrays. `setting` is whatever else its tracing depends on."""
    if _folder is None:
        return function(static, *arrays)
    leaves, structure = jax.tree.flatten(arrays)
    forms = [jax.typeof(leaf) for leaf in leaves]
    try:
        key = _describe((function, setting, static)), str(structure), [*map(repr, forms)], _surroundings()
    except _UndescribedError:
        return function(static, *arrays)
    path = _folder / f"{function.__name__}-{_digest(repr(key).encode()).hex()}-traced"
    content = _read(path)
    if content is None:
        flat = jax.jit(lambda *leaves: function(static, *jax.tree.unflatten(structure, leaves)))
        try:
            content = bytes(jax.export.export(flat)(*forms).serialize())
        except (ValueError, NotImplementedError):  # JAX does not export every operation, nor every kind of result
            return flat(*leaves)
        _write(path, content)
    return jax.export.deserialize(bytearray(content)).call(*leaves)


def _describe(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str | range):
        return repr(value)
    if isinstance(value, tuple):
        return [*map(_describe, value)]
    if dataclasses.is_dataclass(value):
        return type(value).__name__, [_describe(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if inspect.isfunction(value) and value.__module__.startswith("gelkit.") and "<" not in value.__qualname__:
        return value.__module__, value.__qualname__
    if (description := getattr(value, "lasting_description", None)) is None:
        raise _UndescribedError
    return description


def _surroundings() -> tuple:
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    versions = jax.__version__, jaxlib.__version__, np.__version__
    return _source(), versions, jax.default_backend(), sorted(settings.items())


@functools.cache
def _source() -> bytes:
    """The version number would miss a change in a checkout."""
    files = sorted(Path(__file__).parent.rglob("*.py"))
    if not files or max(file.stat().st_ctime for file in files) > _IMPORTED:  # these are not the code that runs
        raise _UndescribedError
    return _digest(b"".join(file.read_bytes() for file in files))


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _read(path: Path) -> bytes | None:
    """None for a file that is missing or damaged."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if content[:32] == _digest(content[32:]):
            return content[32:]
    return None


def _write(path: Path, content: bytes) -> None:
    """Another process sees all of the file or none. A full disk costs only time."""
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch, path.name)
        draft.write_bytes(_digest(content) + content)
        os.replace(draft, path)
