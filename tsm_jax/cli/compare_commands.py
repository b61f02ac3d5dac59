"""What the compare command asks of the library, and what it reports."""

import warnings
from pathlib import Path

import pandas as pd
from rich.console import Group, RenderableType
from rich.text import Text

from tsm_jax.cli.backtest_commands import in_basis_points
from tsm_jax.cli.flags import CompareFlags
from tsm_jax.cli.output import Output, note
from tsm_jax.cli.parsing import file_and_columns
from tsm_jax.cli.update_commands import printed
from tsm_jax.data.maturities import to_label
from tsm_jax.data.series_reader import read_series_table
from tsm_jax.errors import EstimationWarning, InputError
from tsm_jax.evaluation import comparison
from tsm_jax.evaluation.backtest_result import BACKTEST, Backtest
from tsm_jax.inference.result import Fit
from tsm_jax.report import tables, tidy
from tsm_jax.report.sources import recorded_source
from tsm_jax.runtime.files import write_new


def compare(flags: CompareFlags) -> Output:
    folders, table, plot, page = flags.fit_dirs, flags.table, flags.plot, flags.report
    if plot is not None and plot.suffix.lower() != ".png":
        raise InputError(f"Cannot write {plot}: the name must end in .png.")
    if page is not None:
        from tsm_jax.report import writing  # Matplotlib is slow to load.

        if page.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"Cannot write {page}: the name must end in .html.")
        writing.require_room_for_report(page, overwrite=table.overwrite)
    if len(set(folders)) < len(folders):
        raise InputError("A folder is given twice.")
    # The fits have these warnings.
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):
        result = comparison.compare(
            {str(folder): Fit.load(folder, classes=flags.classes) for folder in folders},
            backtests={str(f): Backtest.load(f) for f in folders if BACKTEST.manifest(f).exists()},
            published=None if flags.published is None else _read_published(flags.published),
            maturity=flags.maturity,
            check=flags.check,
        )
    summary, errors, premia = result.summary(), result.pricing_errors, result.premia
    fields = {
        "fits": list(result.fits),
        **{str(name): row.tolist() for name, row in summary.iterrows()},
        "params": [fit.params for fit in result.fits.values()],
        "std_error": [fit.std_error for fit in result.fits.values()],
        "maturities": list(errors.index),
        "pricing_errors": errors.to_numpy(),
        "rate": result.maturity,
        "dates": list(premia.index.astype(str)),
        "premia": {name: column.to_numpy() for name, column in premia.items()},
        "range": result.range.reindex(premia.index).to_dict("list"),
        "backtests": [],
        "warnings": result.warnings,
    }
    rates = {"pricing_rmse": "pricing_rmse (bp)", "mean_term_premium": "mean_term_premium (bp)"}
    summary.loc[list(rates)] *= 1e4
    headers = [f"{name} {figure}" for name in result.fits for figure in ("estimate", "std_error")]
    report: list[RenderableType] = [
        Text(repr(result).strip("<>")),
        tables.labelled_table(summary.rename(index=rates)),
        Text("Estimates, with rates as decimals"),
        tables.labelled_table(result.estimates.set_axis(headers, axis=1)),
        Text("Root mean square pricing errors (bp)"),
        tables.labelled_table(1e4 * errors.rename(index=to_label)),
    ]
    if len(ends := 100 * result.range):
        (lowest, highest), gap = ends.iloc[-1], (ends["highest"] - ends["lowest"]).mean()
        words = (
            f"In {ends.index[-1]} the {result.maturity} premium ranges from {lowest:.2f}% to "
            f"{highest:.2f}% across the fits. The mean range is {gap:.2f} points."
        )
        report.append(Text(words))
    if result.backtests is not None:
        fields["backtests"] = result.backtests.reset_index().to_dict("records")
        report += [
            Text("Backtests, on shared forecasts"),
            printed(in_basis_points(result.backtests)),
        ]
    if table.out is not None:
        rows = (100 * premia).melt(
            var_name="source", value_name="term_premium_percent", ignore_index=False
        )
        rows = rows.dropna().reset_index().astype({"date": str}).assign(rate=result.maturity)
        tidy.write_tidy(rows, table.out, overwrite=table.overwrite)
    if plot is not None:
        from tsm_jax.report.plots import to_png  # Matplotlib is slow to load.

        write_new(plot, to_png(result.plot()), overwrite=table.overwrite)
    if page is not None:
        source = _sources(result, flags.published)
        writing.write_report(result, page, overwrite=table.overwrite, data_source=source)
        fields["report"] = str(page)
        report.append(Text(f"Wrote the report to {page}."))
    return Output(fields, Group(*report), result.warnings)


def _sources(result: comparison.Comparison, published: str | None) -> str:
    """The source of each fit's data, as its folder records it, and that of the published premia."""
    known = {
        n: recorded_source(Path(n), fit.data) or "Not recorded" for n, fit in result.fits.items()
    }
    texts = [f"{source} ({name})" for name, source in known.items()]
    if len(set(known.values())) == 1:
        texts = list(known.values())[:1]
    return "; ".join(
        [*texts, *([f"published premia from {Path(published).name}"] if published else [])]
    )


def _read_published(text: str) -> pd.DataFrame:
    """A path, which may end in a colon and the columns to use. The file is in percent."""
    path, columns = file_and_columns(text)
    reading = read_series_table(path, columns=columns)
    for notice in [f"Read {', '.join(reading.frame.columns)} as percent.", *reading.notices]:
        note(notice)
    return reading.frame / 100
