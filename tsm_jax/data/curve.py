"""Choose the columns of a table that make up its yield curve."""

from typing import NamedTuple

import numpy as np

from tsm_jax.data import long_form
from tsm_jax.data.day_counts import business_day_doubts, whole_months
from tsm_jax.data.headings import (
    STATE_THEM,
    Cell,
    Headings,
    maturity_unit,
    read_headings,
    stated_columns,
)
from tsm_jax.data.kinds import Quoting, find_quoting
from tsm_jax.data.labels import Kind, Label, names_yields, read_label, read_labels, units_in
from tsm_jax.data.maturities import in_years
from tsm_jax.data.numbered import with_tenor_columns
from tsm_jax.data.options import ReadingOptions, setting, some
from tsm_jax.data.table import Table
from tsm_jax.errors import InputError

_CHOOSE = f"Choose with {setting('columns')}, by name or by a pattern such as 'zero*'."


class NoYields(InputError):
    """Nothing in the table is marked as a yield. It may hold other series."""


class Curve(NamedTuple):
    """A table's columns of yields, with each one's maturity and what the file says about them."""

    table: Table
    years: dict[int, float]
    quoting: Quoting
    units: str | None
    units_labelled: bool  # The units are in the columns' own names, or have a row of their own.
    notices: list[str]
    titles: list[str]
    cells: dict[int, list[Cell]]  # Those that gave each column its maturity.
    coded: bool = False  # A publisher's own names say what the columns hold.
    computed: np.ndarray | None = None  # The yields, if they come from the columns `parameters`.
    parameters: tuple[int, ...] = ()  # Other columns that were used: parameters, or maturities.
    months: tuple[tuple[float, float], ...] = ()  # Years counted in days, and what they stand for.

    @property
    def kind(self) -> Kind | None:
        return self.quoting.kind


def find_curve(table: Table, titles: list[str], options: ReadingOptions) -> Curve:
    """Return the table's yield curve.

    ``titles`` are the names of the file and the sheet, which may reveal the kind of yield.
    """
    choose = _as_stated if options.stated_maturities else _as_headed
    return choose(table, titles, options)


def _curve_of(
    table: Table, chosen: dict[int, Label], titles: list[str], options: ReadingOptions
) -> Curve:
    names, labels = [table.name(index) for index in chosen], list(chosen.values())
    kinds, units = ({getattr(label, a) for label in labels} for a in ("kind", "units"))
    if len(kinds - {None}) > 1 or len(units - {None}) > 1:
        raise InputError(f"These columns differ in kind or units: {some(names)}. {_CHOOSE}")
    try:
        years = in_years([label.years for label in labels])
    except InputError as error:
        raise InputError(f"{error} The columns are {some(names)}. {_CHOOSE}") from None
    unit = next(filter(None, units), table.units)
    days = [label.days for label in labels]
    quoting, doubts = find_quoting(table, chosen, titles, options)
    return Curve(
        table,
        dict(zip(chosen, years, strict=True)),
        quoting,
        unit or units_in(table.notes) or quoting.units,
        units_labelled=unit is not None or sum(map(_is_units_alone, table.notes)) > 1,
        notices=doubts + business_day_doubts(days, options),
        titles=titles + table.notes + names,
        cells={},
        coded=all(label.coded for label in labels),
        months=tuple(whole_months(dict(zip(years, days, strict=True)), options).items()),
    )


def _as_stated(table: Table, titles: list[str], options: ReadingOptions) -> Curve:
    """The columns to which the user gave maturities. In a long table they are a column's values."""
    stated = options.stated_maturities
    if not stated.keys() & set(table.header):
        table = long_form.by_column(table, set(stated).issubset, options) or table
    labels = read_headings(table, options).labels
    years = stated_columns(table, stated)
    chosen = {i: labels.get(i, Label(0))._replace(years=y, days=0) for i, y in years.items()}
    return _curve_of(table, chosen, titles, options)


