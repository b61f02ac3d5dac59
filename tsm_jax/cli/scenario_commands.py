"""What the commands for responses and scenarios ask of the library, and what they report."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.cli.output import Output
from tsm_jax.cli.update_app import Applied, TableOptions
from tsm_jax.cli.update_commands import applied_fit, saved_parameters, screened_fit, table_output
from tsm_jax.data.options import ReadingOptions
from tsm_jax.errors import InputError
from tsm_jax.report import tidy
from tsm_jax.runtime.execution import as_a_step
from tsm_jax.runtime.progress import announced

_CONDITION = re.compile(r"\s*([^@]+?)\s*@\s*(\d{1,9})\s*=\s*([^%]+?)\s*(%?)\s*")
_SHOWN_HORIZONS = (0, 1, 12)


@announced("Computing the responses", on_stderr=True)
def responses(
    fit_dir: Path, table: TableOptions, horizon: int, shares: bool, bands: str, chosen: dict
) -> Output:
    tidy.require_tidy_path(table.out)
    parameters, fit = saved_parameters(fit_dir, bands, ("delta",)), screened_fit(fit_dir)
    method = fit.variance_shares if shares else fit.responses
    with as_a_step():
        result = method(horizon, parameters=parameters, **chosen)
    statistics, shocks, variables = (list(result.columns.unique(level)) for level in range(3))
    values = result.to_numpy().reshape(len(result), len(statistics), len(shocks), len(variables))
    fields = {
        "horizons": list(result.index),
        "shocks": shocks,
        "variables": variables,
        **{
            name: dict(zip(shocks, values[:, place].swapaxes(0, 1), strict=True))
            for place, name in enumerate(statistics)
        },
        "ordering": result.attrs["ordering"],
        "includes": result.attrs["includes"],
    }
    rows = _tidy(result, "percent of variance" if shares else None)
    rows = rows.rename(columns={"horizon": "horizon_periods"})
    what = "Shares of forecast-error variance" if shares else "Responses to one standard deviation"
    title = f"{what}. {fields['ordering']} {fields['includes']}"
    shown = rows[rows["horizon_periods"].isin([*_SHOWN_HORIZONS, horizon])]
    rows = rows.assign(order=" ".join(shocks[: len(result.attrs["states"])]))
    output = table_output(fields, rows.assign(interval_level=chosen["level"]), shown, title, table)
    return output._replace(report=f"{title}\n{output.report}") if table.out else output


@announced("Computing the scenario", on_stderr=True)
def scenario(
    source: Applied,
    reading: ReadingOptions,
    table: TableOptions,
    horizon: int,
    given: list[str] | None,
    shocks: list[str] | None,
    chosen: dict,
) -> Output:
    tidy.require_tidy_path(table.out)
    conditions: dict[str, Any] = {"given": _conditions(given), "shocks": _conditions(shocks)}
    fit = applied_fit(source, reading)[0]
    chosen["parameters"] = saved_parameters(source.fit_dir, chosen["parameters"])
    with as_a_step():
        result = fit.scenario(horizon, maturities=reading.maturities, **conditions, **chosen)
    fields = {
        "dates": list(result.index.astype(str)),
        "variables": list(result.columns.unique(1)),
        **{name: result[name].to_numpy() for name in result.columns.unique(0)},
        "ordering": result.attrs["ordering"],
        "distance": result.attrs["distance"],
        "includes": result.attrs["includes"],
    }
    rows = _tidy(result, None).astype({"date": str})
    title = (
        f"The scenario at its last date. It lies {fields['distance']:.3g} standard deviations from "
        f"the baseline. {fields['ordering']} {fields['includes']}"
    )
    shown = rows[rows["date"] == fields["dates"][-1]]
    return table_output(fields, rows.assign(interval_level=chosen["level"]), shown, title, table)


def _conditions(texts: list[str] | None) -> dict[tuple[str, int], float]:
    conditions = {}
    for text in texts or []:
        parts = _CONDITION.fullmatch(text)
        try:
            name, ahead, value, percent = parts.groups() if parts else ()
            number = float(value) / (100 if percent else 1)
        except ValueError:
            raise InputError(
                f"Write a condition as NAME@PERIODS=VALUE, such as 10y@12=5%, not {text!r}."
            ) from None
        if (name, int(ahead)) in conditions:
            raise InputError(f"There are two conditions on {name}@{ahead}.")
        conditions[name, int(ahead)] = number
    return conditions


def _tidy(result: pd.DataFrame, unit: str | None) -> pd.DataFrame:
    """A column for each statistic, and one for their unit: by default percent for rates."""
    statistics = result.columns.unique(0)
    labels = list(result.columns.names[1:])
    rows = pd.DataFrame({n: result[n].stack(labels, future_stack=True) for n in statistics})
    is_state = rows.index.get_level_values("variable").isin(result.attrs["states"]) & (not unit)
    rows = rows.mul(np.where(is_state, 1, 100), axis=0)
    rows.insert(0, "unit", np.where(is_state, "model units", unit or "percent a year"))
    return tidy.warned_as(result, rows.reset_index())
