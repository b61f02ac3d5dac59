"""Turn a class of flags into a command, and do what every command does around its own work."""

import contextlib
import dataclasses
import importlib
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Annotated, Any, TypeVar, dataclass_transform

from typer import Option, Typer

from tsm_jax.cli.data_options import reading_flag
from tsm_jax.cli.model_files import explaining_errors
from tsm_jax.cli.startup import Process, loading
from tsm_jax.data.options import ReadingOptions

Flags = TypeVar("Flags", bound=type)


@dataclass_transform(kw_only_default=True, frozen_default=True)
def command(
    app: Typer,
    function: str,
    *,
    doing: str | None = None,
    json: str | None = "Print one JSON object, with rates as decimals.",
    computes: bool = True,
    large: bool = False,
) -> Callable[[Flags], Flags]:
    """Return a decorator that makes a dataclass of a command's flags, and adds the command.

    The class's docstring is the help. A field that is itself a dataclass stands for all its flags.

    Args:
        app: the group that the command joins.
        function: ``MODULE.NAME`` in this package, which takes the flags and returns an ``Output``.
            The command has its name.
        doing: what to say on stderr, if the command takes a while and shows no bar.
        json: the help of ``--json``, or None if there is no such flag.
        computes: whether it uses a model, and so needs JAX set up.
        large: whether its job may be large enough for a GPU. Others use one only if told to.
    """
    module, name = f"{__package__}.{function}".rsplit(".", 1)

    def add(kind: Flags) -> Flags:
        def run(as_json: bool = False, **given: Any) -> None:
            flags = _build(kind, given)  # First, so that a mistake does not wait for the library.
            computing = _computing(module, flags, given, doing, large)
            with computing if computes else contextlib.nullcontext():
                output = getattr(importlib.import_module(module), name)(flags)
            output.emit(as_json)

        parameters = list(_parameters(dataclasses.dataclass(frozen=True, kw_only=True)(kind)))
        if json:
            switch = Annotated[bool, Option("--json", help=json)]
            parameters.append(_parameter("as_json", switch, False))
        vars(run)["__signature__"] = inspect.Signature(parameters)
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        app.command(name.replace("_", "-"), help=kind.__doc__)(run)
        return kind

    return add


@contextlib.contextmanager
def _computing(
    module: str, flags: Any, given: dict[str, Any], doing: str | None, large: bool
) -> Iterator[None]:
    """Load the library, and run on the chosen device. The command prints its own warnings."""
    # The driver of a cluster leaves this machine's GPU to the workers.
    device = given.get("device") if given.get("scheduler") is None else "cpu"
    with loading(device or (None if large or not Process.is_a_command else "cpu")):
        importlib.import_module(module)
        from tsm_jax.runtime.devices import on_device
        from tsm_jax.runtime.execution import as_a_step
        from tsm_jax.runtime.progress import waiting
    if hasattr(flags, "table"):
        from tsm_jax.report.tidy import require_tidy_path

        require_tidy_path(flags.table.out)
    announced = waiting(doing, on_stderr=True) if doing else contextlib.nullcontext()
    with announced, on_device(device, math.inf if large else 1), as_a_step(), explaining_errors():
        yield


def _parameters(group: Any) -> Iterator[inspect.Parameter]:
    for field in dataclasses.fields(group):
        if dataclasses.is_dataclass(field.type):
            yield from _parameters(field.type)
        else:
            annotation = reading_flag(field) if group is ReadingOptions else field.type
            yield _parameter(field.name, annotation, field.default)


def _parameter(name: str, annotation: Any, default: Any) -> inspect.Parameter:
    default = inspect.Parameter.empty if default is dataclasses.MISSING else default
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


def _build(group: Any, given: dict[str, Any]) -> Any:
    def value(field: dataclasses.Field) -> Any:
        is_group = dataclasses.is_dataclass(field.type)
        return _build(field.type, given) if is_group else given[field.name]

    return group(**{field.name: value(field) for field in dataclasses.fields(group)})
