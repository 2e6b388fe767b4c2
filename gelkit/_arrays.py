"""Code that runs on NumPy when values are known, so that it compiles nothing, and on JAX when they are traced."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any  # a NumPy array, a JAX array or a tracer
Members: TypeAlias = Any  # some of a batch: their positions, or ALL
Tree = TypeVar("Tree")
ALL = slice(None)
_KNOWN = frozenset({np.ndarray, np.float64, np.int64, np.bool_, float, int, bool, type(None)})


def is_traced(*trees: Any) -> bool:
    for tree in trees:
        if type(tree) not in _KNOWN:
            for leaf in jax.tree.leaves(tree):
                if type(leaf) is not np.ndarray and isinstance(leaf, jax.core.Tracer):
                    return True
    return False


def namespace(*trees: Any) -> Any:
    return jnp if is_traced(*trees) else np


def _along_leading_axes(ok: Array, x: Array) -> Array:
    return ok.reshape(ok.shape + (1,) * (x.ndim - ok.ndim))


def nan_unless(ok: Array, x: Array) -> Array:
    """NaN where `ok`, which spans the leading axes, is false."""
    if type(x) is np.ndarray and x.size > 10_000 and x.dtype == float and not is_traced(ok) and ok.all():
        return x
    return namespace(ok, x).where(_along_leading_axes(ok, x), x, np.nan)


def differentiable_where(ok: Array, tree: Tree) -> Tree:
    """The same values, with no derivative where `ok` is false: a failure's NaN must not reach other gradients."""

    def guard(x: Array) -> Array:
        if not is_traced(x) or not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        return jnp.where(_along_leading_axes(ok, x), x, jax.lax.stop_gradient(x))

    return jax.tree.map(guard, tree)


