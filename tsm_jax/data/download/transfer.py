"""The download of one address, with retries for failures that may be temporary."""

import contextlib
import dataclasses
import datetime
import email.utils
import logging
import time
from pathlib import Path
from typing import BinaryIO

import pooch
import tenacity

import tsm_jax
from tsm_jax.data.options import setting
from tsm_jax.errors import InputError

FIRST_PAUSE = 1.0  # Seconds before the first retry. Each later pause is twice the last.

_LONGEST_PAUSE = 60.0
_WAITS_A_FILE = 20  # A whole transfer may take this many times the wait for one reply.
_CHUNK = 1 << 14
_USER_AGENT = f"tsm_jax/{tsm_jax.__version__} (yield-curve research library)"


def fetch(url: str, path: Path, *, timeout: float, retries: int, max_bytes: int) -> None:
    """Save ``url`` as ``path``, or raise an ``InputError`` with the cause of the last failure."""

    def attempt(url: str, temporary: str, _: object) -> None:
        # Pooch leaves a failed reply's socket open.
        with Path(temporary).open("wb") as file, contextlib.ExitStack() as replies:
            downloader = pooch.HTTPDownloader(
                _Limits(file, time.monotonic() + _WAITS_A_FILE * timeout, max_bytes),
                _CHUNK,
                timeout=timeout,
                headers={"User-Agent": _USER_AGENT},
                hooks={"response": lambda reply, **_: replies.enter_context(reply)},
            )
            downloader(url, file, None)

    retrying = tenacity.Retrying(
        retry=tenacity.retry_if_exception(_may_pass),
        stop=tenacity.stop_after_attempt(1 + retries),
        wait=_pause,
        reraise=True,
    )
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)  # It advises pinning a hash, but these files grow daily.
    try:
        retrying(pooch.retrieve, url, None, path.name, path.parent, downloader=attempt)
    except InputError:
        raise
    except (OSError, ValueError) as error:  # The errors of requests derive from these.
        tries = retrying.statistics["attempt_number"]
        raise InputError(_cause(error) + (f" It was tried {tries} times." * (tries > 1))) from None
    finally:
        logger.setLevel(level)


def _status(error: BaseException) -> int:
    response = getattr(error, "response", None)
    return 0 if response is None else response.status_code


def _is(error: BaseException, kind: str) -> bool:
    return any(kind in each.__name__ for each in type(error).__mro__)


def _timed_out(error: BaseException) -> bool:
    return _is(error, "Timeout") or "timed out" in str(error)


def _may_pass(error: BaseException) -> bool:
    """Return whether a failure may be temporary, as a busy server is and a missing file is not."""
    if (status := _status(error)) >= 400:
        return (status in (408, 429) or status >= 500) and _asked_pause(error) <= _LONGEST_PAUSE
    broken = _is(error, "ChunkedEncodingError") or "Connection aborted" in str(error)
    return _timed_out(error) or broken


def _asked_pause(error: BaseException | None) -> float:
    """The seconds that a reply's Retry-After header asks for, as a number or as a date."""
    response = getattr(error, "response", None)
    text = "" if response is None else response.headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    try:
        until = email.utils.parsedate_to_datetime(text)
        return (until - datetime.datetime.now(datetime.UTC)).total_seconds()
    except (ValueError, TypeError):
        return 0.0


def _pause(state: tenacity.RetryCallState) -> float:
    doubling = tenacity.wait_exponential(FIRST_PAUSE, max=_LONGEST_PAUSE)(state)
    return max(doubling, _asked_pause(state.outcome.exception() if state.outcome else None))


def _cause(error: Exception) -> str:
    if (status := _status(error)) == 403:
        return (
            "the server refused with HTTP status 403. Some publishers serve only web browsers, so "
            "fetch the file by hand in one, and then run this again."
        )
    if status >= 400:
        pause = _asked_pause(error)
        asked = f", and asks for a wait of {pause:,.0f} s" if pause > _LONGEST_PAUSE else ""
        return f"the server answered with HTTP status {status}{asked}."
    if _timed_out(error):
        return f"the server did not answer in time; to wait longer, set {setting('timeout')}."
    if _is(error, "ChunkedEncodingError"):
        return "the reply was cut short."
    if _is(error, "SSLError"):
        return "no secure connection could be made."
    if _is(error, "ConnectionError"):
        return "there is no connection to the server."
    return f"{error}."


@dataclasses.dataclass
class _Limits:
    """Stops a transfer that is too large or too slow. Pooch takes it for a progress bar."""

    file: BinaryIO
    deadline: float
    max_bytes: int
    total: int = 0  # The length that the server declares.

    def update(self, _: int = 0) -> None:
        # Pooch reports the size of chunk that it asked for, and not what arrived.
        if max(self.total, self.file.tell()) > self.max_bytes:
            raise InputError(f"it is larger than the limit of {self.max_bytes // 10**6} MB.")
        if time.monotonic() > self.deadline:
            raise TimeoutError

    reset = close = update
