"""A pytree of small arrays as one vector: a loop then stores it with one operation instead of dozens."""

import math
from typing import Any

import jax

from gelkit._arrays import Array, namespace


def pack(tree: Any, batch: tuple[int, ...] = ()) -> Array:
    xp = namespace(tree)
    return xp.concatenate([xp.reshape(leaf, (*batch, -1)).astype(float) for leaf in jax.tree.leaves(tree)], axis=-1)


def unpack(vector: Array, template: Any) -> Any:
    """The inverse of `pack`, over any leading axes. `template` has the tree's shapes and types."""
    leaves, structure = jax.tree.flatten(template)
    parts, begin = [], 0
    for leaf in leaves:
        end = begin + math.prod(leaf.shape)
        parts.append(vector[..., begin:end].reshape(vector.shape[:-1] + leaf.shape).astype(leaf.dtype))
        begin = end
    return jax.tree.unflatten(structure, parts)
