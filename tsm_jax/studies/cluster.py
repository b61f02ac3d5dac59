"""Compute batches on the workers of a Dask scheduler. They need no access to the folder."""

import contextlib
import dataclasses
import functools
import itertools
import pickle
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from types import ModuleType
from typing import Any

import pyarrow as pa

from tsm_jax.errors import InputError, SolveError
from tsm_jax.runtime.devices import describe_devices, on_device
from tsm_jax.studies.batches import to_batch
from tsm_jax.studies.identity import differences
from tsm_jax.studies.job import Job, Span

_CONNECT_SECONDS = 10
_QUEUED_A_THREAD = 2


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """A client as it is, or a new one for an address, which is closed afterwards."""
    distributed = _distributed()
    if isinstance(client, distributed.Client):
        yield client
        return
    if not isinstance(client, str) or not client.strip():
        raise InputError(f"client must be a Dask client or a scheduler's address, not {client!r}.")
    try:
        opened = distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {client}: {error}") from None
    with contextlib.closing(opened):
        yield opened


def count_threads(client: Any) -> int:
    return max(1, sum(client.nthreads().values()))


def compute_remotely(
    client: Any, job: Job, spans: Iterable[Span], device: str | None
) -> Iterator[tuple[Span, pa.Table]]:
    """Batches as they finish, with few in flight. Dask repeats those of a worker that dies."""
    from tsm_jax.studies.pickling import pack  # It needs cloudpickle, which comes with Dask.

    distributed, waiting = _distributed(), iter(spans)
    # As bytes, the arrays are not unpacked until this package has switched the worker to float64.
    parcel = pack((dataclasses.replace(job), job.description))  # type: ignore[type-var]
    task = functools.partial(_compute, parcel, device)
    running: dict[Any, Span] = {}
    finished = distributed.as_completed(loop=client.loop)

    def submit() -> None:
        room = _QUEUED_A_THREAD * count_threads(client) - len(running)
        for span in itertools.islice(waiting, max(room, 0)):
            running[future := client.submit(task, *span, pure=False)] = span
            finished.add(future)

    try:
        submit()
        for future in finished:
            yield running.pop(future), future.result()
            submit()
    except Exception as error:
        lost = isinstance(error, distributed.KilledWorker | CancelledError | OSError)
        if lost or client.status != "running":
            raise SolveError(f"The Dask cluster failed: {str(error).rstrip('.')}.") from error
        raise
    finally:
        for future in running:
            future.release()


def _compute(parcel: bytes, device: str | None, *span: int) -> pa.Table:
    with on_device(device):
        job = _unpack(parcel)
        return to_batch(job.compute(Span(*span), lambda finished: None), describe_devices())


@functools.lru_cache(maxsize=4)
def _unpack(parcel: bytes) -> Job:
    """Kept, so that a worker solves and compiles once for all its batches."""
    job, wanted = pickle.loads(parcel)
    if found := differences(wanted, job.description):
        raise InputError(
            f"A worker would compute a different study. It differs in {'; '.join(found)}. Install "
            "the same tsm_jax, JAX and modules of your own everywhere, and restart the workers."
        )
    return job


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A cluster needs Dask. Install the cluster extra: pip install '.[cluster]'."
        ) from None
    return distributed
