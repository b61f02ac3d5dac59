"""How often the screen names a slip that is planted in real yields, and what it names without one.

Run it with ``python -m experiments.screening``, with ``TSM_DATA_DIR`` set.
"""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from tsm_jax.data.maturities import to_label
from tsm_jax.data.reader import read_table
from tsm_jax.data.screening import screen

PANELS = ("us_zero_monthly", "uk_zero_monthly", "us_tips_monthly", "us_tips_month_end")
Trial = Callable[[pd.DataFrame, int, int, float], tuple[pd.DataFrame, list[str]]]


def _cell(rates: pd.DataFrame, row: int, column: int, factor: float) -> tuple:
    rates.iloc[row, column] = factor * rates.to_numpy()[row, column]
    return rates, [str(rates.index[row]), f" {to_label(rates.columns.to_numpy()[column])} "]


def _last_cell(rates: pd.DataFrame, row: int, column: int, factor: float) -> tuple:
    return _cell(rates.iloc[: row + 1].copy(), row, column, factor)


def _later_dates(rates: pd.DataFrame, row: int, column: int, factor: float) -> tuple:
    rates.iloc[row:] *= factor
    return rates, [str(rates.index[row])]


def _column(rates: pd.DataFrame, row: int, column: int, factor: float) -> tuple:
    rates.iloc[:, column] *= factor
    return rates, [f" {to_label(rates.columns.to_numpy()[column])} "]


SLIPS: dict[str, tuple[Trial, float]] = {
    "cell ×10": (_cell, 10),
    "cell ÷10": (_cell, 0.1),
    "last ×10": (_last_cell, 10),
    "last ÷10": (_last_cell, 0.1),
    "splice ×100": (_later_dates, 100),
    "splice ÷100": (_later_dates, 0.01),
    "column ×100": (_column, 100),
    "column ÷100": (_column, 0.01),
}


def real_panels(folder: Path) -> dict[str, pd.DataFrame]:
    """The papers' monthly panels, and any in the subfolder ``countries``."""
    paths = [*(folder / f"{name}.csv" for name in PANELS), *sorted(folder.glob("countries/*.csv"))]
    return {path.stem: read_table(path).panel.to_frame() for path in paths}


def shares_named(rates: pd.DataFrame, trials: int, seed: int = 0) -> dict[str, float]:
    """The share of each kind of slip, at random cells after the first year, that is named."""
    cells, random = np.argwhere(rates.notna().to_numpy()), np.random.default_rng(seed)
    cells, shares = cells[cells[:, 0] >= 12], {}
    for name, (plant, factor) in SLIPS.items():
        named = []
        for row, column in cells[random.choice(len(cells), trials)]:
            slipped, words = plant(rates.copy(), row, column, factor)
            named.append(any(all(w in text for w in words) for text in screen(slipped)))
        shares[name] = float(np.mean(named))
    return shares


if __name__ == "__main__":
    panels = real_panels(Path(os.environ["TSM_DATA_DIR"]))
    table = pd.DataFrame({name: shares_named(rates, 100) for name, rates in panels.items()}).T
    table.loc["all"] = table.mean()
    print((100 * table.assign(all=table.mean(axis=1))).round(1).to_string())
    for name, rates in panels.items():
        for message in screen(rates):
            print(f"{name}, untouched: {message}")
