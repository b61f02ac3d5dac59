"""Finished replications, in memory or in a folder that survives a crash.

A folder's batch is a Parquet file, named by its span and checksum and written in one step. No file
lists the batches, so any number of processes can add them without a lock.
"""

import contextlib
import hashlib
import importlib.metadata
import json
import platform
import re
import shutil
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tsm_jax.errors import InputError
from tsm_jax.runtime.files import write_atomically
from tsm_jax.runtime.source import source_digest
from tsm_jax.studies.job import Rows, Span

OUTCOME = "outcome"  # The other columns of a batch are named by their position.

_BATCH_NAME = re.compile(r"(\d+)-(\d+)-(\d+)-([0-9a-f]{16})\.parquet")
_ABANDONED_SECONDS = 3600  # A younger draft may be another shard's.


class Piece(NamedTuple):
    """The part of a batch that is wanted."""

    batch: Span
    wanted: Span


def cover(batches: Iterable[Span], wanted: Sequence[Span]) -> tuple[list[Piece], list[Span]]:
    """Pieces that give each wanted replication once, in order, and the spans that no batch has."""
    by_point: dict[int, list[Span]] = {}
    for batch in sorted(batches):
        by_point.setdefault(batch.point, []).append(batch)
    pieces, gaps = [], []
    for point, reached, stop in wanted:
        for batch in by_point.get(point, []):
            part = Span(point, max(reached, batch.start), min(stop, batch.stop))
            if part.size > 0:
                gaps.append(Span(point, reached, part.start))
                pieces.append(Piece(batch, part))
                reached = part.stop
        gaps.append(Span(point, reached, stop))
    return pieces, [gap for gap in gaps if gap.size]


def to_batch(rows: Rows, device: str, sources: Sequence[str] = ()) -> pa.Table:
    """``sources`` are the digests of the code that computed the rows, if that was not this code."""
    columns = {str(place): column for place, column in enumerate(rows.values.T.copy())}
    table = pa.table(columns | {OUTCOME: rows.outcomes.astype(np.uint8)})
    notes = environment(device) | {"sources": sources or [source_digest()]}
    return table.replace_schema_metadata({"tsm_jax": json.dumps(notes)})


def environment(device: str) -> dict[str, Any]:
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {"device": device, "versions": versions | {"python": platform.python_version()}}


class MemoryBatches:
    def __init__(self) -> None:
        self._tables: dict[Span, pa.Table] = {}

    def spans(self) -> list[Span]:
        return list(self._tables)

    def put(self, span: Span, table: pa.Table) -> None:
        self._tables[span] = table

    def read(self, span: Span, columns: list[str]) -> pa.Table:
        return self._tables[span].select(columns)


class FolderBatches:
    """The batches of one request. ``spans`` gives those that were written or verified here."""

    def __init__(self, folder: Path, request: str) -> None:
        self.folder, self.request = folder, request
        self._directory = folder.absolute() / f"batches-{request[:12]}"
        self._paths: dict[Span, Path] = {}

    def spans(self) -> list[Span]:
        return list(self._paths)

    def listed(self) -> dict[Path, Span]:
        """Every batch file, unverified."""
        names = ((path, _BATCH_NAME.fullmatch(path.name)) for path in self._directory.glob("*"))
        return {path: Span(*map(int, name.groups()[:3])) for path, name in sorted(names) if name}

    def verify(self, wanted: Sequence[Span]) -> list[Path]:
        """Check the files that hold any of ``wanted``, one span a point. Returns the damaged."""
        damaged, ranges = [], {span.point: span for span in wanted}
        for path, span in self.listed().items():
            within = ranges.get(span.point, Span(span.point, 0, 0))
            if span in self._paths or span.start >= within.stop or span.stop <= within.start:
                continue
            try:
                content = path.read_bytes()
            except FileNotFoundError:
                continue
            except OSError as error:
                raise InputError(f"Cannot read {path}: {error.strerror}.") from None
            if path == self._path(span, content):
                self._paths[span] = path
            else:
                damaged.append(path)
        return damaged

    def put(self, span: Span, table: pa.Table) -> None:
        buffer = pa.BufferOutputStream()
        plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
        pq.write_table(table, buffer, write_page_checksum=True, **plain)
        content = buffer.getvalue().to_pybytes()
        write_atomically(path := self._path(span, content), content)
        self._paths[span] = path

    def read(self, span: Span, columns: list[str]) -> pa.Table:
        try:
            with pq.ParquetFile(self._paths[span], page_checksum_verification=True) as file:
                return file.read(columns, use_threads=False)
        except (OSError, pa.ArrowException):
            raise InputError(
                f"{self._paths[span]} was removed or damaged after the study was opened."
            ) from None

    def is_in(self, folder: Path) -> bool:
        return self._directory.parent.resolve() == folder.resolve()

    def clear(self) -> None:
        shutil.rmtree(self._directory, ignore_errors=True)
        self._paths.clear()

    def remove_abandoned_drafts(self) -> None:
        for draft in self._directory.glob(".*.partial"):
            with contextlib.suppress(OSError):
                if time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
                    draft.unlink()

    def _path(self, span: Span, content: bytes) -> Path:
        """The checksum covers the study and span too, so a file that was moved does not pass."""
        checksum = hashlib.sha256(f"{self.request} {span.point} {span.start} {span.stop}".encode())
        checksum.update(content)
        name = f"{span.point}-{span.start:08}-{span.stop:08}-{checksum.hexdigest()[:16]}.parquet"
        return self._directory / name


Batches = MemoryBatches | FolderBatches
