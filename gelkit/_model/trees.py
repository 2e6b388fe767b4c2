"""Parameters as any pytree, such as a nested dict or a neural network."""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from gelkit._arrays import Array


@dataclasses.dataclass(frozen=True)
class Tree:
    """Its arrays of floats are the parameters. Other leaves, such as a network's activation, stay as they are."""

    structure: Any
    settings: tuple[tuple[int, Any], ...]

    @classmethod
    def of(cls, start: Any) -> "Tree | None":
        """None if it holds no parameter, or is only a list with a slip in it."""
        leaves, structure = jax.tree.flatten(_in_written_order(start))
        is_plain = all(isinstance(leaf, int | float) or hasattr(leaf, "shape") for leaf in leaves)
        is_containers = _has_only_containers(start)
        in_layers = _in_layers(_in_written_order(start))
        settings = tuple(
            (i, leaf)
            for i, leaf in enumerate(leaves)
            if not _is_parameter(leaf, is_containers) or (in_layers[i] and not hasattr(leaf, "dtype"))
        )
        return None if len(settings) == len(leaves) or (is_containers and not is_plain) else cls(structure, settings)

    def blocks(self, tree: Any) -> dict[str, Any]:
        """The parameters by their paths, as in "layers[0].weight"."""
        paths = [
            path for path, _ in jax.tree.leaves_with_path(self.structure.unflatten(range(self.structure.num_leaves)))
        ]
        fixed = {_name(paths[i]) for i, _ in self.settings}
        found = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(_in_written_order(tree))}
        return {name: leaf for name, leaf in found.items() if name not in fixed}

    def rebuild(self, blocks: list[Array]) -> Any:
        leaves = list(blocks)
        for position, leaf in self.settings:
            leaves.insert(position, leaf)
        return _with_dicts(self.structure.unflatten(leaves), dict)


def _is_parameter(leaf: Any, whole_numbers_too: bool) -> bool:
    """In an object, a whole number is a setting. In a dict, it is a start that was typed without its point."""
    if hasattr(leaf, "dtype"):
        return whole_numbers_too or jax.numpy.issubdtype(leaf.dtype, np.floating)
    return isinstance(leaf, float) or (whole_numbers_too and isinstance(leaf, int))


def _in_layers(tree: Any) -> list[bool]:
    """For each leaf, whether it is in one of equinox's own layers, whose plain numbers are rates and tolerances."""

    def is_layer(node: Any) -> bool:
        return type(node).__module__.startswith("equinox.nn")

    return [is_layer(node) for node in jax.tree.leaves(tree, is_leaf=is_layer) for _ in jax.tree.leaves(node)]


def _has_only_containers(node: Any) -> bool:
    if isinstance(node, dict | list | tuple):
        return all(map(_has_only_containers, node.values() if isinstance(node, dict) else node))
    return jax.tree_util.treedef_is_leaf(jax.tree.structure(node))


def _name(path: Any) -> str:
    parts = (
        f"[{key.idx}]" if hasattr(key, "idx") else f".{getattr(key, 'key', getattr(key, 'name', key))}" for key in path
    )
    name = "".join(parts)
    return name[1:] if name.startswith(".") else f"theta{name}"


def _in_written_order(tree: Any) -> Any:
    return _with_dicts(tree, collections.OrderedDict)


def _with_dicts(node: Any, kind: type) -> Any:
    """JAX sorts the keys of a plain dict, and keeps those of an ordered one."""
    if isinstance(node, dict):
        return kind((key, _with_dicts(value, kind)) for key, value in node.items())
    if isinstance(node, list | tuple):
        items = [_with_dicts(item, kind) for item in node]
        return type(node)(*items) if hasattr(node, "_fields") else type(node)(items)
    return node
