"""Show what is happening: a bar on stderr, or a passing line in a notebook."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

_PATIENCE = 2.0  # Seconds before a wait is shown.
_REFRESH = 1.0
_COMPILING = "/jax/core/compile/backend_compile_duration"
_FIRST_RUN = "A first run on data of this shape also compiles."

_waits: list[list[str]] = []  # Each holds the words for one wait, and the outermost comes first.
_lock = threading.Lock()
_compilation = threading.local()


def in_notebook() -> bool:
    """Return whether this process is a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextlib.contextmanager
def waiting(description: str, *, on_stderr: bool = False) -> Iterator[Callable[[str], None]]:
    """Say what is happening, if the block lasts over two seconds. Yields a way to change the words.

    A notebook shows a line that disappears at the end. Elsewhere nothing is shown, unless
    ``on_stderr``.
    """
    notebook, words = in_notebook(), [description]
    if not (notebook or on_stderr):
        yield lambda text: None
        return
    with _lock:
        outermost = not _waits
        _waits.append(words)
    done = threading.Event()
    watcher = threading.Thread(target=_display if notebook else _print, args=(done,), daemon=True)
    if outermost:
        watcher.start()
    try:
        yield lambda text: words.__setitem__(0, text)
    finally:
        done.set()
        if outermost:
            watcher.join()
        with _lock:
            _waits[:] = [each for each in _waits if each is not words]


announced = waiting  # As a decorator, it runs each call of a function within ``waiting``.


@contextlib.contextmanager
def progress_bar(description: str, total: int, *, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the number finished so far."""
    if in_notebook() or not shown:  # In a notebook, Rich's bar needs the package ipywidgets.
        with waiting(description) as say:
            yield lambda finished: say(f"{description}, {finished:,} of {total:,} done")
        return
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as progress:
        progress.console.show_cursor()  # Ctrl-C ends a command with no chance to restore it.
        task = progress.add_task(description, total=total)
        yield lambda finished: progress.update(task, completed=finished)


def _words() -> str:
    with _lock:
        return ". ".join(dict.fromkeys(words[0] for words in _waits))


def _print(done: threading.Event) -> None:
    if not done.wait(_PATIENCE):
        print(f"{_words()}. {_FIRST_RUN}", file=sys.stderr, flush=True)


def _display(done: threading.Event) -> None:
    began = time.monotonic()
    if done.wait(_PATIENCE):
        return

    def line() -> dict[str, str]:
        return {"text/plain": f"{_words()} ({time.monotonic() - began:.0f} s)"}

    handle = sys.modules["IPython"].display.display(line(), raw=True, display_id=True)
    while not done.wait(_REFRESH):
        handle.update(line(), raw=True)
    handle.update({"text/plain": ""}, raw=True)


def _compilation_began(event: str, *_: Any, **__: Any) -> None:
    if event == _COMPILING:
        _compilation_ended(event)
        _compilation.wait = contextlib.ExitStack()
        _compilation.wait.enter_context(waiting("Compiling"))


def _compilation_ended(event: str, *_: Any, **__: Any) -> None:
    if event == _COMPILING and hasattr(_compilation, "wait"):
        _compilation.wait.close()


if in_notebook():  # This also covers what no function of ours wraps, such as a model's solve.
    import jax.monitoring

    jax.monitoring.register_scalar_listener(_compilation_began)
    jax.monitoring.register_event_duration_secs_listener(_compilation_ended)
