"""What every long job does: check its folder, run on its device, save its result, and warn."""

import contextlib
import contextvars
import dataclasses
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from tsm_jax.errors import EstimationWarning, InputError, require_count, unknown_name
from tsm_jax.runtime.devices import DEVICES, find_devices, on_device
from tsm_jax.runtime.progress import waiting
from tsm_jax.runtime.store import Format

Place = str | os.PathLike[str]
# As in typeshed: ``Result | MaybeNone`` does not make the callers that use no shard check for None.
MaybeNone = Any

_MOST_SHARDS = 100_000


class Result(Protocol):
    @property
    def warnings(self) -> tuple[str, ...]: ...

    def save(self, folder: Place, *, overwrite: bool = False) -> None: ...


R = TypeVar("R", bound=Result)


class Claim(NamedTuple):
    """What a job will save: the format, the request's digest, and the draws if it has any."""

    format: Format
    request: str
    length: int = 0


class Unfinished(Exception):
    """Raised when this shard has finished its part of a study, but others have not."""

    def __init__(self, saved: int, total: int) -> None:
        super().__init__(f"This shard is done. {saved:,} of {total:,} replications are saved.")
        self.saved = saved


@dataclasses.dataclass(frozen=True)
class Execution:
    """Where and how a long job runs. None of it changes a random draw.

    Attributes:
        out: the folder to save the result in, and to resume from.
        overwrite: whether to replace a different result in ``out``.
        device: ``"cpu"`` or ``"gpu"``; by default a GPU, if there is one and the job is large.
        progress: whether to show a bar on stderr. None shows it on a terminal.
        batch_size: the most replications in a batch of a study, if fewer than memory allows.
        client: a Dask client, or the address of a scheduler.
        shard: ``(i, n)`` to run one of ``n`` shares. ``i`` may count from 0 or from 1.
    """

    out: Place | None = None
    overwrite: bool = False
    device: str | None = None
    progress: bool | None = False
    batch_size: int | None = None
    client: Any = None
    shard: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.out, str | os.PathLike | None):
            raise InputError(f"out must be the path of a folder, not {self.out!r}.")
        if self.batch_size is not None:
            require_count("batch_size", self.batch_size, 1, 10**9)
        if self.device not in (None, *DEVICES):
            raise unknown_name("device", str(self.device), DEVICES)
        find_devices(self.local_device)
        if self.shard is not None:
            if not isinstance(self.shard, tuple | list) or len(self.shard) != 2:
                raise InputError(f"shard must be a pair such as (1, 3), not {self.shard!r}.")
            require_count("The number of shards", self.shard[1], 1, _MOST_SHARDS)
            require_count("The shard", self.shard[0], 0, self.shard[1])
            if self.out is None:
                raise InputError("Shards meet in a shared folder: give it as out.")

    @property
    def local_device(self) -> str | None:
        """The workers of a cluster may share this machine's GPU, so its driver leaves it alone."""
        return self.device if self.client is None else "cpu"

    @property
    def folder(self) -> Path | None:
        return None if self.out is None else Path(self.out)

    @property
    def shown(self) -> bool:
        return sys.stderr.isatty() if self.progress is None else self.progress

    def note(self, message: str) -> None:
        """Print on stderr, if progress is shown."""
        if self.shown:
            print(message, file=sys.stderr, flush=True)


_is_a_step = contextvars.ContextVar("is_a_step", default=False)
_reuses = contextvars.ContextVar("reuses", default=False)


@contextlib.contextmanager
def as_a_step(*, reuse: bool = False) -> Iterator[None]:
    """Call ``fit`` and its like for a command or a larger job, which does its own reporting.

    Warnings stay in the result, and an early shard raises ``Unfinished``. With ``reuse``, a saved
    result of the same request is loaded. The caller must know that its code is unchanged.
    """
    step, reusing = _is_a_step.set(True), _reuses.set(reuse)
    try:
        yield
    finally:
        _is_a_step.reset(step)
        _reuses.reset(reusing)


def warn_of(messages: Iterable[str], stacklevel: int) -> None:
    """Issue a result's warnings, unless a command or a larger job will report them."""
    for message in () if _is_a_step.get() else messages:
        warnings.warn(message, EstimationWarning, stacklevel=stacklevel + 1)


def produce(
    compute: Callable[[Execution], R],
    execution: Execution,
    claim: Claim | None = None,
    load: Callable[[Path], R] | None = None,
    *,
    problems: int = 1,
) -> R | MaybeNone:
    """Return the result, saved in ``execution.out``; None from a shard that ends before others.

    A folder that ``claim`` could not be saved in is refused before anything is computed. A job that
    saves only a study's batches needs no claim, since the study runner checks those. The number of
    ``problems`` that can be solved side by side decides the default device.
    """
    folder = execution.folder
    if folder and claim:
        if load and _reuses.get() and claim.format.holds(folder, claim.request):
            with contextlib.suppress(InputError):  # If it is damaged, it is redone.
                return load(folder)
        claim.format.require_free(folder, *claim[1:], overwrite=execution.overwrite)
    try:
        with on_device(execution.local_device, problems), waiting("Working"):
            result = compute(execution)
    except Unfinished:
        if _is_a_step.get():
            raise
        return None
    if folder:
        result.save(folder, overwrite=execution.overwrite)
    issued = getattr(getattr(result, "fit", None), "warnings", ())  # When that fit was made.
    warn_of((message for message in result.warnings if message not in issued), stacklevel=3)
    return result
