"""Pickle a job for a worker, with any model classes that a script or notebook defined.

Cloudpickle sends such a class as an empty one that it fills in afterwards. Equinox reads a class's
fields as it is created, so it would take the model for a pytree without leaves.
"""

import dataclasses
import io
import types
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import equinox as eqx


def pack(value: Any) -> bytes:
    """What ``pickle.loads`` restores in another process."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if reduced is NotImplemented or not isinstance(value, type(eqx.Module)):
            return reduced
        fields = {f.name: f.metadata.get("static", False) for f in dataclasses.fields(value)}
        own_init = "__init__" in vars(value) and not vars(value)["__dataclass_params__"].init
        return _outline, (value.__name__, value.__bases__, fields, own_init), *reduced[2:]


def _outline(name: str, bases: tuple[type, ...], static: dict[str, bool], own_init: bool) -> type:
    """A class with the right fields. Cloudpickle then sets every attribute to the real one."""
    body: dict[str, Any] = {"__annotations__": dict.fromkeys(static, Any)}
    body |= {
        field: eqx.field(static=is_static, kw_only=True) for field, is_static in static.items()
    }
    if own_init:
        body["__init__"] = lambda self: None
    return types.new_class(name, bases, exec_body=lambda namespace: namespace.update(body))
