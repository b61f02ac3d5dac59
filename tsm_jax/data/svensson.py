"""Zero-coupon yields at any maturity, from Nelson-Siegel or Svensson parameters."""

import collections
import itertools
import re
from collections.abc import Iterable

import numpy as np

from tsm_jax.data.numbers import Column, Notation, Values
from tsm_jax.data.options import ReadingOptions, setting, some
from tsm_jax.data.table import Table
from tsm_jax.errors import InputError

NAMES = "BETA0, BETA1, BETA2 and TAU1, and for Svensson's curve BETA3 and TAU2"

_NO_TERM = -999.99  # The Federal Reserve's TAU2 on days with no fourth term.
_NAME = re.compile(  # Any words may stand around it, as in "NSS Beta 0" or "tau1_real".
    r"(.*?)(beta|β|tau|τ|(?<![^\W_])[bt])[\s_.]*(\d|(?<=tau)|(?<=τ))([\W_]+\D.*)?(?<!flags)"
)


def parameter_columns(header: Iterable[str]) -> dict[str, int]:
    """Return each parameter's position, or nothing unless the header has BETA0 to BETA2."""
    return dict(next(iter(_sets(header)), []))


def _sets(header: Iterable[str]) -> list[list[tuple[str, int]]]:
    """The parameters and their positions, for each curve whose columns share their other words."""
    found = collections.defaultdict(list)
    for index, name in enumerate(header):
        if match := _NAME.fullmatch(re.sub(r"\((%|percent|years)\)", "", name.lower()).strip()):
            words = re.sub(r"[\W_]", "", match[1] + (match[4] or ""))
            found[words].append(
                ("beta" if match[2][0] in "bβ" else "tau", int(match[3] or 1), index)
            )
    sets = {}
    for words, columns in found.items():
        names = {f"{letter}{number}" for letter, number, _ in columns}
        shift = "beta0" not in names and "tau1" in names  # Some count the betas from 1.
        named = [(f"{x}{n - (shift and x == 'beta')}", index) for x, n, index in columns]
        if dict(named).keys() >= {"beta0", "beta1", "beta2"}:
            sets[words] = named
    return [sets[""]] if "" in sets else list(sets.values())


def evaluate(table: Table, years: tuple[float, ...], options: ReadingOptions) -> Values:
    """Return the table's curves at these years, in the units of its betas; NaN where it has none.

    With L(x) = (1 − e⁻ˣ)/x and H(x) = L(x) − e⁻ˣ, the yield of n years is
    β₀ + β₁ L(n/τ₁) + β₂ H(n/τ₁) + β₃ H(n/τ₂).
    """
    p = _parameters(table, options)
    first, second = (np.array(years) / p[name][:, None] for name in ("tau1", "tau2"))
    beta0, beta1, beta2, beta3 = (p[f"beta{n}"][:, None] for n in range(4))
    return beta0 + beta1 * _slope(first) + beta2 * _hump(first) + beta3 * _hump(second)


def _hump(scaled: np.ndarray) -> np.ndarray:
    return _slope(scaled) - np.exp(-scaled)


def _slope(scaled: np.ndarray) -> np.ndarray:
    return -np.expm1(-scaled) / scaled


def _parameters(table: Table, options: ReadingOptions) -> dict[str, Column]:
    columns = parameter_columns(table.header)
    if "tau1" not in columns or ("beta3" in columns) != ("tau2" in columns):
        raise InputError(
            f"A curve's parameters need the columns {NAMES}. Each TAU is in years, and is one "
            f"over a decay rate such as lambda. There are: {some(table.header)}."
        )
    for name, index in itertools.chain(*_sets(table.header)):
        if columns.get(name) != index or not re.fullmatch("beta[0-3]|tau[12]", name):
            raise InputError(
                f"Column {table.header[index]} repeats or adds to {NAMES}. Keep one such set, or "
                f"choose it with {setting('columns')}."
            )
    table.require_cells(list(columns.values()))
    cells = {name: table.column(index) for name, index in columns.items()}
    notation = Notation((text for texts in cells.values() for text in texts), options, large=False)
    p = {name: notation.column(name.upper(), texts, table.lines) for name, texts in cells.items()}
    absent = np.full(len(table.rows), np.nan)
    beta3, tau2 = p.get("beta3", absent), p.get("tau2", absent)
    three_terms = (tau2 == _NO_TERM) | (beta3 == 0) | (np.isnan(beta3) & np.isnan(tau2))
    p |= {"beta3": np.where(three_terms, 0, beta3), "tau2": np.where(three_terms, 1, tau2)}
    for name, values in p.items():
        wrong = values <= 0 if name.startswith("tau") else values == _NO_TERM
        for row in np.flatnonzero(wrong):
            raise InputError(
                f"Line {table.lines[row]}: {name.upper()} cannot be {values[row]:g}. If that "
                f"marks a gap, list it in {setting('missing')}."
            )
    return p
