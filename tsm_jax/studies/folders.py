"""Open a study's folder: resume the study in it, refuse another, or replace it."""

import contextlib
import sys
from pathlib import Path

import numpy as np

from tsm_jax.errors import InputError
from tsm_jax.runtime.files import require_writable_folder
from tsm_jax.runtime.source import sources_of
from tsm_jax.runtime.store import Format, Record
from tsm_jax.studies.batches import FolderBatches, cover, environment
from tsm_jax.studies.identity import differences
from tsm_jax.studies.job import MODEL_CODE, STATISTIC_CODE, Job, Span, all_spans

STUDY = Format("study", version=3)

_REPEATED_ROWS = 64


class StudyFolder:
    """Opening one changes nothing on disk, and ``claim`` then makes it this study's.

    Attributes:
        batches: where the study's batches are, or will be.
        resumes: whether the batches that are there belong to this study.
    """

    def __init__(self, folder: Path, study: Record, job: Job | None, *, overwrite: bool) -> None:
        require_writable_folder(folder)
        self._folder, self._study, self._job, self._overwrite = folder, study, job, overwrite
        self.batches = FolderBatches(folder, study.fields["request"])
        self._sources = sources_of(study.fields)
        self._inspect()

    def claim(self, replications: int, device: str) -> None:
        """Write the manifest, and clear away what an overwritten or killed run left."""
        if STUDY.peek(self._folder) != self._saved:  # Another shard has been here since.
            self._inspect()
        saved, notes = self._saved, environment(device)
        if self.resumes:
            notes = {name: saved.get(name, value) for name, value in notes.items()}
            if isinstance(longest := saved.get("replications"), int) and longest > replications:
                lacking = cover(self.batches.listed().values(), all_spans(self._study, longest))[1]
                replications = replications if lacking else longest
        else:
            self.batches.clear()
            if (previous := str(saved.get("request"))).isalnum():
                FolderBatches(self._folder, previous).clear()
        fields = (
            self._study.fields | notes | {"replications": replications, "sources": self._sources}
        )
        record = Record(fields, self._study.arrays)
        STUDY.write(self._folder, record, self.batches.request, overwrite=True)
        self.batches.remove_abandoned_drafts()

    def _inspect(self) -> None:
        self._saved = STUDY.peek(self._folder)
        found = self._differences()
        self.resumes = not found
        if found and not self._overwrite:
            raise InputError(
                f"{self._folder} already holds a different study. It differs in "
                f"{'; '.join(found)}. Its replications are untouched: to resume it, repeat it as "
                "it was. For a new study, choose another folder."
            )

    def _differences(self) -> list[str]:
        folder, study = self._folder, self._study
        if not (request := str(self._saved.get("request", ""))).isalnum():
            # A damaged manifest is ours if it lies beside our own batches and constants.
            if self.batches.listed() and STUDY.has_arrays(folder, study.arrays):
                return []
            used = self.batches.listed() or STUDY.manifest(folder).exists()
            return [f"its {STUDY.manifest(folder).name}, which cannot be read"] if used else []
        saved = Record({k: v for k, v in self._saved.items() if k != "identity"}, {})
        with contextlib.suppress(InputError):  # Without its arrays, the code cannot be compared.
            saved = STUDY.read(folder)
        if self._saved.get("format_version", 0) > STUDY.version:
            return ["its format, which needs a newer tsm_jax"]
        found, batches = differences(saved, study), FolderBatches(folder, request)
        # A user's code is traced together with ours, so an upgrade alone can change its digest.
        upgraded = sources_of(saved.fields) != self._sources
        if found and not (upgraded and self._job and {*found} <= {MODEL_CODE, STATISTIC_CODE}):
            return found
        if not found and "identity" in saved.fields and "identity" in study.fields:
            self._study = saved  # Every shard is then compared with the same numbers.
        elif not (self._repeats(batches) if self._job else request == study.fields["request"]):
            return found or ["its code, since the saved replications cannot be repeated"]
        if request != self.batches.request:
            self.batches = batches
        return []

    def _repeats(self, batches: FolderBatches) -> bool:
        """Whether the job gives the first saved rows, where the code cannot be compared."""
        for first in batches.listed().values():
            batches.verify([first])
            if self._job and first in batches.spans():
                span = Span(*first[:2], min(first.stop, first.start + _REPEATED_ROWS))
                ours = self._job.compute(span, lambda finished: None)
                table = batches.read(first, list(map(str, range(ours.values.shape[1]))))
                theirs = np.array([column.to_numpy() for column in table.columns]).T[: span.size]
                slack = self._job.precision * np.nan_to_num(np.abs(ours.values)).max(0)
                if not np.allclose(theirs, ours.values, 0, slack, equal_nan=True):
                    return False
                print(
                    f"Note: the code of the study in {self._folder} cannot be compared. It is "
                    f"resumed because {span.size} of its replications were repeated, with the same "
                    "values.",
                    file=sys.stderr,
                )
                break
        return True
