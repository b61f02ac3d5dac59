"""Run whatever a study still lacks, a batch at a time."""

import contextlib
import dataclasses
import os
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from tsm_jax.errors import EstimationWarning, InputError, SolveError, require_count, unknown_name
from tsm_jax.runtime.devices import DEVICES, describe_devices, find_devices, on_device
from tsm_jax.runtime.progress import progress_bar
from tsm_jax.studies import cluster
from tsm_jax.studies.batches import Batches, FolderBatches, MemoryBatches, cover, to_batch
from tsm_jax.studies.job import Job, Progress, Rows, Span, all_spans
from tsm_jax.studies.monte_carlo_result import MOST_BYTES_IN_MEMORY, MonteCarlo

# As in typeshed: ``Result | MaybeNone`` does not make the callers that use no shard check for None.
MaybeNone = Any

_MOST_SHARDS = 100_000
_MOST_BATCHES = 200_000
_BATCHES_A_THREAD = 4  # At least, on a cluster.


class Unfinished(Exception):
    """This shard is done, but others are not."""

    def __init__(self, saved: int, total: int) -> None:
        super().__init__(f"This shard is done. {saved:,} of {total:,} replications are saved.")
        self.saved = saved


@dataclasses.dataclass(frozen=True)
class Execution:
    """Where and how a study runs. None of it changes a random draw.

    Attributes:
        out: the folder to stream results to, and to resume from.
        overwrite: whether to replace a different study in ``out``.
        batch_size: the most replications in a batch, if fewer than memory allows.
        device: ``"cpu"`` or ``"gpu"``; a GPU by default, if there is one.
        client: a Dask client, or the address of a scheduler.
        shard: ``(i, n)`` to run one of ``n`` shares. ``i`` may count from 0 or from 1.
        progress: whether to show a bar on stderr.
    """

    out: str | os.PathLike[str] | None = None
    overwrite: bool = False
    batch_size: int | None = None
    device: str | None = None
    client: Any = None
    shard: tuple[int, int] | None = None
    progress: bool = False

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
        return self.device if self.client is None else None

    def share(self, whole: Sequence[Span]) -> list[Span]:
        """This shard's part of each point."""
        number, count = self.shard or (0, 1)
        ends = number % count, number % count + 1
        return [Span(span.point, *(span.stop * end // count for end in ends)) for span in whole]


def with_warnings(study: Callable[[], Any]) -> Any:
    """For a public function: the result with its warnings raised, or None from an early shard."""
    try:
        result = study()
    except Unfinished:
        return None
    for message in result.warnings:
        warnings.warn(message, EstimationWarning, stacklevel=3)
    return result


def run(job: Job, replications: int, execution: Execution, known: Rows | None = None) -> MonteCarlo:
    """The finished study. ``known`` holds its first replications, if they were saved elsewhere."""
    whole = all_spans(job.design, replications)
    share = execution.share(whole)
    with contextlib.ExitStack() as stack:
        stack.enter_context(on_device(execution.local_device))
        batches = _open(job, share, execution)
        size = min(execution.batch_size or job.largest_batch, job.largest_batch)
        _require_room(job, batches, _count(cover(batches.spans(), share)[1]), size)
        job.check()
        client = None
        if execution.client is not None:
            client = stack.enter_context(cluster.connected(execution.client))
            parts = _BATCHES_A_THREAD * cluster.count_threads(client)
            size = min(size, _count(share) // parts + 1)
        if isinstance(batches, FolderBatches):
            device = describe_devices() if client is None else "Dask workers"
            batches.claim(job.design, replications, device, overwrite=execution.overwrite)
            stack.enter_context(_resumable(batches, share))
        if known is not None and cover(batches.spans(), [first := Span(0, 0, len(known[0]))])[1]:
            batches.put(first, to_batch(known, "unknown"))

        gaps = cover(batches.spans(), share)[1]
        title, done = job.design.fields["kind"], _count(share) - _count(gaps)
        report = stack.enter_context(progress_bar(title, _count(share), shown=execution.progress))
        report(done)
        spans = _split(gaps, size)
        computed = (
            _compute_here(job, spans, lambda finished: report(done + finished))
            if client is None
            else cluster.compute_remotely(client, job, spans, execution.device)
        )
        for span, table in stack.enter_context(contextlib.closing(computed)):  # type: ignore[type-var]
            batches.put(span, table)
            report(done := done + span.size)

    if isinstance(batches, FolderBatches) and execution.shard is not None:
        _require_other_shards(batches, whole)
    return MonteCarlo(job.design, replications, batches)


def _open(job: Job, share: list[Span], execution: Execution) -> Batches:
    if execution.out is None:
        return MemoryBatches()
    batches = FolderBatches(Path(execution.out), job.request)
    batches.require_free(overwrite=execution.overwrite)
    for path in batches.verify(share):
        path.unlink(missing_ok=True)
        if execution.progress:
            print(f"Note: {path} was damaged, and will be redone.", file=sys.stderr)
    return batches


def _require_room(job: Job, batches: Batches, rows: int, size: int) -> None:
    needed = 8 * rows * len(job.design.fields["columns"])
    if rows > size * _MOST_BATCHES:
        raise InputError(
            f"{rows:,} replications in batches of {size:,} would pass the limit of "
            f"{_MOST_BATCHES:,} batches. Ask for fewer replications or larger batches."
        )
    if isinstance(batches, MemoryBatches):
        if needed > MOST_BYTES_IN_MEMORY:
            raise InputError(
                f"The results would take {needed / 1e6:,.0f} MB, and the limit in memory is "
                f"{MOST_BYTES_IN_MEMORY / 1e6:,.0f} MB. Give a folder as out."
            )
        return
    folder = batches.folder.absolute()
    free = shutil.disk_usage(next(p for p in (folder, *folder.parents) if p.exists())).free
    if needed > free:
        raise InputError(
            f"The results need {needed / 1e6:,.1f} MB more, and the disk of {batches.folder} has "
            f"{free / 1e6:,.1f} MB free. Make room, then run the same study again."
        )


@contextlib.contextmanager
def _resumable(batches: FolderBatches, share: list[Span]) -> Iterator[None]:
    """Add to an interruption or error what is saved, and how to go on."""
    try:
        yield
    except (KeyboardInterrupt, InputError, SolveError) as error:
        saved = _count(share) - _count(cover(batches.spans(), share)[1])
        advice = (
            f"{saved:,} of {_count(share):,} replications are saved in {batches.folder}. Run the "
            "same study again to resume."
        )
        if isinstance(error, KeyboardInterrupt):
            error.add_note(advice)
            raise
        raise type(error)(f"{error} {advice}") from None


def _require_other_shards(batches: FolderBatches, whole: list[Span]) -> None:
    """Only the last shard to finish reads the others' files."""
    gaps = cover(batches.listed().values(), whole)[1]
    if not gaps:
        batches.verify(whole)
        gaps = cover(batches.spans(), whole)[1]
    if gaps:
        raise Unfinished(_count(whole) - _count(gaps), _count(whole))


def _compute_here(
    job: Job, spans: Iterator[Span], on_progress: Progress
) -> Iterator[tuple[Span, pa.Table]]:
    for span in spans:
        yield span, to_batch(job.compute(span, on_progress), describe_devices())


def _split(gaps: list[Span], size: int) -> Iterator[Span]:
    for point, start, stop in gaps:
        yield from (Span(point, at, min(at + size, stop)) for at in range(start, stop, size))


def _count(spans: Sequence[Span]) -> int:
    return sum(span.size for span in spans)
