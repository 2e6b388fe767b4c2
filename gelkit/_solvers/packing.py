"""A pytree of small arrays as one vector: a loop then stores it with one operation instead of dozens."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from gelkit._arrays import Array


def pack(tree: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])


def unpack(vector: Array, template: Any) -> Any:
    """The inverse of `pack`, over any leading axes. `template` has the tree's shapes and types."""
    leaves, structure = jax.tree.flatten(template)
    parts, begin = [], 0
    for leaf in leaves:
        end = begin + math.prod(leaf.shape)
        parts.append(vector[..., begin:end].reshape(vector.shape[:-1] + leaf.shape).astype(leaf.dtype))
        begin = end
    return jax.tree.unflatten(structure, parts)
