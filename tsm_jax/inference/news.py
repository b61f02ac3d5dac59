"""Why the latest premium differs from an earlier fit's: revised data, new data or new estimates."""

from typing import TYPE_CHECKING

import pandas as pd

from tsm_jax.data.maturities import Maturities
from tsm_jax.errors import InputError
from tsm_jax.runtime.execution import as_a_step

if TYPE_CHECKING:
    from tsm_jax.inference.result import Fit

CAUSES = ("revised_data", "new_data", "re_estimation")


def change_since(later: "Fit", earlier: "Fit", maturities: Maturities | None) -> pd.DataFrame:
    """Return the table of ``Fit.change_since``."""
    if type(earlier) is not type(later) or type(earlier.model) is not type(later.model):
        raise InputError("change_since takes an earlier fit of the same model.")
    data = later.require_yields()
    then, now = earlier.require_yields().dates[-1], data.dates[-1]
    if then.freq != now.freq or not data.dates[0] <= then <= now:
        raise InputError(
            f"The earlier fit ends in {then}, which is not among this fit's dates, {data.dates[0]} "
            f"to {now}."
        )
    with as_a_step():  # These two fits are only steps on the way, and their warnings are known.
        steps = earlier, earlier.apply(data.select(end=then)), earlier.apply(data), later
    wanted = data.maturities if maturities is None else maturities
    levels = pd.concat([each.premia(wanted).iloc[-1] for each in steps], axis=1)
    moves = levels.diff(axis=1).iloc[:, 1:].set_axis(list(CAUSES), axis=1)
    table = moves.assign(change=levels.iloc[:, -1] - levels.iloc[:, 0], later=levels.iloc[:, -1])
    table.insert(0, "earlier", levels.iloc[:, 0])
    table.attrs = {"start": str(then), "end": str(now)}
    return table
