"""Tables 1 to 3 and Figures 1 and 2: uncertainty, and what predicts bond returns."""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

from tsm_jax import analysis
from tsm_jax.data.panel import Panel
from tsm_jax.models.long_run_risks.dynamics import QUARTERS
from tsm_jax.replication.bansal_shaliastovich import printed, samples
from tsm_jax.replication.comparison import by_entry, compare
from tsm_jax.replication.parts import UnavailableError
from tsm_jax.replication.workspace import Workspace

_YEARS = (2.0, 3.0, 5.0)
_VOLS = ("real vol (%)", "inflation vol (%)")
_APPROACHES = {
    "survey": (samples.survey, jax.jit(analysis.survey_uncertainty)),
    "predictive": (samples.predictive, jax.jit(analysis.predictive_uncertainty)),
}
_ERRORS = (
    "Our standard errors are Newey-West, and take the regressors as given. We give none for an "
    "R², where the paper does."
)


def table_1(workspace: Workspace) -> None:
    rows, correlations = _single_factor(samples.us_yields(workspace)), []
    for approach, (data, uncertainty) in _measure(workspace, "Table 1").items():
        variances = np.asarray(uncertainty.variances)
        factors = (variances - np.nanmean(variances, 0)) / np.nanstd(variances, 0, ddof=1)
        correlation = pd.DataFrame(factors).corr().to_numpy()[0, 1]
        correlations.append(f"The {approach} vol factors have a correlation of {correlation:.2f}.")
        returns = analysis.return_regression(data, factors, _YEARS)
        premia = analysis.term_premium_regression(data, factors, _YEARS, horizon=1 / QUARTERS)
        rows |= _rows(f"returns, {approach}", returns, _VOLS, 100)
        rows |= _rows(f"premia, {approach}", premia, _VOLS, 100)
    note = (
        "Returns are one-year excess returns, and premia are yields less the mean 3-month yield "
        "over their life, from this quarter; the paper's heading starts from the next, which fits "
        "its numbers less well. The vol factors are the two variances, standardised, so a slope is "
        "percent a year for one standard deviation."
    )
    workspace.tables["Table 1: US bond returns"] = _with_errors(printed.TABLE_1, rows)
    workspace.note(" ".join([note, *correlations]), _ERRORS)


def table_2(workspace: Workspace) -> None:
    rows = _single_factor(samples.uk_yields(workspace))
    workspace.tables["Table 2: UK bond returns"] = _with_errors(printed.TABLE_2, rows)
    workspace.note(_ERRORS)
    workspace.leave_out(
        "The vol factors of Table 2. They take UK consumption, dividend yields and 3-month "
        "yields, which the data tables do not hold."
    )


def table_3(workspace: Workspace) -> None:
    data = samples.survey(workspace)
    measured = _measure(workspace, "Table 3")
    fits = {}
    for approach, (_, found) in measured.items():
        fits[approach, "R2 of the expectation"] = found.expectation_r2
        fits[approach, "R2 of the variance"] = found.variance_r2
    survey, names = measured["survey"][1], printed.VARIABLES
    persistence = dict(zip(names, survey.persistence, strict=True))
    expected = 100 * pd.DataFrame(np.asarray(survey.expectations), data.dates, names)
    variances = 1e4 * QUARTERS * pd.DataFrame(np.asarray(survey.variances), data.dates, names)
    panels = {f"expected {name}, less its mean": expected[[name]] for name in names}
    panels |= {f"volatility of expected {name}": variances[[name]] ** 0.5 for name in names}
    gap = (variances["inflation"] - variances["growth"]).to_frame()
    workspace.tables["Table 3: predicting growth, inflation and their uncertainty"] = compare(
        printed.TABLE_3, by_entry(fits, names, ["approach", "statistic", "variable"])
    )
    workspace.tables["Equation 6: the survey forecasts' autoregression"] = compare(
        printed.EQUATION_6, by_entry(persistence, names, ["forecast", "on lagged"])
    )
    workspace.draw("Figure 1: expectations and uncertainty", panels)
    caption = "Figure 2: the variance of expected inflation less that of expected growth"
    workspace.draw(caption, gap, "squared percent a year")
    workspace.note(
        "Each forecast is rescaled to predict next quarter's realised rate one for one; the "
        "paper does not state that horizon. Figure 1 shows volatilities, which is what the "
        "level of about 0.2% in its section 4.2 refers to."
    )


def _measure(workspace: Workspace, table: str) -> dict[str, tuple[Panel, analysis.Uncertainty]]:
    """Return the uncertainty measures that the data allow, and record why any other is left out."""
    measured = {}
    for approach, (sample, measure) in _APPROACHES.items():
        try:
            data = sample(workspace)
        except UnavailableError as error:
            workspace.leave_out(f"The {approach} rows of {table}. {error}")
        else:
            measured[approach] = data, measure(data)
    return measured


def _single_factor(data: Panel) -> dict:
    factor = analysis.cochrane_piazzesi_factor(data)
    return _rows(printed.SINGLE_FACTOR, analysis.return_regression(data, factor, _YEARS), ["slope"])


def _rows(name: str, line: analysis.Regression, terms: Sequence[str], scale: int = 1) -> dict:
    """A regression's rows, in the form that ``printed.regressions`` takes."""
    pairs = scale * np.stack([line.slope, line.std_error], -1).reshape(len(_YEARS), len(terms), 2)
    slopes = {(name, term): pairs[:, place] for place, term in enumerate(terms)}
    return {**slopes, (name, "R2"): [(r2, np.nan) for r2 in line.r2]}


def _with_errors(paper: pd.DataFrame, rows: dict) -> pd.DataFrame:
    ours = printed.regressions(rows)
    errors = {"paper s.e.": paper["std_error"], "our s.e.": ours["std_error"]}
    return compare(paper["estimate"], ours["estimate"], **errors)
