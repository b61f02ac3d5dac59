"""Run whatever a study still lacks, a batch at a time."""

import contextlib
import shutil
from collections.abc import Iterator, Sequence

import pyarrow as pa

from tsm_jax.errors import InputError, SolveError
from tsm_jax.runtime.devices import describe_devices
from tsm_jax.runtime.execution import Execution, Unfinished
from tsm_jax.runtime.interrupts import if_interrupted
from tsm_jax.runtime.progress import progress_bar
from tsm_jax.studies import cluster
from tsm_jax.studies.batches import Batches, FolderBatches, MemoryBatches, cover, to_batch
from tsm_jax.studies.folders import StudyFolder
from tsm_jax.studies.job import Job, Progress, Span, all_spans
from tsm_jax.studies.rows import MOST_BYTES_IN_MEMORY, StudyRows

_MOST_BATCHES = 200_000
_BATCHES_A_THREAD = 4  # At least, on a cluster.


def run(
    job: Job, replications: int, execution: Execution, known: pa.Table | None = None
) -> StudyRows:
    """Return the rows of the finished study, or raise ``Unfinished`` in an early shard.

    Call it within ``produce``, which chooses the device. ``known`` is a batch of the first
    replications, if they were saved elsewhere.
    """
    whole = all_spans(job.design, replications)
    share = share_of(whole, execution.shard)
    with contextlib.ExitStack() as stack:
        folder = _open(job, share, execution)
        batches: Batches = folder.batches if folder else MemoryBatches()
        size = min(execution.batch_size or job.largest_batch, job.largest_batch)
        _require_room(job, batches, _count(cover(batches.spans(), share)[1]), size)
        job.check()
        client = None
        if execution.client is not None:
            client = stack.enter_context(cluster.connected(execution.client))
            parts = _BATCHES_A_THREAD * cluster.count_threads(client)
            size = cluster.largest_batch(client, job, execution.device)
            size = min(execution.batch_size or size, size, _count(share) // parts + 1)
        if folder:
            folder.claim(replications, describe_devices() if client is None else "Dask workers")
            batches = folder.batches
            stack.enter_context(_resumable(batches, share))
        if known is not None and cover(batches.spans(), [first := Span(0, 0, len(known))])[1]:
            batches.put(first, known)

        gaps = cover(batches.spans(), share)[1]
        title, done = job.design.fields["kind"], _count(share) - _count(gaps)
        report = stack.enter_context(progress_bar(title, _count(share), shown=execution.shown))
        report(done)
        spans = (part for gap in gaps for part in gap.split(size))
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
    return StudyRows(job.description, replications, batches)


def share_of(whole: Sequence[Span], shard: tuple[int, int] | None) -> list[Span]:
    """Return a shard's part of each point."""
    number, count = shard or (0, 1)
    ends = number % count, number % count + 1
    return [Span(span.point, *(span.stop * end // count for end in ends)) for span in whole]


def _open(job: Job, share: list[Span], execution: Execution) -> StudyFolder | None:
    if execution.folder is None:
        return None
    folder = StudyFolder(execution.folder, job.description, job, overwrite=execution.overwrite)
    for path in folder.batches.verify(share) if folder.resumes else ():
        path.unlink(missing_ok=True)
        execution.note(f"Note: {path} was damaged, and will be redone.")
    return folder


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

    def advice() -> str:
        saved = _count(share) - _count(cover(batches.spans(), share)[1])
        return (
            f"{saved:,} of {_count(share):,} replications are saved in {batches.folder}. Run the "
            "same study again to resume."
        )

    try:
        with if_interrupted(advice):
            yield
    except (InputError, SolveError) as error:
        raise type(error)(f"{error} {advice()}") from None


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


def _count(spans: Sequence[Span]) -> int:
    return sum(span.size for span in spans)
