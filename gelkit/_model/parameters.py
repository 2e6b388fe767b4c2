"""The user's form of theta, and the flat vector that the numerics use."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gelkit._arrays import Array, is_traced, namespace
from gelkit._errors import InputError, is_number, unknown
from gelkit._model.indexes import in_order_of
from gelkit._model.trees import Tree


@dataclasses.dataclass(frozen=True)
class Parameters:
    keys: tuple[Any, ...] | None  # in the order the user wrote them; None for an array
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    groups: tuple[tuple[str, tuple[int, ...]], ...] = ()  # other names for several, such as an equation's
    tree: Tree | None = None  # of any other pytree, whose arrays' paths are the keys

    @classmethod
    def of(cls, start: Any, names: Iterable[Any] | None, groups: Any = (), as_tree: bool = False) -> "Parameters":
        tree = Tree.of(start) if as_tree or not _is_plain(start) else None
        start = start if tree is None else tree.blocks(start)
        keys = tuple(start) if isinstance(start, Mapping) else None
        blocks = {"theta": start} if keys is None else start
        shapes = tuple(_numbers("start", block).shape for block in blocks.values())
        default = [
            f"{key}[{','.join(map(str, position))}]" if shape else str(key)
            for key, shape in zip(blocks, shapes, strict=True)
            for position in np.ndindex(shape)
        ]
        if not default:
            raise InputError("start is empty. Give a starting value for each parameter.")
        if names is None:
            names = start.index if hasattr(start, "iloc") and start.index.dtype.kind == "O" else default
        listed = (names,) if isinstance(names, str) else tuple(map(str, names))
        if len(listed) != len(default) or len(set(listed)) != len(listed):
            raise InputError(f"names must hold {len(default)} different names, one for each parameter; got {listed}.")
        return cls(keys, shapes, listed, tuple(groups), tree)

    def __len__(self) -> int:
        return len(self.names)

    def flatten(self, theta: Any, what: str, missing: float | None = None) -> Array:
        """With `missing`, that value stands in for None and for absent keys, and a scalar fills its block."""
        if self.tree is not None and not (theta is None or np.isscalar(theta)):
            theta = self.tree.blocks(theta)
        if self.keys is None and not isinstance(theta, Mapping):
            blocks = [in_order_of(self.names, theta)]
        elif self.keys is not None and isinstance(theta, Mapping):
            for key in theta:
                if key not in self.keys:
                    raise unknown(f"parameter in {what}:", key, self.keys)
            blocks = [theta.get(key) for key in self.keys]
        elif self.keys is not None and (theta is None or np.isscalar(theta)):
            blocks = [theta] * len(self.keys)
        else:
            form = "an array" if self.keys is None else f"a dict with the keys {list(self.keys)}"
            raise InputError(f"{what} must be shaped like start, which is {form}.")
        parts = []
        for block, shape in zip(blocks, self.shapes, strict=True):
            part = _numbers(what, block, missing)
            if part.shape != shape and (missing is None or part.shape):
                raise InputError(f"{what} must be shaped like start: got shape {part.shape}, wanted {shape}.")
            parts.append(namespace(part).broadcast_to(part, shape).ravel())
        return namespace(parts).concatenate(parts)

    def unflatten(self, flat: Array) -> Any:
        """Leading axes of `flat` are kept."""
        if self.tree is None and self.keys is None and len(self.shapes[0]) == 1:
            return flat
        blocks = [
            flat[..., span.start : span.stop].reshape(flat.shape[:-1] + shape)[()]
            for span, shape in zip(self._spans(), self.shapes, strict=True)
        ]
        if self.tree is not None:
            return self.tree.rebuild(blocks)
        return blocks[0] if self.keys is None else dict(zip(self.keys, blocks, strict=True))

    def positions(self, chosen: Any, what: str) -> tuple[int, ...]:
        """Flat positions, in order, from positions, names or the keys of whole blocks."""
        blocks = {key: span for key, span in zip(self.keys or (), self._spans(), strict=False) if isinstance(key, str)}
        blocks |= dict(self.groups)  # type: ignore[arg-type]
        found: list[int] = []
        for item in (
            [chosen]
            if isinstance(chosen, str) or not isinstance(chosen, Iterable) or getattr(chosen, "ndim", 1) == 0
            else chosen
        ):
            if isinstance(item, str) and item in self.names:
                found.append(self.names.index(item))
            elif isinstance(item, str) and item in blocks:
                found.extend(blocks[item])
            elif is_number(item) and item == int(item) and -len(self) <= item < len(self):
                found.append(int(item) % len(self))
            else:
                raise unknown(f"parameter in {what}:", item, self.names, f"a position from 0 to {len(self) - 1}")
        if not found or len(set(found)) < len(found):
            raise InputError(f"{what} must list at least one of {list(self.names)}, and none twice; got {chosen!r}.")
        return tuple(found)

    def assignments(self, values: Any, what: str) -> tuple[tuple[int, Array], ...]:
        """Flat positions with their values, from a dict whose keys are as in `positions`."""
        if not isinstance(values, Mapping):
            raise InputError(f"{what} must be a dict from parameters to values, such as {{{self.names[0]!r}: 0}}.")
        self.positions(list(values), what)
        pairs: list[tuple[int, Array]] = []
        for key, value in values.items():
            places, numbers = self.positions(key, what), _numbers(what, value).ravel()
            if len(numbers) not in (1, len(places)) or not (is_traced(numbers) or np.isfinite(numbers).all()):
                raise InputError(f"{what} must give {key!r} {len(places)} finite values; got {value!r}.")
            pairs += [(k, numbers[i % len(numbers)]) for i, k in enumerate(places)]
        return tuple(pairs)

    def box(self, bounds: Any, start: Array | None) -> tuple[Array, Array]:
        if bounds is None:
            bounds = (None, None)
        if isinstance(bounds, Mapping) or not hasattr(bounds, "__len__") or len(bounds) != 2:
            raise InputError("bounds must be a pair (lower, upper), each shaped like start.")
        lower = self.flatten(bounds[0], "the lower bound", -np.inf)
        upper = self.flatten(bounds[1], "the upper bound", np.inf)
        if start is not None and not is_traced(lower, upper, start):
            for name, low, value, high in zip(self.names, lower, start, upper, strict=True):
                if not np.isfinite(value):
                    raise InputError(f"start must be finite; {name} is {value}.")
                if not low < high:
                    raise InputError(
                        f"The lower bound of {name} ({low:g}) must be below its upper bound ({high:g}). "
                        "bounds is (lower, upper), each shaped like start."
                    )
                if not low <= value <= high:
                    raise InputError(f"The start of {name}, {value:g}, is outside its bounds [{low:g}, {high:g}].")
        return lower, upper

    def _spans(self) -> list[range]:
        ends = np.cumsum([0] + [math.prod(shape) for shape in self.shapes])
        return [range(ends[i], ends[i + 1]) for i in range(len(self.shapes))]


def _is_plain(start: Any) -> bool:
    """Whether it is an array or a dict of them; or else nothing that could be a pytree of arrays."""
    try:
        for block in start.values() if isinstance(start, Mapping) else [start]:
            _numbers("start", block)
    except InputError:
        return Tree.of(start) is None
    return True


def _numbers(what: str, value: Any, missing: float | None = None) -> Array:
    try:
        if is_traced(value):
            return namespace(value).asarray(value, dtype=float)
        boxed = np.asarray(value, dtype=object)
        return np.array([float(missing if item is None else item) for item in boxed.ravel()]).reshape(boxed.shape)  # type: ignore[arg-type]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be an array of numbers, or a dict of numbers and arrays; got {value!r}."
        ) from error
