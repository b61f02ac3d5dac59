"""From cells of text to decimal yields."""

import re
from typing import Literal

import numpy as np
from jaxtyping import Float

from tsm_jax.errors import InputError, unknown_name

Units = Literal["percent", "decimal", "bp"]
Table = Float[np.ndarray, "rows m"]

_DIVISORS = {"percent": 100, "decimal": 1, "bp": 10_000}
_MISSING = {"", ".", "-", "--", "na", "n/a", "#n/a", "nan", "nd", "null", "none", "<na>"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_POSSIBLE = -0.5, 5.0  # Past these a value is a missing-value code, or in other units.
_USUAL = -0.09, 0.5
_REMEDY = "Leave missing values empty, or set the units (--units on the command line)."


def to_yields(
    rows: list[tuple[int, list[str]]], labels: list[str], units: Units | None, decimal_comma: bool
) -> tuple[Table, Units, list[str]]:
    """The ``(line, cells)`` rows as decimals, the units they were in, and any doubts."""
    if units is not None and units not in _DIVISORS:
        raise unknown_name("units", units, _DIVISORS)
    texts = [cell for _, row in rows for cell in row]
    commas_may_group = units == "bp" or any(re.search(r"\d\.\d", text) for text in texts)

    def number(line: int, label: str, cell: str) -> float:
        text = cell.lower().removesuffix("%").strip().replace("−", "-")
        if text in _MISSING:
            return np.nan
        if decimal_comma and not (commas_may_group and _THOUSANDS.fullmatch(text)):
            text = text.replace(",", ".")
        if not _NUMBER.fullmatch(text):
            raise InputError(f"Line {line}, column {label}: {cell[:40]!r} is not a plain number.")
        return float(text)

    values = np.array(
        [[number(line, *pair) for pair in zip(labels, row, strict=True)] for line, row in rows]
    )
    filled = np.isfinite(values).ravel()
    if not filled.any():
        raise InputError("The table holds no yields: every cell is empty.")
    marked = np.array([text.endswith("%") for text in texts])[filled]
    units = units or ("percent" if marked.all() else _default_units(np.abs(values.flat[filled])))
    if marked.any() and units != "percent":
        raise InputError(f"Some cells have a % sign, so the units cannot be {units!r}.")
    yields = values / _DIVISORS[units]

    def first_outside(lowest: float, highest: float) -> list[str]:
        return [
            f"Line {rows[row][0]} holds {values[row, column]:g}, which read as {units} is a yield "
            f"of {100 * yields[row, column]:g}%. {_REMEDY}"
            for row, column in np.argwhere((yields < lowest) | (yields > highest))[:1]
        ]

    for message in first_outside(*_POSSIBLE):
        raise InputError(message)
    return yields, units, first_outside(*_USUAL)


def _default_units(sizes: Float[np.ndarray, " cells"]) -> Units:
    if np.quantile(sizes, 0.9, method="lower") < 1:
        raise InputError(
            "Nearly every yield is below 1, so they may be decimals or low rates in percent. Set "
            "the units to 'decimal' or 'percent' (--units on the command line)."
        )
    if np.median(sizes) > 50:
        raise InputError(
            "Most yields are above 50, so they may be basis points or high rates in percent. Set "
            "the units to 'bp' or 'percent' (--units on the command line)."
        )
    return "percent"
