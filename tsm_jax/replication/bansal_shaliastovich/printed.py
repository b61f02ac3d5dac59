"""What Bansal and Shaliastovich (2012) print. Table 4's estimates are ``LongRunRisks.paper()``."""

from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.models.long_run_risks.matching import TABLE_7
from tsm_jax.replication.comparison import by_entry, by_name

SURVEY_SAMPLE = ("1968Q4", "2010Q3")
PREDICTIVE_SAMPLE = ("1959Q4", "2010Q3")
MACRO_SAMPLE = ("1947Q1", "2010Q4")
UK_SAMPLE = ("1970-01", "2010-09")
TWO_COUNTRY_SAMPLE = ("1970Q1", "2010Q3")
MATURITIES = (1.0, 2.0, 3.0, 4.0, 5.0)
LABELS = ("1y", "2y", "3y", "4y", "5y")
REGRESSED = ("2y", "3y", "5y")
BY_MATURITY = ("statistic", "maturity")
BY_REGRESSION = ("regression", "statistic", "maturity")

SINGLE_FACTOR = "returns on the single factor"


def by_maturity(rows: dict[str, Any]) -> "pd.Series[float]":
    """Return statistics of the bonds of 1 to 5 years. A shorter row lacks the first bond."""
    return by_entry(rows, LABELS, BY_MATURITY)


def regressions(rows: dict[tuple[str, str], Any]) -> pd.DataFrame:
    """Return a table from rows with an estimate and its standard error for each bond regressed."""
    columns = {
        name: by_entry({k: np.array(v)[:, at] for k, v in rows.items()}, REGRESSED, BY_REGRESSION)
        for at, name in enumerate(["estimate", "std_error"])
    }
    return pd.DataFrame(columns)


TABLE_1 = regressions(
    {
        (SINGLE_FACTOR, "slope"): [(0.44, 0.11), (0.85, 0.23), (1.43, 0.42)],
        (SINGLE_FACTOR, "R2"): [(0.15, 0.10), (0.17, 0.10), (0.17, 0.12)],
        ("returns, survey", "real vol (%)"): [(-1.38, 0.52), (-2.39, 0.93), (-3.68, 1.55)],
        ("returns, survey", "inflation vol (%)"): [(0.80, 0.56), (1.20, 0.97), (1.48, 1.67)],
        ("returns, survey", "R2"): [(0.17, 0.12), (0.18, 0.12), (0.18, 0.12)],
        ("returns, predictive", "real vol (%)"): [(-2.18, 0.55), (-4.02, 1.03), (-6.50, 1.84)],
        ("returns, predictive", "inflation vol (%)"): [(1.88, 0.56), (3.20, 1.05), (4.84, 1.89)],
        ("returns, predictive", "R2"): [(0.23, 0.13), (0.25, 0.13), (0.24, 0.12)],
        ("premia, survey", "real vol (%)"): [(-1.50, 0.42), (-2.37, 0.54), (-3.43, 0.64)],
        ("premia, survey", "inflation vol (%)"): [(1.24, 0.47), (1.96, 0.50), (2.92, 0.64)],
        ("premia, survey", "R2"): [(0.20, 0.16), (0.32, 0.20), (0.53, 0.26)],
        ("premia, predictive", "real vol (%)"): [(-1.57, 0.44), (-2.10, 0.44), (-2.54, 0.47)],
        ("premia, predictive", "inflation vol (%)"): [(1.53, 0.44), (2.05, 0.35), (2.58, 0.39)],
        ("premia, predictive", "R2"): [(0.21, 0.15), (0.23, 0.13), (0.28, 0.13)],
    }
)
TABLE_2 = regressions(
    {
        (SINGLE_FACTOR, "slope"): [(0.40, 0.22), (0.86, 0.41), (1.50, 0.76)],
        (SINGLE_FACTOR, "R2"): [(0.05, 0.19), (0.06, 0.17), (0.06, 0.18)],
        ("returns, predictive", "real vol (%)"): [(-0.45, 0.28), (-0.77, 0.48), (-1.70, 0.86)],
        ("returns, predictive", "inflation vol (%)"): [(0.69, 0.31), (1.22, 0.53), (2.62, 0.91)],
        ("returns, predictive", "R2"): [(0.05, 0.15), (0.05, 0.15), (0.07, 0.15)],
        ("premia, predictive", "real vol (%)"): [(-0.36, 0.32), (-0.38, 0.32), (-0.13, 0.39)],
        ("premia, predictive", "inflation vol (%)"): [(0.21, 0.36), (0.45, 0.37), (0.53, 0.40)],
        ("premia, predictive", "R2"): [(0.02, 0.27), (0.02, 0.24), (0.05, 0.18)],
    }
)

