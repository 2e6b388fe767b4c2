"""Which devices share a batch, in this process or across the processes of `jax.distributed`."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gelkit._errors import InputError
from gelkit._hardware import is_accelerator
from gelkit._model.data import is_key

AXIS = "items"
_MESH: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar("mesh", default=None)


def current_mesh() -> Mesh | None:
    return _MESH.get()


@contextlib.contextmanager
def using(devices: Any) -> Iterator[None]:
    """Batches that start inside are sharded over these devices; None means JAX's default device."""
    mesh = None if devices is None else _mesh_of(devices)
    is_alone = mesh is not None and mesh.size == 1 and is_accelerator(mesh.devices[0])  # and has nothing to share
    token = _MESH.set(None if is_alone else mesh)
    try:
        with jax.default_device(mesh.devices[0]) if mesh and is_alone else contextlib.nullcontext():
            yield
    finally:
        _MESH.reset(token)


def _mesh_of(devices: Any) -> Mesh:
    listed = list(devices) if isinstance(devices, list | tuple | np.ndarray) else [devices]
    if not listed or not all(isinstance(one, jax.Device) for one in listed) or len(set(listed)) < len(listed):
        raise InputError(f"devices must list different JAX devices, as jax.devices() does; got {devices!r}.")
    return Mesh(np.array(listed), (AXIS,))


def place(mesh: Mesh, tree: Any, split: bool) -> Any:
    """Every process holds all of `tree`. Its arrays are copied to each device, or split along their first axis."""
    sharding = NamedSharding(mesh, PartitionSpec(AXIS) if split else PartitionSpec())

    def placed(x: Any) -> jax.Array:
        if is_key(x):
            return jax.random.wrap_key_data(placed(jax.random.key_data(x)), impl=jax.random.key_impl(x))
        x = np.asarray(x)
        return jax.make_array_from_callback(x.shape, sharding, x.__getitem__)

    return jax.tree.map(placed, tree)
