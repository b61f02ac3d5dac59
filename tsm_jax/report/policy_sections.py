"""The page and the figure of what a plan does to the yield curve."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tsm_jax.models.registry import name_of
from tsm_jax.report import drawing, wording
from tsm_jax.report.charts import BAND, BASIS_POINTS, MOST_CURVES, Chart, Plot
from tsm_jax.report.page import Page, Section, Verdict

if TYPE_CHECKING:
    from tsm_jax.balance_sheet.result import PolicyEffects

_MONTHS = "months after the announcement"
_MEANING = (
    "Each effect is the change from what the rate would have been without the plan. Markets "
    "believe the plan, and had not expected it. Trades move only term premia, by changing the risk "
    "that arbitrageurs bear. What trades may signal about the short rate counts only if the plan "
    "gives it as guidance."
)


def policy_page(effects: "PolicyEffects", verdict: Verdict, concerns: list[Section]) -> Page:
    """Return the page of a plan's effects, given what ``verdicts.judge_policy`` says of them."""
    fit, note = effects.source, f"{effects.scale} {effects.includes}"
    if isinstance(fit, str):
        facts = {"Model": fit}
    else:
        facts = {"Model": name_of(type(fit.model)), "Sample": wording.sample(fit.data)}
    main = int(np.argmin([abs(rate.end - 10) + rate.start for rate in effects.rates]))
    lead = Chart([_headline(effects, main), _holdings(effects)], note)
    figures = {"The path of each rate": Chart(_panels(effects, "effect"), note, small=True)}
    if np.any(effects.expected_short_rate):
        figures["Term premia"] = Chart(_panels(effects, "term_premium"), note, small=True)
    figures["One-month forward rates"] = Chart(_panels(effects, "forward"), note, small=True)
    sections = [
        Section("", figures={"The effect and the plan": lead}),
        *concerns,
        _section("The effects", effects, [_MEANING], figures),
    ]
    if effects.difference and effects.against:
        for title, other in {
            "The other plan": effects.against,
            "This plan less the other": effects.difference,
        }.items():
            chart = Chart([*_panels(other, "effect"), _holdings(other)], note, small=True)
            sections.append(_section(title, other, [], {f"{title}, by month": chart}))
    facts["Scale"] = effects.scale
    return Page("What the plan does to the yield curve", facts, verdict, sections)


def policy_figure(effects: "PolicyEffects") -> Figure:
    """Return a figure of each rate's path and of the holdings, with the scale beneath."""
    figure = drawing.to_figure(Chart([*_panels(effects, "effect"), _holdings(effects)]))
    figure.supxlabel(textwrap.fill(effects.scale, 120), fontsize=9, parse_math=False)
    return figure


def _section(title: str, effects: "PolicyEffects", notes: list[str], figures: dict) -> Section:
    table = effects.summary().apply(wording.rounded, decimals=1)
    shown = {f"Basis points. {effects.scale}": table}
    files = {title: effects.to_frame().set_index(["month", "rate"])}
    return Section(title, notes, tables=shown, figures=figures, files=files)


def _table(effects: "PolicyEffects", name: str, column: int) -> pd.DataFrame:
    paths, prefix = effects.paths(), "" if name == "effect" else f"{name}_"
    band = {end: paths[prefix + end][:, column] for end in BAND if prefix + end in paths}
    index = pd.Index(effects.months, name=_MONTHS)
    return 1e4 * pd.DataFrame({"value": paths[name][:, column], **band}, index)


def _panels(effects: "PolicyEffects", name: str) -> list[Plot]:
    titles = [f"in {r.end:g} years" if name == "forward" else r.label for r in effects.rates]
    return [
        Plot(title, _table(effects, name, titles.index(title)), BASIS_POINTS, reference=0.0)
        for title in dict.fromkeys(titles[:MOST_CURVES])
    ]


def _headline(effects: "PolicyEffects", column: int) -> Plot:
    table, rate = _table(effects, "effect", column), effects.rates[column]
    month = int(table["value"].abs().argmax())
    first, peak = table.iloc[0], table.iloc[month]
    detail = "on announcement"
    if "lower" in table:
        detail += f", with a band from {_signed(first['lower'])} to {_signed(first['upper'])}"
    if month:
        detail += f". The effect is largest in month {month}, at {_signed(peak['value'])} bp"
    title = f"{rate.label} forward rate" if rate.start else f"{wording.tenor(rate.label)} yield"
    words = {"headline": f"{_signed(first['value'])} bp", "detail": f"{detail}."}
    return Plot(title, table, BASIS_POINTS, "lines", 0.0, False, **words)


def _holdings(effects: "PolicyEffects") -> Plot:
    lines = {"holdings": effects.holdings, "ten-year equivalents": effects.ten_year_equivalents}
    table = 100 * pd.DataFrame(lines, pd.Index(effects.months, name=_MONTHS), dtype=float)
    return Plot("Change in holdings", table, "percent of GDP", reference=0.0)


def _signed(value: float) -> str:
    return f"{round(value, 1) + 0:+.1f}".replace("-", "−")
