"""Code that runs on NumPy when values are known, so that it compiles nothing, and on JAX when they are traced."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any  # a NumPy array, a JAX array or a tracer
Tree = TypeVar("Tree")


def is_traced(*trees: Any) -> bool:
    for tree in trees:
        if type(tree) is not np.ndarray and any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree)):
            return True
    return False


def namespace(*trees: Any) -> Any:
    return jnp if is_traced(*trees) else np


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _along_leading_axes(ok: Array, x: Array) -> Array:
    return ok.reshape(ok.shape + (1,) * (x.ndim - ok.ndim))


def blank(ok: Array, x: Array) -> Array:
    """NaN where `ok`, which spans the leading axes, is false."""
    return namespace(ok, x).where(_along_leading_axes(ok, x), x, np.nan)


def shield(ok: Array, tree: Tree) -> Tree:
    """The same values, with no derivative where `ok` is false: a failure's NaN must not reach other gradients."""

    def guard(x: Array) -> Array:
        if not is_traced(x) or not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        return jnp.where(_along_leading_axes(ok, x), x, jax.lax.stop_gradient(x))

    return jax.tree.map(guard, tree)


def loop(going: Callable[[Tree], Array], body: Callable[[Tree], Tree], state: Tree, traced: bool = True) -> Tree:
    if traced:
        # A Python number's type would change in the first round, and JAX would trace the body again.
        return jax.lax.while_loop(going, body, jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), state))
    while going(state):
        state = body(state)
    return state


def pick(ok: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`select` for a batch: `ok` spans the leading axes."""
    xp = namespace(ok, if_true, if_false)
    return jax.tree.map(lambda a, b: xp.where(_along_leading_axes(ok, a), a, b), if_true, if_false)


def join(parts: list[Tree], axis: int = 0) -> Tree:
    def concatenate(*arrays: Array) -> Array:
        return namespace(*arrays).concatenate(arrays, axis=axis)

    return parts[0] if len(parts) == 1 else jax.tree.map(concatenate, *parts)


def take(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda x: x[index], tree)
