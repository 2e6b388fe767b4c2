"""Differentiable GMM and generalized empirical likelihood on JAX, with tests for structural change."""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

# Names load on first use, so that importing the package does not import JAX.
if _typing.TYPE_CHECKING:
    from gelkit._public import *  # noqa: F403


def __getattr__(name: str) -> _typing.Any:
    if name == "datasets":
        return _importlib.import_module("gelkit.datasets")
    if name == "__all__" or not name.startswith("_"):
        public = _importlib.import_module("gelkit._public")
        if name == "__all__" or name in public.__all__:
            return globals().setdefault(name, getattr(public, name))
    raise AttributeError(f"module 'gelkit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
