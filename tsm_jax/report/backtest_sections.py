"""The page of a backtest: whether the model forecast better than a random walk."""

from collections.abc import Mapping

import pandas as pd

from tsm_jax.core.parameters import Declaration
from tsm_jax.data.maturities import to_label
from tsm_jax.evaluation.backtest_result import Backtest
from tsm_jax.report import charts, paths, wording
from tsm_jax.report.charts import MOST_PANELS, PERCENT, Chart, Plot
from tsm_jax.report.page import Page, Section, Verdict

HOW_TO_READ = (
    "RMSE is the root mean square forecast error, and the bias is the mean outcome less forecast. "
    "A ratio below one means that the model beat the random walk, which forecasts no change. The "
    "p-value is that of the Diebold-Mariano test of equal accuracy. Coverage is the share of "
    "outcomes within the 95% forecast interval."
)

_RATES = {"rmse": "RMSE (bp)", "random_walk_rmse": "random walk's RMSE (bp)", "bias": "bias (bp)"}
_SIZE = 0.05
_LEAST_COVERAGE = 0.9  # Of the 95% intervals, for a green box.


def backtest_page(backtest: Backtest, declared: Mapping[str, Declaration]) -> Page:
    """Return the page of a backtest.

    Args:
        backtest: the backtest.
        declared: the declarations of its model's parameters, for their units, if they are known.
    """
    scores, period = backtest.summary(), wording.PERIODS[backtest.realised.frequency]
    years = charts.nearest_ten_years(backtest.maturities)
    tenor, ahead = wording.tenor(to_label(years)), lambda n: f"{wording.counted(n, period)} ahead"
    ratios = scores["ratio"].unstack("horizon").rename(columns=ahead).sort_index()
    premia = pd.DataFrame(100 * backtest.premia().xs(years, axis=1, level="maturity"))
    premium = Plot(f"{tenor} term premium in real time", premia[paths.PREMIA[:1]], PERCENT)
    errors = Plot("Forecast errors against a random walk's", ratios, "ratio of RMSEs", reference=1)
    lead = Chart(
        [errors, premium],
        "Below one, the model forecast better than a random walk. Each premium is as it would have "
        "been estimated on its date, from the data up to then.",
    )
    forecasts = 100 * backtest.forecasts().xs(years, level="maturity")
    outcomes = []
    for horizon in backtest.horizons[:MOST_PANELS]:
        table = pd.DataFrame(forecasts.xs(horizon, level="horizon"))[["outcome", "mean"]]
        table = table.set_axis(pd.PeriodIndex(table.index, name="date") + horizon)
        outcomes.append(
            Plot(ahead(horizon), table.set_axis(["observed", "forecast"], axis=1), PERCENT)
        )
    paired = Chart(outcomes, "Each forecast stands at the date that it was for.", small=True)
    estimates = wording.in_declared_units(declared, backtest.estimates().T[:MOST_PANELS]).T
    drift = [Plot(str(name), line.to_frame("estimate")) for name, line in estimates.items()]
    failures = (
        {"Origins that failed": backtest.failed_origins.to_frame()} if backtest.failed else {}
    )
    rate = "yield" if backtest.realised.kind == "zero" else "forward rate"
    sections = [
        Section("", figures={"Forecast errors and the premium in real time": lead}),
        Section("Forecasts against outcomes", figures={f"Forecasts of the {tenor} {rate}": paired}),
        Section(
            "Forecast errors",
            [HOW_TO_READ],
            tables={f"Scores, with horizons in {period}s": score_table(scores)},
            files={"Backtest": scores},
        ),
        Section(
            "Diagnostics: the estimates at each origin",
            [f"Rates are decimals unless a label gives a unit. At most {MOST_PANELS} are shown."],
            tables=failures,
            figures={"Estimates at each origin": Chart(drift, small=True)},
            folded=True,
        ),
    ]
    dates = backtest.dates
    window = "all earlier data" if backtest.window is None else f"the last {backtest.window} dates"
    facts = {
        "Outcomes": wording.sample(backtest.realised),
        "Method": f"Estimated again at each of {backtest.origins:,} origins, "
        f"{wording.date(dates[0])} to {wording.date(dates[-1])}, on {window}",
    }
    title = f"A backtest of the {backtest.model} model"
    return Page(title, facts, _verdict(backtest, scores), sections)


def score_table(scores: pd.DataFrame) -> pd.DataFrame:
    """Return a backtest's scores with plain headings, and with errors in basis points.

    Args:
        scores: the table of ``Backtest.summary``, or of ``Comparison.backtests``.
    """
    columns = {
        "forecasts": scores["forecasts"],
        **{heading: wording.rounded(1e4 * scores[name], 1) for name, heading in _RATES.items()},
        "ratio": wording.rounded(scores["ratio"], 3),
        "p-value": wording.rounded(scores["dm_p_value"], 3),
        "log score": wording.rounded(scores["log_score"], 2),
        "coverage (%)": wording.rounded(100 * scores["coverage"], 0),
    }
    return pd.DataFrame(columns).rename(index=to_label, level="maturity")


def _verdict(backtest: Backtest, scores: pd.DataFrame) -> Verdict:
    scored = scores.dropna(subset="ratio")
    if scored.empty:
        return Verdict("bad", "No forecast could be scored.", backtest.warnings)
    better, clear = scored["ratio"] < 1, scored["dm_p_value"] <= _SIZE
    wins, losses = (better & clear).sum(), (~better & clear).sum()
    covered = (scored["coverage"] * scored["forecasts"]).sum() / scored["forecasts"].sum()
    title = (
        f"The model beat a random walk in {better.sum()} of {len(scored)} pairs of maturity and "
        "horizon."
    )
    lines = [f"At the 5% level, it was significantly better in {wins} and worse in {losses}."]
    if untested := scored["dm_p_value"].isna().sum():
        lines.append(f"The test could not be made in {untested}.")
    lines += [f"Its 95% intervals held {covered:.0%} of the outcomes.", *backtest.warnings]
    sound = covered >= _LEAST_COVERAGE and not losses and not backtest.warnings
    good = sound and wins and 2 * better.sum() > len(scored)
    return Verdict("good" if good else "caution", title, lines)