def _as_headed(table: Table, titles: list[str], options: ReadingOptions) -> Curve:
    headings = read_headings(table, options)
    headings, tenors = with_tenor_columns(table, headings, maturity_unit(table, options))
    if not (headings.claims or tenors):
        table = long_form.by_maturity(table, options)
        headings = read_headings(table, options)
    labels = headings.labels
    if options.columns is not None:
        chosen = {i: labels[i] for i in table.chosen_columns(options) if i in labels}
    else:
        plain = {index: label for index, label in labels.items() if headings.is_plain(index)}
        by_name = plain and table.layout != "long" and not tenors
        chosen = plain if by_name else _one_family(table, labels, options)
    if not chosen:
        raise _no_maturities(table, headings, options)
    headings.require_agreement(table, list(chosen))
    notices = []
    if options.columns is None and not all(map(names_yields, chosen.values())):
        notices.append(f"Taken for yields: {some(map(table.name, chosen))}.")
    cells = {index: [claim.cell for claim in headings.claims[index]] for index in chosen}
    for index in [index for index in chosen if index in headings.doubtful][:1]:
        notices.append(
            f"Codes such as {headings.doubtful[index].text!r} were not read as maturities. That "
            f"column's maturity is from {cells[index][0]}."
        )
    curve = _curve_of(table, chosen, titles, options)
    return curve._replace(notices=notices + curve.notices, cells=cells, parameters=tenors)


def _one_family(
    table: Table, labels: dict[int, Label], options: ReadingOptions
) -> dict[int, Label]:
    """The zero-coupon yields if some are so named, or else the only curve there is."""
    usable = {i: label for i, label in labels.items() if label.kind not in ("forward", "other")}
    if options.kind == "forward":
        usable = {i: label for i, label in labels.items() if label.kind == "forward"} or usable
    rates = {i: label for i, label in usable.items() if label.kind != "discount"}
    usable = rates or usable
    named = {i: label for i, label in usable.items() if names_yields(label)}
    zero = {i: label for i, label in usable.items() if label.kind == "zero"}
    chosen = zero or named or (usable if len(usable) > 1 else {})
    families = {label.family: table.name(index) for index, label in (chosen or labels).items()}
    if len(families) > 1 and chosen:
        error = InputError if named else NoYields
        raise error(
            f"The table may hold several curves, as in {some(families.values())}. {_CHOOSE}"
        )
    if labels and not chosen:
        raise NoYields(
            f"Columns such as {some(families.values())} are not named as yields. {_CHOOSE}"
        )
    return chosen


def _no_maturities(table: Table, headings: Headings, options: ReadingOptions) -> InputError:
    if (key := long_form.series_key(table)) is not None:
        ids = list(dict.fromkeys(table.column(key)))
        return (InputError if long_form.has_yield_column(table) else NoYields)(
            f"Each date repeats once for each value of {table.header[key]!r}: the table holds "
            f"{len(ids):,} series and no maturity column. Add one, or {STATE_THEM}, as in "
            f"'{ids[0][:60]}=10y'."
        )
    for index, cell in headings.doubtful.items():
        return NoYields(
            f"No column clearly names a maturity: in {cell}, the code may give the spacing of the "
            f"dates. Add a row of maturities such as 3m and 10y, or {STATE_THEM}, as in "
            f"'{table.letters(index) or table.name(index)}=10y'."
        )
    names = [table.header[index] for index in table.chosen_columns(options)]
    numbered = read_labels(["" if read_label(name) else name for name in names], "months")
    if any(map(names_yields, numbered.values())):
        return InputError(
            f"A maturity needs its unit, and these have none: {some(names[i] for i in numbered)}. "
            f"Set {setting('maturity_unit')}."
        )
    hint = f" If their numbers are maturities, set {setting('maturity_unit')}." if numbered else ""
    return NoYields(
        f"No column names a maturity such as 3m or 10y. There are: {some(names)}.{hint} "
        f"For columns of yields with other names, {STATE_THEM}."
    )


def _is_units_alone(note: str) -> bool:
    return len(note.split()) <= 2 and units_in([note]) is not None
