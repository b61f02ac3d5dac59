"""Decide whether a table's yields come from its curve parameters, and build that curve."""

import contextlib
import dataclasses

import numpy as np

from tsm_jax.data import long_form, svensson
from tsm_jax.data.curve import Curve, NoYields, find_curve
from tsm_jax.data.kinds import BUNDESBANK_DOUBT, Quoting, other_figures
from tsm_jax.data.labels import read_labels, units_in
from tsm_jax.data.maturities import in_years, to_label
from tsm_jax.data.options import ReadingOptions, flag, setting, some
from tsm_jax.data.table import Table
from tsm_jax.data.values import quoted_values
from tsm_jax.errors import InputError

_ABOUT_COLUMNS = "columns", "column_maturities", "maturity_unit", "bootstrap_par", "kind"
_LARGEST_GAP = 0.01  # Between the file's yields and its parameters', as a share of the yields.


def columns_or_parameters(table: Table, titles: list[str], options: ReadingOptions) -> Curve:
    """Return the table's own yields if it has those asked for, and otherwise its parameters'."""
    if options.columns is not None and (chosen := _chosen_parameters(table, options)):
        table, options = chosen, dataclasses.replace(options, columns=None)
    clashing = [name for name in _ABOUT_COLUMNS if name in options.given]
    if options.from_parameters and clashing:
        raise InputError(f"{flag(clashing[0])} does not apply to yields from a curve's parameters.")
    if clashing or (wide := _with_parameters(table, options)) is None:
        if options.from_parameters:
            raise InputError(
                f"The table has no curve parameters: {svensson.NAMES}. Leave out "
                f"{setting('from_parameters')}."
            )
        return find_curve(table, titles, options)
    try:
        own = find_curve(table, titles, options)
    except InputError:
        if read_labels(wide.header, None) and not options.from_parameters:
            raise
        own = None
    if options.maturities is None:
        if own is not None and not options.from_parameters:
            return own
        raise (InputError if options.from_parameters else NoYields)(
            "The table holds the parameters of a Nelson-Siegel or Svensson curve. To get yields "
            f"from them, set {setting('maturities')}."
        )
    years = in_years(options.maturities)
    lacking = [year for year in years if own is not None and year not in own.years.values()]
    if own is not None and not options.from_parameters and not (lacking and own.kind == "zero"):
        return own
    if own is not None and own.kind == "zero" and own.table.dates == wide.dates:
        _require_the_same_curve(own, wide, options)
    why = f", as no column holds {some(map(to_label, lacking), 4)}" if lacking else ""
    used = svensson.parameter_columns(wide.header)
    notice = (
        f"All yields were computed from the {'Svensson' if 'tau2' in used else 'Nelson-Siegel'} "
        f"parameters, with TAU in years{why}. Outside the maturities of the bonds that the curve "
        "was fitted to, they are extrapolations."
    )
    first = wide.header[used["beta0"]]
    _, doubts = other_figures(wide, used.values(), [*titles, first], options)
    return Curve(
        wide,
        dict(enumerate(years, len(wide.header))),
        Quoting("zero", True, compounding_doubt=BUNDESBANK_DOUBT if "BBSIS." in first else None),
        (own and own.units) or units_in([*wide.notes, first]),
        units_labelled=False,
        notices=[notice] if own else [notice, *doubts],
        titles=titles,
        cells={},
        coded=True,
        computed=svensson.evaluate(wide, years, options),
        parameters=tuple(used.values()),
    )


def _chosen_parameters(table: Table, options: ReadingOptions) -> Table | None:
    """The table with no names but those that ``columns`` matches, if they are only parameters."""
    with contextlib.suppress(InputError):  # The option may be meant for columns of yields.
        if wide := _with_parameters(table, options):
            chosen = options.chosen_columns(wide.header)
            header = [name if index in chosen else "" for index, name in enumerate(wide.header)]
            if svensson.parameter_columns(header) and not read_labels(header, None):
                return dataclasses.replace(wide, header=header)
    return None


def _with_parameters(table: Table, options: ReadingOptions) -> Table | None:
    """The table, made wide if need be, if it holds a curve's parameters."""
    if svensson.parameter_columns(table.header):
        return table
    return long_form.by_column(table, svensson.parameter_columns, options)


def _require_the_same_curve(own: Curve, wide: Table, options: ReadingOptions) -> None:
    published, _, _ = quoted_values(own, options)
    gaps = np.abs(svensson.evaluate(wide, tuple(own.years.values()), options) - published)
    if np.isfinite(gaps).any() and np.nanmedian(gaps) > _LARGEST_GAP * np.nanmax(np.abs(published)):
        raise InputError(
            f"The parameters do not give the file's own yields: they typically differ by "
            f"{np.nanmedian(gaps):.3g}. Check that each TAU is in years and that the betas are in "
            "the yields' units, or ask only for maturities that have a column."
        )
