"""What the commands for responses and scenarios ask of the library, and what they report."""

import re
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.cli.flags import ResponsesFlags, ScenarioFlags
from tsm_jax.cli.output import Output
from tsm_jax.cli.parsing import expecting, number
from tsm_jax.cli.update_commands import applied_fit, saved_parameters, screened_fit, table_output
from tsm_jax.errors import InputError
from tsm_jax.report import tidy

_CONDITION = re.compile(r"\s*([^@]+?)\s*@\s*(\d{1,9})\s*=\s*(.+)")
_SHOWN_HORIZONS = (0, 1, 12)


def responses(flags: ResponsesFlags) -> Output:
    horizon, shares, table = flags.horizon, flags.shares, flags.table
    parameters, fit = saved_parameters(flags, flags.bands, ("delta",)), screened_fit(flags)
    method = fit.variance_shares if shares else fit.responses
    chosen: dict[str, Any] = {"maturities": flags.maturities, "order": flags.order}
    result = method(horizon, level=flags.level, parameters=parameters, **chosen)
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
    output = table_output(fields, rows.assign(interval_level=flags.level), shown, title, table)
    return output._replace(report=f"{title}\n{output.report}") if table.out else output


def scenario(flags: ScenarioFlags) -> Output:
    given, shocks = _conditions(flags.given), _conditions(flags.shock)
    result = applied_fit(flags, flags.reading)[0].scenario(
        flags.horizon,
        maturities=flags.reading.maturities,
        given=given,
        shocks=shocks,
        order=flags.order,
        level=flags.level,
        parameters=saved_parameters(flags, flags.parameters),
    )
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
    return table_output(fields, rows.assign(interval_level=flags.level), shown, title, flags.table)


def _conditions(texts: list[str] | None) -> dict[Any, float]:
    conditions = {}
    for text in texts or []:
        parts = _CONDITION.fullmatch(text)
        with expecting("Write a condition as NAME@PERIODS=VALUE, such as 10y@12=5%", text):
            name, ahead, written = parts.groups() if parts else ()
            value = number(written)
        if (name, int(ahead)) in conditions:
            raise InputError(f"There are two conditions on {name}@{ahead}.")
        conditions[name, int(ahead)] = value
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
