"""Put a publisher's files, or a paper's tables, in a folder."""

import datetime
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from tsm_jax.data.download import sources
from tsm_jax.data.download.cache import Cache, workbooks_in
from tsm_jax.data.download.inputs import Inputs
from tsm_jax.data.download.papers import PAPERS
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.runtime.files import OVERWRITE_HINT, require_writable_folder, write_atomically


class Download(NamedTuple):
    """The files written, what to know of them, and what could not be fetched by a program."""

    files: list[Path]
    notices: list[str]
    by_hand: list[str]


def download(name: str, out: Path, cache: Cache, *, overwrite: bool = False) -> Download:
    """Write every file of ``name`` to ``out``, or none."""
    require_writable_folder(out)
    inputs = Inputs(cache)
    if name in PAPERS:
        contents = {file: _to_csv(table) for file, table in PAPERS[name](inputs).items()}
    else:
        contents = _as_published(_remotes(name), cache)
    files = {out / file: content for file, content in contents.items()}
    for path, content in files.items():
        if not overwrite and path.is_file() and path.read_bytes() != content:
            raise InputError(f"{path} already exists, with other content. {OVERWRITE_HINT}")
    for path, content in files.items():
        write_atomically(path, content)
    for path in cache.reused:
        day = datetime.date.fromtimestamp(path.stat().st_mtime)
        inputs.notices.append(f"{path.name} is the cached copy of {day}; --refresh renews it.")
    return Download(list(files), inputs.notices, inputs.by_hand)


def _remotes(name: str) -> list[sources.Remote]:
    if name.lower().startswith("fred:"):
        return list(dict.fromkeys(sources.fred(part.strip()) for part in name[5:].split(",")))
    if name not in sources.PUBLISHED:
        raise unknown_name("download", name, [*sources.PUBLISHED, "fred:ID", *PAPERS])
    return sources.PUBLISHED[name]


def _as_published(remotes: list[sources.Remote], cache: Cache) -> dict[str, bytes]:
    cache.get(remotes)
    contents: dict[str, bytes] = {}
    for remote in remotes:
        if (path := cache.path(remote)) in cache.reused:
            cache.check(remote)
        contents |= workbooks_in(path) if path.suffix == ".zip" else {path.name: path.read_bytes()}
    return contents


def _to_csv(table: pd.DataFrame) -> bytes:
    filled = table.sort_index().dropna(how="all")
    every = filled.reindex(pd.period_range(filled.index[0], filled.index[-1], name="date"))
    return every.to_csv(float_format="%.12g", lineterminator="\n").encode()
