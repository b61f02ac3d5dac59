"""The rows of a finished study, which stay in their batches until they are asked for."""

import dataclasses
import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tsm_jax.errors import InputError, require_count
from tsm_jax.runtime.source import sources_of
from tsm_jax.runtime.store import Record
from tsm_jax.studies.batches import OUTCOME, Batches, FolderBatches, Piece, cover
from tsm_jax.studies.export import export, to_export
from tsm_jax.studies.folders import STUDY, StudyFolder
from tsm_jax.studies.job import Rows, all_spans, count_causes

MAX_REPLICATIONS = 10_000_000
MOST_BYTES_IN_MEMORY = 500_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class StudyRows:
    """One row for each replication at each point of the grid."""

    design: Record
    replications: int
    batches: Batches

    def read(self) -> Rows:
        """Return every row, a point after another."""
        return Rows(*map(np.concatenate, zip(*map(self._rows, self._every_piece), strict=True)))

    def columns(self, points: Sequence[int], columns: range) -> np.ndarray:
        """Return some columns at some points, each as one row of an array."""
        values = np.empty((len(columns), len(points), self.replications))
        for place, point in enumerate(points):
            for piece in self._pieces[point]:
                part = self._read(piece, list(map(str, columns)))
                values[:, place, piece.wanted.start : piece.wanted.stop] = part
        return values.reshape(len(columns), -1)

    def failures(self) -> dict[str, int]:
        """Return the number of failed rows, by cause."""
        return count_causes(self._read(piece, [OUTCOME])[0] for piece in self._every_piece)

    @functools.cached_property
    def sources(self) -> tuple[str, ...]:
        """The digests of the code that computed the rows, and of that which last ran the study."""
        return sources_of(self.design.fields, *map(self._notes, self._every_piece))

    def export(self, path: Path, *, overwrite: bool) -> None:
        names, grid = self.design.fields["columns"], self.design.fields["grid"]
        tables = (
            to_export(self._rows(piece), piece.wanted.start, names, grid[piece.wanted.point])
            for piece in self._every_piece
        )
        export(tables, path, overwrite=overwrite)

    def save(self, folder: Path, *, overwrite: bool) -> None:
        """Copy the batches that the folder lacks."""
        if isinstance(self.batches, FolderBatches) and self.batches.is_in(folder):
            return
        place = StudyFolder(folder, self.design, None, overwrite=overwrite)
        place.claim(self.replications, self._notes(self._every_piece[0])["device"])
        for path in place.batches.verify(all_spans(self.design, self.replications)):
            path.unlink(missing_ok=True)
        present = set(place.batches.spans())
        for batch in {piece.batch for piece in self._every_piece} - present:
            place.batches.put(batch, self.batches.read(batch, self._names))

    @classmethod
    def load(cls, folder: Path, replications: int | None) -> "StudyRows":
        """Return a finished study, or the first ``replications`` of any."""
        design = STUDY.read(folder)
        if not {"request", "replications", "columns", "grid"} <= design.fields.keys():
            raise InputError(f"{STUDY.manifest(folder)} is damaged.")
        count = design.fields["replications"] if replications is None else replications
        require_count("replications", count, 1, MAX_REPLICATIONS)
        batches, whole = FolderBatches(folder, design.fields["request"]), all_spans(design, count)
        damaged = batches.verify(whole)
        if gaps := cover(batches.spans(), whole)[1]:
            state = f"has a damaged batch, {damaged[0].name}" if damaged else "is unfinished"
            first = min(gap.start for gap in gaps)
            raise InputError(
                f"The study in {folder} {state}: it lacks {sum(gap.size for gap in gaps):,} "
                "replications. Run it again to finish it"
                + (f", or load the first ones with replications={first}." if first else ".")
            )
        return cls(design, int(count), batches)

    @functools.cached_property
    def _every_piece(self) -> list[Piece]:
        return cover(self.batches.spans(), all_spans(self.design, self.replications))[0]

    @functools.cached_property
    def _pieces(self) -> list[list[Piece]]:
        by_point: list[list[Piece]] = [[] for _ in self.design.fields["grid"]]
        for piece in self._every_piece:
            by_point[piece.wanted.point].append(piece)
        return by_point

    @property
    def _names(self) -> list[str]:
        return [*map(str, range(len(self.design.fields["columns"]))), OUTCOME]

    def _notes(self, piece: Piece) -> dict[str, Any]:
        return json.loads(self.batches.read(piece.batch, [OUTCOME]).schema.metadata[b"tsm_jax"])

    def _read(self, piece: Piece, names: list[str]) -> list[np.ndarray]:
        table = self.batches.read(piece.batch, names)
        wanted = table.slice(piece.wanted.start - piece.batch.start, piece.wanted.size)
        return [column.to_numpy() for column in wanted.columns]

    def _rows(self, piece: Piece) -> Rows:
        *values, outcomes = self._read(piece, self._names)
        return Rows(np.array(values).T, outcomes)
