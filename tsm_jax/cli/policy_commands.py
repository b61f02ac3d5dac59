"""What ``tsm policy`` asks of the library, and what it reports."""

import functools
from pathlib import Path
from typing import Any

from rich.console import Group
from rich.text import Text

from tsm_jax.balance_sheet import effects
from tsm_jax.balance_sheet.reading import read_plan
from tsm_jax.balance_sheet.result import PolicyEffects
from tsm_jax.cli.flags import PolicyFlags
from tsm_jax.cli.models import build_model
from tsm_jax.cli.options import ModelOptions, SavedFit, names_a_model
from tsm_jax.cli.output import Output
from tsm_jax.cli.parsing import expecting
from tsm_jax.cli.update_commands import saved_parameters, screened_fit, table_output
from tsm_jax.errors import InputError
from tsm_jax.inference.storage import FIT


def policy(flags: PolicyFlags) -> Output:
    table = flags.table
    if flags.report is not None:
        from tsm_jax.report import writing  # Matplotlib is slow to load.

        writing.require_room_for_report(flags.report, overwrite=table.overwrite)
    read = functools.partial(read_plan, gdp=flags.gdp, decimal_mark=flags.decimal_mark)
    plan, against = read(flags.trades), None if flags.against is None else read(flags.against)
    source, saved = _source(flags)
    result = effects.policy(
        source,
        plan,
        risk_aversion=_range(flags.risk_aversion),
        scale_to=flags.scale_to,
        horizon=flags.horizon,
        maturities=flags.maturities,
        against=against,
        level=flags.level,
        parameters=saved and saved_parameters(saved, flags.parameters),
        steps=flags.steps,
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
    if flags.report is None:
        return output
    folder = saved.fit_dir if saved else None
    writing.write_policy_report(result, flags.report, folder, overwrite=table.overwrite)
    wrote = Text(f"Wrote the report to {flags.report}.")
    report = Group(output.report or "", wrote)
    return output._replace(fields=output.fields | {"report": str(flags.report)}, report=report)


def _source(flags: PolicyFlags) -> tuple[Any, SavedFit | None]:
    """The model or the fit, and where a fit is saved."""
    folder, is_model = Path(flags.source), names_a_model(flags.source)
    if is_model and FIT.manifest(folder).is_file() and not (flags.params or flags.settings):
        raise InputError(
            f"{flags.source} is both a model and a folder with a fit. Write ./{flags.source} for "
            "the fit, or run the command from another folder for the model."
        )
    if not is_model:
        if flags.params or flags.settings:
            raise InputError("--params and --set go with a model's name, and not with a fit.")
        saved = SavedFit(fit_dir=folder, model_files=flags.model_files)
        return screened_fit(saved), saved
    if flags.model_files:
        raise InputError("--model goes with a fit, and not with a model's name.")
    if flags.parameters not in ("corrected", "fixed"):
        raise InputError("Only a fit has a bootstrap or a posterior. Leave out --parameters.")
    return build_model(ModelOptions(flags.source, flags.params, flags.settings)), None


def _range(text: str | None) -> Any:
    if text is None:
        return None
    with expecting("--risk-aversion takes a number or LOW:HIGH", text):
        ends = tuple(map(float, text.split(":", 1)))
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
