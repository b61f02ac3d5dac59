"""The data and estimates that the parts of a replication share, and what each part finds."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.core.model import Model
from tsm_jax.data.maturities import to_label
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, SolveError
from tsm_jax.inference import estimation
from tsm_jax.inference.result import Fit
from tsm_jax.inference.specification import PresetName
from tsm_jax.replication.data_folder import DataFolder, Sample
from tsm_jax.replication.result import Findings
from tsm_jax.report.charts import PERCENT
from tsm_jax.report.plots import lines_figure
from tsm_jax.report.tables import fit_lines
from tsm_jax.runtime.execution import as_a_step
from tsm_jax.runtime.files import write_atomically
from tsm_jax.runtime.source import source_digest
from tsm_jax.sampling.result import Posterior
from tsm_jax.sampling.sample import sample as draw_posterior
from tsm_jax.studies import resampling
from tsm_jax.studies.result import Bootstrap

_ENOUGH = 0.9  # The share of the dates below which a series' gaps are a warning, and not a note.


class Workspace:
    """A store that makes each estimate once, for every part that needs it.

    With a ``folder``, estimates are saved and a later run reuses them. The part that is running
    records its ``tables``, figures, notes, ``warnings`` and what it leaves out here.
    """

    def __init__(
        self,
        data: DataFolder,
        folder: Path | None = None,
        *,
        overwrite: bool = False,
        progress: bool = False,
    ) -> None:
        self.data, self.progress = data, progress
        self._folder, self._overwrite = folder, overwrite
        self._estimates: dict[str, Any] = {}
        self._first_warned: dict[str, str] = {}
        self.begin("")

    def begin(self, title: str) -> None:
        """Start on the part of this title."""
        self._title = title
        self._found, self._citations = Findings(), list[str]()
        self.tables = self._found.tables
        self.warnings: list[str] = []

    def findings(self) -> Findings:
        """Return what this part has recorded. The notes on its data come last."""
        notes = [*self._found.notes, *dict.fromkeys(self._citations)]
        return dataclasses.replace(self._found, notes=notes)

    def draw(self, caption: str, panels: Any, unit: str = PERCENT, **layout: Any) -> None:
        """Record a ``lines_figure`` of tables by title, or of one table at the full width."""
        if isinstance(panels, pd.DataFrame):
            panels = {"": panels}
        self._found.figures[caption] = lines_figure(panels, unit, **layout)

    def note(self, *texts: str) -> None:
        self._found.notes += texts

    def leave_out(self, text: str) -> None:
        if text not in self._found.left_out:
            self._found.left_out.append(text)

    def note_method(self, fit: Fit) -> None:
        self.note(". ".join(fit_lines(fit)) + ".")

    def yields(
        self, file: str, sample: Sample, maturities: Sequence[float], series: Sequence[str] = ()
    ) -> Panel:
        panel = self.data.yields(file, sample, maturities, series)
        used = {name: np.asarray(panel.series[name]) for name in series}
        self._cite(file, panel.to_frame().rename(columns=to_label).assign(**used), sample, series)
        return panel

    def series(
        self, file: str, sample: Sample, columns: Sequence[str], optional: Sequence[str] = ()
    ) -> pd.DataFrame:
        """Only ``columns``, and those of ``optional`` that have a value."""
        table = self.data.series(file, sample, columns).filter([*columns, *optional])
        self._cite(file, table, sample, list(table.columns))
        return table

    def fit(self, name: str, model: Model, data: Panel, preset: PresetName = "paper") -> Fit:
        """``tsm.fit`` under a preset. One that did not converge is an error, not an estimate."""
        fit: Fit = self._once(name, "fit", partial(estimation.fit, model, data, preset=preset))
        if not fit.converged:
            raise SolveError(" ".join(fit.warnings) or "The fit did not converge.")
        return fit

    def posterior(self, name: str, model: Model, data: Panel) -> Posterior:
        """``tsm.sample`` with its defaults and seed 0."""
        job = partial(draw_posterior, self.fit(name, model, data), progress=self.progress)
        return self._once(name, "posterior", job)

    def bootstrap(self, name: str, fit: Fit, replications: int) -> Bootstrap:
        """``tsm.bootstrap`` with seed 0, which resumes by itself."""
        job = partial(resampling.bootstrap, fit, replications, progress=self.progress)
        return self._once(name, "bootstrap", job)

    def _once(self, subject: str, kind: str, job: Callable[..., Any]) -> Any:
        """Return an estimate, making it only once. Its warnings are given in full the first time.

        An estimate that failed is not tried again.
        """
        name, out = f"{subject} {kind}", self._folder and self._folder / subject
        if name not in self._estimates:
            # What other code estimated is estimated again, or resumed with a warning.
            mark, code = out and out / f".{kind}-code", source_digest().encode()
            try:
                with as_a_step(reuse=bool(mark and mark.is_file() and mark.read_bytes() == code)):
                    self._estimates[name] = job(out=out, overwrite=self._overwrite)
                if mark:
                    write_atomically(mark, code)
            except (InputError, SolveError) as error:
                self._estimates[name] = error
        if isinstance(result := self._estimates[name], Exception):
            raise result
        first = self._first_warned.setdefault(name, self._title)
        if first == self._title:
            self.warnings += [f"The {name}: {message}" for message in result.warnings]
        elif result.warnings:
            self.warnings.append(f'The {name} has warnings: see "{first}".')
        return result

    def _cite(self, file: str, table: pd.DataFrame, sample: Sample, series: Sequence[str]) -> None:
        """Note the dates of the table, and of each column that lacks some of them."""
        dates = table.dropna(how="all").index
        span, wanted = f"{dates[0]} to {dates[-1]}", " to ".join(sample)
        shortfall = "" if span == wanted else f", where the paper's sample is {wanted}"
        self._citations.append(f"Data: {file}, {span}{shortfall}.")
        every = len(table.loc[dates[0] : dates[-1]])
        for name in table:
            if len(known := table[name].dropna().index) < every:
                when = f", from {known[0]} to {known[-1]}" if len(known) else ""
                remark = f"{file}: {name} has {len(known)} of the {every} dates{when}."
                serious = name in series and len(known) < _ENOUGH * every
                (self.warnings if serious else self._citations).append(remark)
        self.warnings += [f"{file}: {notice}" for notice in self.data.sources[file].notices]
