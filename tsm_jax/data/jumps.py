"""Which changes in a table of rates are out of line with the rest of the curve.

A market moves neighbouring maturities together, however violently, and a slip does not. So each
change is set against its neighbours' on the same date. The scales are medians, which a slip cannot
inflate.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

Rates = Float[np.ndarray, "dates m"]
Marks = Bool[np.ndarray, "dates m"]

POINT = 0.01
POWERS = (-4, -2, -1, 1, 2, 4)  # Of ten, by which a slip or a change of units scales a rate.
_NEARBY = 25  # The dates over which a rate's usual jump is measured.


def out_of_line(
    values: Rates, elapsed: Int[np.ndarray, " changes"], places: Float[np.ndarray, " m"]
) -> tuple[Rates, Marks, Marks]:
    """Return each change less its neighbours', and which changes are suspect.

    A spike is reversed at the next date. A step is not, as in the last row, so it needs more
    evidence. Either needs less if moving the decimal point puts the value back in line.
    """
    moves = np.diff(values, axis=0)
    beside = _between_neighbours(moves, places)
    gaps = moves - np.nan_to_num(beside)
    size, market = np.abs(gaps), np.nan_to_num(np.abs(beside))
    usual = usual_size(gaps) * np.sqrt(elapsed)[:, None]
    # A slip also puts its neighbours out of line, but they move less and are out by less.
    padded = np.pad(size, ((0, 0), (1, 1)), constant_values=np.nan)
    own = (np.abs(moves) > market) | (size > np.maximum(padded[:, 2:], padded[:, :-2]))

    def unmended(value: Rates, expected: Rates) -> Rates:
        return np.min([np.abs(value * 10.0**power - expected) for power in POWERS], axis=0)

    either = unmended(values[1:], values[1:] - gaps), unmended(values[:-1], values[:-1] + gaps)
    slipped = (np.minimum(*either) < 0.2 * size) & (size > np.maximum(6 * usual, 0.12 * POINT))
    slipped &= size > np.where(np.isnan(beside), 2 * POINT, np.minimum(3 * market, 30 * usual))
    steps = own & (slipped | (size > np.maximum(20 * usual, 1.5 * POINT + 2 * market)))
    steps |= own & np.isnan(usual) & (np.minimum(*either) < 0.1 * size) & (size > 5 * POINT)
    # Slips side by side vouch for each other, so the whole curve's move is a second yardstick.
    common = np.abs(pd.DataFrame(moves).median(axis=1).to_numpy())[:, None]
    steps |= np.abs(moves) > np.maximum(20 * usual_size(moves), 2.5 * POINT + 8 * common)

    unusual = size > np.maximum(3 * usual, 0.04 * POINT)
    left = unmended(values[1:-1], values[1:-1] - (gaps[:-1] - gaps[1:]) / 2)
    least = np.minimum(size[:-1], size[1:])
    spikes = unusual[:-1] & unusual[1:] & (left < 0.25 * least)
    clear = (own[:-1] | own[1:]) & (least > 5 * usual[1:])
    spikes = (spikes & (clear | (own[:-1] & own[1:]))) | (steps[:-1] & steps[1:])
    spikes = np.pad(spikes & (gaps[:-1] * gaps[1:] < 0), ((0, 1), (0, 0)))
    return gaps, steps & ~spikes & ~np.roll(spikes, 1, axis=0), spikes


def _between_neighbours(moves: Rates, places: Float[np.ndarray, " m"]) -> Rates:
    """Each move as the nearest other maturities imply it; NaN if there are none."""
    frames = pd.DataFrame(moves.T), pd.DataFrame(np.where(np.isnan(moves), np.nan, places).T)
    left, start = (each.ffill().shift(1).to_numpy().T for each in frames)
    right, end = (each.bfill().shift(-1).to_numpy().T for each in frames)
    between = left + (right - left) * (places - start) / (end - start)
    return np.where(np.isnan(between), np.fmin(left, right), between)


def usual_size(values: Rates) -> Rates:
    """Return each column's robust standard deviation over the dates nearby, or NaN if too few."""
    nearby = pd.DataFrame(np.abs(values)).rolling(_NEARBY, min_periods=6, center=True)
    return 1.48 * nearby.median().to_numpy()
