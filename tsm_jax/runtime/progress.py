"""A progress bar on stderr."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


@contextlib.contextmanager
def progress_bar(description: str, total: int, *, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the number finished so far."""
    if not shown:
        yield lambda finished: None
        return
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as progress:
        progress.console.show_cursor()  # Ctrl-C ends a command with no chance to restore it.
        task = progress.add_task(description, total=total)
        yield lambda finished: progress.update(task, completed=finished)
