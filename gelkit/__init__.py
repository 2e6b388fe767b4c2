"""Differentiable GMM and generalized empirical likelihood on JAX, with tests for structural change.

Build a `Model` from a moment function or a formula. `fit` estimates it, and `break_scan` says whether, when and how its
parameters changed. Every result has a `summary()`.

In the docstrings, T counts the rows of moments, q the moments, p the parameters and r those that may change. A split is
the number of rows before a break, and a scan has S of them. "Flat" means as one vector, in the order of `start`. The
examples assume that `gk`, `jax`, `jnp`, `np` and `pd` are gelkit, jax, jax.numpy, numpy and pandas.
"""

import importlib as _importlib
import typing as _typing

__version__ = "1.0.0"

# Names load on first use, so that importing the package does not import JAX.
if _typing.TYPE_CHECKING:
    from gelkit._public import *  # noqa: F403
else:  # hidden from a type checker, which would otherwise accept any name

    def __getattr__(name: str) -> _typing.Any:
        if name in ("datasets", "typing"):
            return _importlib.import_module(f"gelkit.{name}")
        if name == "__all__" or not name.startswith("_"):
            public = _importlib.import_module("gelkit._public")
            if name == "__all__" or name in public.__all__:
                return globals().setdefault(name, getattr(public, name))
        raise AttributeError(f"module 'gelkit' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
