"""What the commands that apply a fit to data ask of the library, and what they report."""

import dataclasses
from pathlib import Path
from typing import Any

import pandas as pd
from rich.console import Group
from rich.text import Text

from tsm_jax.cli.commands import estimating, read_rates_for, read_survey_files
from tsm_jax.cli.output import Output
from tsm_jax.cli.update_app import Applied, BandOptions, TableOptions
from tsm_jax.data.options import ReadingOptions, flag
from tsm_jax.data.reader import Reading
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.evaluation.decomposition_bands import dates_of_change, draw_parts
from tsm_jax.inference import cautions, updating
from tsm_jax.inference.bands import tail_probabilities
from tsm_jax.inference.components import column_rates, read_rates
from tsm_jax.inference.result import Fit
from tsm_jax.report import tables, tidy
from tsm_jax.runtime.execution import as_a_step
from tsm_jax.runtime.progress import announced
from tsm_jax.sampling.result import Posterior
from tsm_jax.studies.result import Bootstrap

_SHOWN_ROWS = 12


@announced("Computing the decomposition", on_stderr=True)
def decompose(
    source: Applied,
    reading: ReadingOptions,
    table: TableOptions,
    wanted: BandOptions,
    filtered: bool,
    every_date: bool,
    premia: bool,
) -> Output:
    tidy.require_tidy_path(table.out)
    tail_probabilities(wanted.level)
    banded = wanted.bands or wanted.change is not None
    if banded and every_date:
        raise InputError(
            "Bands and changes are for the fit's own frequency. Leave out --every-date."
        )
    subject, keywords = _subject(source, reading, filtered, every_date, wanted.bias_corrected)
    dates = None if wanted.change is None else _two_dates(subject, wanted.change)
    parts = (subject.premia if premia else subject.decompose)(reading.maturities, **keywords)
    fields: dict[str, Any] = {"filtered": filtered or every_date, "components": _by_name(parts)}
    fields |= _axes(parts) | {"bias_corrected": wanted.bias_corrected}
    rows = tidy.tidy_rates(parts)
    title = f"{'Filtered' if fields['filtered'] else 'Smoothed'} parts at the last date"
    title += ", corrected for the bias in persistence" * wanted.bias_corrected
    shown = rows[rows["date"] == fields["dates"][-1]]
    if not banded:
        return table_output(fields, rows, shown, title, table)

    parameters = saved_parameters(source.fit_dir, wanted.parameters)
    with as_a_step():
        drawn = draw_parts(subject, reading.maturities, parameters, premia=premia, **keywords)
    fields |= {"level": wanted.level, "includes": drawn.attrs["includes"]}
    if wanted.bands:
        bands = drawn.bands(wanted.level)
        for end in ("lower", "upper"):
            fields[end] = _by_name(bands[end])
            rows = rows.assign(
                **{f"{n}_{end}_percent": 100 * v.ravel() for n, v in fields[end].items()}
            )
        last = {"estimate": parts, "lower": bands["lower"], "upper": bands["upper"]}
        shown = _tidy_parts(pd.DataFrame({name: each.iloc[-1] for name, each in last.items()}))
    if dates:
        change = drawn.change(parts, *dates, wanted.level)
        by_part = change.groupby(level=0, sort=False)
        fields["change"] = {name: own.to_dict("list") for name, own in by_part}
        fields["change_dates"] = list(map(str, dates))
        title, shown = f"The change from {dates[0]} to {dates[1]}", _tidy_parts(change)
        if not wanted.bands:
            rows = shown.assign(start=str(dates[0]), end=str(dates[1]))
    rows = tidy.warned_as(drawn, rows.assign(interval_level=wanted.level))
    title += f", with {100 * wanted.level:g}% bands. {fields['includes']}"
    return table_output(fields, rows, shown, title, table, always_shown=True)


def saved_parameters(folder: Path, name: str, also: tuple[str, ...] = ()) -> Any:
    """Return the keyword ``parameters`` of a fit's bands, for the name that a flag gives."""
    saved = {"bootstrap": Bootstrap.load, "posterior": Posterior.load}
    if name not in (known := ["corrected", "fixed", *also, *saved]):
        raise unknown_name("kind of bands", name, known)
    return saved[name](folder) if name in saved else None if name == "corrected" else name


def _two_dates(fit: Fit, text: str) -> tuple[pd.Period, pd.Period]:
    if len(dates := text.split(":")) != 2:
        raise InputError(f"--change takes two dates, such as 2021-12:2022-12, not {text!r}.")
    return dates_of_change(fit, *map(str.strip, dates))


def _by_name(table: Any) -> dict[str, Any]:
    return {name: table[name].to_numpy() for name in table.columns.unique(0)}


def _tidy_parts(table: pd.DataFrame) -> pd.DataFrame:
    """From rows by (component, maturity) in decimals, to one header row in percent."""
    rows = (100 * table).add_suffix("_percent").rename_axis(["component", "rate"]).reset_index()
    return rows.assign(rate=[read_rates([rate])[0].label for rate in rows["rate"]])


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
    source: Applied,
    reading: ReadingOptions,
    table: TableOptions,
    horizon: int,
    level: float,
    parameters: str,
) -> Output:
    tidy.require_tidy_path(table.out)
    fit = applied_fit(source, reading)[0]
    drawn = saved_parameters(source.fit_dir, parameters)
    with as_a_step():
        ahead = fit.forecast(horizon, maturities=reading.maturities, level=level, parameters=drawn)
    fields = _axes(ahead) | _by_name(ahead) | {"includes": ahead.attrs["includes"]}
    of = "" if fit.data.kind == "zero" else "of one-month forward rates "
    title = (
        f"Forecasts {of}from {fit.data.dates[-1]}, with {100 * level:g}% intervals. "
        f"{fields['includes']}"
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
    always_shown: bool = False,
) -> Output:
    """Write ``rows`` if there is a file for them, and otherwise print ``shown``."""
    report = Group(Text(title), printed(shown))
    fields = fields | {"warnings": rows.attrs["warnings"]}
    if table.out is None:
        return Output(fields, report, fields["warnings"])
    tidy.write_tidy(rows, table.out, overwrite=table.overwrite)
    wrote = f"Wrote {len(rows):,} rows to {table.out}."
    return Output(
        fields | {"out": str(table.out)},
        Group(report, Text(wrote)) if always_shown else wrote,
        fields["warnings"],
    )


def printed(rows: pd.DataFrame) -> Any:
    """Return a tidy table for a terminal."""
    rows = rows.drop(columns=["start_years", "maturity_years"], errors="ignore")
    rows = rows.rename(columns=lambda name: str(name).replace("_percent", " (%)"))
    return tables.labelled_table(rows.set_index(rows.columns[0]))


def _subject(
    source: Applied,
    options: ReadingOptions,
    filtered: bool,
    every_date: bool,
    corrected: bool = False,
) -> tuple[Any, dict[str, bool]]:
    """The object whose methods give the values, and the keywords for those."""
    if every_date:
        updating.require_period_ends(options.average)
        if source.data is None:
            raise InputError("--every-date needs a daily or weekly file: give it with --data.")
    fit, reading = applied_fit(source, options)
    if corrected:
        with as_a_step():
            fit = fit.bias_corrected()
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
