"""Find the local devices, and choose the kind to compute on."""

import contextlib
from collections.abc import Iterator

import jax

from tsm_jax.errors import InputError, unknown_name

DEVICES = ("cpu", "gpu")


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