def pick(ok: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`where` for pytrees: `ok` spans the leading axes."""
    if not is_traced(ok) and (count := np.count_nonzero(ok)) in (0, ok.size):
        return if_true if count else if_false
    ones, structure = jax.tree.flatten(if_true)
    others = structure.flatten_up_to(if_false)  # type: ignore[attr-defined]
    where = namespace(ok, *ones, *others).where
    leaves = [where(_along_leading_axes(ok, a), a, b) for a, b in zip(ones, others, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def join(parts: list[Tree], axis: int = 0) -> Tree:
    def concatenate(*arrays: Array) -> Array:
        return namespace(*arrays).concatenate(arrays, axis=axis)

    return parts[0] if len(parts) == 1 else jax.tree.map(concatenate, *parts)


def largest(x: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """The greatest size along these axes, which are kept, to divide by: one where there are only zeros."""
    size = np.abs(x).max(axis=axis, keepdims=True)
    return np.where(size > 0, size, 1)


def place_of_peak(path: np.ndarray) -> int:
    """Among the values that are not NaN."""
    return int(np.nan_to_num(path, nan=-np.inf).argmax())


def prefix_sums(x: Array) -> Array:
    """Along the first axis, from the empty sum on."""
    xp = namespace(x)
    return xp.concatenate([xp.zeros_like(x[:1]), xp.cumsum(x, axis=0)])


def take(tree: Tree, index: Any) -> Tree:
    if index is ALL:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    if type(index) is np.ndarray and index.dtype.kind == "i":  # for small arrays `take` is three times as fast
        return jax.tree.unflatten(structure, [x.take(index, 0) if _is_plain(x) else x[index] for x in leaves])
    return jax.tree.unflatten(structure, [x[index] for x in leaves])


def pieces(tree: Tree, width: int) -> list[Tree]:
    """A batch in runs of this many, or of one if that is less."""
    count, width = len(jax.tree.leaves(tree)[0]), max(width, 1)
    return [take(tree, slice(i, i + width) if count > width else ALL) for i in range(0, count, width)]


def _is_plain(x: Array) -> bool:
    return type(x) is np.ndarray and x.flags.c_contiguous


def put(tree: Tree, index: Array, values: Tree) -> Tree:
    """A copy with these members replaced. A traced index past the end replaces nothing."""

    def replace(old: Array, new: Array) -> Array:
        if is_traced(old, new, index):
            return jnp.asarray(old).at[index].set(new, mode="drop")
        old = old.copy(order="K")
        old[index] = new
        return old

    return jax.tree.map(replace, tree, values)


def first_wanted(wanted: Array, count: int) -> tuple[Array, Array]:
    """So many of a traced batch: for `put`, padded with places past its end; and for `take`, with the first."""
    places = jnp.nonzero(wanted, size=count, fill_value=len(wanted))[0]
    return places, jnp.where(places < len(wanted), places, places[0])


def only(wanted: Array, compute: Callable[[Members], Tree], otherwise: Tree, most: int | None = None) -> Tree:
    """compute(members) for the members of a batch that are `wanted`.

    Traced code computes all of them or none; or, if it knows the `most` that are wanted, that many.
    """
    if is_traced(wanted) and most is not None:
        places, members = first_wanted(wanted, most)
        return put(otherwise, places, compute(members))
    if is_traced(wanted):
        return jax.lax.cond(wanted.any(), lambda: pick(wanted, compute(ALL), otherwise), lambda: otherwise)
    if wanted.all():
        return compute(ALL)
    members = np.flatnonzero(wanted)
    return put(otherwise, members, compute(members)) if len(members) else otherwise


def iterate(step: Callable[[Members, Tree], Tree], state: Tree, going: Callable[[Tree], Array]) -> Tree:
    """Repeat step(members, their state) on each member of a batch for as long as it is `going`.

    With known values the members that have stopped are set aside. Traced ones stay in the batch, unchanged.
    """
    if is_traced(state):

        def advance(old: Tree) -> Tree:
            moving = going(old)
            return step(ALL, old) if len(moving) == 1 else pick(moving, step(ALL, old), old)

        return jax.lax.while_loop(lambda state: going(state).any(), advance, state)
    members: Members = ALL
    stopped, places = [], []
    while count := np.count_nonzero(moving := going(state)):
        if count < len(moving):
            members = np.arange(len(moving)) if members is ALL else members
            left, staying = np.flatnonzero(~moving), np.flatnonzero(moving)
            stopped.append(take(state, left))
            places.append(members[left])
            state, members = take(state, staying), members[staying]
        state = step(members, state)
    return take(join([*stopped, state]), np.argsort(np.concatenate([*places, members]))) if stopped else state


def loop(going: Callable[[Tree], Array], body: Callable[[Tree], Tree], state: Tree) -> Tree:
    if is_traced(state):
        return jax.lax.while_loop(going, body, state)
    while going(state):
        state = body(state)
    return state


def repeat(count: int, body: Callable[[Array, Tree], Tree], state: Tree) -> Tree:
    """body(k, state) for k from 0."""
    if is_traced(state):
        return jax.lax.fori_loop(np.uint32(0), np.uint32(count), body, state)  # an unsigned index needs no guard
    for k in range(count):
        state = body(k, state)
    return state


def placeholder(traced: bool, compute: Callable[[], Tree]) -> Tree | None:
    """What a loop holds until its first round computes this: None, or zeros of its shapes in a traced loop."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(compute)) if traced else None


@functools.partial(jax.tree_util.register_dataclass, data_fields=["numbers"], meta_fields=["structure", "forms"])
@dataclasses.dataclass(frozen=True)
class Packed:
    """A batch's pytree as one array of floats. Each array that a loop carries is one more to compile."""

    numbers: Array  # (..., K)
    structure: Any
    forms: tuple[tuple[tuple[int, ...], np.dtype], ...]  # each leaf's shape after the batch's axes, and its type

    @classmethod
    def of(cls, tree: Any, leading: int = 1) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        flat = [x.reshape(*x.shape[:leading], math.prod(x.shape[leading:])).astype(float) for x in leaves]
        return cls(join(flat, axis=-1), structure, tuple((x.shape[leading:], x.dtype) for x in leaves))

    def unpacked(self) -> Any:
        leaves, begin = [], 0
        for shape, kind in self.forms:
            part = self.numbers[..., begin : (begin := begin + math.prod(shape))]
            leaves.append(part.reshape(part.shape[:-1] + shape).astype(kind, copy=False))
        return jax.tree.unflatten(self.structure, leaves)
