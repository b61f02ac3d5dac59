"""The files that publishers serve, and those that must be fetched by hand."""

import re
from typing import NamedTuple

from tsm_jax.errors import InputError


class Remote(NamedTuple):
    """A file's name in the cache, and where its publisher keeps it."""

    name: str
    url: str
    holds_yields: bool = False


_FED = "https://www.federalreserve.gov/data/yield-curve-tables"
_SPF = (
    "https://www.philadelphiafed.org/-/media/frbp/assets/surveys-and-data/"
    "survey-of-professional-forecasters/data-files/files"
)
_BOE = "https://www.bankofengland.co.uk/-/media/boe/files/statistics/yield-curves"


def _at(folder: str, name: str, *, holds_yields: bool) -> Remote:
    return Remote(name, f"{folder}/{name}", holds_yields)


FED_NOMINAL = _at(_FED, "feds200628.csv", holds_yields=True)
FED_TIPS = _at(_FED, "feds200805.csv", holds_yields=True)
SPF_GROWTH = _at(_SPF, "mean_rgdp_level.xlsx", holds_yields=False)
SPF_PRICES = _at(_SPF, "mean_pgdp_level.xlsx", holds_yields=False)
SPF_BILLS = [_at(_SPF, f"mean_{n}_level.xlsx", holds_yields=False) for n in ("tbill", "bill10")]
BANK_OF_ENGLAND = _at(_BOE, "glcnominalmonthedata.zip", holds_yields=True)

PUBLISHED = {
    "fed-nominal": [FED_NOMINAL],
    "fed-tips": [FED_TIPS],
    "spf": [SPF_GROWTH, SPF_PRICES],
    "spf-bills": SPF_BILLS,
    "boe": [BANK_OF_ENGLAND],
}

LIU_WU = Remote("LW_monthly.xlsx", "https://sites.google.com/view/jingcynthiawu/yield-data", True)
SHILLER = Remote("price_dividend.csv", "https://shillerdata.com")


def fred(series: str) -> Remote:
    if not re.fullmatch(r"[A-Za-z0-9_]{1,64}", series):
        raise InputError(f"{series[:80]!r} is not a FRED id. Write one as in fred:CPIAUCSL.")
    series = series.upper()
    return Remote(f"{series}.csv", f"https://fred.stlouisfed.org/graph/fredgraph.csv?id={series}")
