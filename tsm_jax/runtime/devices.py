"""Find the local devices, and choose the kind to compute on."""

import contextlib
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

import jax

from tsm_jax.errors import InputError, unknown_name

DEVICES = ("cpu", "gpu")
LARGE_JOB = 10_000  # Replications. Fewer seldom repay the time that a GPU takes to compile.
_ASSUMED_BYTES = 2**33  # Of a device that does not report its memory.

# Within ``with accelerator_rules(True)``, a CPU runs the forms and batch sizes of a GPU, for tests.
accelerator_rules = jax.make_user_context(default_value=False)


def find_devices(kind: str | None) -> list[jax.Device]:
    """The local devices of one kind; by default, JAX's choice."""
    if kind is not None and kind not in DEVICES:
        raise unknown_name("device", kind, DEVICES)
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError as error:
        cause = str(error).rstrip(".")
    if kind != "gpu":
        raise InputError(f"JAX cannot use the device: {cause}.")
    if importlib.util.find_spec("jax_plugins"):
        raise InputError(
            f"JAX sees no GPU, though its plugin is installed: {cause}. Check with nvidia-smi that "
            "a card is visible and has free memory. Otherwise use the device cpu."
        )
    raise InputError(
        "JAX sees no GPU. On a machine with an NVIDIA GPU and its driver, install the cuda extra: "
        "pip install '.[cuda]', or '.[cuda12]' for an older driver. Otherwise use the device cpu."
    )


def active_devices() -> list[jax.Device]:
    """Return the devices to compute on: all of JAX's default kind, or its one default device."""
    default = jax.config.values["jax_default_device"]
    return [default] if isinstance(default, jax.Device) else jax.local_devices(backend=default)


def on_accelerator() -> bool:
    return accelerator_rules.value or active_devices()[0].platform != "cpu"


def device_memory() -> int:
    """Return the bytes that JAX may use on the smallest of the active devices."""
    limits = ((device.memory_stats() or {}).get("bytes_limit") for device in active_devices())
    return min(limit or _ASSUMED_BYTES for limit in limits)


def on_device(kind: str | None, problems: float = 1) -> contextlib.AbstractContextManager:
    """Compute on this kind of device. A default device of that kind stays in force.

    If neither the caller nor JAX's default device chooses, a job of few ``problems`` takes the CPU.
    """
    if kind is None:
        chosen = accelerator_rules.value or jax.config.values["jax_default_device"] is not None
        return contextlib.nullcontext() if chosen or problems >= LARGE_JOB else on_cpu()
    if find_devices(kind)[0].platform == active_devices()[0].platform:
        return contextlib.nullcontext()
    return jax.default_device(kind)


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """Leave any accelerator, for work on a few problems, unless JAX has been denied the CPU."""
    if on_accelerator() and "cpu" in (jax.config.values["jax_platforms"] or "cpu"):
        with jax.default_device("cpu"), accelerator_rules(False):
            yield
    else:
        yield


def on_this_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return ``function`` for another thread, where JAX's context managers would not reach."""
    device, rules = jax.config.values["jax_default_device"], accelerator_rules.value

    def call(*arguments: Any) -> Any:
        with jax.default_device(device), accelerator_rules(rules):
            return function(*arguments)

    return call


def by_platform(cpu: Callable[[], Any], accelerator: Callable[[], Any]) -> Any:
    """Return the result of the form that suits the device for which this is compiled."""
    if accelerator_rules.value:
        return accelerator()
    return jax.lax.platform_dependent(cpu=cpu, default=accelerator)


def describe_devices() -> str:
    devices = active_devices()
    return f"{len(devices)} x {devices[0].device_kind}"
