"""From a table of yields, as a publisher or a user saved it, to a panel."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from tsm_jax.data.calendar import Frequency
from tsm_jax.data.cells import Sheet, Source, read_sheets
from tsm_jax.data.conversion import to_zero_yields
from tsm_jax.data.curve import Curve, find_curve
from tsm_jax.data.labels import Kind
from tsm_jax.data.maturities import Maturities, to_label
from tsm_jax.data.options import ReadingOptions, some
from tsm_jax.data.panel import Panel
from tsm_jax.data.resampling import on_regular_dates, with_dates
from tsm_jax.data.sheets import only_table
from tsm_jax.data.table import find_table
from tsm_jax.data.values import Units, kept_series, to_yields
from tsm_jax.errors import DataWarning


@dataclasses.dataclass(frozen=True)
class Reading:
    """A panel, and how it was read. ``notices`` are its changes and doubts.

    ``kind`` is what the panel holds, as far as the file tells: not "zero" only with a notice.
    """

    panel: Panel
    units: Units
    ignored_columns: list[str]
    notices: list[str]
    kind: Kind = "zero"
    layout: str = "wide"
    sheet: str | None = None

    @property
    def summary(self) -> str:
        panel, dates = self.panel, self.panel.dates
        series = f"; series {some(panel.series)}" if panel.series else ""
        return (
            f"{panel.periods:,} {panel.frequency} dates, {dates[0]} to {dates[-1]}; maturities "
            f"{some(map(to_label, panel.maturities), 30)}{series}; units {self.units}"
        )


def read_yields(
    source: Source,
    *,
    start: Any = None,
    end: Any = None,
    maturities: Maturities | None = None,
    units: Units | None = None,
    frequency: Frequency | None = None,
    **options: Any,
) -> Panel:
    """Read zero-coupon yields from CSV, a workbook, Parquet or a DataFrame, wide or long.

    Each change or doubt is a ``DataWarning``. What would be a guess is an ``InputError`` that
    names the option to set.

    Args:
        source: dates, and maturities such as ``3m`` and ``10y``.
        start, end: the first and last dates to keep, such as ``"2001-01"`` or ``"2012Q4"``.
        maturities: those to keep, in years or as labels.
        units: ``"percent"``, ``"decimal"`` or ``"bp"``. Percent by default, but a table with
            nearly all values below 1 must say.
        frequency: ``"monthly"``, ``"quarterly"`` or ``"annual"``, to resample to period ends.
        average: resample to averages instead.
        compounding: the file's, if ``"annual"`` or ``"semiannual"`` rather than ``"continuous"``.
        bootstrap_par: the file holds par yields; convert them.
        sheet: the name of a workbook's sheet.
        columns: the columns of yields, by name or by patterns such as ``"SVENPY*"``.
        maturity_unit: ``"years"`` or ``"months"``, for maturities that are bare numbers.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as 01/02/03.
        decimal_mark: ``"point"`` or ``"comma"``, for numbers such as 1,234.
        missing: further marks or codes for a missing value, such as ``[-999]``.
        duplicates: keep the ``"first"`` or ``"last"`` row of a date that repeats.
        encoding: a text file's, if it is not Unicode or Western European.
    """
    options |= {"start": start, "end": end, "maturities": maturities}
    reading = read_table(source, units=units, frequency=frequency, **options)
    for notice in reading.notices:
        warnings.warn(notice, DataWarning, stacklevel=2)
    return reading.panel


def read_table(source: Source, **keywords: Any) -> Reading:
    """``read_yields``, with an account of what was done in place of warnings."""
    options = ReadingOptions.of(**keywords)
    sheet, curve, notices = _find_sheet(source, options)
    table = curve.table
    yields, units, doubts = to_yields(curve, options)
    series, left_out = kept_series(table, units, options)
    years = sorted(curve.years.values())
    frame = pd.DataFrame(yields, columns=list(curve.years.values()))
    frame, assumed = with_dates(frame.assign(**dict(series.values())), table, options)
    frame[years], conversions = to_zero_yields(frame[years], curve, options)
    frame, frequency, changes = on_regular_dates(frame, years, options)
    panel = Panel(
        frame[years].to_numpy(),
        years,
        frequency=frequency,
        start=frame.index[0],
        series={name: frame[name].to_numpy() for name, _ in series.values()},
    )
    used = curve.years.keys() | series.keys()
    ignored = [name for index, name in enumerate(table.header) if name and index not in used]
    return Reading(
        panel.select(start=options.start, end=options.end, maturities=options.maturities),
        units,
        [*ignored, *table.set_aside],
        notices
        + table.notices
        + curve.notices
        + doubts
        + left_out
        + assumed
        + conversions
        + changes,
        "zero" if options.bootstrap_par else curve.kind or "zero",
        table.layout,
        sheet.name,
    )


def _find_sheet(source: Source, options: ReadingOptions) -> tuple[Sheet, Curve, list[str]]:
    sheets = read_sheets(source, options)
    file_name = "" if isinstance(source, pd.DataFrame) or len(sheets) > 1 else Path(source).stem

    def read(sheet: Sheet) -> Curve:
        return find_curve(find_table(sheet), [file_name, sheet.name or ""], options)

    def merit(sheet: Sheet, curve: Curve) -> tuple[bool, ...]:
        """Yields before other rates, the kind asked for, and a whole curve before its short end."""
        as_asked = (curve.kind == "par") == options.bootstrap_par
        whole = "short end" not in str(sheet.name).lower()
        return curve.kind not in ("forward", "other"), as_asked, whole

    return only_table(sheets, read, merit)
