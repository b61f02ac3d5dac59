"""Each paper's tables, built from publishers' files. Rates are percent a year."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from tsm_jax.data import acm_input
from tsm_jax.data.download import sources
from tsm_jax.data.download.inputs import Inputs
from tsm_jax.errors import InputError

Tables = dict[str, pd.DataFrame]

_DEBT, _FOREIGN_HOLDINGS, _FED_HOLDINGS = "MVMTD027MNFRBDAL", "FORLTTREASPOS99990", "TREAST"
_CONSUMPTION_PRICES = {"PCND": "DNDGRG3Q086SBEA", "PCESV": "DSERRG3Q086SBEA"}
_QUARTERLY_MATURITIES = ["3m", "1y", "2y", "3y", "4y", "5y"]


def barillas_nimark(inputs: Inputs) -> Tables:
    _get(inputs, _nominal_source(inputs), "CFNAI")
    inputs.by_hand.append(
        "The University of Michigan's median expected price change, a control in Table II."
    )
    return {
        "us_zero_monthly.csv": _nominal_yields(inputs),
        "us_activity_monthly.csv": inputs.fred("CFNAI").to_frame("cfnai"),
    }


def kaminska_zinna(inputs: Inputs) -> Tables:
    _get(inputs, [sources.FED_TIPS], _DEBT, _FOREIGN_HOLDINGS, _FED_HOLDINGS)
    debt = 1000 * inputs.fred(_DEBT)  # Billions of dollars, and holdings are millions.
    holdings = {"foreign_share": _FOREIGN_HOLDINGS, "fed_share": _FED_HOLDINGS}
    shares = pd.DataFrame({name: inputs.fred(series) / debt for name, series in holdings.items()})
    for name, share in shares.items():
        if not 0.001 < share.max() < 1:
            raise InputError(
                f"{name} reaches {share.max():.3g}, which cannot be right. {holdings[str(name)]} "
                f"must be in millions and {_DEBT} in billions, over common dates."
            )
    inputs.by_hand.append(
        "The average maturities of the Federal Reserve's and the public's Treasury holdings, and "
        "the Federal Reserve's holdings before December 2002, for the demand regressions."
    )
    month_ends = inputs.yields(sources.FED_TIPS, "2,3,4,5,7,10,15,20")
    return {
        "us_tips_monthly.csv": month_ends,
        "us_tips_month_end.csv": month_ends,
        "us_official_demand_monthly.csv": shares,
    }


def bansal_shaliastovich(inputs: Inputs) -> Tables:
    published = [sources.SPF_GROWTH, sources.SPF_PRICES, sources.BANK_OF_ENGLAND]
    consumption = [*_CONSUMPTION_PRICES, *_CONSUMPTION_PRICES.values()]
    prices = ["CPIAUCSL", "DEXUSUK", "GBRCPIALLMINMEI"]
    _get(inputs, _nominal_source(inputs) + published, *consumption, *prices)
    yields = _in_second_month(_nominal_yields(inputs)).filter(_QUARTERLY_MATURITIES)
    real_consumption = pd.concat(
        [
            inputs.fred(spending, "quarterly") / inputs.fred(price, "quarterly")
            for spending, price in _CONSUMPTION_PRICES.items()
        ],
        axis=1,
    ).sum(axis=1, skipna=False)
    series = {
        "growth_forecast": _year_ahead(inputs, sources.SPF_GROWTH, "rgdp"),
        "inflation_forecast": _year_ahead(inputs, sources.SPF_PRICES, "pgdp"),
        "consumption_growth": 400 * _log(real_consumption).diff(),
        "inflation": 400 * _log(inputs.fred("CPIAUCSL", "quarterly", average=True)).diff(),
    }
    macro = yields.join(pd.DataFrame(series), how="outer")  # Table 5 starts before the yields.
    if inputs.cache.has(sources.SHILLER):
        stocks = _in_second_month(
            inputs.series(sources.SHILLER, "price,dividend", frequency="monthly")
        )
        macro["log_price_dividend"] = _log(stocks["price"] / stocks["dividend"])
    else:
        inputs.by_hand.append(
            f"For log_price_dividend, get Shiller's monthly stock data from {sources.SHILLER.url}, "
            f"save its columns as date (2001-01), price and dividend in "
            f"{inputs.cache.path(sources.SHILLER)}, and run this again."
        )
    inputs.by_hand.append("UK consumption, for the paper's two-country figures.")
    pound = {"usd_per_gbp": inputs.fred("DEXUSUK"), "uk_cpi": inputs.fred("GBRCPIALLMINMEI")}
    return {
        "us_macro_quarterly.csv": macro,
        "uk_zero_monthly.csv": inputs.yields(sources.BANK_OF_ENGLAND, "1,2,3,4,5,7,10"),
        "uk_fx_cpi_monthly.csv": pd.DataFrame(pound),
    }


def adrian_crump_moench(inputs: Inputs) -> Tables:
    _get(inputs, [sources.FED_NOMINAL], "FEDFUNDS")
    yields = inputs.yields(sources.FED_NOMINAL, acm_input.MATURITIES, from_parameters=True)
    fitted, notices = acm_input.with_fitted_short_rate(yields, inputs.fred("FEDFUNDS"))
    inputs.notices += notices
    return {"us_acm_monthly.csv": fitted}


PAPERS: dict[str, Callable[[Inputs], Tables]] = {
    "barillas-nimark": barillas_nimark,
    "kaminska-zinna": kaminska_zinna,
    "bansal-shaliastovich": bansal_shaliastovich,
    "acm": adrian_crump_moench,
}


def _get(inputs: Inputs, remotes: list[sources.Remote], *fred_series: str) -> None:
    inputs.cache.get([*remotes, *map(sources.fred, fred_series)])


def _nominal_source(inputs: Inputs) -> list[sources.Remote]:
    return [] if inputs.cache.has(sources.LIU_WU) else [sources.FED_NOMINAL]


def _nominal_yields(inputs: Inputs) -> pd.DataFrame:
    """Liu and Wu's yields if the user has fetched them, and otherwise the Federal Reserve's."""
    if inputs.cache.has(sources.LIU_WU):
        inputs.notices.append("US nominal yields are Liu and Wu's; the paper's are Fama-Bliss.")
        return inputs.yields(sources.LIU_WU, "1m,3m,6m,1,2,3,4,5,7,10")
    inputs.notices.append(
        "US nominal yields are the Federal Reserve's, which are smoothed and start at one year; "
        "the paper's are Fama-Bliss."
    )
    inputs.by_hand.append(
        f"For yields closer to the paper's, and from one month, get Liu and Wu's monthly workbook "
        f"from {sources.LIU_WU.url}, save it as {inputs.cache.path(sources.LIU_WU)}, and run this "
        "again."
    )
    return inputs.yields(sources.FED_NOMINAL, "1,2,3,4,5,7,10")


def _in_second_month(monthly: pd.DataFrame) -> pd.DataFrame:
    """Return each quarter's second month, which is when the forecasters answer the survey."""
    months = pd.PeriodIndex(monthly.index)
    return monthly.set_axis(months.asfreq("Q"))[months.month % 3 == 2]


def _year_ahead(inputs: Inputs, remote: sources.Remote, name: str) -> pd.Series:
    """Forecast log growth from the survey's quarter (suffix 2) to four quarters on (suffix 6)."""
    levels = inputs.series(remote, f"{name}2,{name}5,{name}6", frequency="quarterly")
    four, three = (100 * _log(levels[f"{name}{k}"] / levels[f"{name}2"]) for k in (6, 5))
    if short := (four.isna() & three.notna()).sum():
        inputs.notices.append(f"{remote.name}: {short} forecasts use three quarters, annualised.")
    return four.fillna(three * 4 / 3)


def _log(levels: pd.Series) -> pd.Series:
    if len(invalid := levels.index[(levels <= 0) | np.isinf(levels)]):
        raise InputError(f"A downloaded level for {invalid[0]} is not above zero.")
    return pd.Series(np.log(levels), levels.index)
