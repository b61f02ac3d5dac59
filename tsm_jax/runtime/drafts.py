"""Replace a whole folder of results in one step, and keep what it held.

The work is done in a draft beside the folder. Only renames follow, and if those are cut short, the
next run completes them. So the folder never holds parts of two runs.
"""

import os
import shutil
from pathlib import Path

from tsm_jax.errors import InputError
from tsm_jax.runtime.files import require_writable_folder, write_atomically

EARLIER = "earlier"


class Draft:
    """The next content of the folder ``out``, which is built in ``folder``."""

    def __init__(self, out: Path) -> None:
        self.out = Path(os.path.realpath(out))
        self.folder, self._replaced = (
            self.out.with_name(f".{self.out.name}.tsm-{state}") for state in ("draft", "replaced")
        )
        require_writable_folder(self.out.parent)
        self._finish()

    def begin(self, request: str | None) -> None:
        """Keep what an interrupted run of the same request left, and otherwise start afresh."""
        mark = self.folder / ".request"
        if request is None or not (mark.is_file() and mark.read_text() == request):
            shutil.rmtree(self.folder, ignore_errors=True)
        write_atomically(mark, (request or "").encode())

    def publish(self) -> None:
        """Make the draft the folder, and keep its last content under a number in ``earlier``."""
        (self.folder / ".request").unlink()
        if self.out.exists() and any(self.out.iterdir()):
            _rename(self.out, self._replaced)
        else:
            shutil.rmtree(self.out, ignore_errors=True)
            _rename(self.folder, self.out)
        self._finish()

    def _finish(self) -> None:
        if not self._replaced.exists():
            return
        if not self.out.exists():
            _rename(self.folder, self.out)
        kept = self.out / EARLIER
        if (self._replaced / EARLIER).exists():
            _rename(self._replaced / EARLIER, kept)
        kept.mkdir(exist_ok=True)
        numbers = (int(path.name) for path in kept.iterdir() if path.name.isdecimal())
        _rename(self._replaced, kept / str(max(numbers, default=0) + 1))


def _rename(path: Path, target: Path) -> None:
    try:
        path.rename(target)
    except OSError as error:
        raise InputError(
            f"Cannot move {path} to {target}: {error.strerror}. Nothing is lost. Close any program "
            "that has a file open there, and run the job again."
        ) from None