VARIABLES = ("growth", "inflation")
TABLE_3 = by_entry(
    {
        ("survey", "R2 of the expectation"): [0.38, 0.62],
        ("survey", "R2 of the variance"): [0.40, 0.48],
        ("predictive", "R2 of the expectation"): [0.15, 0.46],
        ("predictive", "R2 of the variance"): [0.11, 0.25],
    },
    VARIABLES,
    ["approach", "statistic", "variable"],
)
EQUATION_6 = by_entry(
    {"growth": [0.86, -0.01], "inflation": [0.06, 0.99]}, VARIABLES, ["forecast", "on lagged"]
)

TABLE_4_ERRORS = by_name(
    {
        "gamma": 0.51,
        "psi": 0.05,
        "rho_c": 0.006,
        "rho_cpi": 0.001,
        "sigma_xc": 0.02e-3,
        "rho_pi": 0.002,
        "sigma_xpi": 0.02e-3,
        "nu_c": 0.001,
        "nu_pi": 0.002,
        "sigma_wc": 0.04e-7,
        "sigma_wpi": 0.04e-7,
    },
    "parameter",
)

TABLE_5 = pd.DataFrame.from_dict(
    {
        "growth_mean (%)": (1.94, 0.20, 1.94),
        "growth_std (%)": (1.03, 0.08, 1.03),
        "growth_autocorrelation": (0.29, 0.12, 0.22),
        "inflation_mean (%)": (3.61, 0.50, 3.61),
        "inflation_std (%)": (1.76, 0.21, 1.76),
        "inflation_autocorrelation": (0.56, 0.11, 0.62),
        "growth_inflation_correlation": (-0.11, 0.10, -0.25),
    },
    orient="index",
    columns=["data", "std_error", "model"],
).rename_axis("moment")

TABLE_6_DATA = by_maturity(
    {
        "mean yield (%)": [6.09, 6.33, 6.52, 6.68, 6.79],
        "std (%)": [3.09, 2.97, 2.87, 2.78, 2.70],
        "EH slope": [-0.41, -0.78, -1.14, -1.15],
        "CP slope": [0.44, 0.85, 1.28, 1.43],
        "CP R2": [0.15, 0.17, 0.20, 0.17],
    }
)
TABLE_6_ERRORS = by_maturity(
    {"EH slope": [0.44, 0.56, 0.63, 0.67], "CP slope": [0.11, 0.23, 0.33, 0.42]}
)
TABLE_6_MODEL = by_maturity(
    {
        "mean yield (%)": [6.10, 6.29, 6.50, 6.73, 6.97],
        "std (%)": [2.37, 2.29, 2.24, 2.20, 2.17],
        "EH slope": [-0.45, -0.51, -0.57, -0.61],
        "CP slope": [0.44, 0.83, 1.19, 1.53],
        "CP R2": [0.16, 0.17, 0.17, 0.16],
    }
)

# As decimals, and named as ``TwoCountries.moments`` names them.
TABLE_7_TOP = pd.DataFrame.from_dict(TABLE_7, orient="index", columns=["data", "std_error"])
TABLE_7_TOP["model"] = [0.45, 0.61, 0.63, 0.86, 0.98, 0.99, 0.1608, -2.06, -0.68, 0.25]
TABLE_7_BOTTOM = by_entry(
    {
        ("UK", "CP R2"): [0.05, 0.06, 0.06],
        ("UK", "EH slope"): [0.59, 0.68, 0.83],
        ("US", "CP R2"): [0.15, 0.17, 0.17],
        ("US", "EH slope"): [-0.41, -0.78, -1.15],
        ("model", "CP R2"): [0.07, 0.07, 0.07],
        ("model", "EH slope"): [0.00, -0.08, -0.19],
    },
    REGRESSED,
    ["of", *BY_MATURITY],
)

TABLE_8 = by_entry(
    {
        ("constant volatility", "mean yield (%)"): [6.44, 6.64, 6.85, 7.04, 7.23],
        ("constant volatility", "EH slope"): [1.00, 1.00, 1.00, 1.00],
        ("constant volatility", "CP R2"): [0.00, 0.00, 0.00, 0.00],
        ("power utility", "mean yield (%)"): [43.97, 43.47, 43.05, 42.70, 42.41],
        ("power utility", "EH slope"): [0.93, 0.91, 0.91, 0.91],
        ("power utility", "CP R2"): [0.02, 0.02, 0.02, 0.02],
        ("inflation neutrality", "mean yield (%)"): [6.64, 6.61, 6.58, 6.56, 6.54],
        ("inflation neutrality", "EH slope"): [0.78, 0.83, 0.87, 0.89],
        ("inflation neutrality", "CP R2"): [0.01, 0.00, 0.00, 0.00],
    },
    LABELS,
    ["restriction", *BY_MATURITY],
)

CORRELATIONS = by_name(  # Sections 4.2 and 4.3.
    {
        "5y risk premium, with that of the single factor": 0.60,
        "growth variance, with the survey's": 0.45,
        "difference of variances, with the survey's": 0.65,
    },
    "correlation of the model's",
)
