"""Share the rows of a vectorised function among the local devices and cores."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from tsm_jax.errors import InputError, unknown_name
from tsm_jax.runtime.executor import map_blocks

DEVICES = ("cpu", "gpu")

_ACCELERATOR_GAIN = 64  # An accelerator's block has this many times the lanes of a core's.
_BYTES_IN_FLIGHT = 2**27  # On one device, counting only the largest array of each call.


def find_devices(kind: str | None) -> list[jax.Device]:
    """The local devices of one kind; by default, JAX's choice."""
    if kind is not None and kind not in DEVICES:
        raise unknown_name("device", kind, DEVICES)
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError as error:
        if kind != "gpu":
            raise InputError(f"JAX cannot use the device: {error}") from None
        raise InputError(
            "JAX sees no GPU. On a machine with an NVIDIA GPU and its driver, install the cuda "
            "extra: pip install '.[cuda]'. Otherwise use the device cpu."
        ) from None


def active_devices() -> list[jax.Device]:
    """The local devices of the kind that JAX computes on just now."""
    default = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=getattr(default, "platform", default))


@contextlib.contextmanager
def on_device(kind: str | None) -> Iterator[None]:
    """Compute on this kind of device. Unlike ``jax.default_device``, it holds in every thread."""
    if kind is None or find_devices(kind) == active_devices():
        yield
        return
    previous = jax.config.values["jax_default_device"]
    jax.config.update("jax_default_device", find_devices(kind)[0])
    try:
        yield
    finally:
        jax.config.update("jax_default_device", previous)


def describe_devices() -> str:
    devices = active_devices()
    return f"{len(devices)} x {devices[0].device_kind}"


def device_lanes(cpu_lanes: int) -> int:
    """The rows that one device takes in one call."""
    return cpu_lanes if active_devices()[0].platform == "cpu" else _ACCELERATOR_GAIN * cpu_lanes


def map_devices(
    function: Callable[..., Any],
    *arguments: Any,
    by_row: tuple[int, ...],
    lanes: int,
    row_bytes: int = 1,
) -> Any:
    """A compiled ``function`` over all rows of the arguments at the positions ``by_row``.

    Each call gives every device ``lanes`` rows, and a thread a core makes the calls. So one CPU
    device also uses every core, and the shape that a device sees never changes. Fewer calls run at
    once if ``row_bytes``, the largest array of one row, would otherwise fill the memory.
    """
    devices = tuple(active_devices())
    common = tuple(None if place in by_row else each for place, each in enumerate(arguments))
    turns = threading.Semaphore(max(1, _BYTES_IN_FLIGHT // (lanes * row_bytes)))

    def block(*rows: Any) -> Any:
        placed = function, common, dict(zip(by_row, rows, strict=True))
        with turns:
            result = _call(*placed) if len(devices) == 1 else _sharded(*placed, devices)
            return jax.block_until_ready(result)

    return map_blocks(block, *(arguments[place] for place in by_row), size=lanes * len(devices))


def _call(function: Callable[..., Any], common: tuple, rows: dict[int, Any]) -> Any:
    return function(*(rows.get(place, each) for place, each in enumerate(common)))


@eqx.filter_jit
def _sharded(
    function: Callable[..., Any], common: tuple, rows: dict[int, Any], devices: tuple
) -> Any:
    mesh, split = Mesh(np.array(devices), ("rows",)), PartitionSpec("rows")
    return jax.shard_map(
        lambda rows: _call(function, common, rows),
        mesh=mesh,
        in_specs=split,
        out_specs=split,
        check_vma=False,  # Devices exchange nothing, and a user's loops need not know of the mesh.
    )(rows)
