"""A panel as the tidy CSV file that the reader takes."""

from pathlib import Path

from tsm_jax.data.calendar import Frequency, period_length
from tsm_jax.data.maturities import to_label
from tsm_jax.data.panel import Panel
from tsm_jax.errors import require_count
from tsm_jax.files import write_new

_LAST_YEAR = 9999


def require_room(periods: int, frequency: Frequency) -> None:
    """Refuse more periods than four-digit years can label, from the year 2000 on."""
    require_count("periods", periods, 1, round((_LAST_YEAR - 1999) / period_length(frequency)))


def write_yields(panel: Panel, path: Path, *, overwrite: bool) -> None:
    """Write percent yields with every digit."""
    table = (100 * panel.to_frame()).rename(columns=to_label)
    write_new(path, table.to_csv(lineterminator="\n").encode(), overwrite=overwrite)
