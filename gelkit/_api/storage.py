"""gelkit.save and gelkit.load."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gelkit
from gelkit._arrays import is_traced
from gelkit._errors import InputError
from gelkit._precision import in_float64
from gelkit._report.result import Frozen
from gelkit._storage import archive


@in_float64
def save(result: Frozen | Sequence[object] | Mapping[Any, object], path: str | os.PathLike) -> None:
    """Write a result, or a list or dict of them, to one file that later releases will open. It holds no code.

    If this fails, any older file at that path is left whole. The model is not saved.

    Args:
        result: Such as a fit or a scan; or a list, tuple or dict of results.
        path: The file to write. By custom its name ends in `.gelkit`.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> gk.save({"fit": gk.fit(nile, "twostep")}, "nile.gelkit")
        >>> print(gk.load("nile.gelkit")["fit"].theta)
        [919.35]
    """
    from gelkit._storage.codec import Encoder

    if not isinstance(result, Frozen | list | tuple | dict):
        raise InputError(f"save takes a result, such as a fit or a scan, and then a path; got {type(result).__name__}.")
    if _holds_tracers(result):
        raise InputError("A traced result cannot be saved. Return it from the JAX transformation first.")
    encode = Encoder()
    archive.write(_as_path(path), gelkit.__version__, encode(result), encode.arrays)


@in_float64
def load(path: str | os.PathLike) -> Any:
    """Open a file that `save` wrote, in this release or an earlier one. No code in it is run.

    Args:
        path: The file.

    Returns:
        What was saved. A result prints, tests and plots as before, but a call that needs its model raises `InputError`.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> gk.save(gk.cusum(nile), "cusum.gelkit")
        >>> print(gk.load("cusum.gelkit").names)
        ('ols', 'recursive')
    """
    from gelkit._storage.codec import decode

    return archive.read(_as_path(path), decode)


def _holds_tracers(value: Any) -> bool:
    """JAX would sort a dict's keys, which may be of several types."""
    if isinstance(value, dict | list | tuple):
        return any(map(_holds_tracers, value.values() if isinstance(value, dict) else value))
    return is_traced(value)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's name; got {type(path).__name__}.")
    return Path(path).expanduser()
