"""Choose the columns of a table that make up its yield curve."""

import re
from typing import NamedTuple

from tsm_jax.data import long_form
from tsm_jax.data.labels import Kind, Label, maturity_unit_in, names_yields, read_labels, units_in
from tsm_jax.data.maturities import from_label, in_years
from tsm_jax.data.options import ReadingOptions, setting, some
from tsm_jax.data.table import Table
from tsm_jax.errors import InputError

_IN_TITLES: dict[Kind, str] = {
    "zero": r"\b(zeros?|spot)\b",
    "par": r"^(par|ytm)$|\bpar\W+(yield|curve|rate|coupon)|constant\W+maturit|yields? to maturity"
    r"|redemption yield",
    "forward": r"\b(forwards?|fwds?)\b",
}
_CHOOSE = f"Choose with {setting('columns')}, by name or by a pattern such as 'zero*'."


class NoYields(InputError):
    """Nothing in the table is marked as a yield. It may hold other series."""


class Curve(NamedTuple):
    """The years of each column of yields, and what the file says of them."""

    table: Table
    years: dict[int, float]
    kind: Kind | None
    units: str | None
    labelled: bool  # The kind is in the columns' own names, not just in a title.
    units_labelled: bool  # So are the units, or they have a row of their own.
    notices: list[str]


def find_curve(table: Table, titles: list[str], options: ReadingOptions) -> Curve:
    """``titles`` are the names of the file and the sheet, which may tell the kind of yield."""
    labels = _labels(table, options)
    if not labels:
        table = long_form.by_maturity(table, options)
        labels = _labels(table, options)
    if options.columns is not None:
        chosen = {i: labels[i] for i in options.chosen_columns(table.header) if i in labels}
    else:
        plain = {i: label for i, label in labels.items() if from_label(table.header[i]) is not None}
        chosen = plain if plain and table.layout != "long" else _one_family(table.header, labels)
    if not chosen:
        raise _no_maturities(table, options)
    names = [table.header[index] for index in chosen]
    kinds, units = ({getattr(label, a) for label in chosen.values()} for a in ("kind", "units"))
    if len(kinds - {None}) > 1 or len(units - {None}) > 1:
        raise InputError(f"These columns differ in kind or units: {some(names)}. {_CHOOSE}")
    try:
        years = in_years([label.years for label in chosen.values()])
    except InputError as error:
        raise InputError(f"{error} The columns are {some(names)}. {_CHOOSE}") from None
    kind, unit = next(filter(None, kinds), None), next(filter(None, units), table.units)
    notices = [] if options.columns is not None else _doubts(table, chosen)
    titled = _kinds_in(titles + table.notes)
    if kind is None and "zero" in titled and len(titled) > 1:
        notices.append(
            f"The file's titles mention {' and '.join(titled)} rates. Check that the columns read "
            "are zero-coupon yields."
        )
    treasury: Kind | None = "par" if _is_treasury_header(names) else None
    return Curve(
        table,
        dict(zip(chosen, years, strict=True)),
        kind or treasury or next(iter(titled), None),
        unit or units_in(table.notes) or (treasury and "percent"),
        labelled=kind is not None,
        units_labelled=unit is not None or sum(map(_is_units_alone, table.notes)) > 1,
        notices=notices,
    )


def _labels(table: Table, options: ReadingOptions) -> dict[int, Label]:
    return read_labels(table.header, options.maturity_unit or maturity_unit_in(table.notes))


def _one_family(header: list[str], labels: dict[int, Label]) -> dict[int, Label]:
    """The zero-coupon yields if some are so named, or else the only curve there is."""
    usable = {i: label for i, label in labels.items() if label.kind not in ("forward", "other")}
    named = {i: label for i, label in usable.items() if names_yields(label)}
    zero = {i: label for i, label in usable.items() if label.kind == "zero"}
    chosen = zero or named or (usable if len(usable) > 1 else {})
    families = {label.family: header[index] for index, label in (chosen or labels).items()}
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


def _no_maturities(table: Table, options: ReadingOptions) -> InputError:
    names = [table.header[index] for index in options.chosen_columns(table.header)]
    numbered = read_labels(names, "months")
    if any(map(names_yields, numbered.values())):
        return InputError(
            f"A maturity needs its unit, and these have none: {some(names[i] for i in numbered)}. "
            f"Set {setting('maturity_unit')}."
        )
    hint = f" If their numbers are maturities, set {setting('maturity_unit')}." if numbered else ""
    return NoYields(
        f"No column names a maturity such as 3m or 10y. There are: {some(names)}.{hint}"
    )


def _doubts(table: Table, chosen: dict[int, Label]) -> list[str]:
    notices = []
    if not all(map(names_yields, chosen.values())):
        notices.append(f"Taken for yields: {some(table.header[index] for index in chosen)}.")
    left = [name for index, name in enumerate(table.header) if index not in chosen]
    if table.layout != "long":
        left = [name for name in left if re.search(r"\d", name)]
    if left and not all(label.coded for label in chosen.values()):
        notices.append(
            f"Not read as maturities, and left out: {some(left)}. To choose the yields yourself, "
            f"set {setting('columns')}."
        )
    return notices


def _is_units_alone(note: str) -> bool:
    return len(note.split()) <= 2 and units_in([note]) is not None


def _kinds_in(titles: list[str]) -> list[Kind]:
    texts = [title.lower().replace("_", " ") for title in titles]
    return [kind for kind, words in _IN_TITLES.items() if any(re.search(words, t) for t in texts)]


def _is_treasury_header(names: list[str]) -> bool:
    """The US Treasury does not say in its files that they hold par yields."""
    spelt_so = len(names) > 1 and all(re.fullmatch(r"\d+ (Mo|Yr|YR)", name) for name in names)
    return spelt_so or {"3 mo", "10 yr"} <= {name.lower() for name in names}
