"""How large a file may be, so that a small one cannot unpack to fill the memory."""

from tsm_jax.errors import InputError

MAX_BYTES = 100_000_000
MAX_INNER_BYTES = 5 * MAX_BYTES  # A workbook's XML is about five times its table as CSV.
_MAX_CELLS = 20_000_000
_REMEDY = "Save only the dates and columns that you need."


def check_unpacked(size: int, name: str, limit: int = MAX_BYTES) -> None:
    """Refuse a file that unpacks to more than ``limit`` bytes."""
    if size > limit:
        raise InputError(f"{name} unpacks to more than the limit of {limit // 10**6} MB. {_REMEDY}")


def check_cells(cells: int, name: str) -> None:
    """Refuse a table with too many cells."""
    if cells > _MAX_CELLS:
        raise InputError(
            f"{name} has {cells:,} cells, above the limit of {_MAX_CELLS:,}. {_REMEDY}"
        )
