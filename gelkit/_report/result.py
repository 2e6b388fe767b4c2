"""What all results share: they are immutable pytrees, and they print as their summaries."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from gelkit._arrays import is_traced
from gelkit._errors import InputError
from gelkit._precision import in_float64
from gelkit._report.summary import Summary

_Class = TypeVar("_Class", bound=type)
CLASSES: list[type] = []  # every kind of result


def static(**options: Any) -> Any:
    """A field that describes a result and is never traced."""
    return dataclasses.field(metadata={"role": "static"}, **options)


def transient() -> Any:
    """A field that is left behind when a result passes through a JAX transformation or a pickle."""
    return dataclasses.field(metadata={"role": "transient"}, default=None, kw_only=True)


def _fields(cls: Any, role: str) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if field.metadata.get("role", "data") == role]


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=())
def pytree(cls: _Class) -> _Class:
    dataclasses.dataclass(frozen=True, eq=False, repr=False, match_args=False)(cls)
    # Only gelkit makes results, so help() need not list the fields that it makes them from.
    cls.__signature__ = cls.__init__.__signature__ = inspect.Signature()  # type: ignore[attr-defined, misc]
    cls.__init__.__doc__ = "Results are returned by gelkit's functions, and are not built by hand."  # type: ignore[misc]
    jax.tree_util.register_dataclass(cls, _fields(cls, "data"), _fields(cls, "static"), _fields(cls, "transient"))
    CLASSES.append(cls)
    return cls


class Deferred(Sequence):
    """A list whose items are computed when first read. It is saved and pickled as a plain list."""

    def __init__(self, compute: Callable[[int], Any], count: int) -> None:
        self._compute, self._places = functools.cache(in_float64(compute)), range(count)

    @classmethod
    def of(cls, items: Sequence) -> "Deferred":
        return items if isinstance(items, Deferred) else cls(items.__getitem__, len(items))

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, place: Any) -> Any:
        return self._compute(self._places[place])

    def __reduce__(self) -> tuple:
        return list, (list(self),)


jax.tree_util.register_pytree_node(Deferred, lambda items: (list(items), None), lambda _, items: Deferred.of(items))


def _settle(leaf: Any) -> Any:
    """Known arrays become read-only NumPy, which keeps its digits for a caller in float32 mode."""
    if isinstance(leaf, jax.Array | np.ndarray) and not is_traced(leaf):
        leaf = np.asarray(leaf).view()
        leaf.flags.writeable = False
        return leaf[()] if leaf.ndim == 0 else leaf
    return leaf


def _is_settled(part: Any) -> bool:
    return isinstance(part, Frozen | Deferred)


class Frozen:
    def __post_init__(self) -> None:
        for name in _fields(self, "data"):
            value = getattr(self, name)
            object.__setattr__(self, name, jax.tree.map(_settle, value, is_leaf=_is_settled))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | dict.fromkeys(_fields(self, "transient"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()


class Result(Frozen):
    def summary(self) -> Summary:
        """What was done, what was found and what to distrust. A string that also renders as HTML, LaTeX or Markdown."""
        self._require_single()
        with np.errstate(all="ignore"):
            return self._summary()

    def _display(self) -> Summary:
        """What is shown without being asked for, which must be quick."""
        return self.summary()

    def _summary(self) -> Summary:
        raise NotImplementedError

    def _is_batch(self) -> bool:
        raise NotImplementedError

    def _is_single(self) -> bool:
        leaves = jax.tree.leaves(self, is_leaf=lambda part: type(part) is Deferred)
        is_known = all(isinstance(x, np.ndarray | np.generic | float | int | Deferred) for x in leaves)
        return is_known and not self._is_batch()

    def _require_single(self) -> None:
        if not self._is_single():
            raise InputError(
                "Summaries, frames and plots need one result with known values. Return the result from jit first, "
                "and take one member of a batch with jax.tree.map(lambda x: x[i], result)."
            )

    def _kept(self, source: Any, what: str) -> Any:
        if source is None:
            raise InputError(
                f"{what} needs the model, which a result leaves behind when it is saved, pickled or returned from a "
                "JAX transformation. Call it on the original result. (The fit of one regime never has it.)"
            )
        return source

    def __repr__(self) -> str:
        return str(self._display()) if self._is_single() else f"<gelkit.{type(self).__name__}, traced or batched>"

    def _repr_html_(self) -> str | None:
        return self._display().to_html() if self._is_single() else None
