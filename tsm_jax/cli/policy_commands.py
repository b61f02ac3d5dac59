"""What ``tsm policy`` asks of the library, and what it reports."""

import functools
from pathlib import Path
from typing import Any

from rich.console import Group
from rich.text import Text

from tsm_jax.balance_sheet import effects
from tsm_jax.balance_sheet.reading import read_plan
from tsm_jax.balance_sheet.result import PolicyEffects
from tsm_jax.cli.models import build_model
from tsm_jax.cli.options import ModelName, ModelOptions
from tsm_jax.cli.output import Output
from tsm_jax.cli.policy_app import PolicyOptions
from tsm_jax.cli.update_app import TableOptions
from tsm_jax.cli.update_commands import saved_parameters, screened_fit, table_output
from tsm_jax.errors import InputError
from tsm_jax.inference.storage import FIT
from tsm_jax.report import tidy
from tsm_jax.runtime.execution import as_a_step
from tsm_jax.runtime.progress import announced


@announced("Computing the effects", on_stderr=True)
def policy(given: PolicyOptions, table: TableOptions) -> Output:
    tidy.require_tidy_path(table.out)
    if given.report is not None:
        from tsm_jax.report import writing  # Matplotlib is slow to load.

        writing.require_room_for_report(given.report, overwrite=table.overwrite)
    read = functools.partial(read_plan, gdp=given.gdp, decimal_mark=given.decimal_mark)
    plan, against = read(given.trades), None if given.against is None else read(given.against)
    source, folder = _source(given)
    with as_a_step():
        result = effects.policy(
            source,
            plan,
            risk_aversion=_range(given.risk_aversion),
            scale_to=given.scale_to,
            horizon=given.horizon,
            maturities=given.maturities,
            against=against,
            level=given.level,
            parameters=folder and saved_parameters(folder, given.parameters),
            steps=given.steps,
        )
    fields = _fields(result)
    shown = result.summary()
    if result.against and result.difference:
        fields |= {"against": result.against.paths(), "difference": result.difference.paths()}
        shown = shown.assign(against=result.against.summary()["effect"])
        shown = shown.join(result.difference.summary().add_prefix("difference_"))
    title = f"Effects in basis points. {result.size} {result.scale} {result.includes}"
    rows = shown.round(1).add(0.0).map("{:.1f}".format).reset_index()
    output = table_output(fields, result.to_frame(), rows, title, table, always_shown=True)
    if given.report is None:
        return output
    writing.write_policy_report(result, given.report, folder, overwrite=table.overwrite)
    wrote = Text(f"Wrote the report to {given.report}.")
    report = Group(output.report or "", wrote)
    return output._replace(fields=output.fields | {"report": str(given.report)}, report=report)


def _source(given: PolicyOptions) -> tuple[Any, Path | None]:
    """The model or the fit, and a fit's folder."""
    folder, is_model = Path(given.source), given.source in list(ModelName)
    if is_model and FIT.manifest(folder).is_file() and not (given.params or given.settings):
        raise InputError(
            f"{given.source} is both a model and a folder with a fit. Write ./{given.source} for "
            "the fit, or run the command from another folder for the model."
        )
    if not is_model:
        if given.params or given.settings:
            raise InputError("--params and --set go with a model's name, and not with a fit.")
        return screened_fit(folder), folder
    if given.parameters not in ("corrected", "fixed"):
        raise InputError("Only a fit has a bootstrap or a posterior. Leave out --parameters.")
    return build_model(ModelOptions(ModelName(given.source), given.params, given.settings)), None


def _range(text: str | None) -> Any:
    if text is None:
        return None
    try:
        ends = tuple(map(float, text.split(":", 1)))
    except ValueError:
        raise InputError(f"--risk-aversion takes a number or LOW:HIGH, not {text!r}.") from None
    return ends if len(ends) > 1 else ends[0]


def _fields(result: PolicyEffects) -> dict[str, Any]:
    return {
        "months": result.months,
        "maturities": [rate.end for rate in result.rates],
        "starts": [rate.start for rate in result.rates],
        "rates": [rate.label for rate in result.rates],
        **result.paths(),
        "holdings": result.holdings,
        "ten_year_equivalents": result.ten_year_equivalents,
        "risk_aversion": result.risk_aversion,
        "risk_aversion_range": result.risk_aversions,
        "scale": result.scale,
        "level": result.level,
        "includes": result.includes,
    }
