"""Compute batches on the workers of a Dask scheduler. They need no access to the folder."""

import contextlib
import dataclasses
import functools
import itertools
import math
import pickle
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from types import ModuleType
from typing import Any

import pyarrow as pa

from tsm_jax.errors import InputError, SolveError
from tsm_jax.runtime.devices import describe_devices, on_device
from tsm_jax.runtime.first_use import prepare_process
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


def largest_batch(client: Any, job: Job, device: str | None) -> int:
    """Return the largest batch of any worker. One with less memory computes a batch in parts."""
    task = functools.partial(_largest_batch, _pack(job), device)
    places: list = [[address] for address in client.nthreads()] or [None]
    options = [{"workers": each, "allow_other_workers": bool(each)} for each in places]
    with _failures_explained(client):
        return max(client.gather([client.submit(task, pure=False, **each) for each in options]))


def compute_remotely(
    client: Any, job: Job, spans: Iterable[Span], device: str | None
) -> Iterator[tuple[Span, pa.Table]]:
    """Batches as they finish, with few in flight. Dask repeats those of a worker that dies."""
    distributed, waiting = _distributed(), iter(spans)
    task = functools.partial(_compute, _pack(job), device)
    running: dict[Any, Span] = {}
    finished = distributed.as_completed(loop=client.loop)

    def submit() -> None:
        room = _QUEUED_A_THREAD * count_threads(client) - len(running)
        for span in itertools.islice(waiting, max(room, 0)):
            running[future := client.submit(task, *span, pure=False)] = span
            finished.add(future)

    try:
        with _failures_explained(client):
            submit()
            for future in finished:
                yield running.pop(future), future.result()
                submit()
    finally:
        for future in running:
            future.release()


@contextlib.contextmanager
def _failures_explained(client: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        lost = isinstance(error, _distributed().KilledWorker | CancelledError | OSError)
        if lost or client.status != "running":
            raise SolveError(f"The Dask cluster failed: {str(error).rstrip('.')}.") from error
        raise


def _pack(job: Job) -> bytes:
    """Return the job as bytes, so that a worker switches to float64 before it reads any array."""
    from tsm_jax.studies.pickling import pack  # It needs cloudpickle, which comes with Dask.

    return pack((dataclasses.replace(job), job.description))  # type: ignore[type-var]


def _on_worker(device: str | None) -> contextlib.AbstractContextManager:
    prepare_process()
    return on_device(device, problems=math.inf)


def _largest_batch(parcel: bytes, device: str | None) -> int:
    with _on_worker(device):
        return _unpack(parcel).largest_batch


def _compute(parcel: bytes, device: str | None, *span: int) -> pa.Table:
    with _on_worker(device):
        job = _unpack(parcel)
        parts = Span(*span).split(job.largest_batch)
        tables = (to_batch(job.compute(each, lambda _: None), describe_devices()) for each in parts)
        return pa.concat_tables(tables)


@functools.lru_cache(maxsize=4)
def _unpack(parcel: bytes) -> Job:
    """Return the job, cached so that a worker solves and compiles once for all its batches."""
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
