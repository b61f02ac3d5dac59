"""What the commands that apply a fit to data ask of the library, and what they report."""

import dataclasses
from pathlib import Path
from typing import Any

import pandas as pd
from rich.console import Group
from rich.text import Text

from tsm_jax.cli.commands import estimating, read_rates_for, read_survey_files
from tsm_jax.cli.output import Output
from tsm_jax.cli.update_app import Applied, TableOptions
from tsm_jax.data.options import ReadingOptions, flag
from tsm_jax.data.reader import Reading
from tsm_jax.errors import InputError
from tsm_jax.inference import cautions, updating
from tsm_jax.inference.components import column_rates
from tsm_jax.inference.result import Fit
from tsm_jax.report import tables, tidy
from tsm_jax.runtime.progress import announced

_SHOWN_ROWS = 12


@announced("Computing the decomposition", on_stderr=True)
def decompose(
    source: Applied,
    reading: ReadingOptions,
    table: TableOptions,
    filtered: bool,
    every_date: bool,
    premia: bool,
) -> Output:
    tidy.require_tidy_path(table.out)
    subject, keywords = _subject(source, reading, filtered, every_date)
    parts = (subject.premia if premia else subject.decompose)(reading.maturities, **keywords)
    components = {name: parts[name].to_numpy() for name in parts.columns.unique(0)}
    fields: dict[str, Any] = {"filtered": filtered or every_date, "components": components}
    fields |= _axes(parts)
    rows = tidy.tidy_rates(parts)
    title = f"{'Filtered' if fields['filtered'] else 'Smoothed'} parts at the last date"
    return table_output(fields, rows, rows[rows["date"] == fields["dates"][-1]], title, table)


@announced("Computing the states", on_stderr=True)
def states(
    source: Applied, reading: ReadingOptions, table: TableOptions, filtered: bool, every_date: bool
) -> Output:
    if reading.maturities is not None:
        raise InputError("States have no maturities. Leave out --maturities.")
    tidy.require_tidy_path(table.out)
    subject, keywords = _subject(source, reading, filtered, every_date)
    values = subject.states(**keywords)
    fields = {
        "dates": list(values.index.astype(str)),
        "filtered": filtered or every_date,
        "states": {name: column.to_numpy() for name, column in values.items()},
    }
    title = f"{'Filtered' if fields['filtered'] else 'Smoothed'} states, in the model's own units"
    shown = values.tail(_SHOWN_ROWS).reset_index()
    return table_output(fields, tidy.tidy_states(values), shown, title, table)


@announced("Forecasting", on_stderr=True)
def forecast(
    source: Applied, reading: ReadingOptions, table: TableOptions, horizon: int, level: float
) -> Output:
    tidy.require_tidy_path(table.out)
    fit = applied_fit(source, reading)[0]
    ahead = fit.forecast(horizon, maturities=reading.maturities, level=level)
    fields = _axes(ahead) | {name: ahead[name].to_numpy() for name in ahead.columns.unique(0)}
    of = "" if fit.data.kind == "zero" else "of one-month forward rates "
    title = (
        f"Forecasts {of}from {fit.data.dates[-1]}, with {100 * level:g}% intervals given the "
        "estimates"
    )
    rows = tidy.tidy_rates(ahead).assign(interval_level=level)
    return table_output(
        fields | {"level": level, "kind": fit.data.kind}, rows, rows.iloc[:, :-1], title, table
    )


def screened_fit(folder: Path) -> Fit:
    """Return a saved fit, with any warnings about its data that its own release did not give."""
    fit = Fit.load(folder)
    more = cautions.not_among(cautions.afresh(fit), fit.warnings)
    return dataclasses.replace(fit, warnings=(*fit.warnings, *more))


def applied_fit(source: Applied, options: ReadingOptions) -> tuple[Fit, Reading | None]:
    """Return the saved fit on the chosen data, and how those were read if they are a file's."""
    fit, given = screened_fit(source.fit_dir), vars(options) | {"maturities": None}
    reading = None
    if source.data is not None:
        own = ReadingOptions(**updating.reading_options(fit, given))
        reading = read_rates_for(fit.model, source.data, own, source.federal_funds)
        data = reading.panel
    else:
        for name, value in (given | vars(source)).items():
            if value and name not in ("start", "end", "fit_dir"):
                raise InputError(f"{flag(name)} goes with a file: give it with --data.")
        if options.start is None and options.end is None:
            return fit, None
        data = fit.data.select(start=options.start, end=options.end)
    with estimating():
        return fit.apply(data, surveys=read_survey_files(source.survey)), reading


def table_output(
    fields: dict[str, Any],
    rows: pd.DataFrame,
    shown: pd.DataFrame,
    title: str,
    table: TableOptions,
) -> Output:
    """Write ``rows`` if there is a file for them, and otherwise print ``shown``."""
    fields = fields | {"warnings": rows.attrs["warnings"]}
    if table.out is None:
        return Output(fields, Group(Text(title), printed(shown)), fields["warnings"])
    tidy.write_tidy(rows, table.out, overwrite=table.overwrite)
    wrote = f"Wrote {len(rows):,} rows to {table.out}."
    return Output(fields | {"out": str(table.out)}, wrote, fields["warnings"])


def printed(rows: pd.DataFrame) -> Any:
    """Return a tidy table for a terminal."""
    rows = rows.drop(columns=["start_years", "maturity_years"], errors="ignore")
    rows = rows.rename(columns=lambda name: str(name).replace("_percent", " (%)"))
    return tables.labelled_table(rows.set_index(rows.columns[0]))


def _subject(
    source: Applied, options: ReadingOptions, filtered: bool, every_date: bool
) -> tuple[Any, dict[str, bool]]:
    """The object whose methods give the values, and the keywords for those."""
    if every_date:
        updating.require_period_ends(options.average)
        if source.data is None:
            raise InputError("--every-date needs a daily or weekly file: give it with --data.")
    fit, reading = applied_fit(source, options)
    if every_date and reading is not None:
        return updating.every_date(fit, reading), {}
    return fit, {"filtered": filtered}


def _axes(table: pd.DataFrame) -> dict[str, Any]:
    rates, by_start = column_rates(table), table.attrs.get("kind") == "forward"
    return {
        "dates": list(table.index.astype(str)),
        "maturities": [rate.start if by_start else rate.end for rate in rates],
        "starts": [rate.start for rate in rates],
        "rates": [rate.label for rate in rates],
    }
