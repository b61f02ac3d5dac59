"""What happens at Ctrl-C."""

import contextlib
import os
import signal
from collections.abc import Callable, Iterator

EXIT_CODE = 130  # The shell's, for Ctrl-C.

_pending: list[Callable[[], str | None]] = []


@contextlib.contextmanager
def if_interrupted(action: Callable[[], str | None]) -> Iterator[None]:
    """Call ``action`` if Ctrl-C ends the block. The user is shown any text that it returns."""
    _pending.append(action)
    try:
        yield
    except KeyboardInterrupt as stop:
        if text := action():
            stop.add_note(text)
        raise
    finally:
        _pending.remove(action)


def exit_when_interrupted() -> None:
    """Make Ctrl-C end the process at once. Only a command may do this, never a user's program.

    An exception will not do: XLA goes on compiling while Python shuts down, and crashes, and a
    callback or an import can swallow it. Files are replaced in one step, so none is half written.
    """

    def stop(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            texts = filter(None, [action() for action in reversed(_pending)])
            message = " ".join(["\nInterrupted.", *texts]) + "\n"
            os.write(2, message.encode(errors="backslashreplace"))
        finally:
            os._exit(EXIT_CODE)

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, stop)
