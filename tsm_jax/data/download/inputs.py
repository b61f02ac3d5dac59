"""Cached files as pandas objects, in the form from which panels are built."""

import dataclasses
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from tsm_jax.data.download import sources
from tsm_jax.data.download.cache import Cache, workbooks_in
from tsm_jax.data.maturities import Maturities, to_label
from tsm_jax.data.options import some
from tsm_jax.data.reader import read_table
from tsm_jax.data.series_reader import read_series_table
from tsm_jax.data.unused import LEFT_OUT
from tsm_jax.errors import InputError


@dataclasses.dataclass
class Inputs:
    """Reads from a cache, and collects what the user should know or must still do."""

    cache: Cache
    notices: list[str] = dataclasses.field(default_factory=list)
    by_hand: list[str] = dataclasses.field(default_factory=list)

    def yields(
        self, remote: sources.Remote, maturities: Maturities, **options: Any
    ) -> pd.DataFrame:
        """Month-end yields in percent. An archive's workbooks are joined in the order of dates."""
        with self.cache.reading(remote) as path:
            if path.suffix != ".zip":
                return self._curve(path, remote.name, maturities, **options)
            with tempfile.TemporaryDirectory() as folder:
                parts = []
                for content in workbooks_in(path).values():
                    (workbook := Path(folder, "workbook.xlsx")).write_bytes(content)
                    parts.append(self._curve(workbook, remote.name, maturities, **options))
            joined = pd.concat(parts).dropna(how="all").reset_index().drop_duplicates()
            if len(clashes := joined["date"][joined["date"].duplicated()]):
                raise InputError(f"Its workbooks give different yields for {clashes.iloc[0]}.")
            return joined.set_index("date").sort_index()

    def series(self, remote: sources.Remote, columns: str | None, **options: Any) -> pd.DataFrame:
        with self.cache.reading(remote) as path:
            reading = read_series_table(path, columns=columns, **options)
        self._note(remote.name, reading.notices)
        return reading.frame.rename(columns=str.lower)

    def fred(self, name: str, frequency: str = "monthly", *, average: bool = False) -> pd.Series:
        remote = sources.fred(name)
        frame = self.series(remote, None, frequency=frequency, average=average)
        with self.cache.reading(remote):
            if list(frame.columns) not in ([name.lower()], ["value"]):
                raise InputError(f"It should hold {name} alone, not {some(frame.columns)}.")
        return frame.iloc[:, 0]

    def _curve(self, path: Path, name: str, maturities: Maturities, **options: Any) -> pd.DataFrame:
        reading = read_table(path, maturities=maturities, **options)
        if reading.kind != "zero" or reading.panel.frequency != "monthly":
            raise InputError("It does not hold daily or monthly zero-coupon yields.")
        # The user did not choose this file's columns, and cannot choose others.
        self._note(name, [text for text in reading.notices if not text.startswith(LEFT_OUT)])
        return 100 * reading.panel.to_frame().rename(columns=to_label)

    def _note(self, name: str, notices: list[str]) -> None:
        self.notices += [
            note for text in notices if (note := f"{name}: {text}") not in self.notices
        ]
