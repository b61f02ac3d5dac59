"""The page of a comparison: how far several fits agree about the term premium."""

import pandas as pd

from tsm_jax.data.maturities import to_label
from tsm_jax.evaluation.comparison import Comparison
from tsm_jax.inference.result import Fit
from tsm_jax.report import backtest_sections, tables, verdicts, wording
from tsm_jax.report.charts import BAND, BASIS_POINTS, PERCENT, Chart, Plot
from tsm_jax.report.page import Page, Section, Verdict

_CHECKS = {"ok": "passes", "caution": "passes, but is fragile", "rejected": "rejected"}
_HEADINGS = {"aic": "AIC", "bic": "BIC", "log_likelihood": "log-likelihood"}


def comparison_page(comparison: Comparison) -> Page:
    """Return the page that sets the fits' premia, pricing errors and estimates side by side."""
    tenor, summary = wording.tenor(comparison.maturity), comparison.summary()
    premia, errors = 100 * comparison.premia, 1e4 * comparison.pricing_errors
    plots = [
        Plot(f"{tenor} term premium", _as_lines(premia), PERCENT),
        Plot("Root mean square pricing error", _as_lines(errors), BASIS_POINTS),
    ]
    note = (
        "Each fit's own report has bands. Models differ in whether their premium includes "
        "convexity, which can move its level by a few tenths of a point."
    )
    lead = Section("", figures={"Term premia and pricing errors": Chart(plots, note)})
    latest = pd.DataFrame(
        {
            "latest (%)": wording.rounded(premia.ffill().iloc[-1], 2),
            "date": [wording.date(line.dropna().index[-1]) for _, line in premia.items()],
            "mean (%)": wording.rounded(premia.mean(), 2),
            "check": [_check(comparison, name) for name in premia.columns],
        }
    )
    figures = summary.T.drop(columns=["mean_term_premium", "verdict", "converged", "pricing_rmse"])
    figures["pricing RMSE (bp)"] = wording.rounded(1e4 * summary.T["pricing_rmse"], 1)
    by_maturity = errors.apply(wording.rounded, decimals=1).rename(index=to_label)
    shown = {
        "The fits": figures.rename(columns=_HEADINGS).rename_axis("fit"),
        "Root mean square pricing errors, in basis points": by_maturity,
    }
    files = {
        "Comparison": summary,
        "Pricing errors": comparison.pricing_errors,
        "Estimates": comparison.estimates,
    }
    criteria = "Lower values of the information criteria AIC and BIC are better."
    sections = [
        lead,
        Section("", tables={f"The {tenor} term premium": latest}, files={}),
        *([Section(verdicts.CONCERNS, (), comparison.warnings)] if comparison.warnings else []),
        Section("The models against the data", [criteria], tables=shown, files=files),
    ]
    if (scores := comparison.backtests) is not None:
        caption = "Scores on the forecasts that the backtests share, with horizons in periods"
        shown = {caption: backtest_sections.score_table(scores)}
        notes = [backtest_sections.HOW_TO_READ]
        sections.append(
            Section("Forecast errors", notes, tables=shown, files={"Backtests": scores})
        )
    estimates = {f"Estimates of {name}": _estimates(fit) for name, fit in comparison.fits.items()}
    sections.append(Section("Parameters", tables=estimates, files={}, folded=True))
    samples = {name: wording.sample(fit.data) for name, fit in comparison.fits.items()}
    sample = next(iter(samples.values()))
    if len(set(samples.values())) > 1:
        sample = "; ".join(f"{name}, {dates}" for name, dates in summary.loc["sample"].items())
    title = f"The {tenor} term premium in {wording.counted(len(comparison.fits), 'fit')}"
    return Page(title, {"Sample": sample}, _verdict(comparison), sections)


def _as_lines(table: pd.DataFrame) -> pd.DataFrame:
    """A space keeps a fit called "lower" from being drawn as the end of a band."""
    return table.rename(columns={name: f"{name} " for name in (*BAND, "observed")})


def _check(comparison: Comparison, name: str) -> str:
    if name not in comparison.fits:
        return "a published series"
    if not comparison.fits[name].converged:
        return "did not converge"
    return _CHECKS.get(comparison.verdicts.get(name, ""), "not checked")


def _estimates(fit: Fit) -> pd.DataFrame:
    table = tables.estimates(fit)[["estimate", "std_error", "status"]]
    return wording.with_meanings(fit.model.declarations(), wording.headed(table))


def _verdict(comparison: Comparison) -> Verdict:
    fits, checks = comparison.fits, comparison.verdicts
    groups = {
        "Did not converge": [name for name, fit in fits.items() if not fit.converged],
        "Rejected by the check": [name for name in fits if checks.get(name) == "rejected"],
        "At a bound": [name for name, fit in fits.items() if fit.at_bound],
        "Fragile": [name for name in fits if checks.get(name) == "caution"],
        "Not checked": [name for name in fits if name not in checks],
        "With warnings": [name for name, fit in fits.items() if fit.warnings],
        "Backtest with warnings, or left out": [
            name for name, texts in comparison.backtest_warnings.items() if texts
        ],
    }
    lines = [f"{fault}: {', '.join(names)}." for fault, names in groups.items() if names]
    shared = 100 * comparison.range
    title = "The fits have no date in common."
    if len(shared):
        low, high = (wording.percent(end) for end in shared.iloc[-1])
        level = f"at {low}" if low == high else f"between {low} and {high}"
        title = f"In {wording.date(shared.index[-1])}, the fits put the premium {level}."
    if groups["Did not converge"] or groups["Rejected by the check"]:
        return Verdict("bad", title, lines)
    return Verdict("caution" if lines else "good", title, lines or ["Every fit passes its check."])
