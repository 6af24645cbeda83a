"""Runs a batch of responses through one compiled program, a chunk at a time."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vcjax.covariance.arrays import Arrays
from vcjax.engines.base import Engine
from vcjax.engines.batching import batch_footprint
from vcjax.errors import OptionError
from vcjax.optimise.batch import AXIS
from vcjax.runtime import memory

SHORT_RUN = 256  # responses up to which compiling takes longer than fitting
_FEW = 16  # responses in a chunk of a small batch; there are two sizes only, so that batches share programs
# On a CPU a chunk should stay in the cache. An accelerator needs all the work that it can hold.
_CPU, _ACCELERATOR = (128, 2e8), (4096, 2e9)  # the most responses and bytes in a chunk


def make_mesh(devices: Any) -> Mesh | None:
    """For "all", a number of devices, or a list of them. None stands for the default device.

    Each process of several has its own responses and needs nothing of the others, so it keeps to its own devices.
    """
    if devices is None:
        return None
    default = jax.device_put(0).devices().pop()
    present = jax.local_devices(backend=default.platform)
    if isinstance(devices, str) and devices == "all":
        devices = present
    elif isinstance(devices, numbers.Integral) and 0 < int(devices) <= len(present):
        devices = present[: int(devices)]
    listed = isinstance(devices, Sequence) and all(isinstance(device, jax.Device) for device in devices)
    if not (listed and devices and len(set(devices)) == len(devices)):
        raise OptionError(
            f"devices must be 'all', a list of distinct JAX devices, or a number from 1 to {len(present)}, which is "
            f"how many JAX finds here; not {devices!r}."
        )
    own = [device for device in devices if device.process_index == default.process_index]
    if not own:
        raise OptionError(f"None of the devices belongs to this process, which is number {default.process_index}.")
    return None if own == [default] else Mesh(np.array(own), (AXIS,))


def chunk_size(arrays: Arrays, engine: Engine, count: int, mesh: Mesh | None) -> int:
    """How many of `count` responses to fit at once, over all the devices."""
    devices, each = 1 if mesh is None else mesh.size, batch_footprint(arrays, engine)
    device = jax.device_put(0).devices().pop() if mesh is None else mesh.devices[0]
    memory.require(each * devices, "Fitting one response on each device", "Fit a smaller model.")
    most, room = _CPU if device.platform == "cpu" else _ACCELERATOR
    fits = min(_FEW if count <= SHORT_RUN else most, min(room, memory.budget(device=True) / 4 / devices) / each)
    return devices << max(int(fits).bit_length() - 1, 0)


def run_chunks(
    program: Callable[[Any], Any], values: np.ndarray, which: np.ndarray, shape: tuple[int, int], mesh: Mesh | None
) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield some of `which` and what `program` gives for those rows of `values`, once padded to `shape`."""
    placement = None if mesh is None else NamedSharding(mesh, PartitionSpec(AXIS))

    def launch(chosen: np.ndarray) -> tuple[np.ndarray, Any]:
        chunk = np.zeros(shape)
        chunk[:, : values.shape[1]] = values[np.resize(chosen, shape[0])]
        return chosen, program(jax.device_put(chunk, placement))

    def fetch(chosen: np.ndarray, found: Any) -> tuple[np.ndarray, Any]:
        return chosen, jax.tree.map(lambda leaf: np.asarray(leaf)[: len(chosen)], found)

    pending = None
    for start in range(0, len(which), shape[0]):
        earlier, pending = pending, launch(which[start : start + shape[0]])  # the device works while the host records
        if earlier is not None:
            yield fetch(*earlier)
    if pending is not None:
        yield fetch(*pending)
