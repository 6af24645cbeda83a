"""Runs a batch of responses through one compiled program, a chunk at a time."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vcjax.covariance.arrays import Arrays
from vcjax.engines.absorbed import Absorbed
from vcjax.engines.base import Engine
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


def _footprint(arrays: Arrays, engine: Engine) -> float:
    """Roughly the bytes that one response needs while it is fitted."""
    rows, columns, count = len(arrays.y), arrays.X.shape[1] + 1, sum(s.count for s in arrays.structures)
    equations = sum(term.size * term.structure.size for term in arrays.terms)
    border = sum(term.size * term.structure.size for term in arrays.terms if term.kernel is not None)
    width = sum(term.values[0].size for term in arrays.terms)
    blocks = 0 if arrays.residual is None else sum(b.size * b.shape[1] for b in arrays.residual.blocks)
    entries = (rows + equations + columns) * (columns + count) * 8.0 + (rows + blocks) * width**2 + 8 * count * blocks
    if engine.name == "dense":
        entries += (6 + 2 * count) * rows**2
    elif isinstance(engine, Absorbed):
        largest = engine.sizes[engine.largest]
        entries += (equations - largest) * (3 * rows + (equations - largest) * (largest + 8))
    elif engine.name == "elimination":
        entries += border * (4 * rows + 8 * equations + (10 + 6 * count) * border)
        if (schedule := getattr(getattr(engine, "inner", engine), "schedule", None)) is not None:
            entries += (8 + 2 * count) * (schedule.n_slots + schedule.panel.size + len(schedule.core) ** 2)
    return 8 * entries


def chunk_size(arrays: Arrays, engine: Engine, count: int, mesh: Mesh | None) -> int:
    """How many of `count` responses to fit at once, over all the devices."""
    devices, each = 1 if mesh is None else mesh.size, _footprint(arrays, engine)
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
