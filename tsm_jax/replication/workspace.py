"""The data and estimates that a paper's parts share, and what each part must say about them."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from tsm_jax.core.model import Model
from tsm_jax.data.maturities import to_label
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, SolveError
from tsm_jax.inference import storage as fits
from tsm_jax.inference.estimation import Estimation
from tsm_jax.inference.result import Fit
from tsm_jax.replication.data_folder import DataFolder, Sample
from tsm_jax.runtime.store import Format
from tsm_jax.sampling import storage as posteriors
from tsm_jax.sampling.checkpoints import Checkpoints
from tsm_jax.sampling.request import Request
from tsm_jax.sampling.result import Posterior
from tsm_jax.sampling.sample import run
from tsm_jax.studies.resampling import run_bootstrap
from tsm_jax.studies.result import Bootstrap

_ENOUGH = 0.9  # The share of the dates below which a series' gaps are a warning, and not a note.


class Workspace:
    """Each estimate is made once. With a ``folder`` it is saved, and a later run reuses it.

    ``notes`` and ``warnings`` are those of the part that is running.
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
        self.notes: list[str] = []
        self.warnings: list[str] = []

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

    def fit(self, name: str, model: Model, data: Panel) -> Fit:
        """``tsm.fit`` with its defaults. One that did not converge is an error, not an estimate."""

        def estimate() -> Fit:
            request, folder = Estimation.of(model, data), self._place(name)
            if folder is None:
                return request.run()
            if saved := _saved(fits.FIT, folder, request.request, Fit.load):
                return saved
            fits.require_free(folder, request.request, overwrite=self._overwrite)
            fit = request.run()
            fit.save(folder, overwrite=self._overwrite)
            return fit

        fit: Fit = self._once(f"{name} fit", estimate)
        if not fit.converged:
            raise SolveError(" ".join(fit.warnings) or "The fit did not converge.")
        return fit

    def posterior(self, name: str, model: Model, data: Panel) -> Posterior:
        """``tsm.sample`` with its defaults and seed 0."""
        fit = self.fit(name, model, data)

        def estimate() -> Posterior:
            request, folder = Request.of(fit, jax.random.key(0)), self._place(name)
            if folder is None:
                return run(request, Checkpoints(request, None), progress=self.progress)
            if saved := _saved(posteriors.POSTERIOR, folder, request.digest, Posterior.load):
                return saved
            draws, overwrite = request.settings.draws, self._overwrite
            posteriors.require_free(folder, request.digest, draws, overwrite=overwrite)
            checkpoints = Checkpoints(request, folder, overwrite=overwrite)
            posterior = run(request, checkpoints, progress=self.progress)
            posterior.save(folder, overwrite=overwrite)
            return posterior

        return self._once(f"{name} posterior", estimate)

    def bootstrap(self, name: str, fit: Fit, replications: int) -> Bootstrap:
        """``tsm.bootstrap`` with seed 0, which resumes by itself."""
        options = {"out": self._place(name), "overwrite": self._overwrite}
        return self._once(
            f"{name} bootstrap",
            lambda: run_bootstrap(fit, replications, 0, self.progress, **options),
        )

    def _once(self, name: str, estimate: Callable[[], Any]) -> Any:
        """The estimate, with its warnings in full the first time. A failure is not tried again."""
        if name not in self._estimates:
            try:
                self._estimates[name] = estimate()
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

    def _place(self, name: str) -> Path | None:
        return None if self._folder is None else self._folder / name

    def _cite(self, file: str, table: pd.DataFrame, sample: Sample, series: Sequence[str]) -> None:
        """Note the dates of the table, and of each column that lacks some of them."""
        dates = table.dropna(how="all").index
        span, wanted = f"{dates[0]} to {dates[-1]}", " to ".join(sample)
        shortfall = "" if span == wanted else f", where the paper's sample is {wanted}"
        self.notes.append(f"Data: {file}, {span}{shortfall}.")
        every = len(table.loc[dates[0] : dates[-1]])
        for name in table:
            if len(known := table[name].dropna().index) < every:
                when = f", from {known[0]} to {known[-1]}" if len(known) else ""
                remark = f"{file}: {name} has {len(known)} of the {every} dates{when}."
                serious = name in series and len(known) < _ENOUGH * every
                (self.warnings if serious else self.notes).append(remark)
        self.warnings += [f"{file}: {notice}" for notice in self.data.sources[file].notices]


def _saved(kind: Format, folder: Path, request: str, load: Callable[[Path], Any]) -> Any:
    """The saved result of this very request; None if it is absent, different or damaged."""
    with contextlib.suppress(InputError):
        kind.require_free(folder, request, overwrite=False)
        return load(folder)
    return None
